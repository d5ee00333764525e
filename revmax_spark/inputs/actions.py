"""Reading an action log."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError
from revmax_spark.inputs.column_rule import Rows
from revmax_spark.inputs.columns import ExpectedColumns, after_prefix, check_renames, topic_key
from revmax_spark.inputs.faults import Faults
from revmax_spark.inputs.findings import Findings
from revmax_spark.inputs.sources.any_source import CATALOG_PREFIX, is_path, open_table
from revmax_spark.inputs.table import Table, Where, is_text
from revmax_spark.inputs.values.dates import YEAR_LAST, date_orders, with_years_first
from revmax_spark.inputs.values.ids import (
    UNKNOWN,
    check_undamaged,
    checked_ids,
    id_column,
    id_texts,
    user_numbers,
    usual_spelling,
    without_nulls,
)
from revmax_spark.inputs.values.spellings import near_misses, refuse_placeholders, refuse_slips, refuse_twins
from revmax_spark.inputs.values.times import refuse_spreadsheet_days, time_column
from revmax_spark.model.actions import ACTION_ROWS
from revmax_spark.settings.learning import LearnOptions

_LOG = ExpectedColumns("actions", ("user", "item", "time"), ("topic",), labels="date|day|dt|title")


def _has_year_last(rows: Rows) -> bool:
    return any(re.match(YEAR_LAST, cell) for cell in rows.table.sampled(rows.positions["time"]))


@dataclass(frozen=True)
class ActionLog:
    """An action log that has been opened, and whose rows have yet to be read."""

    source: Rows
    frame: Any
    """The user, item, time and any topic as a Spark DataFrame, if the executors can read the rows. Otherwise None."""

    @property
    def table(self) -> Table:
        return self.source.table

    def rows(self, ids: pa.Array) -> Iterator[pa.Table]:
        """Yield the log in batches with the schema `ACTION_ROWS`, refusing bad rows. `ids` are the graph's user ids."""
        strangers: list[pa.Array] = []
        items: list[pa.Array] = []
        extremes: list[int] = []
        orders: set[str] = set()
        if _has_year_last(self.source):  # Any row may be the one that shows whether the day comes first.
            orders = date_orders(batch.columns[0] for batch in self.table.batches([self.source.positions["time"]]))
        for batch in self.source.batches():
            users, names, times, *topics = batch.columns
            rows = action_rows([users, names, with_years_first(times, orders), *topics], ids, batch.where)
            strangers.append(pc.unique(rows["stranger"]).drop_null())
            items.append(pc.unique(rows["item"]))
            extremes += pc.min_max(rows["time"]).as_py().values()
            yield rows
        refuse_spreadsheet_days(
            min(extremes, default=0) / 1e6, max(extremes, default=0) / 1e6, f"{self.table.label}: the time"
        )
        self.check_spellings(ids, pc.unique(pa.chunked_array(strangers, pa.string())))
        if not self.source.expected.options.exact_ids:
            distinct = pc.unique(pa.chunked_array(items, pa.string()))
            refuse_placeholders(self.table.label, distinct)
            refuse_twins(self.table.label, "item", distinct)

    def check_spellings(self, ids: pa.Array, users: pa.Array | None = None) -> None:
        """Refuse `users` who are not in the graph's `ids`, but differ from one of them only by case or the like.

        Without `users`, the users in the log's first rows are checked.
        """
        users = pa.array(self.table.sampled(self.source.positions["user"]), pa.string()) if users is None else users
        if not self.source.expected.options.exact_ids:
            unknown = users.filter(pa.array(user_numbers(ids, users) == UNKNOWN))
            refuse_slips(self.table.label, "user", near_misses(ids, unknown))

    def findings(self) -> Findings:
        """Return the notes made while reading the log. They are complete only once all rows have been read."""
        return Findings([(self.table, self.source.expected)])


def _spark_frame(source: Any, spark: Any) -> Any:
    if isinstance(source, str) and not is_path(source):
        return spark.table(source.removeprefix(CATALOG_PREFIX))
    if hasattr(type(source), "to_spark"):
        return source.to_spark()
    return source if hasattr(type(source), "mapInArrow") else None


def open_log(options: LearnOptions, spark: Any = None) -> ActionLog:
    """Open the option `actions` and find its columns, without reading its rows."""
    expected = _LOG.given(options)
    table = open_table(options.actions, expected, spark)
    if not table.sample:
        raise InputError(f"{table.label} holds no actions.")
    check_renames([(table, expected)])
    if not table.has_header:
        raise InputError(f"{table.label} has no header line that we know. Add one, such as user,item,time.")
    rows = Rows(table, expected, expected.locate(table))
    # Only the driver filters rows, and sees all of a column where that is needed to decide about it.
    frame = None if rows.needs_every_row or _has_year_last(rows) else _spark_frame(options.actions, spark)
    if frame is not None:
        rows.enforce()
        numbered = frame.toDF(*(f"c{at}" for at in range(len(frame.columns))))
        frame = numbered.select([f"c{at}" for at in rows.positions.values()])
    return ActionLog(rows, frame)


def _topics(column: pa.Array, where: Where) -> tuple[pa.Array, pa.Array]:
    """Return each row's topic as a key without case or spacing, null for a blank, and also as it was written."""
    coded = pc.utf8_trim_whitespace(
        without_nulls(id_texts(column, "the topic", where)).cast(pa.string())
    ).dictionary_encode()
    keys = [topic_key(after_prefix(f"p_{name}", "p") or "") or None for name in coded.dictionary.to_pylist()]
    return pa.array(keys, pa.string()).take(coded.indices), coded.dictionary_decode()


def action_rows(columns: Sequence[pa.Array], ids: pa.Array, where: Where) -> pa.Table:
    """Convert columns of user, item, time and any topic to the schema `ACTION_ROWS`. `ids` are the graph's users."""
    faults = Faults()
    topics = spellings = pa.nulls(len(columns[0]), pa.string())
    with faults.gathering():
        users = id_column(columns[0], "the user", where)
        if is_text(users):
            check_undamaged(users, where)
    with faults.gathering():
        items = usual_spelling(checked_ids(columns[1], "the item", where).cast(pa.string()))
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
