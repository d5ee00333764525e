"""What the report draws for each running booking: the bar of its budget, its revenue curve and its top seeds."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.model.arrays import Array
from revmax_spark.report.bookings import BookingReport, urgency
from revmax_spark.report.timeline import SIDE, Timeline, timeline

MOST_CARDS = 250
"""The report shows at most this many running bookings, which keeps it under 2 MB."""
_TOP_SEEDS = 10
_CURVE_POINTS = 40
"""A curve has about this many points, since more would not show in a picture of its size."""


@dataclass(frozen=True)
class RevenueCurve:
    """Revenue against the number of seeds, taken in order of rank."""

    points: str
    """An SVG polyline in a square of side 1000, which starts from no seeds at the bottom left."""
    top: float
    """The revenue at the top of the square."""
    half: int
    """How many seeds earn half of the revenue."""
    nine_tenths: int


@dataclass(frozen=True)
class Segment:
    """A part of a budget, with its place in the bar as percentages of the bar's width."""

    kind: str
    """The CSS class of its colour."""
    label: str
    money: float
    start: float
    width: float


@dataclass(frozen=True)
class Card:
    """One booking's row in the report, and the details that a click opens."""

    booking: BookingReport
    curve: RevenueCurve | None
    top_seeds: list[dict[str, Any]]

    @property
    def timeline(self) -> Timeline | None:
        """The chart of the booking's nights so far, from the first on which it used any money."""
        row = self.booking.row
        history = [night for night in row["history"] if night["payment"]]
        return timeline(history, row["budget"], row["cpe"], row["forecast"]) if history else None

    @property
    def segments(self) -> list[Segment]:
        """The parts of the budget that are used or expected to be, from the most certain to the least."""
        booking = self.booking
        parts = [
            ("used", "Delivered and paid", booking.used),
            ("promised", "In flight", booking.row["in_flight"]["revenue"]),
            ("promised", "Open offers", booking.row["open_offers"]["reserved"]),
            ("tonight", "Tonight's engagements", booking.row["revenue"]),
            ("incentives", "Tonight's incentives", booking.row["incentives"]),
            ("later", "Later nights", max(booking.at_end - booking.hired, 0)),
        ]
        segments = []
        before = 0.0
        for kind, label, money in parts:
            if money:
                segments.append(Segment(kind, label, money, self.place(before), self.place(money)))
            before += money
        return segments

    @property
    def unspent(self) -> float:
        """What the segments leave of the budget. It is negative if they pass it."""
        return 0.0 if math.isclose(self.booking.budget, self._spoken_for) else self.booking.budget - self._spoken_for

    @property
    def _spoken_for(self) -> float:
        return max(self.booking.hired, self.booking.at_end)

    def place(self, money: float) -> float:
        """Return an amount as a percentage of the bar, which stretches past the budget if the segments do."""
        whole = max(self.booking.budget, self._spoken_for)
        return round(100 * money / whole, 2) if whole else 0.0

    def place_in_range(self, key: str) -> float:
        """Return the booking's figure `key` as a percentage of a bar on which the budget stands at two thirds."""
        return round(min(200 / 3 * self.booking.share(self.booking.row[key]), 100), 2)


def _round_top(value: float) -> float:
    """Return a round number at or a little above `value`, whose half is round too."""
    unit = 10.0 ** math.floor(math.log10(value))
    return next(step * unit for step in (1, 1.2, 1.6, 2, 2.4, 3, 4, 5, 6, 8, 10, 12) if step * unit >= value)


def revenue_curve(gains: Array) -> RevenueCurve | None:
    """Draw the running total of these marginal revenues, or return None if they earn nothing."""
    totals = np.concatenate([[0], np.cumsum(gains, dtype=np.float64)])
    if not totals[-1] > 0:
        return None
    seeds = len(gains)
    top = _round_top(totals[-1])
    # Even steps, and ever finer ones toward the first seeds, where the curve bends most.
    steps = np.concatenate([np.linspace(0, seeds, _CURVE_POINTS), np.geomspace(1, seeds, _CURVE_POINTS // 2)])
    shown = np.unique(steps.round().astype(np.int64))
    points = " ".join(f"{SIDE * at / seeds:.0f},{SIDE - SIDE * totals[at] / top:.0f}" for at in shown)
    half, nine_tenths = np.searchsorted(totals, np.array([0.5, 0.9]) * totals[-1] * (1 - 1e-12))
    return RevenueCurve(points, top, int(half), int(nine_tenths))


def cards(bookings: list[BookingReport], allocation: pa.Table) -> list[Card]:
    """Make a card for each booking, in the order given. Of too many, the smallest untroubled ones are left out."""
    by_importance = sorted(bookings, key=lambda booking: (urgency(booking), -booking.budget))
    kept = {booking.name for booking in by_importance[:MOST_CARDS]}
    bookings = [booking for booking in bookings if booking.name in kept]
    names = pa.array([booking.name for booking in bookings], pa.string())
    owners = pc.index_in(allocation["advertiser"].cast(pa.string()), value_set=names).fill_null(-1).to_numpy()
    order = np.lexsort((allocation["rank"].to_numpy(), owners))
    starts = np.searchsorted(owners[order], np.arange(len(bookings) + 1))
    engagements = allocation["engagements"].to_numpy()
    allocation = allocation.combine_chunks()  # Otherwise each `take` would join the chunks again.

    def card(position: int, booking: BookingReport) -> Card:
        seeds = order[starts[position] : starts[position + 1]]
        best = seeds[np.argsort(-engagements[seeds], kind="stable")[:_TOP_SEEDS]]
        return Card(booking, revenue_curve(booking.row["cpe"] * engagements[seeds]), allocation.take(best).to_pylist())

    return [card(position, booking) for position, booking in enumerate(bookings)]
