"""The picture of an advertiser's payment over the nights against its budget, in a square of side 1000."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_SIDE = 1000
_MOST_POINTS = 40
"""More would not show at this size, and a page may hold 250 of these pictures."""
_PAST_WIDTH = 760
"""What the nights take where a forecast follows them."""
_HEADROOM = 1.08
_TALLEST_FORECAST = 1.6
"""In budgets. One viral tail must not flatten the nights."""


@dataclass(frozen=True)
class Ahead:
    range: str
    median: str


@dataclass(frozen=True)
class Timeline:
    budget: float
    budget_y: int
    layers: dict[str, str]
    """The points of a polygon for each CSS class, the tallest first."""
    ahead: Ahead | None
    first: str
    """The label at the left edge."""
    ticks: list[tuple[int, str]]
    """Where each other label ends."""


def timeline(
    history: Sequence[Mapping[str, Any]], budget: float, cpe: float, forecast: Mapping[str, float] | None = None
) -> Timeline:
    """From an advertiser's `history` and `forecast` in a summary."""
    shown = np.unique(np.linspace(0, len(history), _MOST_POINTS).round().astype(int))
    incentives, own, payments = (
        np.array([0.0, *(night[key] for night in history)])[shown]
        for key in ("incentives", "seed_engagements", "payment")
    )
    width, spent = _PAST_WIDTH if forecast else _SIDE, payments[-1]
    reach = min(forecast["payment_p95"], _TALLEST_FORECAST * max(budget, spent)) if forecast else 0
    top = _HEADROOM * max(budget, spent, reach) or 1

    def heights(amounts: ArrayLike) -> list[int]:
        return list((_SIDE * (1 - np.minimum(amounts, top) / top)).round().astype(int).tolist())

    def points(xs: ArrayLike, amounts: ArrayLike) -> str:
        return " ".join(f"{x:.0f},{y}" for x, y in zip(np.asarray(xs), heights(amounts), strict=True))

    nights = width * shown / max(len(history), 1)
    stacked = {"engagements": payments, "own": incentives + cpe * own, "incentives": incentives}
    layers = {kind: f"{points(nights, amounts)} {width},{_SIDE}" for kind, amounts in stacked.items()}
    if spent > budget:
        past, crossing = payments > budget, np.interp(budget, payments, nights)
        layers["over"] = points([crossing, *nights[past], width], [budget, *payments[past], budget])
    ticks = [(width, history[-1]["label"])] if history else []
    ahead = None
    if forecast:
        low, median, high = (forecast[f"payment_p{share}"] for share in (5, 50, 95))
        ahead = Ahead(points([width, _SIDE, _SIDE], [spent, high, low]), points([width, _SIDE], [spent, median]))
        ticks.append((_SIDE, "End"))
    return Timeline(budget, heights([budget])[0], layers, ahead, history[0]["label"] if len(history) > 1 else "", ticks)
