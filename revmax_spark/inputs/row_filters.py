"""Keeping the rows that the option `where` asks for, and refusing a filter that overlooks or misspells a value."""

import difflib
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from revmax_spark.errors import InputError, option, suggestion
from revmax_spark.inputs.columns import ExpectedColumns, name_key
from revmax_spark.inputs.faults import listed, shown
from revmax_spark.inputs.table import Table
from revmax_spark.inputs.values.distinct import coded
from revmax_spark.inputs.values.ids import NO_VALUE
from revmax_spark.model.arrays import Array

_SAME = {"t": "true", "f": "false", **dict.fromkeys(map(str.casefold, NO_VALUE), "")}
_NEARLY = 0.75
"""One wrong letter in four leaves two words this alike, by difflib's measure."""


def _plain_value(cell: object) -> str:
    text = "" if cell is None else str(cell).strip().casefold()
    return _SAME.get(text, text.removesuffix(".0"))


def plain_values(column: pa.Array, most: int | None = None) -> tuple[list[str], Array]:
    """Return a column's distinct values, or the first `most` of them, and each row's position among them all.

    The values are text in small letters, whether the column is typed or text. A missing value is empty text.
    """
    if pa.types.is_nested(column.type):
        return ["", f"a {column.type}"][: 1 + (column.null_count < len(column))], np.asarray(column.is_valid(), int)
    encoded = coded(column)
    values = encoded.dictionary[:most]
    if pa.types.is_temporal(values.type):
        values = values.cast(pa.string())
    return list(map(_plain_value, values.to_pylist())), encoded.indices.to_numpy()


def naming_every_value(key: str) -> str:
    """Return the advice to filter a column by both forms of `where`, so that a new value is refused later."""
    keep, drop = (option("where", f"{key}{sign}VALUE|VALUE") for sign in ("=", "!="))
    return f"Name the values that count with {keep}, and the others with {drop}."


@dataclass
class RowFilter:
    """The conditions of the option `where` on one column, and the values seen in that column so far."""

    position: int
    kept: set[str] | None = None
    """The values that `=` names, or None if only `!=` is used."""
    dropped: set[str] = field(default_factory=set)
    seen: set[str] = field(default_factory=set)

    def _keeps(self, value: str) -> bool:
        return value not in self.dropped and (self.kept is None or value in self.kept)

    def apply(self, column: pa.Array) -> Array:
        """Return which rows stay."""
        values, codes = plain_values(column)
        self.seen.update(values)
        return np.array(list(map(self._keeps, values)), bool)[codes]

    def left_out(self) -> list[str]:
        """Return the values met so far whose rows were dropped."""
        return sorted(value for value in self.seen if not self._keeps(value))

    def check(self, table: Table, key: str, could_be_status: bool) -> None:
        """Refuse values that the user seems not to have foreseen. `key` is the column as `where` names it."""
        named = (self.kept or set()) | self.dropped
        unnamed = sorted(self.seen - named)
        subject = f"{table.label}: the column {shown(table.title(self.position))}"
        remedy = naming_every_value(key)
        for value in sorted(named - self.seen):
            if nearest := difflib.get_close_matches(value, unnamed, 1, _NEARLY):
                raise InputError(f"{subject} has no {shown(value)}. Did you mean {shown(nearest[0])}? {remedy}")
        if self.kept is None:
            is_unforeseen = could_be_status and len(unnamed) > 1
        else:
            is_unforeseen = bool(unnamed) and (bool(self.dropped) or self.kept.isdisjoint(self.seen))
        if is_unforeseen:
            raise InputError(f"{subject} has {listed(unnamed)}, which {option('where')} does not name. {remedy}")


def row_filters(table: Table, expected: ExpectedColumns) -> list[RowFilter]:
    """Return a filter for each column of the table that a condition names."""
    keys = list(map(name_key, table.names))
    filters: dict[int, RowFilter] = {}
    for condition in expected.conditions if table.names else ():
        if not table.has_header or name_key(condition.column) not in keys:
            present = f"Its columns are {listed(table.names)}." if table.has_header else "Give it a header line."
            hint = suggestion(condition.column, table.names)
            raise InputError(
                f"{table.label} has no column {shown(condition.column)} for {option('where')}.{hint} {present}"
            )
        position = keys.index(name_key(condition.column))
        row_filter = filters.setdefault(position, RowFilter(position))
        values = set(map(_plain_value, condition.values))
        if condition.negated:
            row_filter.dropped |= values
        else:
            row_filter.kept = values if row_filter.kept is None else row_filter.kept & values
    return list(filters.values())
