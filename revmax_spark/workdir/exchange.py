"""Running steps that hand large arrays to each other: in the driver's memory, or on executors through scratch files.

A step is a function of a `Shelf` and one item of work. It puts its arrays on the shelf and returns their tickets, among
other values that JSON can hold. So one function serves both on the driver's threads and on executors.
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
    """A store for arrays between steps. It uses files in the folder `scratch`, or memory if that is None."""

    scratch: Location | None = None

    def put(self, *arrays: Array) -> list[Ticket]:
        """Store the arrays, and return a ticket for each. They share one file, to make fewer requests."""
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
        """Return the ticket's array, which must not be changed."""
        if self.scratch is None:
            return ticket
        data = (self.scratch / ticket["name"]).read(ticket["start"], ticket["bytes"]) if ticket["bytes"] else b""
        verify(self.scratch, ticket, data)
        return as_array(ticket, data)

    def joined(self, tickets: list[Ticket]) -> Array:
        """Return a new array that holds the tickets' arrays end to end."""
        with ThreadPoolExecutor(_READS_AT_ONCE) as threads:
            return np.concatenate(list(threads.map(self.get, tickets)) if self.scratch else tickets)


@dataclass(frozen=True)
class _StepTask:
    """One item of a step, in the form that `Executors` runs."""

    call: Callable[[], object]
    steps: int = 1
    table: None = None

    def run(self) -> Result:
        return {"outcome": self.call()}


@dataclass(frozen=True)
class Crew:
    """A runner of steps, on `executors` or else the driver's threads. Executors need a `shelf` in the work folder."""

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
