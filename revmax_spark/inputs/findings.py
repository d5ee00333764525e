"""The notes, warnings, currencies and decimal marks that are collected while one job's tables are read."""

from dataclasses import dataclass, field

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.columns import ExpectedColumns, check_renames
from revmax_spark.inputs.faults import shown
from revmax_spark.inputs.table import WORKBOOK, Table
from revmax_spark.settings.inputs import ReadingOptions


@dataclass
class Findings:
    """What all the readers of one job have seen, so that they agree on one currency and one decimal mark."""

    tables: list[tuple[Table, ExpectedColumns]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """Facts that a user should know, though they leave the result right."""
    currencies: dict[str, set[str]] = field(default_factory=dict)
    """The signs and codes of currencies in each table, by its label."""
    decimal_marks: dict[str | None, set[str]] = field(default_factory=dict)
    """The decimal marks that tables have shown, by their separator."""
    ends_at_midnight: set[str] = field(default_factory=set)
    """The advertisers whose `ends` is a midnight that may stand for its whole day."""

    def check_names_given(self, options: ReadingOptions) -> None:
        """Refuse a column named by the option `columns`, or a sheet named by `sheet`, that no table has."""
        check_renames(self.tables)
        labels = [table.label for table, _ in self.tables if table.format == WORKBOOK]
        may_be_the_graphs = isinstance(options.graph, str) and options.graph.lower().endswith(".xlsx")
        is_read = any(label.endswith(f"sheet {shown(options.sheet)}") for label in labels)
        if options.sheet and labels and not (is_read or may_be_the_graphs):
            raise InputError(f"No workbook has a sheet {shown(options.sheet)} that fits. Correct {option('sheet')}.")

    @property
    def notes(self) -> list[str]:
        """Every table's notes, as sentences."""
        return [
            f"{expected.option.capitalize().replace('_', ' ')}: {note}."
            for table, expected in self.tables
            for note in dict.fromkeys(table.notes)
        ]
