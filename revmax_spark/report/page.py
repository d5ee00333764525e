"""report.html: the page that tells a campaign manager what to do tonight and how each booking stands."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.report.bookings import STOP_REASONS, BookingReport, Entry, Portfolio
from revmax_spark.report.charts import revenue_curve, timeline
from revmax_spark.report.shell import render
from revmax_spark.runs.gate import failing_alerts

_MOST_CARDS = 250
"""The report shows at most this many running bookings, which keeps it under 2 MB."""
_TOP_SEEDS = 10
_FREE_CREATORS_SHOWN = 8


def render_report(summary: Entry, allocation: pa.Table, standings: pa.Table | None = None) -> str:
    """Return a run's report.html. Given `standings`, a ranking of creators, it also lists the best unhired ones."""
    portfolio = Portfolio(summary)
    shown = set(sorted(portfolio.running, key=lambda booking: (booking.urgency, -booking.budget))[:_MOST_CARDS])
    return render(
        "report.html",
        run=summary,
        portfolio=portfolio,
        cards=[_card(booking, allocation) for booking in portfolio.running if booking in shown],
        free_creators=[] if standings is None else _best_free_creators(standings, portfolio),
        by_name={row["advertiser"]: row for row in summary["advertisers"]},
        held_back=failing_alerts(summary),
        stop_reasons=STOP_REASONS,
        timeline=timeline,
    )


def _card(booking: BookingReport, allocation: pa.Table) -> dict[str, Any]:
    """Return the data for one booking's panel in the report: the booking, its revenue curve and its top seeds."""
    seeds = allocation.filter(pc.equal(allocation["advertiser"], booking.name)).sort_by("rank")
    curve = revenue_curve(booking.row["cpe"] * seeds["engagements"].to_numpy())
    top_seeds = seeds.sort_by([("engagements", "descending")])[:_TOP_SEEDS].to_pylist()
    return {"booking": booking, "curve": curve, "top_seeds": top_seeds}


def _best_free_creators(standings: pa.Table, portfolio: Portfolio) -> list[dict[str, Any]]:
    """Return the top-ranked creators who could be hired but got no offer, as each one's best row of `standings`."""
    running = [booking.name for booking in portfolio.running]
    is_free = pc.field("standing").is_valid() & pc.field("picked_for").is_null()
    free = standings.filter(is_free & pc.field("advertiser").isin(pa.array(running, pa.string())))
    best: dict[Any, dict[str, Any]] = {}
    for row in free.sort_by("standing")[: _FREE_CREATORS_SHOWN * len(running)].to_pylist():
        best.setdefault(row["user"], row)
    return list(best.values())[:_FREE_CREATORS_SHOWN]
