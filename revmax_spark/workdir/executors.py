"""The narrow interface to whatever runs tasks, and how work is divided among tasks."""

import itertools
import math
import uuid
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from revmax_spark.model.arrays import Array
from revmax_spark.storage import Location
from revmax_spark.workdir.manifests import Entry, read_array, write_array

_WORK_PER_TASK = 1 << 28
"""The most visits to users that one task should make. That takes seconds, so a retry or an interrupt loses little."""
VISITS_PER_TABLED_ARC = 0.4
"""Building a table costs as much per arc as visiting this many users. A task should do at least that much work."""

Result = dict[str, Any]
"""What a task returns. It must be JSON, so a large array is written to the work folder and only described here."""


class Task(Protocol):
    """A piece of work. It may run in another process or beside others in this one, and it may be run again."""

    @property
    def steps(self) -> int:
        """The task's units of work, such as blocks of RR sets. They drive the progress bar and balance the load."""

    @property
    def table(self) -> Hashable | None:
        """A key for the large table of arcs that the task may have to build, or None if it needs none."""

    def run(self) -> Result: ...


class Parcel(Protocol):
    """A handle by which a task can open an array that the driver has sent."""

    def open(self) -> Array:
        """Return the array, read-only."""


class Executors(Protocol):
    """The interface to whatever runs tasks: Spark's executors, or threads of this process."""

    @property
    def slots(self) -> int:
        """How many tasks can be expected to run at once, which is about the number of cores."""

    @property
    def spark_version(self) -> str:
        """The version of Spark that runs the tasks, or "none"."""

    def send(self, array: Array) -> Parcel:
        """Make the array available to tasks, and return its handle, which is valid until the next `run` ends."""

    def share(self, steps: range, work: float, least_work: float) -> list[range]:
        """Divide numbered steps, such as blocks of RR sets, into one range for each task.

        `work` is the steps' total cost, counted in users visited. A task that costs under `least_work` is not worth it.
        """

    def run(self, what: str, tasks: Sequence[Task]) -> list[Result]:
        """Run the tasks and return their results, in the tasks' order. `what` describes them in the log."""


@dataclass(frozen=True)
class FileParcel:
    """An array that is sent to tasks as a file in the run's scratch folder."""

    scratch: Location
    entry: Entry

    @classmethod
    def of(cls, scratch: Location, array: Array) -> "FileParcel":
        return cls(scratch, put(scratch, array))

    def open(self) -> Array:
        return read_array(self.scratch, self.entry)


def task_count(work: float, least_work: float, slots: int) -> int:
    """Choose how many tasks share `work`: a multiple of the `slots` (cores), or fewer so each gets `least_work`."""
    waves = math.ceil(work / (slots * _WORK_PER_TASK))
    return max(min(slots * waves, int(work / least_work)), 1)


def split(steps: range, parts: int) -> list[range]:
    parts = min(parts, len(steps))
    return [steps[len(steps) * part // parts : len(steps) * (part + 1) // parts] for part in range(parts)]


def bundles(tasks: Sequence[Task], slots: int) -> list[list[Task]]:
    """Group the tasks, in order, into lists that each run serially on one core. Most lists hold a single task.

    Consecutive tasks that need the same table of arcs are grouped, so that the table is built once. That is done only
    if the later tasks have enough work to keep the rest of the `slots` (cores) busy meanwhile.
    """
    groups: list[list[Task]] = []
    steps_left = sum(task.steps for task in tasks)
    for table, group in itertools.groupby(tasks, lambda task: task.table):
        neighbours = list(group)
        steps = sum(task.steps for task in neighbours)
        steps_left -= steps
        if table is not None and steps_left >= (slots - 1) * steps:
            groups.append(neighbours)
        else:
            groups += [[task] for task in neighbours]
    return groups


def put(scratch: Location, array: Array) -> Entry:
    """Write an array to the run's scratch folder under a unique name, and return the entry that `read_array` takes."""
    return write_array(scratch, uuid.uuid4().hex, array)
