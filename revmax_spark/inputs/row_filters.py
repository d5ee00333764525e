"""Keeping the rows that --where asks for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError, suggestion
from revmax_spark.inputs.columns import name_key
from revmax_spark.inputs.faults import counted, listed, shown
from revmax_spark.inputs.table import Batch, Table
from revmax_spark.inputs.values.ids import NO_VALUE
from revmax_spark.settings.inputs import TableOptions, parse_condition

_SAME = {"t": "true", "f": "false", **dict.fromkeys(map(str.casefold, NO_VALUE), "")}


def plain_value(cell: object) -> str:
    """A cell as it is compared: in small letters, and alike from a typed column and from text."""
    text = "" if cell is None else str(cell).strip().casefold()
    return _SAME.get(text, text.removesuffix(".0"))


def coded_values(column: pa.Array, most: int | None = None) -> tuple[list[str], pa.Array]:
    """The plain values of a column, and each row's position among them. A nested column counts as blank."""
    try:
        coded = column.dictionary_encode(null_encoding="encode")
        return list(map(plain_value, coded.dictionary[:most].cast(pa.large_string()).to_pylist())), coded.indices
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return [""], pa.repeat(0, len(column))


@dataclass(frozen=True)
class _Condition:
    position: int
    values: frozenset[str]
    negated: bool

    def holds(self, value: str) -> bool:
        return (value in self.values) != self.negated


def filtered_columns(options: TableOptions, option: str) -> list[str]:
    return [column for table, column, _, _ in map(parse_condition, options.where) if table == option]


def harmless_columns(options: TableOptions, option: str) -> frozenset[str]:
    """The keys of the names that the user has vouched for, or filters by."""
    names = [entry.removeprefix(f"{option}.") for entry in options.harmless]
    return frozenset(map(name_key, names + filtered_columns(options, option)))


def _conditions(table: Table, options: TableOptions, option: str) -> Iterator[_Condition]:
    keys = list(map(name_key, table.names))
    for name, column, negated, values in map(parse_condition, options.where):
        if name == option and table.names:
            if name_key(column) not in keys or not table.has_header:
                has = f"Its columns are {listed(table.names)}." if table.has_header else "Give it a header line."
                hint = suggestion(column, table.names)
                raise InputError(f"{table.label} has no column {shown(column)} for --where.{hint} {has}")
            yield _Condition(keys.index(name_key(column)), frozenset(map(plain_value, values)), negated)


def filtered(table: Table, options: TableOptions, option: str) -> Table:
    """The table without the rows that fail a condition. Its sample keeps them, since it only shows the layout."""
    if not (conditions := list(_conditions(table, options, option))):
        return table

    def batches(positions: Sequence[int]) -> Iterator[Batch]:
        rows, kept, failing = 0, 0, dict[str, None]()
        for batch in table.batches([*positions, *(each.position for each in conditions)]):
            keep = np.ones(len(batch), bool)
            for condition, column in zip(conditions, batch.columns[len(positions) :], strict=True):
                values, codes = coded_values(column)
                keep &= pc.take(pa.array(list(map(condition.holds, values))), codes).to_numpy(zero_copy_only=False)
                failing |= {
                    f"{table.title(condition.position)}={v}": None for v in values[:50] if not condition.holds(v)
                }
            rows, kept = rows + len(batch), kept + int(keep.sum())
            if keep.any():
                yield Batch(batch.columns[: len(positions)], batch.where).filter(keep)
        if kept < rows:
            words = f"--where left out {rows - kept:,} of {counted(rows, 'row')}: {listed(sorted(failing), 5)}"
            (table.remarks if kept else table.warnings).append(words)

    return replace(table, batches=batches, is_filtered=True)
