"""Running the learner's tasks on the executors, and storing the arrays that they exchange in the work folder."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from revmax_spark.model.arrays import Array
from revmax_spark.storage import Location
from revmax_spark.workdir.executors import Executors, Result
from revmax_spark.workdir.manifests import Entry, bytes_of, read_file, write_file

Key = TypeVar("Key")
Work = Callable[[], Result]

_ALIGNMENT = 8  # Bytes. Every array of a record can then be read in place.


def put_record(scratch: Location, record: Sequence[Any]) -> Entry:
    """Write the arrays in `record` to one file, to save object-store requests, and return its entry for reading."""
    parts = []
    layout = []
    size = 0
    for array in map(np.asarray, record):
        padding = bytes(-array.nbytes % _ALIGNMENT)
        layout.append([array.dtype.str, list(array.shape), size])
        parts += [bytes_of(array), memoryview(padding)]
        size += array.nbytes + len(padding)
    return write_file(scratch, f"{uuid.uuid4().hex}.bin", b"".join(parts)) | {"layout": layout}


def read_record(scratch: Location, entry: Entry) -> list[Array]:
    data = read_file(scratch, entry)
    return [np.ndarray(shape, dtype, data, start) for dtype, shape, start in entry["layout"]]


def discard(scratch: Location, entry: Entry) -> None:
    (scratch / entry["name"]).delete()


@dataclass(frozen=True)
class _WorkTask:
    work: Work
    steps: int = 1
    table: None = None

    def run(self) -> Result:
        return self.work()


@dataclass(frozen=True)
class Passes:
    """Runs plain Python functions as tasks on the executors. `scratch` is the folder for the tasks' files."""

    executors: Executors
    scratch: Location

    def run_all(self, what: str, works: Sequence[Work]) -> list[Result]:
        return self.executors.run(what, [_WorkTask(work) for work in works]) if works else []

    def run(self, what: str, works: Mapping[Key, Sequence[Work]]) -> dict[Key, list[Result]]:
        """Run each key's functions, and return their results under that key. `what` names the job.

        All run as one job, since on a small log starting a Spark job costs more than its work.
        """
        results = iter(self.run_all(what, [work for part in works.values() for work in part]))
        return {key: [next(results) for _ in part] for key, part in works.items()}
