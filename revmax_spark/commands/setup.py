"""What a command runs on: Spark or threads, and the work folder.

Modules that load Numba or PySpark are imported late, so that commands which need neither stay quick.
"""

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

from revmax_spark.errors import option
from revmax_spark.inputs.graph.reader import graph_fingerprint, graph_stamps, read_graph, refuse_changed_graph
from revmax_spark.kernels.parallel import usable_cores
from revmax_spark.model.graph import Graph
from revmax_spark.progress import Stopwatch, log
from revmax_spark.settings.allocation import PricingOptions, SessionOptions
from revmax_spark.settings.inputs import GraphOptions
from revmax_spark.spark.interrupts import orderly_termination, own_jobs
from revmax_spark.spark.jobs import SparkExecutors
from revmax_spark.spark.session import SessionSource, is_submitted, why_spark_is_missing
from revmax_spark.spark.worker import executor_errors
from revmax_spark.storage import Location
from revmax_spark.workdir.exchange import Crew, Shelf
from revmax_spark.workdir.executors import Executors
from revmax_spark.workdir.threads import THREADS, ThreadExecutors, thread_count
from revmax_spark.workdir.workspace import Workspace

if TYPE_CHECKING:
    from revmax_spark.spark.sql import SparkSession
    from revmax_spark.workdir.snapshot import Snapshot

_FEWEST_BYTES_FOR_EXECUTORS = 1 << 27
"""A graph in smaller files is built on the driver. That takes about a second, less than the four Spark jobs would."""
_FEWEST_SLOTS_FOR_EACH_CORE = 4
"""Executors build the graph only if they have this many times the driver's cores, as they store each arc thrice."""


def default_master() -> tuple[str | None, str | None]:
    """Return the default master and the reason: ("threads", why Spark is unavailable), or (None, None) to use Spark."""
    reason = why_spark_is_missing()
    return THREADS if reason else None, reason


class Setup(contextlib.ExitStack):
    """A command's session, executors and work folder. Each is opened when first needed, and closed with the command."""

    def __init__(self, options: SessionOptions, spark: "SparkSession | None", prefer_threads: bool) -> None:
        super().__init__()
        self.stopwatch = Stopwatch()
        self._spark = spark
        self._partitions = getattr(options, "partitions", None)
        self._reads_catalog = options.names_a_catalog_table()

        master = options.master
        self._why_not_spark = None
        if not (master or spark or "spark.master" in options.spark_conf):
            master, self._why_not_spark = (THREADS, None) if prefer_threads else default_master()
        self._threads = thread_count(master)

        # Even beside threads, a catalog table needs a session.
        source = SessionSource(
            None if self._threads else master,
            options.spark_conf,
            light=isinstance(options, PricingOptions) and not self._reads_catalog,
            tables=self._reads_catalog or bool(getattr(options, "out_table", None)),
        )
        self._source = self.enter_context(source)
        self.cancel_jobs = self.enter_context(own_jobs(spark)) if spark else lambda: None

    def session(self) -> "SparkSession":
        if self._spark is None:
            with self.stopwatch.stage("start"):
                self._spark = self._source.open()
                self.cancel_jobs = self.enter_context(own_jobs(self._spark))
        return self._spark

    def prepare_session(self) -> None:
        """Start a local JVM in the background if tasks will need one, so that a later `session()` waits less."""
        if self._spark is None and not self._threads:
            with self.stopwatch.stage("start"):
                self._source.prepare()

    @property
    def reader(self) -> "SparkSession | None":
        """The Spark session for reading inputs, or None if none is open. Only a catalog table makes this start one."""
        return self.session() if self._reads_catalog else self._spark

    def snapshot(
        self, options: GraphOptions, work: Location | None, read: Callable[[], Graph] | None = None
    ) -> "Snapshot":
        """Open the work folder `work` (a temporary one if None), and return the graph's snapshot in it.

        If no snapshot is cached there, the graph is read, by `read` if that is given, and stored.
        """
        if work:
            work.require_writable(option("work_dir"))
        self.prepare_session()
        from revmax_spark.workdir.mapped_arrays import unmap_all
        from revmax_spark.workdir.snapshot import Snapshot

        work = work or Location.of(self.enter_context(tempfile.TemporaryDirectory()))
        self._workspace = self.enter_context(Workspace(work))
        self.callback(unmap_all)
        stamps = graph_stamps(options)

        def timed_read() -> Graph:
            with self.stopwatch.stage("read"):
                graph = read() if read else read_graph(options, self.reader, self.cluster(options))
                self._workspace.clear_scratch()
            refuse_changed_graph(options, stamps)
            return graph

        with self.stopwatch.stage("snapshot"):
            return Snapshot.open(self._workspace, graph_fingerprint(options), timed_read)

    def cluster(self, options: GraphOptions) -> Crew | None:
        """Return executors for building the graph, or None if the driver is quicker. Call only during `snapshot()`."""
        file_bytes = sum(size or 0 for size, _ in graph_stamps(options).values())
        has_own_cores = not (self._threads or (self._source.is_local and not self._partitions))
        if not has_own_cores or file_bytes < _FEWEST_BYTES_FOR_EXECUTORS:
            return None
        self._workspace.begin()
        slots = self._partitions or self.executors.slots
        is_worthwhile = slots >= _FEWEST_SLOTS_FOR_EACH_CORE * usable_cores()
        return Crew(self.executors, Shelf(self._workspace.scratch), slots) if is_worthwhile else None

    @cached_property
    def executors(self) -> Executors:
        """The Spark executors or threads that run tasks. Call `snapshot` first, since it opens their work folder."""
        if not self._threads:
            return SparkExecutors(self.session, self._workspace.scratch, self._partitions, self.stopwatch)
        if self._why_not_spark:
            log.warning(
                "%s, so this runs on threads of this process, with the same result. To ask for that, give %s.",
                self._why_not_spark,
                option("master", THREADS),
            )
        return self.enter_context(contextlib.closing(ThreadExecutors(self._threads, self._partitions)))


@contextlib.contextmanager
def open_setup(options: SessionOptions, spark: "SparkSession | None", prefer_threads: bool = False) -> Iterator[Setup]:
    """Yield a `Setup`: a command's session, executors and work folder. An exception cancels the command's Spark jobs.

    `spark` is used if it is given, and left running. With neither it nor a master, tasks run on Spark where it is
    installed, unless `prefer_threads`.
    """
    with orderly_termination(), Setup(options, spark, prefer_threads) as setup, executor_errors():
        try:
            if is_submitted():  # In cluster mode, YARN fails an application that has no context after 100 seconds.
                setup.session()
            yield setup
        except BaseException:
            setup.cancel_jobs()
            raise
