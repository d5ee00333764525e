"""Partitioning the action log by item into files, or *shards*, so that one task sees all of an item's rows.

Only files that a finished task returned are ever read, so a retried task is never counted twice.
"""

import json
import math
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from revmax_spark.errors import InputError, option
from revmax_spark.learning.passes import Passes, discard
from revmax_spark.model.actions import TimeForm
from revmax_spark.model.arrays import Array
from revmax_spark.storage import Location
from revmax_spark.workdir.executors import Result
from revmax_spark.workdir.manifests import Entry, read_file, write_file

if TYPE_CHECKING:
    from revmax_spark.spark.sql import DataFrame

STRANGER = -1
"""The number of a user who is not in the graph."""
_ROWS_IN_A_SHARD = 1 << 19  # A task then needs a few hundred MB.
_PIECES_IN_A_TASK = 8  # Each task that deals writes a file for every shard, so there should be few of them.


@dataclass(frozen=True)
class ShardedLog:
    """An action log, stored in the work folder as Parquet files (shards). All of an item's rows are in one shard."""

    shards: list[Entry]
    """Tables of `item, user, time, topic, spelling`, each sorted by the first three."""
    start: int
    """The time of the first action by a user of the graph."""
    end: int
    """The time of the last row."""
    counts: dict[str, int]


def item_hashes(names: Sequence[str] | Array) -> Array:
    """Return a non-negative 64-bit hash of each item's name, which is the same in every process."""
    return np.asarray(pd.util.hash_array(np.asarray(names, object), categorize=False) >> np.uint64(1), np.int64)


def write_piece(scratch: Location, table: pa.Table) -> Entry:
    """Write a table to a new Parquet file in `scratch`, and return the file's manifest entry with a `rows` count."""
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink)
    return write_file(scratch, f"{uuid.uuid4().hex}.bin", sink.getvalue()) | {"rows": len(table)}


def read_piece(scratch: Location, entry: Entry) -> pa.Table:
    return pq.ParquetFile(pa.BufferReader(read_file(scratch, entry))).read(use_threads=False)


def _gathered(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    waiting: list[pa.Table] = []
    for table in filter(len, tables):
        waiting.append(table)
        if sum(map(len, waiting)) >= _ROWS_IN_A_SHARD:
            yield pa.concat_tables(waiting).combine_chunks()
            waiting = []
    if waiting:
        yield pa.concat_tables(waiting).combine_chunks()


def store_tables(scratch: Location, tables: Iterable[pa.Table]) -> list[Entry]:
    """Write `tables` to Parquet files in `scratch` from the driver, merging small ones. Return the files' entries."""
    return [write_piece(scratch, table) for table in _gathered(tables)]


def store_frame(scratch: Location, frame: "DataFrame", convert: Callable[[pa.Table], pa.Table]) -> list[Entry]:
    """Write a Spark DataFrame to Parquet files in `scratch` on the executors, and return the files' entries.

    `convert` is applied to each batch first. Any InputError that it raises is raised again on the driver.
    """

    def write(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        tables = _gathered(pa.Table.from_batches([batch]) for batch in batches)
        try:
            answer = json.dumps([[write_piece(scratch, convert(table)) for table in tables], []])
        except InputError as error:
            answer = json.dumps([[], error.problems])
        yield pa.record_batch([pa.array([answer])], names=["answer"])

    answers = [json.loads(row.answer) for row in frame.mapInArrow(write, "answer string").collect()]
    if problems := next((problems for _, problems in answers if problems), None):
        raise InputError(*problems)
    return [entry for entries, _ in answers for entry in entries]


def _take(scratch: Location, entries: Sequence[Entry]) -> pa.Table:
    return pa.concat_tables(read_piece(scratch, entry) for entry in entries)


def _deal(scratch: Location, pieces: Sequence[Entry], shards: int) -> Result:
    """Split the rows of the files `pieces` by item hash into a file per shard. Return those, with row statistics."""
    rows = _take(scratch, pieces)
    forms = np.bincount(rows["time_form"].to_numpy(), minlength=len(TimeForm))
    counts = {
        "rows": len(rows),
        "rows_of_unknown_users": rows["user"].null_count,
        "rows_without_topic": rows["topic"].null_count,
        **{f"times_as_{form.name.lower()}": int(forms[form]) for form in TimeForm},
    }
    strangers = write_piece(scratch, pa.table({"id": pc.unique(rows["stranger"]).drop_null()}))
    items = rows["item"].combine_chunks().dictionary_encode()
    numbers = (item_hashes(items.dictionary.to_pylist()) % shards)[items.indices.to_numpy()]
    start = pc.min(rows["time"].filter(rows["user"].is_valid())).as_py()
    rows = rows.select(["item", "time", "topic", "spelling"]).append_column("user", rows["user"].fill_null(STRANGER))
    places = np.split(np.argsort(numbers), np.cumsum(np.bincount(numbers, minlength=shards))[:-1])
    parts = [write_piece(scratch, rows.take(part)) for part in places]
    return {
        "parts": parts,
        "counts": counts,
        "strangers": strangers,
        "start": start,
        "end": pc.max(rows["time"]).as_py(),
    }


def _join(scratch: Location, parts: Sequence[Entry]) -> Result:
    """Merge the files `parts` into one shard, sorted so that no sum depends on the order in which rows were read."""
    return write_piece(
        scratch, _take(scratch, parts).sort_by([(name, "ascending") for name in ("item", "user", "time")])
    )


def shard_log(passes: Passes, pieces: Sequence[Entry]) -> ShardedLog:
    """Repartition the log's files, `pieces`, so that each item's rows are in one shard, and delete the originals."""
    scratch = passes.scratch
    shards = math.ceil(sum(piece["rows"] for piece in pieces) / _ROWS_IN_A_SHARD)
    bundles = [pieces[at : at + _PIECES_IN_A_TASK] for at in range(0, len(pieces), _PIECES_IN_A_TASK)]
    dealt = passes.run_all("Dealing the log by item", [partial(_deal, scratch, bundle, shards) for bundle in bundles])
    counts = {name: sum(result["counts"][name] for result in dealt) for name in dealt[0]["counts"]}
    strangers = pc.unique(_take(scratch, [result["strangers"] for result in dealt])["id"])
    if counts["rows"] == counts["rows_of_unknown_users"]:
        raise InputError(
            f"{option('actions')}: no row is for a user of the graph. It names users such as "
            f"{pc.min(strangers).as_py()!r:.60}. Check that both tables use the same ids."
        )
    by_shard = zip(*(result["parts"] for result in dealt), strict=True)
    works = [partial(_join, scratch, parts) for parts in by_shard if any(part["rows"] for part in parts)]
    joined = passes.run_all("Sorting the log", works)
    for entry in [*pieces, *(part for result in dealt for part in result["parts"])]:
        discard(scratch, entry)
    start = min(result["start"] for result in dealt if result["start"] is not None)
    return ShardedLog(joined, start, max(result["end"] for result in dealt), counts | {"unknown_users": len(strangers)})
