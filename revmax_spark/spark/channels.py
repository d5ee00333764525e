"""One interface for running Spark jobs: through a SparkContext if there is one, or else through Spark Connect."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from revmax_spark.model.arrays import Array, frozen
from revmax_spark.storage import Location
from revmax_spark.workdir.executors import FileParcel, Parcel

if TYPE_CHECKING:
    from pyspark import Broadcast
    from pyspark.sql import DataFrame, SparkSession

# A job is submitted well within two seconds of its thread's start, and can be cancelled only after that.
_CANCEL_TRIES = 10
_SECONDS_BETWEEN_TRIES = 0.2

Work = Callable[[int], str]
"""A function that an executor calls with a partition's number. It does that partition's work and returns text."""


@dataclass(frozen=True)
class SparkJob:
    """A handle on one Spark job. The job does not start until `collect` is called."""

    collect: Callable[[], list[str]]
    """Runs the job, and returns the text that each partition returned, in partition order."""
    finished: Callable[[], int]
    """Counts the partitions that have finished so far. Any thread may call it."""


@contextlib.contextmanager
def _afterwards(undo: Callable[[], object]) -> Iterator[None]:
    """Call `undo` when the `with` block ends. Its errors are ignored, so that they never hide the block's own."""
    try:
        yield
    finally:
        with contextlib.suppress(Exception):
            undo()


class Channel:
    """Runs Spark jobs as DataFrame queries, and sends arrays to executors as files. Both work under Spark Connect."""

    partitions_per_slot = 4
    """The most partitions that a job has for each core. More partitions even out the load, but each costs time."""

    def __init__(self, spark: "SparkSession") -> None:
        self._spark = spark
        self._parallelism = 0

    def setting(self, name: str) -> str | None:
        """Return a Spark property, or None if it is not set or may not be read."""
        with contextlib.suppress(Exception):  # Serverless compute refuses most names.
            return self._spark.conf.get(name, None)
        return None

    def parallelism(self) -> int:
        """Return Spark's default parallelism, which is usually its number of cores."""
        if not self._parallelism:
            partitions = self._spark.range(1 << 14).selectExpr("spark_partition_id() AS number")
            self._parallelism = partitions.selectExpr("max(number) + 1").collect()[0][0]
        return self._parallelism

    def parcel(self, array: Array, scratch: Location, cleanup: contextlib.ExitStack) -> Parcel:
        """Send an array to the executors as a file in `scratch`. Return a handle, valid until `cleanup` closes."""
        return FileParcel.of(scratch, array)

    def job(self, description: str, work: Work, partitions: int) -> SparkJob:
        """Return a job, not yet started, that calls `work(i)` in partition i. `description` labels it in Spark's UI."""
        answers: dict[int, str] = {}

        def collect() -> list[str]:
            with self.tagged(description.replace(",", "")):  # Commas separate tags.
                # Under Connect this is one job, whose rows are streamed as its partitions finish.
                answers.update(self._query(work, partitions).toLocalIterator())
            return [answers[number] for number in range(partitions)]

        return SparkJob(collect, lambda: len(answers))

    def _query(self, work: Work, partitions: int) -> "DataFrame":
        """Return a lazy DataFrame with a row for each partition: its `number`, and `work(number)` as `answer`."""

        def answer(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for number in [number for batch in batches for number in batch.column(0).to_pylist()]:
                yield pa.record_batch([pa.array([number]), pa.array([work(number)])], names=["number", "answer"])

        return self._spark.range(0, partitions, 1, partitions).mapInArrow(answer, "number long, answer string")

    def tagged(self, tag: str) -> contextlib.AbstractContextManager[None]:
        """Add the tag to the jobs that this thread starts inside the context. Tags that the caller has set stay too."""
        self._spark.addTag(tag)
        return _afterwards(lambda: self._spark.removeTag(tag))

    def cancel(self, tag: str) -> None:
        """Cancel the jobs with this tag. Errors are ignored, since the session may be what has failed."""
        with contextlib.suppress(Exception):
            self._spark.interruptTag(tag)


@dataclass(frozen=True)
class _BroadcastParcel:
    broadcast: "Broadcast[Array]"

    def open(self) -> Array:
        return frozen(self.broadcast.value)


class ContextChannel(Channel):
    """Runs Spark jobs through a classic SparkContext, and sends arrays to executors as broadcast variables.

    It uses RDD jobs, which need no query planning, except on Databricks, where it uses DataFrame queries.
    """

    def __init__(self, spark: "SparkSession") -> None:
        super().__init__(spark)
        self._context = spark.sparkContext
        self._has_rdds = "DATABRICKS_RUNTIME_VERSION" not in os.environ  # There a volume may be hidden from RDD jobs.
        if self._has_rdds:
            self.partitions_per_slot = 16

    def setting(self, name: str) -> str | None:
        return self._context.getConf().get(name)

    def parallelism(self) -> int:
        return self._context.defaultParallelism

    def parcel(self, array: Array, scratch: Location, cleanup: contextlib.ExitStack) -> Parcel:
        broadcast = self._context.broadcast(np.ascontiguousarray(array))
        cleanup.enter_context(_afterwards(broadcast.unpersist))
        return _BroadcastParcel(broadcast)

    def job(self, description: str, work: Work, partitions: int) -> SparkJob:
        finished = self._context.accumulator(0)

        def counted_work(partition: int) -> str:
            answer = work(partition)
            finished.add(1)
            return answer

        def collect() -> list[str]:
            self._context.setJobDescription(description)  # It lasts only as long as the job's own thread.
            if self._has_rdds:
                return self._context.parallelize(list(range(partitions)), partitions).map(counted_work).collect()
            return [row.answer for row in sorted(self._query(counted_work, partitions).collect())]

        return SparkJob(lambda: self._interruptibly(collect), lambda: finished.value)

    def _interruptibly(self, job: Callable[[], list[str]]) -> list[str]:
        """Return `job()`, run in a separate thread, and cancel its Spark job if the waiting thread is interrupted.

        That keeps Ctrl-C out of Py4J, where it would break every thread's calls and make Py4J repeat them.
        """
        from pyspark import InheritableThread

        answers = Future[list[str]]()

        def collect() -> None:
            try:
                answers.set_result(job())
            except BaseException as error:
                answers.set_exception(error)

        with self.tagged(tag := f"revmax-pass-{uuid.uuid4().hex[:12]}"):
            try:
                InheritableThread(collect, daemon=True).start()
                return answers.result()
            finally:
                for _ in range(_CANCEL_TRIES):  # The job may not have been submitted yet.
                    if not answers.done():
                        self.cancel(tag)
                        wait([answers], _SECONDS_BETWEEN_TRIES)

    def tagged(self, tag: str) -> contextlib.AbstractContextManager[None]:
        # A job has one group only, and Databricks cancels a notebook's cell by it.
        self._context.addJobTag(tag)
        return _afterwards(lambda: self._context.removeJobTag(tag))

    def cancel(self, tag: str) -> None:
        with contextlib.suppress(Exception):
            self._context.cancelJobsWithTag(tag)


def channel_of(spark: "SparkSession") -> Channel:
    try:
        return ContextChannel(spark)
    except Exception:  # Each release of Connect and Databricks refuses a SparkContext with an error of its own.
        return Channel(spark)
