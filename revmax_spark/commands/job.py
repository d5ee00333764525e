"""The shared start of campaign commands such as `allocate`: read the inputs, store the graph, and open the executors.

Modules that load Numba are imported late, so that `check` stays quick.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from revmax_spark.commands.setup import open_setup
from revmax_spark.errors import InputError, option
from revmax_spark.inputs.side_tables import Tables, read_graph_and_tables, read_tables
from revmax_spark.inputs.sources.any_source import is_path
from revmax_spark.model.graph import Graph
from revmax_spark.progress import Stopwatch, log
from revmax_spark.runs import published
from revmax_spark.settings.allocation import AllocateOptions, PricingOptions
from revmax_spark.storage import Location
from revmax_spark.workdir.executors import Executors
from revmax_spark.workdir.workspace import work_folder

if TYPE_CHECKING:
    from revmax_spark.spark.sql import SparkSession
    from revmax_spark.workdir.sample_store import SampleStore
    from revmax_spark.workdir.snapshot import Snapshot


@dataclass(frozen=True)
class Job:
    """What a campaign command works with: the stored graph, the input tables, the executors and the RR-set store."""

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
        return self.tables.warnings

    @property
    def fingerprints(self) -> dict[str, str]:
        return {"graph": self.snapshot.content_hash, **self.tables.fingerprints}


def _check_folders(options: PricingOptions, out: str | None) -> None:
    """Fail early if `out` is not writable, or `--committed` or `--allocation` is a run in a newer format than ours."""
    if out:
        Location.of(out).require_writable(option("out"))
    for name, source in options:
        if name in ("committed", "allocation") and is_path(source):
            published.refuse_newer(Location.of(source))


@contextlib.contextmanager
def open_job(options: PricingOptions, spark: "SparkSession | None", out: str | None = None) -> Iterator[Job]:
    """Yield a `Job` with the inputs read, the graph stored in the work folder, and executors to sample it.

    `out` is the output folder, which holds the work folder by default. After a successful `allocate`, cached files that
    no recent run used are deleted from the work folder.
    """
    if options.advertisers is None and not hasattr(options, "prospects"):
        raise InputError(f"{option('advertisers')} is required.")
    work = work_folder(options.work_dir, out)
    with open_setup(options, spark) as setup:
        _check_folders(options, out)
        setup.prepare_session()
        from revmax_spark.workdir.recent_runs import drop_what_recent_runs_left_unused
        from revmax_spark.workdir.sample_store import SampleStore

        stopwatch = setup.stopwatch
        tables_read: list[Tables] = []

        def read_inputs() -> Graph:  # Bad tables are refused before a snapshot is written.
            graph, tables = read_graph_and_tables(options, setup.reader, setup.cluster(options))
            tables_read.append(tables)
            return graph

        snapshot = setup.snapshot(options, work, read_inputs)
        with stopwatch.stage("read"):
            tables = tables_read.pop() if tables_read else read_tables(options, snapshot.graph, setup.reader)
        log.info("Graph: %s users, %s arcs", f"{snapshot.graph.users:,}", f"{snapshot.graph.arcs:,}")
        samples = SampleStore(snapshot, setup.executors, options.random_seed, stopwatch)
        yield Job(setup.session, snapshot, tables, setup.executors, samples, stopwatch)
    if work and isinstance(options, AllocateOptions):  # Only now, since this run's lease protected the whole snapshot.
        drop_what_recent_runs_left_unused(snapshot.workspace.root, snapshot.workspace.run)
