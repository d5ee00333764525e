"""Reading an action log, in which each row says that a user acted on an item at some time."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError
from revmax_spark.inputs.column_rule import Rows
from revmax_spark.inputs.columns import ExpectedColumns, after_prefix, check_renames, topic_key
from revmax_spark.inputs.reading import notes_of
from revmax_spark.inputs.sources.any_source import open_table
from revmax_spark.inputs.table import Table, Where
from revmax_spark.inputs.values.dates import YEAR_LAST, date_orders, with_years_first
from revmax_spark.inputs.values.ids import UNKNOWN, Ids, checked_ids, user_numbers, usual_spelling
from revmax_spark.inputs.values.spellings import refuse_placeholders, refuse_slips, refuse_twins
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

    @property
    def notes(self) -> list[str]:
        """Sentences for the user about rows and columns that were skipped. Complete only after `rows` has run."""
        return notes_of(self.table, self.source.expected)

    def rows(self, ids: pa.Array) -> Iterator[pa.Table]:
        """Yield the log in batches with the schema `ACTION_ROWS`, refusing bad rows. `ids` are the graph's user ids."""
        strangers: list[pa.Array] = []
        items: list[pa.Array] = []
        extremes: list[float] = []
        orders: set[str] = set()
        if _has_year_last(self.source):  # Any row may be the one that shows whether the day comes first.
            orders = date_orders(batch.columns[0] for batch in self.table.batches([self.source.positions["time"]]))
        if len(orders) > 1:
            raise InputError(
                f"{self.table.label} has dates with the day first, and others with the month first. Write them all "
                "as 2026-06-25."
            )
        for batch in self.source.batches():
            users, names, times, *topics = batch.columns
            columns = [users, names, with_years_first(times, orders), *topics]
            rows = action_rows(columns, ids, batch.where, exact_ids=True)  # It is quicker to check the ids once, below.
            strangers.append(pc.unique(rows["stranger"]).drop_null())
            items.append(pc.unique(rows["item"]))
            extremes += [microseconds / 1e6 for microseconds in pc.min_max(rows["time"]).as_py().values()]
            yield rows
        refuse_spreadsheet_days(min(extremes, default=0), max(extremes, default=0), f"{self.table.label}: the time")
        if not self.source.expected.options.exact_ids:
            distinct = (pc.unique(pa.chunked_array(pieces, pa.string())) for pieces in (strangers, items))
            _check_spellings(self.table.label, ids, *distinct)


def _check_spellings(label: str, ids: pa.Array, strangers: pa.Array, items: pa.Array) -> None:
    """Refuse likely typos among `items` and `strangers` (user ids not in the graph), and placeholder item names."""
    refuse_slips(label, "user", ids, strangers, marks="")
    refuse_placeholders(label, items)
    refuse_twins(label, "item", items)


def open_log(options: LearnOptions, spark: Any = None) -> ActionLog:
    """Open the table that the option `actions` gives, and find its columns, without reading all its rows."""
    expected = _LOG.given(options)
    table = open_table(options.actions, expected, spark)
    if not table.sample:
        raise InputError(f"{table.label} holds no actions.")
    check_renames([(table, expected)])
    if not table.has_header:
        raise InputError(f"{table.label} has no header line that we know. Add one, such as user,item,time.")
    rows = Rows(table, expected, expected.locate(table))
    if table.frame is None or rows.needs_every_row or _has_year_last(rows):
        return ActionLog(rows, None)
    rows.enforce()
    return ActionLog(rows, table.frame.select([table.frame.columns[at] for at in rows.positions.values()]))


def action_rows(columns: Sequence[pa.Array], ids: pa.Array, where: Where, exact_ids: bool) -> pa.Table:
    """Convert the columns user, item, time and optionally topic to a table with the schema `ACTION_ROWS`.

    `ids` are the graph's user ids. Unless `exact_ids`, refuse ids that look misspelt, judging by these rows alone.
    """
    users = checked_ids(columns[0], "the user", where, may_be_missing=True)  # Such a user counts as unknown.
    items = usual_spelling(checked_ids(columns[1], "the item", where).cast(pa.string()))
    times, forms = time_column(columns[2], where)
    topics = spellings = pa.nulls(len(users), pa.string())
    if len(columns) > len(_LOG.required):
        named = Ids.of(columns[3], "topic", where, may_be_blank=True)
        names = [name.strip() for name in named.distinct.to_pylist()]
        keys = [topic_key(after_prefix(f"p_{name}", "p") or "") or None for name in names]
        topics, spellings = (pa.array(texts, pa.string()).take(named.codes) for texts in (keys, names))
    numbers = user_numbers(ids, users)
    unknown = numbers == UNKNOWN
    strangers = pc.if_else(unknown, users.cast(pa.string()), None)
    if not exact_ids:
        _check_spellings(where(0), ids, strangers.unique().drop_null(), items.unique())
    rows = [pa.array(numbers, mask=unknown), strangers, items, pa.array(times), pa.array(forms), topics, spellings]
    return pa.table(rows, schema=ACTION_ROWS)
