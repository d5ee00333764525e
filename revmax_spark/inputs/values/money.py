"""A table's amounts, read with the job's one decimal mark and one currency."""

import re
from collections.abc import Collection, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import option
from revmax_spark.inputs.column_rule import Rows
from revmax_spark.inputs.faults import Faults, shown
from revmax_spark.inputs.findings import Findings
from revmax_spark.inputs.table import WORKBOOK, Table, Where
from revmax_spark.inputs.text.lines import SPACES
from revmax_spark.inputs.values.currencies import common_codes, in_name, in_number_format, in_title
from revmax_spark.inputs.values.numbers import WrittenNumbers, blanked, written_numbers
from revmax_spark.model.arrays import Array
from revmax_spark.text import ALLOCATION_COLUMNS

_MONEY = ("budget", "cpe", "incentive")
_OTHER_UNIT = (
    r"(?i)(?<![a-z])(micros?|cents|pence|(?<=_)minor|minor units?|thousands?|millions?|tsd|mio)\b"
    r"|\b000'?s\b|['($€£]000\b|¢"
    r"|[$€£] ?[km]\b|\b[kt]([$€£]|eur\b|usd\b|chf\b)|\(k\)"
    r"|(daily|weekly|monthly)[ _]budget|budgets?[ _(]+(daily|weekly|monthly|per[ _](day|week|month))"
)
_OUR_HEADERS = (ALLOCATION_COLUMNS, ("advertiser", "user", "incentive", "spread", "spread_error"))
_REHEARSED_HEADER = ("advertiser", "user", "incentive", "time")


def _is_ours(table: Table) -> bool:
    """Say whether this is a CSV file as our own commands write it, with a decimal point whatever the job's mark."""
    if tuple(table.names) == _REHEARSED_HEADER:
        return table.separator == "," and all(row[-1].endswith("Z") for row in table.sample)
    return table.separator == "," and tuple(table.names) in _OUR_HEADERS


def _customary_marks(column: WrittenNumbers, table: Table) -> set[str]:
    """Return {"point"} if the currency or the separator makes a decimal comma far-fetched, and else no mark."""
    has_commas = (column.point > column.comma)[column.two_ways()]
    if column.currencies:
        is_customary = bool(has_commas.all()) and column.currencies <= {"$", "US$", "USD", "£", "GBP"}
    elif table.separator == ",":  # Locales with a decimal comma do not separate by commas.
        is_customary = bool(has_commas.all())
    else:  # Only programs separate by spaces, and they do not mark thousands.
        is_customary = table.separator == SPACES and not has_commas.any()
    return {"point"} if is_customary else set()


def _decimal_mark(column: WrittenNumbers, table_marks: set[str], rows: Rows, findings: Findings) -> str | None:
    """Return "point" or "comma" as the decimal mark for numbers such as 1.500, or None if it is unclear.

    The first evidence decides: the column's other numbers, the option `decimal`, the table's other columns
    (`table_marks`), the job's other tables, and then custom. Our own files always have a point.
    """
    table = rows.table
    chosen = getattr(rows.expected.options, "decimal", None)
    two_ways = column.cells.filter(pa.array(column.two_ways())).to_pylist()
    is_ours = _is_ours(table) and all(re.fullmatch(r"\d+\.\d\d[1-9]", text) for text in two_ways)
    if is_ours:
        return "point"
    column_marks = set() if table.separator == WORKBOOK else column.marks()
    if chosen and len(column_marks) != 1:
        return str(chosen)
    # A table with another separator comes from another program, and says nothing about this one.
    job_marks = findings.decimal_marks.get(table.separator, set())
    marks = column_marks or table_marks or job_marks or _customary_marks(column, table)
    return min(marks) if len(marks) == 1 else None


def _refuse_other_units(rows: Rows, faults: Faults) -> None:
    """Add a fault if a money column's name or a remark speaks of another unit, such as cents, or of a daily budget."""
    table = rows.table
    positions = [at for role, at in rows.positions.items() if role in _MONEY and table.names]
    if not any(rows.expected.is_acknowledged(table.names[at], at) for at in positions) and positions:
        names = [table.names[at] for at in positions]
        for text in [*names, *table.remarks]:
            if re.search(_OTHER_UNIT, text) or (text in names and "%" in text):
                faults.add(
                    f"{table.label}: {shown(text)} speaks of another unit or a period, but money is read in whole "
                    "units, and a budget is for the whole booking. Convert the amounts, and remove those words."
                )


def _note_currency(rows: Rows, marks: set[str], stated: pa.Array | None, findings: Findings) -> None:
    """Add the table's currencies to `findings`, and refuse a job that mixes currencies.

    `marks` are the signs and codes found beside amounts, and `stated` is the table's `currency` column, if any.
    """
    table = rows.table
    cells = pc.unique(blanked(stated.cast(pa.string()))).drop_null().to_pylist() if stated else []
    marks = marks | {"pence" if cell == "GBp" else cell.upper() for cell in cells if cell}
    for at in (rows.positions[role] for role in _MONEY if role in rows.positions and table.names):
        marks.update(in_name(table.names[at]), *map(in_number_format, table.number_formats.get(at, ())))
        marks.update(*map(in_title, table.remarks))
    common_codes(findings.currencies | {table.label: marks})
    findings.currencies[table.label] = findings.currencies.get(table.label, set()) | marks


def amounts(
    columns: Mapping[str, pa.Array], where: Where, rows: Rows, findings: Findings, may_be_blank: Collection[str] = ()
) -> dict[str, Array]:
    """Read columns of numbers from 0 up, with NaN for a blank. A column `currency` among them gives the currency."""
    faults = Faults()
    written = {
        name: written_numbers(blanked(cells) if name in may_be_blank else cells, name, where)
        for name, cells in columns.items()
        if name != "currency"
    }
    # A workbook's true numbers say nothing about the cells that were typed as text.
    evidence = () if rows.table.separator == WORKBOOK else written.values()
    table_marks = set[str]().union(*(column.marks() for column in evidence))
    numbers = {}
    for name, column in written.items():
        mark = _decimal_mark(column, table_marks, rows, findings) if column.two_ways().any() else "point"
        numbers[name] = _settled(column, name, mark, where, faults, name in may_be_blank)
        if mark and len(two_ways := np.flatnonzero(column.two_ways())):
            least = two_ways[numbers[name][two_ways].argmin()]
            rows.table.notes.append(f"read {column.text(least)} as {numbers[name][least]:.12g}")
    findings.decimal_marks.setdefault(rows.table.separator, set()).update(table_marks)
    _refuse_other_units(rows, faults)
    with faults.gathering():
        signs = set[str]().union(*(column.currencies for column in written.values()))
        _note_currency(rows, signs, columns.get("currency"), findings)
    faults.raise_any()
    return numbers


def _settled(
    column: WrittenNumbers, name: str, mark: str | None, where: Where, faults: Faults, may_be_blank: bool
) -> Array:
    """Return the column's numbers under this decimal mark, and add the unclear or invalid ones to `faults`."""
    preferred, other = (column.comma, column.point) if mark == "comma" else (column.point, column.comma)
    values = np.where(np.isnan(preferred), other, preferred) + 0.0  # Adding zero turns -0 into 0.
    faults.add_rows(
        column.two_ways() & (mark is None),
        lambda row: (
            f"{where(row)}: {name} {column.text(row)} is {column.point[row]:g} with {option('decimal', 'point')} and "
            f"{column.comma[row]:g} with {option('decimal', 'comma')}. Pass one of them."
        ),
    )
    wrong = ~(np.isfinite(values) & (values >= 0)) & ~(column.blank & may_be_blank)
    faults.add_rows(wrong, lambda row: f"{where(row)}: {name} {column.fault(row, values[row])}.")
    return values
