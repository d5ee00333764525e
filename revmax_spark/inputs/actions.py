"""Reading an action log."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError
from revmax_spark.inputs.columns import ExpectedColumns, after_prefix, topic_key
from revmax_spark.inputs.faults import Faults, counted, shown
from revmax_spark.inputs.renames import check_renames
from revmax_spark.inputs.sources.any_source import CATALOG_PREFIX, is_path, open_table
from revmax_spark.inputs.table import Findings, Table, Where, is_text
from revmax_spark.inputs.unread_columns import watched
from revmax_spark.inputs.values.ids import (
    UNKNOWN,
    check_undamaged,
    checked_ids,
    id_column,
    id_texts,
    user_numbers,
    without_nulls,
)
from revmax_spark.inputs.values.near_misses import near_misses
from revmax_spark.inputs.values.times import time_column
from revmax_spark.model.actions import ACTION_ROWS
from revmax_spark.settings.learning import LearnOptions

_LOG = ExpectedColumns("actions", ("user", "item", "time"), ("topic",))
_EXAMINED = 10_000
"""So many unknown users are searched for another spelling of a known one."""


@dataclass(frozen=True)
class ActionLog:
    table: Table
    positions: list[int]
    """Of the user, the item, the time and, if there is one, the topic."""
    frame: Any
    """Those columns as a Spark DataFrame, if the log is in Spark. Its rows are then read on the executors."""

    def rows(self, ids: pa.Array) -> Iterator[pa.Table]:
        strangers = dict[str, None]()
        for batch in self.table.batches(self.positions):
            yield (rows := action_rows(batch.columns, ids, batch.where))
            if len(strangers) < _EXAMINED:
                strangers |= dict.fromkeys(pc.unique(rows["stranger"]).drop_null()[:_EXAMINED].to_pylist())
        self.check_spellings(ids, list(strangers))

    def check_spellings(self, ids: pa.Array, users: Sequence[str] | None = None) -> None:
        """Warn of unknown users who are known but for a slip. Without `users`, the first rows' are examined."""
        texts = pa.array(self.table.sampled(self.positions[0]) if users is None else users, pa.large_string())
        if slips := near_misses(ids, texts.filter(pa.array(user_numbers(ids, texts) == UNKNOWN))):
            theirs, ours = next(iter(slips.items()))
            self.table.warnings.append(
                f"left out the rows of {counted(len(slips), 'unknown user')} spelt almost as a known one. "
                f"If {shown(theirs)} is {shown(ours)}, spell it so"
            )

    def findings(self) -> Findings:
        """Complete once the rows have been read."""
        findings = Findings()
        findings.add("Actions", self.table)
        return findings


def _spark_frame(source: Any, spark: Any) -> Any:
    if isinstance(source, str) and not is_path(source):
        return spark.table(source.removeprefix(CATALOG_PREFIX))
    if hasattr(type(source), "to_spark"):
        return source.to_spark()
    return source if hasattr(type(source), "mapInArrow") else None


def open_log(options: LearnOptions, spark: Any = None) -> ActionLog:
    expected = _LOG.renamed(options.columns)
    table = open_table(options.actions, expected, options, spark)
    if not table.sample:
        raise InputError(f"{table.label} holds no actions.")
    check_renames(expected.renames, [table])
    found = expected.locate(table)
    positions, frame = list(found.values()), _spark_frame(options.actions, spark)
    table = watched(table, found)
    frame = None if table.is_filtered else frame  # Only the driver applies --where.
    if frame is not None:
        frame = frame.toDF(*(f"c{at}" for at in range(len(frame.columns)))).select([f"c{at}" for at in positions])
    return ActionLog(table, positions, frame)


def _topics(column: pa.Array, where: Where) -> tuple[pa.Array, pa.Array]:
    """Keys and spellings. Two topics have one key if a graph's reader would take their columns for the same."""
    coded = pc.utf8_trim_whitespace(
        without_nulls(id_texts(column, "the topic", where)).cast(pa.string())
    ).dictionary_encode()
    keys = [topic_key(after_prefix(f"p_{name}", "p") or "") or None for name in coded.dictionary.to_pylist()]
    return pa.array(keys, pa.string()).take(coded.indices), coded.dictionary_decode()


def action_rows(columns: Sequence[pa.Array], ids: pa.Array, where: Where) -> pa.Table:
    """The user, item, time and perhaps topic of some rows, as ACTION_ROWS. `ids` are the graph's."""
    faults = Faults()
    topics = spellings = pa.nulls(len(columns[0]), pa.string())
    with faults.gathering():
        users = id_column(columns[0], "the user", where)
        if is_text(users):
            check_undamaged(users, where)
    with faults.gathering():
        items = checked_ids(columns[1], "the item", where).cast(pa.string())
    with faults.gathering():
        times, forms = time_column(columns[2], where)
    with faults.gathering():
        if len(columns) > len(_LOG.required):
            topics, spellings = _topics(columns[3], where)
    faults.raise_any()
    numbers = user_numbers(ids, users)
    unknown = numbers == UNKNOWN
    unmatched = pc.if_else(pa.array(unknown), users.cast(pa.string()), pa.scalar(None, pa.string()))
    rows = [pa.array(numbers, mask=unknown), unmatched, items, pa.array(times), pa.array(forms), topics, spellings]
    return pa.table(rows, schema=ACTION_ROWS)
