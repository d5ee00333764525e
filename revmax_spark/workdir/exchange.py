"""A parallel map whose steps pass large arrays to each other, in memory on threads or as files on executors.

A *step* is a function `step(shelf, item)`. It stores its arrays in a `Shelf`, and returns JSON values that include the
arrays' handles, or *tickets*. So the same function runs both on the driver's threads and on executors.
"""

import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np
import xxhash

from revmax_spark.kernels.parallel import in_threads, usable_cores
from revmax_spark.model.arrays import Array
from revmax_spark.storage import Location
from revmax_spark.workdir.executors import Executors, Result
from revmax_spark.workdir.manifests import as_array, bytes_of, verify

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_READS_AT_ONCE = 16  # A small read from an object store is nearly all waiting.

Ticket = Any
"""A handle to a stored array: its place in a file or, on a shelf in memory, the array itself."""


@dataclass(frozen=True)
class Shelf:
    """Temporary storage for arrays that parallel tasks exchange: files in the folder `scratch`, or memory if None."""

    scratch: Location | None = None

    def put(self, *arrays: Array) -> list[Ticket]:
        """Store the arrays, and return a handle for each that `get` takes. They share one file, to save requests."""
        if self.scratch is None:
            return list(arrays)
        name = f"{uuid.uuid4().hex}.bin"
        contents = list(map(bytes_of, arrays))
        (self.scratch / name).write(*contents)
        starts = accumulate(map(len, contents), initial=0)
        return [
            {"name": name, "start": start, "bytes": len(data), "xxh3": xxhash.xxh3_128_hexdigest(data)}
            | {"dtype": array.dtype.str, "shape": array.shape}
            for array, data, start in zip(arrays, contents, starts, strict=False)
        ]

    def get(self, ticket: Ticket) -> Array:
        """Return the array for which `put` gave this ticket. The caller must not change the array."""
        if self.scratch is None:
            return ticket
        data = (self.scratch / ticket["name"]).read(ticket["start"], ticket["bytes"]) if ticket["bytes"] else b""
        verify(self.scratch, ticket, data)
        return as_array(ticket, data)

    def joined(self, tickets: list[Ticket]) -> Array:
        """Fetch the arrays for which `put` gave these tickets, and concatenate them into a new array."""
        with ThreadPoolExecutor(_READS_AT_ONCE) as threads:
            return np.concatenate(list(threads.map(self.get, tickets)) if self.scratch else tickets)


@dataclass(frozen=True)
class _StepTask:
    call: Callable[[], object]
    steps: int = 1
    table: None = None

    def run(self) -> Result:
        return {"outcome": self.call()}


@dataclass(frozen=True)
class Crew:
    """A parallel map over items of work, on `executors` if there are any and otherwise on the driver's threads.

    The calls exchange arrays through `shelf`, which for executors must be in the work folder.
    """

    executors: Executors | None = None
    shelf: Shelf = Shelf()
    slots: int = field(default_factory=usable_cores)
    """How many items can run at once."""

    def run(self, what: str, step: Callable[[Shelf, Item], Outcome], items: Iterable[Item]) -> Iterable[Outcome]:
        """Return `step(shelf, item)` for each item, in order. `what` describes the work in the log.

        On threads the result is lazy, and an item is taken only when a thread is ready for it.
        """
        if self.executors is None:
            return in_threads(partial(step, self.shelf), items)
        tasks = [_StepTask(partial(step, self.shelf, item)) for item in items]
        return [result["outcome"] for result in self.executors.run(what, tasks)]
