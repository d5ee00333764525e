"""Runs as plain text, for a terminal or a scheduler's log."""

from collections.abc import Sequence

from revmax_spark.report.bookings import Entry, Portfolio
from revmax_spark.report.formats import table
from revmax_spark.report.shell import render_text


def describe_allocation(summary: Entry) -> str:
    """Return a run's summary as terminal text: what needs action, then the bookings, then tonight's offers."""
    portfolio = Portfolio(summary)
    return render_text("night" if portfolio.is_nightly else "allocation", summary, portfolio=portfolio)


def describe_runs(rows: Sequence[Entry]) -> str:
    return str(table(rows, ["run", "state", "algorithm", "seeds", "revenue", "certified"])) or "No runs."
