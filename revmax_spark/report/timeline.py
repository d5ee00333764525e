"""The picture of a booking's payment over the nights, against its budget."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

SIDE = 1000
"""Pictures are drawn in a square of this side, with the origin at the top left, and the page stretches them."""
_MOST_POINTS = 40
"""At most this many nights are drawn. More would not show, and a page may hold 250 of these pictures."""
_PAST_WIDTH = 760
"""The nights so far take this much of `SIDE` when a forecast is drawn to their right."""
_HEADROOM = 1.08
"""The picture is this much taller than its highest amount, which keeps the budget's line off the edge."""
_TALLEST_FORECAST = 1.6
"""A forecast is cut off at this many budgets, so that one viral tail does not flatten the nights."""


@dataclass(frozen=True)
class ForecastWedge:
    """The SVG points of a forecast's 90% range and of its median."""

    range: str
    median: str


@dataclass(frozen=True)
class Timeline:
    """The shapes and labels that the macro `timeline` of parts.html draws."""

    budget: float
    budget_y: int
    layers: dict[str, str]
    """The points of a polygon for each CSS class, the tallest first."""
    ahead: ForecastWedge | None
    first: str
    """The label at the left edge."""
    ticks: list[tuple[int, str]]
    """The other labels under the picture, each as the x of its right edge and its text."""


def timeline(
    history: Sequence[Mapping[str, Any]], budget: float, cpe: float, forecast: Mapping[str, float] | None = None
) -> Timeline:
    """Return the shapes of a chart of payments against the budget, from a summary's `history` and `forecast`."""
    shown = np.unique(np.linspace(0, len(history), _MOST_POINTS).round().astype(int))

    def totals(key: str) -> Any:
        return np.array([0.0, *(night[key] for night in history)])[shown]

    payments = totals("payment")
    spent = payments[-1]
    width = _PAST_WIDTH if forecast else SIDE
    highest_forecast = min(forecast["payment_p95"], _TALLEST_FORECAST * max(budget, spent)) if forecast else 0
    top = _HEADROOM * max(budget, spent, highest_forecast) or 1

    def heights(amounts: ArrayLike) -> list[int]:
        return list((SIDE * (1 - np.minimum(amounts, top) / top)).round().astype(int).tolist())

    def points(xs: ArrayLike, amounts: ArrayLike) -> str:
        return " ".join(f"{x:.0f},{y}" for x, y in zip(np.asarray(xs), heights(amounts), strict=True))

    nights = width * shown / max(len(history), 1)
    incentives = totals("incentives")
    stacked = {"engagements": payments, "own": incentives + cpe * totals("seed_engagements"), "incentives": incentives}
    layers = {kind: f"{points(nights, amounts)} {width},{SIDE}" for kind, amounts in stacked.items()}
    if spent > budget:
        past = payments > budget
        crossing = np.interp(budget, payments, nights)
        layers["over"] = points([crossing, *nights[past], width], [budget, *payments[past], budget])
    ticks = [(width, history[-1]["label"])] if history else []
    ahead = None
    if forecast:
        ahead = ForecastWedge(
            range=points([width, SIDE, SIDE], [spent, forecast["payment_p95"], forecast["payment_p5"]]),
            median=points([width, SIDE], [spent, forecast["payment_p50"]]),
        )
        ticks.append((SIDE, "Later"))
    return Timeline(budget, heights([budget])[0], layers, ahead, history[0]["label"] if len(history) > 1 else "", ticks)
