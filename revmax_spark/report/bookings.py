"""Where each booking stands, read from a run's summary for both the page and the terminal."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any

from revmax_spark.model.alerts import OVERRUN_BY_LUCK
from revmax_spark.report.sentences import dates_in_words

_ROUNDING = 1e-9
"""A sum of floats that is past a budget by no more than this share of it has only filled it."""
_OFF_PACE = 0.15
"""A booking is ahead or behind once its spending differs from an even pace by this share of its budget."""
_WELL_USED = 0.9
"""A booking that is heading for less than this share of its budget is likely short. Sound ones end above 95%."""


class BookingState(Enum):
    """A booking's state as a label and the CSS class of its colour, the most urgent first."""

    HELD = "Held", "bad"
    OVER = "Over budget", "bad"
    SHORT = "Falling short", "bad"
    LIKELY_OVER = "Likely over", "bad"
    HEADING_OVER = "Heading over", "warn"
    LIKELY_SHORT = "Likely short", "warn"
    UNCERTIFIED = "Not certified", "warn"
    FILLED = "Filled", "still"
    BEHIND = "Behind plan", "still"
    AHEAD = "Ahead of plan", "still"
    ON_PLAN = "On plan", "good"
    WITHIN = "Within budget", "good"
    NOT_STARTED = "Not started", "still"
    ENDED = "Ended", "still"

    def __init__(self, label: str, tone: str) -> None:
        self.label = label
        self.tone = tone

    @property
    def needs_action(self) -> bool:
        return self.tone in ("bad", "warn")


@dataclass(frozen=True)
class BookingReport:
    """One entry of a summary's `advertisers`, with the alerts that name it. Money counts incentives and engagements."""

    row: Mapping[str, Any]
    alerts: list[Mapping[str, Any]]

    @property
    def name(self) -> str:
        return str(self.row["advertiser"])

    @property
    def budget(self) -> float:
        return float(self.row["budget"])

    @property
    def dates(self) -> str:
        return dates_in_words(self.row["starts"], self.row["ends"])

    @property
    def has_other_nights(self) -> bool:
        return bool(self.dates or self.row["history"] or self.promised or self.row["nights_left"] > 1)

    @property
    def used(self) -> float:
        """The price of the booking's engagements so far plus the incentives paid. It is not cut off at the budget."""
        return float(self.row["delivered"]["revenue"] + self.row["delivered"]["incentives"])

    @property
    def given_away(self) -> float:
        return self.used - self.budget if self._passes_budget(self.used) else 0.0

    @property
    def promised(self) -> float:
        """What earlier nights will still cost: engagements in flight, and offers that await an answer."""
        return float(self.row["in_flight"]["revenue"] + self.row["open_offers"]["reserved"])

    @property
    def hired(self) -> float:
        """What the booking is expected to cost if nobody is hired after tonight."""
        return self.used + self.promised + float(self.row["payment"])

    @property
    def at_end(self) -> float:
        """What the booking is expected to have used when it ends."""
        return self.hired if self.row["projected"] is None else float(self.row["projected"])

    @property
    def lead(self) -> float | None:
        """How far it is ahead of even pace, as a share of its budget. None if it lacks a start or an end."""
        return None if self.row["planned"] is None else self.share(self.used - self.row["planned"])

    def share(self, money: float) -> float:
        return money / self.budget if self.budget else 0.0

    @cached_property
    def state(self) -> BookingState:
        if self.row["state"] in ("ended", "not_started", "held"):
            return BookingState[self.row["state"].upper()]
        if self._passes_budget(self.used):
            return BookingState.OVER
        if any(alert["code"] == "under-delivery" for alert in self.alerts):
            return BookingState.SHORT
        if self._passes_budget(self.used + self.promised - OVERRUN_BY_LUCK * self.budget):
            return BookingState.HEADING_OVER
        if self._passes_budget(self.used + self.promised) and not self.row["seeds"]:
            return BookingState.FILLED
        if not self.row["certified"]:
            return BookingState.LIKELY_OVER if self._passes_budget(self.hired) else BookingState.UNCERTIFIED
        if self.row["ends"] and self.at_end < _WELL_USED * self.budget:
            return BookingState.LIKELY_SHORT
        if self.lead is None:
            return BookingState.WITHIN
        return (
            BookingState.AHEAD
            if self.lead > _OFF_PACE
            else BookingState.BEHIND
            if self.lead < -_OFF_PACE
            else BookingState.ON_PLAN
        )

    def _passes_budget(self, money: float) -> bool:
        return money > self.budget * (1 + _ROUNDING)


@dataclass(frozen=True)
class Portfolio:
    """All of a run's bookings, by the stage that they are in."""

    running: list[BookingReport]
    """The running and held bookings: first those that need action, by urgency, and then the rest as in the sheet."""
    upcoming: list[BookingReport]
    ended: list[BookingReport]
    """The bookings that have ended, the latest first."""
    is_nightly: bool
    """Whether the run is one night of many. Otherwise it hires for the whole of every budget at once."""

    @classmethod
    def of(cls, summary: Mapping[str, Any]) -> "Portfolio":
        alerts: dict[str, list[Mapping[str, Any]]] = {}
        for alert in summary["alerts"]:
            alerts.setdefault(alert["advertiser"], []).append(alert)
        rows = summary["advertisers"]
        bookings = [BookingReport(row, alerts.get(row["advertiser"], [])) for row in rows]
        running = [
            booking for booking in bookings if booking.state not in (BookingState.NOT_STARTED, BookingState.ENDED)
        ]
        upcoming = [booking for booking in bookings if booking.state == BookingState.NOT_STARTED]
        ended = [booking for booking in bookings if booking.state == BookingState.ENDED]
        return cls(
            running=sorted(running, key=urgency),
            upcoming=sorted(upcoming, key=lambda booking: booking.row["starts"]),
            ended=sorted(ended, key=lambda booking: booking.row["ends"] or "", reverse=True),
            is_nightly=any(booking.has_other_nights for booking in bookings),
        )

    def total(self, figure: str) -> float:
        """Add up a property of `BookingReport` over the running bookings."""
        return float(sum(getattr(booking, figure) for booking in self.running))

    def share(self, figure: str) -> float:
        """Add up a property as `total` does, but only up to each budget, and return its share of the budgets."""
        within_budgets = sum(min(getattr(booking, figure), booking.budget) for booking in self.running)
        return float(within_budgets / (self.total("budget") or 1))


def urgency(booking: BookingReport) -> int:
    """Return a sort key that puts the most urgent booking first, and is equal for all that need no action."""
    return list(BookingState).index(booking.state) if booking.state.needs_action else len(BookingState)
