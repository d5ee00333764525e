"""Coordinates for the HTML pages' SVG charts. Each chart is laid out in a 1000 by 1000 box, which the page scales."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from revmax_spark.model.arrays import Array

_MOST_POINTS = 40
"""A line has about this many points at most. More would not show, and a page may hold 250 charts."""
_PAST_WIDTH = 0.76
"""The share of a timeline's width that shows the past, when a forecast is drawn to its right."""
_HEADROOM = 1.08
"""A timeline is this much taller than its highest amount, which keeps the budget's line off the edge."""
_TALLEST_FORECAST = 1.6
"""A forecast is cut off at this multiple of the budget (or the spending, if more), lest it flatten the chart."""


def points(xs: Sequence[float] | Array, ys: Sequence[float] | Array, right: float, top: float) -> str:
    """Scale data to an SVG `points` string, with x from 0 to `right` and y from 0 to `top`. A larger y is clipped."""
    return " ".join(f"{1000 * x / right:.0f},{1000 - 1000 * min(y / top, 1):.0f}" for x, y in zip(xs, ys, strict=True))


def revenue_curve(gains: Array) -> dict[str, Any] | None:
    """Return a chart of cumulative revenue by number of seeds, or None if it is all 0. `gains` is each seed's revenue.

    `points` is the SVG line, and `top` the y axis's maximum. `half` and `nine_tenths` are how many seeds, taken in
    order, earn 50% and 90% of the total.
    """
    totals = np.append(0.0, np.cumsum(gains))
    if not totals[-1] > 0:
        return None
    unit = 10.0 ** math.floor(math.log10(totals[-1]))
    top = next(step * unit for step in (1, 1.2, 1.6, 2, 2.4, 3, 4, 5, 6, 8, 10, 12) if step * unit >= totals[-1])
    # Even steps, and ever finer ones toward the first seeds, where the curve bends most.
    steps = np.append(np.linspace(0, len(gains), _MOST_POINTS), np.geomspace(1, len(gains), _MOST_POINTS // 2))
    seeds = np.unique(steps.round().astype(int))
    half, nine_tenths = np.searchsorted(totals, np.array([0.5, 0.9]) * totals[-1] * (1 - 1e-12))
    return {
        "points": points(seeds, totals[seeds], len(gains), top),
        "top": top,
        "half": half,
        "nine_tenths": nine_tenths,
    }


def timeline(
    history: Sequence[Mapping[str, Any]], budget: float, cpe: float, forecast: Mapping[str, float] | None = None
) -> dict[str, Any]:
    """Return the SVG shapes of a booking's payments over time, from the `history` and `forecast` in a summary.

    `layers` has a polygon for each CSS class, the tallest first, and `median` is the forecast's line. `budget_y` and
    `tonight_x` are the coordinates of the budget and of the latest night.
    """
    shown = np.unique(np.linspace(0, len(history), _MOST_POINTS).round().astype(int))
    payments, incentives, seed_engagements = (
        np.array([0.0, *(night[key] for night in history)])[shown]
        for key in ("payment", "incentives", "seed_engagements")
    )
    spent = payments[-1]
    tonight = _PAST_WIDTH if forecast else 1
    nights = tonight * shown / max(len(history), 1)
    highest_forecast = min(forecast["payment_p95"], _TALLEST_FORECAST * max(budget, spent)) if forecast else 0
    top = _HEADROOM * max(budget, spent, highest_forecast) or 1
    stacked = {"engagements": payments, "own": incentives + cpe * seed_engagements, "incentives": incentives}
    layers = {kind: points([*nights, tonight], [*amounts, 0], 1, top) for kind, amounts in stacked.items()}
    if spent > budget:
        past = payments > budget
        crossing = np.interp(budget, payments, nights)
        layers["over"] = points([crossing, *nights[past], tonight], [budget, *payments[past], budget], 1, top)
    if forecast:
        layers["ahead"] = points([tonight, 1, 1], [spent, forecast["payment_p95"], forecast["payment_p5"]], 1, top)
    median = forecast and points([tonight, 1], [spent, forecast["payment_p50"]], 1, top)
    return {
        "layers": layers,
        "median": median,
        "budget_y": round(1000 * (1 - budget / top)),
        "tonight_x": 1000 * tonight,
    }
