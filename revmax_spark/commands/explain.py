"""Finding what a run recorded of one creator."""

import os
from collections.abc import Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.faults import shown
from revmax_spark.inputs.graph.objects import text_of
from revmax_spark.inputs.sources import run_files
from revmax_spark.inputs.sources.run_folders import allocation_file, refuse_damaged_run
from revmax_spark.inputs.values.ids import UNKNOWN, user_numbers
from revmax_spark.model.records import as_json
from revmax_spark.report.explanation import CreatorRecords, describe_creator, explained
from revmax_spark.results import Allocation, Explanation
from revmax_spark.runs.published import Run
from revmax_spark.settings.explanation import ExplainOptions
from revmax_spark.storage import Location

_OPTIONAL_TABLES = ("standings", "track_records")


def run_explanation(options: ExplainOptions) -> Explanation:
    run = options.allocation._run if isinstance(options.allocation, Allocation) else _read_run(options.allocation)
    standings = run.tables.get("standings")
    user = _as_spelled_in(run.allocation if standings is None else standings, text_of(options.user))
    records = CreatorRecords(
        offers=_rows_of(user, run.allocation),
        standings=None if standings is None else _with_seeds_ahead(_rows_of(user, standings), standings),
        track_records=_rows_of(user, run.tables.get("track_records")),
    )
    if standings is not None and not records.standings and standings.schema.metadata[b"whole"] == b"true":
        alike = standings["user"].filter(pc.equal(pc.utf8_lower(standings["user"].cast(pa.string())), user.lower()))
        hint = f"Did you mean {shown(alike[0].as_py())}?" if len(alike) else "Spell the id as the graph does."
        raise InputError(f"The graph of run {run.summary['run']} has no user {shown(user)}. {hint}")
    explanation = explained(user, run.summary, records)
    return Explanation(as_json(explanation), describe_creator(explanation))


def _as_spelled_in(table: pa.Table, user: str) -> str:
    """Return the id as the table spells it, so that `7.0` finds user 7. An unknown id is returned as it is."""
    known = pc.unique(table["user"])
    (position,) = user_numbers(known, pa.array([user], pa.large_string()))
    return user if position == UNKNOWN else str(known[position].as_py())


def _rows_of(user: str, table: pa.Table | None) -> list[Mapping[str, Any]]:
    return [] if table is None else table.filter(pc.equal(table["user"].cast(pa.string()), user)).to_pylist()


def _with_seeds_ahead(rows: list[Mapping[str, Any]], standings: pa.Table) -> list[Mapping[str, Any]]:
    """Add to each of a user's standings how many of that booking's seeds stand as high or higher."""
    seeds = standings.filter(pc.field("picked_for") == pc.field("advertiser"))

    def seeds_ahead(row: Mapping[str, Any]) -> int:
        is_ahead = pc.field("standing") <= (row["standing"] or 0)
        return len(seeds.filter(is_ahead & (pc.field("advertiser") == row["advertiser"])))

    return [{**row, "seeds_ahead": seeds_ahead(row)} for row in rows]


def _read_run(path: Any) -> Run:
    """Read a run of any release, from its folder, a file in it, or a folder of runs."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{option('allocation')} must be a run's folder, or the result of `allocate`.")
    place = Location.of(path)
    is_in_run = place.name in (*run_files.RUN_FILES, *run_files.FEE_FILES)
    if file := allocation_file(place.parent if is_in_run else place):
        refuse_damaged_run(file)
    if file is None or (summary := run_files.read_summary(file.parent)) is None:
        raise InputError(
            f"{option('allocation')} is {place}, which is not a run, so nothing records why seeds were chosen. "
            f"Give the folder that `allocate` had as its {option('out')}, or one run's folder in it."
        )
    stored = {name: (file.parent / f"{name}.parquet").read() for name in ("allocation", *_OPTIONAL_TABLES)}
    tables = {name: pq.ParquetFile(pa.BufferReader(data)).read() for name, data in stored.items() if data is not None}
    return Run(summary, tables.pop("allocation"), tables=tables)
