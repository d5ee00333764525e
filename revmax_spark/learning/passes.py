"""Passes over the log on the executors, and the records of arrays that they leave in the work folder."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from revmax_spark.storage import Location
from revmax_spark.workdir.executors import Executors, Result
from revmax_spark.workdir.manifests import Entry, bytes_of, read_file, write_file

Record = TypeVar("Record", bound=tuple[Any, ...])
"""A named tuple of arrays."""
Key = TypeVar("Key")
Work = Callable[[], Result]

_ALIGNMENT = 8


def put_record(scratch: Location, record: tuple[Any, ...]) -> Entry:
    """One file for all its arrays, since an object store charges time by the request."""
    arrays, parts, layout, size = [np.asarray(each) for each in record], [], [], 0
    for array in arrays:
        padding = bytes(-array.nbytes % _ALIGNMENT)
        layout.append([array.dtype.str, list(array.shape), size])
        parts += [bytes_of(array), memoryview(padding)]
        size += array.nbytes + len(padding)
    return write_file(scratch, f"{uuid.uuid4().hex}.bin", b"".join(parts)) | {"layout": layout}


def read_record(kind: Callable[..., Record], scratch: Location, entry: Entry) -> Record:
    data = read_file(scratch, entry)
    return kind(*(np.ndarray(shape, dtype, data, start) for dtype, shape, start in entry["layout"]))


def discard(scratch: Location, entry: Entry) -> None:
    (scratch / entry["name"]).delete()


def take_record(kind: Callable[..., Record], scratch: Location, entry: Entry) -> Record:
    """Read it for the last time."""
    record = read_record(kind, scratch, entry)
    discard(scratch, entry)
    return record


@dataclass(frozen=True)
class _Task:
    work: Work
    steps: int = 1
    table: None = None

    def run(self) -> Result:
        return self.work()


@dataclass(frozen=True)
class Passes:
    executors: Executors
    scratch: Location

    def run(self, what: str, works: Mapping[Key, Sequence[Work]]) -> dict[Key, list[Result]]:
        """The work of several fits shares one Spark job, which on a small log costs more than the work does."""
        results = iter(self.executors.run(what, [_Task(work) for own in works.values() for work in own]))
        return {key: [next(results) for _ in own] for key, own in works.items()}
