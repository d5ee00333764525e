"""The narrow interface to whatever runs tasks, and what every task needs: parcels in, arrays and progress out."""

import itertools
import time
import uuid
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from revmax_spark.model.arrays import Array
from revmax_spark.storage import Location
from revmax_spark.workdir.manifests import Entry, read_array, write_array

_SECONDS_BETWEEN_STEPS = 1.0

_reported: list[int] = []
"""The steps of the running task. A worker process runs one at a time."""

Result = dict[str, Any]


class Task(Protocol):
    @property
    def steps(self) -> int: ...

    @property
    def table(self) -> Hashable | None:
        """Tasks that give the same value may need the same large table, which takes seconds to build."""

    def run(self) -> Result: ...


class Parcel(Protocol):
    """An array on its way from the driver to tasks."""

    def open(self) -> Array:
        """The array, read-only."""


class Executors(Protocol):
    def send(self, array: Array) -> Parcel:
        """A parcel for the tasks of the next `run`, and of no later one."""

    def share(self, steps: range, work: float, least_work: float) -> list[range]:
        """Divide steps among tasks. `work` is the members that all steps touch; less than `least_work` is no task."""

    def run(self, what: str, tasks: Sequence[Task]) -> list[Result]:
        """The tasks' results, in their order."""


@dataclass(frozen=True)
class FileParcel:
    scratch: Location
    entry: Entry

    @classmethod
    def of(cls, scratch: Location, array: Array) -> "FileParcel":
        return cls(scratch, put(scratch, array))

    def open(self) -> Array:
        return read_array(self.scratch, self.entry)


def split(steps: range, parts: int) -> list[range]:
    parts = min(parts, len(steps))
    return [steps[len(steps) * part // parts : len(steps) * (part + 1) // parts] for part in range(parts)]


def bundles(tasks: Sequence[Task], slots: int) -> list[list[Task]]:
    """Neighbours with one table stay together and build it once, while enough work follows to fill the other slots."""
    found, left = [], sum(task.steps for task in tasks)
    for table, group in itertools.groupby(tasks, lambda task: task.table):
        own = list(group)
        steps = sum(task.steps for task in own)
        left -= steps
        found += [own] if table is not None and left >= (slots - 1) * steps else [[task] for task in own]
    return found


def put(scratch: Location, array: Array) -> Entry:
    return write_array(scratch, uuid.uuid4().hex, array)


def in_steps(scratch: Location, steps: range) -> Iterator[int]:
    """Yields the steps, and leaves empty files whose names tell the driver's progress display how many are done."""
    last, unreported = time.monotonic(), 0
    for number in steps:
        yield number
        unreported += 1
        if time.monotonic() - last > _SECONDS_BETWEEN_STEPS:
            _report(scratch, unreported)
            last, unreported = time.monotonic(), 0


def run_reporting(task: Task, scratch: Location) -> Result:
    """However short the task is, all its steps count when it ends."""
    _reported.clear()
    result = task.run()
    if (left := task.steps - sum(_reported)) > 0:
        _report(scratch, left)
    return result


def _report(scratch: Location, steps: int) -> None:
    (scratch / f"{steps}-{uuid.uuid4().hex}.step").write()
    _reported.append(steps)


def steps_done(scratch: Location) -> int:
    return sum(int(entry.base_name.split("-")[0]) for entry in scratch.entries() if entry.extension == "step")
