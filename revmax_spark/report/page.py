"""report.html: the page that tells a campaign manager what to do tonight, and how each booking stands."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.report import sentences
from revmax_spark.report.actions import actions
from revmax_spark.report.bookings import Portfolio
from revmax_spark.report.cards import cards
from revmax_spark.report.shell import render
from revmax_spark.runs.gate import failing_alerts

_FREE_CREATORS_SHOWN = 8


def render_report(summary: dict[str, Any], allocation: pa.Table, standings: pa.Table | None = None) -> str:
    """Render a run's page. With `standings`, it also names the best creators who are still free."""
    portfolio = Portfolio.of(summary)
    return render(
        "report.html",
        run=summary,
        portfolio=portfolio,
        actions=actions(summary, portfolio),
        cards=cards(portfolio.running, allocation),
        free_creators=[] if standings is None else _best_free_creators(standings, portfolio),
        by_name={row["advertiser"]: row for row in summary["advertisers"]},
        held_back=failing_alerts(summary),
        sentences=sentences,
    )


def _best_free_creators(standings: pa.Table, portfolio: Portfolio) -> list[dict[str, Any]]:
    """Return the rows of `standings` for the best-ranked creators who are free and got no offer, one row each."""
    running = [booking.name for booking in portfolio.running]
    is_free = pc.field("standing").is_valid() & pc.field("picked_for").is_null()
    free = standings.filter(is_free & pc.field("advertiser").isin(pa.array(running, pa.string())))
    best: dict[Any, dict[str, Any]] = {}
    for row in free.sort_by("standing")[: _FREE_CREATORS_SHOWN * len(running)].to_pylist():
        best.setdefault(row["user"], row)
    return list(best.values())[:_FREE_CREATORS_SHOWN]
