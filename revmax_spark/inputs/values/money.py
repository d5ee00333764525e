"""Reading amounts of money: deciding between a decimal point and comma, and checking that all are in one currency."""

import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.column_rule import Rows
from revmax_spark.inputs.columns import ROLES
from revmax_spark.inputs.faults import Faults, refuse_rows, shown
from revmax_spark.inputs.table import WORKBOOK, Table
from revmax_spark.inputs.text.lines import SPACES
from revmax_spark.inputs.values.currencies import common_codes, in_name, in_number_format, in_title
from revmax_spark.inputs.values.numbers import WrittenNumbers, are_blank
from revmax_spark.model.arrays import Array
from revmax_spark.text import ALLOCATION_COLUMNS

_OTHER_UNIT = (
    r"(?i)(?<![a-z])(micros?|cents|pence|(?<=_)minor|minor units?|thousands?|millions?|tsd|mio)\b"
    r"|\b000'?s\b|['($€£]000\b|¢"
    r"|[$€£] ?[km]\b|\b[kt]([$€£]|eur\b|usd\b|chf\b)|\(k\)"
    r"|(daily|weekly|monthly)[ _]budget|budgets?[ _(]+(daily|weekly|monthly|per[ _](day|week|month))"
)
"""This matches a title or a column's name that puts money in cents or thousands, or a budget on a period."""
_OUR_HEADERS = (ALLOCATION_COLUMNS, ("advertiser", "user", "incentive", "spread", "spread_error"))
_REHEARSED_HEADER = ("advertiser", "user", "incentive", "time")


def _is_ours(table: Table, column: WrittenNumbers) -> bool:
    """Say whether the table looks like a CSV file that this package wrote, in which case 1.234 has a decimal point."""
    is_rehearsed = tuple(table.names) == _REHEARSED_HEADER and all(row[-1].endswith("Z") for row in table.sample)
    are_ours = (
        re.fullmatch(r"\d+\.\d\d[1-9]", text) for text in pc.filter(column.cells, column.two_ways()).to_pylist()
    )
    return table.separator == "," and (is_rehearsed or tuple(table.names) in _OUR_HEADERS) and all(are_ours)


def _customary_marks(column: WrittenNumbers, table: Table) -> set[str]:
    """Guess the decimal mark by convention: {"point"} if the currency or separator suggests it, else an empty set."""
    has_commas = (column.point > column.comma)[column.two_ways()]
    if column.currencies:
        is_customary = has_commas.all() and column.currencies <= {"$", "US$", "USD", "£", "GBP"}
    else:  # Locales with a decimal comma do not separate by commas. Programs that use spaces mark no thousands.
        is_customary = (
            has_commas.all() if table.separator == "," else table.separator == SPACES and not has_commas.any()
        )
    return {"point"} if is_customary else set()


class Money:
    """Parses the money columns of a job's tables, and remembers their currencies and decimal marks for later tables.

    `decimal` is the user's choice of decimal mark: "point", "comma", or None to infer it.
    """

    def __init__(self, decimal: str | None) -> None:
        self.currencies: dict[str, set[str]] = {}
        """For each table's label, the currency signs and codes that the table has."""
        self._decimal = decimal
        self._marks: dict[str | None, set[str]] = defaultdict(set)
        """For each separator, the decimal marks seen in tables that use it, which likely came from one program."""

    def amounts(self, columns: Mapping[str, WrittenNumbers], rows: Rows, currency: pa.Array | None) -> dict[str, Array]:
        """Return each of `columns` as floats, with NaN for an allowed blank. Refuse bad numbers and mixed currencies.

        `currency` is the table's column of currencies, if it has one.
        """
        table = rows.table
        # A workbook's true numbers say nothing about the cells that were typed as text.
        marks = {role: set() if table.separator == WORKBOOK else column.marks() for role, column in columns.items()}
        table_marks = set[str]().union(*marks.values())
        faults = Faults()
        numbers = {}
        for role, column in columns.items():
            with faults.gathering():
                mark = self._mark(column, marks[role], table_marks, table) if column.two_ways().any() else "point"
                numbers[role] = column.values(mark, may_be_blank=role in rows.expected.optional and role != "rank")
                for row in sorted(np.flatnonzero(column.two_ways()), key=column.point.__getitem__)[:1]:
                    table.notes.append(f"read {shown(column.cells[row])} as {numbers[role][row]:.12g}")
        self._marks[table.separator] |= table_marks
        with faults.gathering():
            signs = set[str]().union(*(column.currencies for column in columns.values()))
            codes = pc.filter(currency, ~are_blank(currency)).unique().cast(pa.string()).to_pylist() if currency else []
            self._check_unit(rows, signs | {"pence" if code == "GBp" else code.strip().upper() for code in codes})
        faults.raise_any()
        return numbers

    def _mark(self, column: WrittenNumbers, column_marks: set[str], table_marks: set[str], table: Table) -> str:
        """Return "point" or "comma" as the decimal mark for ambiguous numbers such as 1.500. Refuse if it is unclear.

        Files that this package wrote have a point. Otherwise use, in order of priority: the column's other numbers, the
        option `decimal`, the table's other columns, earlier tables with this separator, and `_customary_marks`.
        """
        if _is_ours(table, column):
            return "point"
        if self._decimal and len(column_marks) != 1:
            return self._decimal
        marks = column_marks or table_marks or self._marks[table.separator] or _customary_marks(column, table)
        refuse_rows(
            column.two_ways() & (len(marks) != 1),
            lambda row: (
                f"{column.where(row)}: {column.name} {shown(column.cells[row])} is {column.point[row]:g} with "
                f"{option('decimal', 'point')} and {column.comma[row]:g} with {option('decimal', 'comma')}. Pass one."
            ),
        )
        return min(marks)

    def _check_unit(self, rows: Rows, currencies: set[str]) -> None:
        """Record the table's currency. Refuse a mix of currencies, amounts in cents or thousands, and periodic budgets.

        `currencies` has the signs and codes in the cells. Those in headers, cell formats and titles are added to it.
        """
        table = rows.table
        positions = [at for role, at in rows.positions.items() if role in ROLES and ROLES[role][0] == "money"]
        for at in positions if table.names else ():
            name = table.names[at]
            currencies.update(in_name(name), *map(in_number_format, table.number_formats.get(at, ())))
            currencies.update(*map(in_title, table.remarks))
            others = [text for text in [name, *table.remarks] if re.search(_OTHER_UNIT, text)] or [name] * ("%" in name)
            if others and not any(rows.expected.is_acknowledged(table.names[at], at) for at in positions):
                raise InputError(
                    f"{table.label}: {shown(others[0])} speaks of another unit or a period, but money is read in whole "
                    "units, and a budget is for the whole booking. Convert the amounts, and remove those words."
                )
        stated = self.currencies | {table.label: self.currencies.get(table.label, set()) | currencies}
        common_codes(stated)
        self.currencies = stated
