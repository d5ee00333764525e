"""Running tasks on Spark: how many partitions a pass has, and what they hold."""

import contextlib
import math
import uuid
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from revmax_spark.errors import InputError, StorageError
from revmax_spark.memory import release_memory
from revmax_spark.model.arrays import Array
from revmax_spark.progress import Progress, Stopwatch
from revmax_spark.spark.channels import Channel, channel_of, second_channel
from revmax_spark.spark.worker import SHARED_FOLDER, Probe, executor_errors, partition_work, results_in
from revmax_spark.storage import Location
from revmax_spark.workdir.executors import Parcel, Result, Task, bundles, split, task_count
from revmax_spark.workdir.manifests import Damaged, read_file

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_FIRST_ELASTIC_SLOTS = 64
_ELASTIC_GROWTH = 4
_MOST_PROBES = 8


def _elastic_limit(channel: Channel) -> float:
    """The most tasks that dynamic allocation would run at once; 0 without it."""
    if (channel.setting("spark.dynamicAllocation.enabled") or "").strip().lower() != "true":
        return 0
    executors, cores = channel.setting("spark.dynamicAllocation.maxExecutors"), channel.setting("spark.executor.cores")
    # Unless it is told, a standalone cluster gives an executor all the cores of a machine.
    return int(executors) * int(cores) if executors and cores else math.inf


class SparkExecutors:
    def __init__(
        self, session: Callable[[], "SparkSession"], scratch: Location, partitions: int | None, stopwatch: Stopwatch
    ) -> None:
        self._session, self._scratch, self._partitions, self._stopwatch = session, scratch, partitions, stopwatch
        self._parcels = contextlib.ExitStack()
        self._progress = Progress()

    @property
    def spark_version(self) -> str:
        return self._session().version

    @cached_property
    def _channel(self) -> Channel:
        """Nothing reaches the executors before they have shown that they can use the work folder."""
        with self._stopwatch.stage("start"):
            try:
                return self._probed(channel_of(self._session()))
            except (InputError, StorageError):
                if (channel := second_channel(self._session())) is None:
                    raise
                return self._probed(channel)

    def _probed(self, channel: Channel) -> Channel:
        probes = [Probe(self._scratch, uuid.uuid4().hex) for _ in range(min(channel.parallelism(), _MOST_PROBES))]
        for entry in self._collect(channel, "Checking the work folder", [[probe] for probe in probes]):
            try:
                read_file(self._scratch, entry)
            except Damaged:
                where = Location(self._scratch.root)
                raise InputError(f"The driver cannot see what executors write in {where}. {SHARED_FOLDER}") from None
            (self._scratch / entry["name"]).delete()
        return channel

    @cached_property
    def _limit(self) -> float:
        return _elastic_limit(self._channel)

    @property
    def slots(self) -> int:
        """The tasks to plan for at once. Dynamic allocation adds executors only while tasks wait, so it gets more."""
        now = self._channel.parallelism()
        return max(now, int(min(self._limit, max(_ELASTIC_GROWTH * now, _FIRST_ELASTIC_SLOTS))))

    def send(self, array: Array) -> Parcel:
        return self._parcels.enter_context(self._channel.parcel(array, self._scratch))

    def share(self, steps: range, work: float, least_work: float) -> list[range]:
        return split(steps, self._partitions or task_count(work, least_work, self.slots))

    def run(self, what: str, tasks: Sequence[Task]) -> list[Result]:
        with self._parcels:
            if not tasks:
                return []
            channel = self._channel
            whole = bundles(tasks, self._partitions or self.slots)
            parts = split(range(len(whole)), self._partitions or channel.partitions_per_slot * self.slots)
            shares = [[task for number in part for task in whole[number]] for part in parts]
            release_memory()
            return self._collect(channel, what, shares)

    def _collect(self, channel: Channel, what: str, shares: list[list[Task]]) -> list[Result]:
        """Each share is a partition, and they start in order."""
        job = channel.job(partition_work(shares, self._scratch), len(shares))
        progress = self._progress.showing(what, len(shares), job.finished)
        with progress, channel.described(f"revmax: {what}"), executor_errors():
            answers = job.collect()
        return [result for answer in answers for result in results_in(answer)]
