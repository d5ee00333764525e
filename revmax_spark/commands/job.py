"""What every command on Spark starts from: the inputs read, the work folder claimed, and a session on demand.

Whatever brings Numba is imported late, so that `check` stays quick.
"""

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from revmax_spark.errors import InputError
from revmax_spark.inputs.graph.reader import graph_fingerprint, read_graph
from revmax_spark.inputs.side_tables import Tables, read_tables
from revmax_spark.inputs.sources.any_source import is_path
from revmax_spark.model.graph import Graph
from revmax_spark.progress import Stopwatch, log
from revmax_spark.runs import published
from revmax_spark.settings.allocation import PricingOptions, SelectionOptions, SessionOptions
from revmax_spark.settings.inputs import GraphOptions
from revmax_spark.spark.interrupts import orderly_termination, own_jobs
from revmax_spark.spark.jobs import SparkExecutors
from revmax_spark.spark.session import SessionSource, is_submitted
from revmax_spark.spark.worker import executor_errors
from revmax_spark.storage import Location
from revmax_spark.workdir.executors import Executors
from revmax_spark.workdir.workspace import Workspace, work_folder

if TYPE_CHECKING:
    from revmax_spark.spark.sql import SparkSession
    from revmax_spark.workdir.sample_store import SampleStore
    from revmax_spark.workdir.snapshot import Snapshot


class Setup:
    """A command's session and work folder. Each is opened when it is first needed, and closed with the command."""

    def __init__(self, options: SessionOptions, spark: "SparkSession | None", stack: contextlib.ExitStack) -> None:
        self.stopwatch = Stopwatch()
        self._options, self._spark, self._stack = options, spark, stack
        reads_tables = options.names_a_catalog_table()
        light = isinstance(options, PricingOptions) and not reads_tables
        tables = reads_tables or bool(getattr(options, "out_table", None))
        self._source = stack.enter_context(SessionSource(options.master, options.spark_conf, light, tables))
        self._cancel = stack.enter_context(own_jobs(spark)) if spark else None

    def session(self) -> "SparkSession":
        if self._spark is None:
            with self.stopwatch.stage("start"):
                self._spark = self._source.open()
                self._cancel = self._stack.enter_context(own_jobs(self._spark))
        return self._spark

    def prepare_session(self) -> None:
        """Let a local JVM start in the background. Nothing waits for it before `session`."""
        if self._spark is None:
            with self.stopwatch.stage("start"):
                self._source.prepare()

    def cancel_jobs(self) -> None:
        if self._cancel:
            self._cancel()

    @property
    def reader(self) -> "SparkSession | None":
        """The session for reading inputs. Files need none, so bad ones are refused without waiting for Spark."""
        return self.session() if self._options.names_a_catalog_table() else self._spark

    def snapshot(
        self, options: GraphOptions, work: Location | None, read: Callable[[], Graph] | None = None
    ) -> "Snapshot":
        """The graph in the work folder, or without one in a temporary folder. It is read unless it is stored."""
        from revmax_spark.workdir.mapped_arrays import unmap_all
        from revmax_spark.workdir.snapshot import Snapshot

        if work:
            work.require_writable("--work-dir")
        self.prepare_session()
        work = work or Location.of(self._stack.enter_context(tempfile.TemporaryDirectory()))
        workspace = self._stack.enter_context(Workspace(work))
        self._stack.callback(unmap_all)

        def timed_read() -> Graph:
            with self.stopwatch.stage("read"):
                return read() if read else read_graph(options, self.reader)

        with self.stopwatch.stage("snapshot"):
            return Snapshot.open(workspace, graph_fingerprint(options), timed_read)

    def executors(self, snapshot: "Snapshot", partitions: int | None = None) -> SparkExecutors:
        return SparkExecutors(self.session, snapshot.workspace.scratch, partitions, self.stopwatch)


@contextlib.contextmanager
def open_setup(options: SessionOptions, spark: "SparkSession | None") -> Iterator[Setup]:
    """`spark` is used if it is given, and left running. However the body is cut short, its Spark jobs are cancelled."""
    with orderly_termination(), contextlib.ExitStack() as stack, executor_errors():
        setup = Setup(options, spark, stack)
        try:
            if is_submitted():  # In cluster mode, YARN fails an application that has no context after 100 seconds.
                setup.session()
            yield setup
        except BaseException:
            setup.cancel_jobs()
            raise


@dataclass(frozen=True)
class Job:
    session: Callable[[], "SparkSession"]
    snapshot: "Snapshot"
    tables: Tables
    executors: Executors
    samples: "SampleStore"
    stopwatch: Stopwatch

    @property
    def graph(self) -> Graph:
        return self.snapshot.graph

    @property
    def run(self) -> str:
        return self.snapshot.workspace.run

    @property
    def warnings(self) -> list[str]:
        """Where an input was read on weak evidence."""
        return [*self.graph.warnings, *self.tables.warnings]

    @property
    def fingerprints(self) -> dict[str, str]:
        return {"graph": self.snapshot.content_hash, **self.tables.fingerprints}


def _check_folders(options: PricingOptions, out: str | None) -> None:
    """What can be known before the graph is read."""
    if out:
        Location.of(out).require_writable("--out")
    for name, source in options:
        if name in ("committed", "allocation") and is_path(source):
            published.refuse_newer(Location.of(source))


@contextlib.contextmanager
def open_job(options: PricingOptions, spark: "SparkSession | None", out: str | None = None) -> Iterator[Job]:
    if options.advertisers is None and not hasattr(options, "prospects"):
        raise InputError("--advertisers is required.")
    with open_setup(options, spark) as setup, contextlib.ExitStack() as stack:
        _check_folders(options, out)
        setup.prepare_session()
        from revmax_spark.kernels.warm_up import compiling_ahead
        from revmax_spark.workdir.sample_store import SampleStore

        if isinstance(options, SelectionOptions):
            stack.enter_context(compiling_ahead())
        stopwatch = setup.stopwatch
        read: list[Tables] = []

        def read_inputs() -> Graph:  # Bad tables are refused before a snapshot is written.
            graph = read_graph(options, setup.reader)
            read.append(read_tables(options, graph, setup.reader))
            return graph

        snapshot = setup.snapshot(options, work_folder(options.work_dir, out), read_inputs)
        with stopwatch.stage("read"):
            tables = read.pop() if read else read_tables(options, snapshot.graph, setup.reader)
        log.info("Graph: %s users, %s arcs", f"{snapshot.graph.users:,}", f"{snapshot.graph.arcs:,}")
        executors = setup.executors(snapshot, options.partitions)
        samples = SampleStore(snapshot, executors, options.random_seed, stopwatch)
        yield Job(setup.session, snapshot, tables, executors, samples, stopwatch)
