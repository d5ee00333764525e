"""Running tasks on Spark. Each list of tasks becomes one Spark job, with the tasks divided among its partitions."""

import contextlib
import math
import uuid
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from revmax_spark.errors import InputError, StorageError, option
from revmax_spark.memory import release_memory
from revmax_spark.model.arrays import Array
from revmax_spark.progress import Progress, Stopwatch
from revmax_spark.spark.channels import Channel, SparkJob, channel_of
from revmax_spark.spark.worker import Probe, UnfitExecutor, partition_work, results_of
from revmax_spark.storage import Location
from revmax_spark.workdir.executors import Parcel, Result, Task, bundles, split, task_count
from revmax_spark.workdir.manifests import Damaged, read_file

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# Dynamic allocation adds executors only while tasks wait, so a pass is cut for a cluster larger than the present one.
_FIRST_ELASTIC_SLOTS = 64
_ELASTIC_GROWTH = 4
_MOST_PROBES = 8  # Enough to reach several hosts, and few enough to cost no more than an empty job.


class SparkExecutors:
    """The Spark implementation of `Executors`. It calls `session()` for a SparkSession only once it needs one."""

    def __init__(
        self, session: Callable[[], "SparkSession"], scratch: Location, partitions: int | None, stopwatch: Stopwatch
    ) -> None:
        self._session = session
        self._scratch = scratch
        self._partitions = partitions
        self._stopwatch = stopwatch
        self._parcels = contextlib.ExitStack()
        self._progress = Progress()

    @property
    def spark_version(self) -> str:
        return self._session().version

    @property
    def slots(self) -> int:
        present = self._channel.parallelism()
        wanted = max(_ELASTIC_GROWTH * present, _FIRST_ELASTIC_SLOTS)
        return max(present, int(min(self._elastic_limit, wanted)))

    def send(self, array: Array) -> Parcel:
        return self._channel.parcel(array, self._scratch, self._parcels)

    def share(self, steps: range, work: float, least_work: float) -> list[range]:
        return split(steps, self._partitions or task_count(work, least_work, self.slots))

    def run(self, what: str, tasks: Sequence[Task]) -> list[Result]:
        with self._parcels:
            if not tasks:
                return []
            channel = self._channel
            groups = bundles(tasks, self._partitions or self.slots)
            partitions = split(range(len(groups)), self._partitions or channel.partitions_per_slot * self.slots)
            shares = [[task for number in partition for task in groups[number]] for partition in partitions]
            release_memory()
            job = self._job(channel, what, shares)
            with self._progress.showing(what, len(shares), job.finished):
                return results_of(job.collect)

    @cached_property
    def _elastic_limit(self) -> float:
        """The most cores that Spark's dynamic allocation may grow to: 0 if it is off, and infinity if unknown."""
        if (self._channel.setting("spark.dynamicAllocation.enabled") or "").strip().lower() != "true":
            return 0
        executors = self._channel.setting("spark.dynamicAllocation.maxExecutors")
        cores = self._channel.setting("spark.executor.cores")
        # Unless it is told, a standalone cluster gives an executor all the cores of a machine.
        return int(executors) * int(cores) if executors and cores else math.inf

    @cached_property
    def _channel(self) -> Channel:
        """The object that submits Spark jobs. Its first use checks that the executors can reach the work folder."""
        with self._stopwatch.stage("start"):
            return self._probed(channel_of(self._session()))

    def _probed(self, channel: Channel) -> Channel:
        advice = (
            f"Set {option('work_dir')} to a folder that the driver and every executor share and may write to: a "
            "network mount, a Databricks volume or an object store."
        )
        count = min(channel.parallelism(), _MOST_PROBES)
        probes: list[list[Task]] = [[Probe(self._scratch, uuid.uuid4().hex)] for _ in range(count)]
        job = self._job(channel, "Checking the work folder", probes)
        try:
            entries = results_of(job.collect)
        except StorageError as error:
            # Where no executor is fit, the settings are wrong. Where some are, one host is, and a retry may avoid it.
            is_bad_input = isinstance(error, UnfitExecutor) and not job.finished()
            message = f"The executors cannot use the work folder. {error} {advice}"
            raise (InputError if is_bad_input else StorageError)(message) from None
        for entry in entries:
            try:
                read_file(self._scratch, entry)
            except Damaged:
                where = Location(self._scratch.root)
                raise InputError(f"The driver cannot see what executors write in {where}. {advice}") from None
            (self._scratch / entry["name"]).delete()
        return channel

    def _job(self, channel: Channel, what: str, shares: list[list[Task]]) -> SparkJob:
        return channel.job(f"revmax: {what}", partition_work(shares, self._scratch), len(shares))
