"""The state that the readers of one job's tables share, and the parsing of their ids and numbers."""

from typing import Any

import pyarrow as pa

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.column_rule import Rows
from revmax_spark.inputs.columns import ROLES, ExpectedColumns, check_renames
from revmax_spark.inputs.faults import Faults, shown
from revmax_spark.inputs.sources.any_source import open_table
from revmax_spark.inputs.table import WORKBOOK, Table, Where, coded, first_places
from revmax_spark.inputs.values.ids import Ids
from revmax_spark.inputs.values.money import Money
from revmax_spark.inputs.values.numbers import shares, written_numbers
from revmax_spark.inputs.values.times import moment
from revmax_spark.settings.inputs import ReadingOptions


def given_now(options: ReadingOptions) -> float | None:
    """Return the option `now` in seconds since 1970, or None if it is not given."""
    return None if options.now is None else moment(options.now, "now")


def notes_of(table: Table, expected: ExpectedColumns) -> list[str]:
    return [f"{expected.option.capitalize().replace('_', ' ')}: {note}." for note in dict.fromkeys(table.notes)]


class Reading:
    """The state shared while one job's tables are read: the options, the currency, and the problems found so far."""

    def __init__(self, options: ReadingOptions, spark: Any = None) -> None:
        self.options = options
        self.spark = spark
        self.faults = Faults()
        self.money = Money(options.decimal)
        self.tables: list[tuple[Table, ExpectedColumns]] = []
        self.warnings: list[str] = []
        """Warnings for the user about oddities in the inputs that do not make the result wrong."""
        self.ends_at_midnight: set[str] = set()
        """The advertisers whose `ends` is a midnight that may stand for its whole day."""

    @property
    def notes(self) -> list[str]:
        return [note for table, expected in self.tables for note in notes_of(table, expected)]

    def open(self, source: Any, expected: ExpectedColumns, header: bool | None = None) -> tuple[Table, ExpectedColumns]:
        """Open a path or DataFrame and add it to `tables`. Return the table, and `expected` plus the user's options."""
        expected = expected.given(self.options)
        self.tables.append((open_table(source, expected, self.spark, header=header), expected))
        return self.tables[-1]

    def parse(self, rows: Rows, columns: dict[str, pa.Array], where: Where, faults: Faults) -> dict[str, Any]:
        """Remove the columns of ids and numbers from `columns`, and return them parsed, under the same keys.

        Ids and names become `Ids`. Numbers become floats, with NaN for a blank. Other columns, such as times, stay in
        `columns`. A bad column is left out of the result, and its problems are added to `faults`.
        """
        parsed: dict[str, Any] = {}
        written = {}
        codes = {}
        for role in list(columns):
            kind = ROLES[role][0] if role in ROLES else "number"
            with faults.gathering():
                if kind in ("id", "name"):
                    parsed[role] = Ids.of(columns.pop(role), role, where, role in rows.expected.optional)
                elif kind == "share":
                    parsed[role] = shares(columns.pop(role), role, where, " Write 0.4 or 40%.")
                elif kind in ("money", "number"):
                    distinct, codes[role] = coded(columns.pop(role))
                    written[role] = written_numbers(distinct, role, first_places(codes[role], where))
        with faults.gathering():
            amounts = self.money.amounts(written, rows, columns.get("currency"))
            parsed |= {role: values[codes[role]] for role, values in amounts.items()}
        return parsed

    def finish(self) -> None:
        """Check that the options `columns` and `sheet` matched a table, then raise all the problems found so far."""
        options = self.options
        with self.faults.gathering():
            check_renames(self.tables)
            labels = [table.label for table, _ in self.tables if table.separator == WORKBOOK]
            may_be_the_graphs = isinstance(options.graph, str) and options.graph.lower().endswith(".xlsx")
            is_read = any(label.endswith(f"sheet {shown(options.sheet)}") for label in labels)
            if options.sheet and labels and not (is_read or may_be_the_graphs):
                raise InputError(
                    f"No workbook has a sheet {shown(options.sheet)} that fits. Correct {option('sheet')}."
                )
        self.faults.raise_any()
