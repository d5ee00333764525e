"""What `learn` and `backtest` start from: the graph, and the action log stored by item in the work folder."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from revmax_spark.commands.job import open_setup
from revmax_spark.errors import InputError
from revmax_spark.inputs.actions import ActionLog, action_rows, open_log
from revmax_spark.inputs.sources.any_source import is_path
from revmax_spark.learning.passes import Passes
from revmax_spark.learning.shards import ShardedLog, shard_log
from revmax_spark.learning.stored_table import StoredTable, read_piece, write_piece
from revmax_spark.model.graph import Graph
from revmax_spark.progress import Stopwatch, log
from revmax_spark.runs.published import RUN_FORMAT_VERSION
from revmax_spark.runs.summary import versions
from revmax_spark.settings.learning import LearnOptions
from revmax_spark.settings.loader import flag, recorded
from revmax_spark.storage import Location
from revmax_spark.workdir.workspace import work_folder

if TYPE_CHECKING:
    from revmax_spark.spark.sql import SparkSession
    from revmax_spark.workdir.snapshot import Snapshot


@dataclass(frozen=True)
class LogJob:
    options: LearnOptions
    snapshot: "Snapshot"
    passes: Passes
    log: ShardedLog
    source: ActionLog
    stopwatch: Stopwatch
    spark_version: str

    def summary(self, own: dict[str, Any], warnings: list[str]) -> dict[str, Any]:
        """A command's own entries, among those that both have."""
        graph, findings = self.snapshot.graph, self.source.findings()
        return {
            "format_version": RUN_FORMAT_VERSION,
            "graph": graph.counts(),
            **own,
            "understood": {
                label: words for label, words in graph.understood if label not in ("probabilities", "learnt")
            },
            "notes": findings.notes,
            "settings": recorded(self.options),
            "warnings": [*graph.warnings, *findings.warnings, *warnings],
            "versions": versions(self.spark_version),
            "seconds": self.stopwatch.seconds(),
        }


def refuse_changing_inputs(out: Location, options: LearnOptions) -> None:
    for name in ("graph", "actions"):
        if is_path(source := getattr(options, name)):
            ours, theirs = (os.path.realpath(each.path) for each in (out, Location.of(source)))
            if f"{ours}/".startswith(f"{theirs}/"):
                raise InputError(f"Writing {out} would change the input {flag(name)}. Choose another --out.")


def _read_on_executors(source: ActionLog, graph: Graph, scratch: Location) -> StoredTable:
    ids, place = write_piece(scratch, pa.table({"id": graph.ids})), f"{source.table.label}, in one row"

    def convert(table: pa.Table) -> pa.Table:
        columns = [column.combine_chunks() for column in table.columns]
        return action_rows(columns, read_piece(scratch, ids)["id"].combine_chunks(), lambda _: place)

    return StoredTable.of_frame(scratch, source.frame, convert)


@contextlib.contextmanager
def open_log_job(options: LearnOptions, spark: "SparkSession | None", folder: Location | None) -> Iterator[LogJob]:
    """`folder` takes the work folder, unless one is given. Without `spark`, files are read before a session starts,
    so bad input is refused without waiting for one."""
    with open_setup(options, spark) as setup:
        stopwatch = setup.stopwatch
        with stopwatch.stage("read"):
            source = open_log(options, setup.reader)
        snapshot = setup.snapshot(options, work_folder(options.work_dir, folder.with_credentials if folder else None))
        graph, scratch = snapshot.graph, snapshot.workspace.scratch
        with stopwatch.stage("read"):
            rows = StoredTable.of_tables(scratch, source.rows(graph.ids)) if source.frame is None else None
        if rows is None:
            source.check_spellings(graph.ids)
        session, executors = setup.session(), setup.executors(snapshot)
        # Asking for the slots proves that the executors see the work folder.
        log.info("Graph: %s users, %s arcs. Spark slots: %d", f"{graph.users:,}", f"{graph.arcs:,}", executors.slots)
        with stopwatch.stage("read"):
            rows = rows or _read_on_executors(source, graph, scratch)
        with stopwatch.stage("clean"):
            sharded = shard_log(session, rows)
        yield LogJob(options, snapshot, Passes(executors, scratch), sharded, source, stopwatch, session.version)
