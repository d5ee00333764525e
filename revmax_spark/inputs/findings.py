"""What the tables of one job have shown so far."""

from dataclasses import dataclass, field

from revmax_spark.inputs.columns import ExpectedColumns
from revmax_spark.inputs.table import Table


@dataclass
class Findings:
    """The readers of one job share this, since the job has one currency and one decimal mark."""

    tables: list[tuple[Table, ExpectedColumns]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """Facts that a user should know, though they leave the result right."""
    currencies: dict[str, set[str]] = field(default_factory=dict)
    """The signs and codes of currencies in each table, by its label."""
    decimal_marks: dict[str | None, set[str]] = field(default_factory=dict)
    """The decimal marks that tables have shown, by their separator."""
    ends_at_midnight: set[str] = field(default_factory=set)
    """The advertisers whose `ends` is a midnight that may stand for its whole day."""

    @property
    def notes(self) -> list[str]:
        """Every table's notes, as sentences."""
        return [
            f"{expected.option.capitalize().replace('_', ' ')}: {note}."
            for table, expected in self.tables
            for note in dict.fromkeys(table.notes)
        ]
