"""The shared start of `learn` and `backtest`: read the graph, and shard the action log by item in the work folder."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from revmax_spark.commands.setup import open_setup
from revmax_spark.errors import InputError, option
from revmax_spark.inputs.actions import ActionLog, action_rows, open_log
from revmax_spark.inputs.sources.any_source import is_path
from revmax_spark.inputs.sources.run_files import RUN_FORMAT_VERSION
from revmax_spark.learning.learner import Learner
from revmax_spark.learning.passes import Passes
from revmax_spark.learning.shards import read_piece, shard_log, store_frame, store_tables, write_piece
from revmax_spark.model.graph import Graph
from revmax_spark.progress import log
from revmax_spark.runs.summary import versions
from revmax_spark.settings.learning import LearnOptions
from revmax_spark.settings.loader import recorded
from revmax_spark.storage import Location
from revmax_spark.workdir.manifests import Entry
from revmax_spark.workdir.workspace import work_folder

if TYPE_CHECKING:
    from revmax_spark.spark.sql import SparkSession


@dataclass(frozen=True)
class LogJob:
    options: LearnOptions
    source: ActionLog
    learner: Learner

    def summary(self, entries: dict[str, Any], warnings: list[str]) -> dict[str, Any]:
        """Return the summary of `learn` or `backtest`: the command's own `entries`, plus the keys that both share."""
        graph = self.learner.graph
        return {
            "format_version": RUN_FORMAT_VERSION,
            "graph": graph.counts(),
            **entries,
            "understood": {
                label: words for label, words in graph.understood if label not in ("probabilities", "learnt")
            },
            "notes": self.source.notes,
            "settings": recorded(self.options),
            "warnings": warnings,
            "versions": versions(self.learner.passes.executors.spark_version),
            "seconds": self.learner.stopwatch.seconds(),
        }


def refuse_changing_inputs(out: Location, options: LearnOptions) -> None:
    """Raise `InputError` if `out` is the path of the input `graph` or `actions`, or lies under either."""
    for name in ("graph", "actions"):
        source = getattr(options, name)
        if is_path(source) and f"{out.real_address}/".startswith(f"{Location.of(source).real_address}/"):
            raise InputError(f"Writing {out} would change the input {option(name)}. Choose another {option('out')}.")


def _read_on_executors(source: ActionLog, graph: Graph, scratch: Location) -> list[Entry]:
    ids = write_piece(scratch, pa.table({"id": graph.ids}))
    place = f"{source.table.label}, in one row"
    exact_ids = source.source.expected.options.exact_ids

    def convert(table: pa.Table) -> pa.Table:
        columns = [column.combine_chunks() for column in table.columns]
        return action_rows(columns, read_piece(scratch, ids)["id"].combine_chunks(), lambda _: place, exact_ids)

    return store_frame(scratch, source.frame, convert)


@contextlib.contextmanager
def open_log_job(options: LearnOptions, spark: "SparkSession | None", folder: Location | None) -> Iterator[LogJob]:
    """Yield a `LogJob` with the graph and action log read. `folder` holds the work folder, unless `work_dir` is set.

    Files are read before a Spark session starts, so that bad input is refused without waiting for one.
    """
    with open_setup(options, spark) as setup:
        stopwatch = setup.stopwatch
        with stopwatch.stage("read"):
            source = open_log(options, setup.reader)
        snapshot = setup.snapshot(options, work_folder(options.work_dir, folder.with_credentials if folder else None))
        graph = snapshot.graph
        scratch = snapshot.workspace.scratch
        with stopwatch.stage("read"):
            pieces = store_tables(scratch, source.rows(graph.ids)) if source.frame is None else []
        executors = setup.executors
        # Asking for the slots proves that the executors see the work folder.
        log.info("Graph: %s users, %s arcs, on %d cores", f"{graph.users:,}", f"{graph.arcs:,}", executors.slots)
        if source.frame is not None:
            with stopwatch.stage("read"):
                pieces = _read_on_executors(source, graph, scratch)
        passes = Passes(executors, scratch)
        with stopwatch.stage("clean"):
            sharded = shard_log(passes, pieces)
        learner = Learner(passes, sharded, graph, options.max_topics, options.max_delay_microseconds, stopwatch)
        yield LogJob(options, source, learner)
