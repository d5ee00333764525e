"""What the report shows of each advertiser: its budget's split, its revenue curve and its top seeds."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.model.arrays import Array
from revmax_spark.report.accounts import Account, State
from revmax_spark.report.timeline import Timeline, timeline

MOST_CARDS = 250
_TOP_SEEDS = 10
_CURVE_POINTS = 40


@dataclass(frozen=True)
class Curve:
    """Revenue against the number of seeds, taken in order of rank."""

    points: str
    """For an SVG polyline in a square of side 1000, from no seeds at the bottom left."""
    top: float
    """The revenue at the top of the square."""
    half: int
    """How many seeds earn half of the revenue."""
    nine_tenths: int


@dataclass(frozen=True)
class Card:
    row: dict[str, Any]
    """The advertiser's entry in the summary."""
    curve: Curve | None
    top_seeds: list[dict[str, Any]]

    @property
    def account(self) -> Account:
        return Account.of(self.row)

    @property
    def timeline(self) -> Timeline:
        row = self.row
        return timeline(row["history"], row["budget"], row["cpe"], None if row["ended"] else row["forecast"])

    @property
    def spent(self) -> float:
        """On earlier nights, with what they still have in flight."""
        return float(self.row["delivered"]["revenue"] + self.row["delivered"]["incentives"] + self.account.in_flight)

    @property
    def unspent(self) -> float:
        """Negative if the estimated payment exceeds the budget."""
        budget, payment = self.row["budget"], self.spent + self.row["payment"]
        return 0.0 if math.isclose(budget, payment, rel_tol=1e-12) else float(budget - payment)

    @property
    def verdict(self) -> str:
        if self.account.state != State.WITHIN:
            return self.account.state.label
        if self.row["certified"]:
            return "Certified"
        if self.row["payment_low"] > self.row["budget_left"]:
            return "Over budget"
        return "Likely over" if self.unspent < 0 else "Not certified"

    @property
    def tone(self) -> str:
        """The CSS class of the verdict."""
        tones = {"Certified": "good", "Ended": "still", "Over budget": "bad", "Likely over": "bad"}
        return tones.get(self.verdict, "warn")

    def width(self, key: str) -> float:
        """A figure's percentage of the budget bar, which stretches to the payment if that is more."""
        figures = self.row | {"spent": self.spent}
        whole = max(self.row["budget"], self.spent + self.row["payment"])
        return round(100 * figures[key] / whole, 2) if whole else 0.0

    def place(self, key: str) -> float:
        """A figure's percentage along the range of one campaign's payment, where the budget left is at two thirds."""
        return round(min(200 / 3 * self.row[key] / (self.row["budget_left"] or 1), 100), 2)


def _round_top(value: float) -> float:
    """A round number at or a little above `value`, whose half is round too."""
    unit = 10.0 ** math.floor(math.log10(value))
    return next(step * unit for step in (1, 1.2, 1.6, 2, 2.4, 3, 4, 5, 6, 8, 10, 12) if step * unit >= value)


def revenue_curve(gains: Array) -> Curve | None:
    """The curve of these marginal revenues, or None if they earn nothing."""
    totals = np.concatenate([[0], np.cumsum(gains, dtype=np.float64)])
    if not totals[-1] > 0:
        return None
    seeds, top = len(gains), _round_top(totals[-1])
    # Even steps, and ever finer ones toward the first seeds, where the curve bends most.
    steps = np.concatenate([np.linspace(0, seeds, _CURVE_POINTS), np.geomspace(1, seeds, _CURVE_POINTS // 2)])
    shown = np.unique(steps.round().astype(np.int64))
    points = " ".join(f"{1000 * at / seeds:.0f},{1000 - 1000 * totals[at] / top:.0f}" for at in shown)
    half, nine_tenths = np.searchsorted(totals, np.array([0.5, 0.9]) * totals[-1] * (1 - 1e-12))
    return Curve(points, top, int(half), int(nine_tenths))


def _shown(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Those in trouble first, otherwise in the sheet's order. Of too many, the smallest budgets are left out."""
    urgency = [(row["certified"], list(State).index(Account.of(row).state)) for row in rows]
    kept = sorted(range(len(rows)), key=lambda at: (urgency[at], -rows[at]["budget"]))[:MOST_CARDS]
    return [rows[at] for at in sorted(kept, key=lambda at: (urgency[at], at))]


def cards(advertisers: list[dict[str, Any]], allocation: pa.Table) -> list[Card]:
    rows = _shown(advertisers)
    names = pa.array([row["advertiser"] for row in rows], pa.string())
    owners = pc.index_in(allocation["advertiser"].cast(pa.string()), value_set=names).fill_null(-1).to_numpy()
    order = np.lexsort((allocation["rank"].to_numpy(), owners))
    starts = np.searchsorted(owners[order], np.arange(len(rows) + 1))
    engagements = allocation["engagements"].to_numpy()
    allocation = allocation.combine_chunks()  # Otherwise each `take` would join the chunks again.
    found = []
    for position, row in enumerate(rows):
        own = order[starts[position] : starts[position + 1]]
        top = own[np.argsort(-engagements[own], kind="stable")[:_TOP_SEEDS]]
        found.append(Card(row, revenue_curve(row["cpe"] * engagements[own]), allocation.take(top).to_pylist()))
    return found
