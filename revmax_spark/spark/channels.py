"""The two ways to the executors: a SparkContext where the session has one, and otherwise Spark Connect."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pyarrow as pa

from revmax_spark.model.arrays import Array
from revmax_spark.storage import Location
from revmax_spark.workdir.executors import FileParcel, Parcel

if TYPE_CHECKING:
    from pyspark import Broadcast, SparkContext
    from pyspark.sql import DataFrame, SparkSession

_DESCRIPTION = "spark.job.description"
# A job is submitted well within two seconds of its thread's start, and can be cancelled only after that.
_CANCEL_TRIES = 10
_SECONDS_BETWEEN_TRIES = 0.2


@dataclass(frozen=True)
class SparkJob:
    """One Spark job, which starts when it is collected."""

    collect: Callable[[], list[str]]
    """Runs the job, and returns each partition's answer in order."""
    finished: Callable[[], int]
    """Counts the partitions that have finished so far. Any thread may call it."""


class Channel(Protocol):
    """A way to run jobs and send arrays. It hides whether the session has a SparkContext or speaks Spark Connect."""

    partitions_per_slot: int
    """The most partitions that a job has for each core. More partitions even out the load, but each costs time."""

    def setting(self, name: str) -> str | None:
        """Return a Spark property, or None if it is not set or may not be read."""

    def parallelism(self) -> int:
        """Return Spark's default parallelism, which is usually its number of cores."""

    def parcel(self, array: Array, scratch: Location) -> contextlib.AbstractContextManager[Parcel]:
        """Make an array available to the executors, for as long as the context lasts."""

    def job(self, work: Callable[[int], str], partitions: int) -> SparkJob:
        """Make a job that calls `work` with each partition's number. Spark starts them in this order."""

    def tagged(self, tag: str) -> contextlib.AbstractContextManager[None]:
        """Add the tag to the jobs that this thread starts inside the context. Tags that the caller has set stay too."""

    def described(self, words: str) -> contextlib.AbstractContextManager[None]:
        """Show the words in Spark's UI for the jobs that this thread starts inside the context."""

    def cancel(self, tag: str) -> None: ...


@contextlib.contextmanager
def _afterwards(undo: Callable[[], object]) -> Iterator[None]:
    """Call `undo` on leaving, and ignore its errors, so that they do not hide why a session has died."""
    try:
        yield
    finally:
        with contextlib.suppress(Exception):
            undo()


@dataclass(frozen=True)
class BroadcastParcel:
    broadcast: "Broadcast[Array]"

    def open(self) -> Array:
        array = self.broadcast.value.view()
        array.flags.writeable = False
        return array


class ContextChannel:
    """A channel that uses broadcasts and RDD jobs, which spare each pass the planning of a query."""

    partitions_per_slot = 16

    def __init__(self, context: "SparkContext") -> None:
        self._context = context

    def setting(self, name: str) -> str | None:
        return self._context.getConf().get(name)

    def parallelism(self) -> int:
        return self._context.defaultParallelism

    @contextlib.contextmanager
    def parcel(self, array: Array, scratch: Location) -> Iterator[Parcel]:
        broadcast = self._context.broadcast(np.ascontiguousarray(array))
        with _afterwards(broadcast.unpersist):
            yield BroadcastParcel(broadcast)

    def _job(self, work: Callable[[int], str], partitions: int) -> Callable[[], list[str]]:
        return self._context.parallelize(list(range(partitions)), partitions).map(work).collect

    def job(self, work: Callable[[int], str], partitions: int) -> SparkJob:
        finished = self._context.accumulator(0)

        def counted_work(partition: int) -> str:
            answer = work(partition)
            finished.add(1)
            return answer

        return SparkJob(lambda: self._interruptibly(self._job(counted_work, partitions)), lambda: finished.value)

    def _interruptibly(self, job: Callable[[], list[str]]) -> list[str]:
        """Run a job from another thread. Ctrl-C during a Py4J call would break and repeat every thread's calls."""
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
                        with contextlib.suppress(Exception):
                            self.cancel(tag)
                        wait([answers], _SECONDS_BETWEEN_TRIES)

    def tagged(self, tag: str) -> contextlib.AbstractContextManager[None]:
        # A job has one group only, and Databricks cancels a notebook's cell by it.
        self._context.addJobTag(tag)
        return _afterwards(lambda: self._context.removeJobTag(tag))

    def described(self, words: str) -> contextlib.AbstractContextManager[None]:
        before: Any = self._context.getLocalProperty(_DESCRIPTION)
        self._context.setLocalProperty(_DESCRIPTION, words)
        return _afterwards(lambda: self._context.setLocalProperty(_DESCRIPTION, before))

    def cancel(self, tag: str) -> None:
        self._context.cancelJobsWithTag(tag)


def _query(spark: "SparkSession", work: Callable[[int], str], partitions: int) -> "DataFrame":
    """Make a query with one row, `number` and `answer`, for each partition."""

    def answer(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for number in [number for batch in batches for number in batch.column(0).to_pylist()]:
            yield pa.record_batch([pa.array([number]), pa.array([work(number)])], names=["number", "answer"])

    return spark.range(0, partitions, 1, partitions).mapInArrow(answer, "number long, answer string")


class QueryChannel(ContextChannel):
    """A channel that uses a SparkContext's broadcasts and tags, with queries in place of RDD jobs."""

    partitions_per_slot = 4

    def __init__(self, spark: "SparkSession") -> None:
        super().__init__(spark.sparkContext)
        self._spark = spark

    def _job(self, work: Callable[[int], str], partitions: int) -> Callable[[], list[str]]:
        query = _query(self._spark, work, partitions)
        return lambda: [row.answer for row in sorted(query.collect())]


class ConnectChannel:
    """A channel that sends arrays as files, and asks Spark for nothing but `range` and `mapInArrow`."""

    partitions_per_slot = 4

    def __init__(self, spark: "SparkSession") -> None:
        self._spark = spark
        self._parallelism = 0

    def setting(self, name: str) -> str | None:
        try:
            return self._spark.conf.get(name, None)
        except Exception:  # Serverless compute refuses most names.
            return None

    def parallelism(self) -> int:
        if not self._parallelism:
            partitions = self._spark.range(1 << 14).selectExpr("spark_partition_id() AS number")
            self._parallelism = partitions.selectExpr("max(number) + 1").collect()[0][0]
        return self._parallelism

    @contextlib.contextmanager
    def parcel(self, array: Array, scratch: Location) -> Iterator[Parcel]:
        yield FileParcel.of(scratch, array)

    def job(self, work: Callable[[int], str], partitions: int) -> SparkJob:
        answers: dict[int, str] = {}

        def collect() -> list[str]:
            # Under Connect this is one job, whose rows are streamed as its partitions finish.
            for row in _query(self._spark, work, partitions).toLocalIterator():
                answers[row.number] = row.answer
            return [answers[number] for number in range(partitions)]

        return SparkJob(collect, lambda: len(answers))

    def tagged(self, tag: str) -> contextlib.AbstractContextManager[None]:
        self._spark.addTag(tag)
        return _afterwards(lambda: self._spark.removeTag(tag))

    def described(self, words: str) -> contextlib.AbstractContextManager[None]:
        return self.tagged(words.replace(",", ""))  # Commas separate tags.

    def cancel(self, tag: str) -> None:
        self._spark.interruptTag(tag)


def channel_of(spark: "SparkSession") -> Channel:
    try:
        return ContextChannel(spark.sparkContext)
    except Exception:  # Each release of Connect and Databricks refuses with an error of its own.
        return ConnectChannel(spark)


def second_channel(spark: "SparkSession") -> Channel | None:
    """Return a channel to try if executors cannot use the work folder through `channel_of`, or None if there is none.

    Databricks may hide a volume from RDD jobs and still show it to queries.
    """
    has_rdds = isinstance(channel_of(spark), ContextChannel)
    return QueryChannel(spark) if has_rdds and "DATABRICKS_RUNTIME_VERSION" in os.environ else None
