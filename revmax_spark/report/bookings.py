"""Each booking's status and the actions that it needs, derived from a run's summary for the report and the terminal."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from enum import Enum
from typing import Any

from revmax_spark.model.alerts import OVERRUN_BY_LUCK
from revmax_spark.report.formats import amount, chance

Entry = Mapping[str, Any]
"""A run's summary as it is stored in JSON, or one of the objects within it."""

STOP_REASONS = {
    "budget": "The budget has no room for another seed.",
    "max_seeds": "It has as many seeds as its cap allows.",
    "no_candidates": "Nobody who is still available would add engagements.",
    "no_creators": "No creator is free for it.",
    "no_affordable_seed": "No seed fits the budget, counting the incentive and the engagements that it would bring.",
    "commitments": "The seeds already under contract fill or exceed the budget.",
    "pacing": "The rest of its budget is kept for later nights.",
    "budget_spent": "What has been delivered already fills the budget.",
    "in_flight": "Open offers and the engagements that are still to come fill the budget.",
    "held": "It is on hold, so it hires nobody.",
    "not_started": "It has not started yet.",
    "ended": "It has ended.",
    "refined_budget": "It reached the refined budget, which is lower than the real one to allow for sampling error.",
}
"""Why a booking has no more seeds, for each value of `stopped_by`."""

_ROUNDING = 1e-9
"""The relative tolerance for floating-point error when testing whether an amount exceeds a budget."""
_OFF_PACE = 0.15
"""A booking is ahead or behind once its spending differs from an even pace by this share of its budget."""
_WELL_USED = 0.9
"""A booking that is expected to use under this share of its budget is "Likely short". Healthy ones end above 95%."""


class BookingState(Enum):
    """A running booking's status, most urgent first. Each value is (label, CSS class, optional alert code)."""

    HELD = "Held", "bad"
    OVER = "Over budget", "bad", "past-budget"
    SHORT = "Falling short", "bad", "under-delivery"
    LIKELY_OVER = "Likely over", "bad", "budget-exceeded"
    HEADING_OVER = "Heading over", "warn", "in-flight-past-budget"
    LIKELY_SHORT = "Likely short", "warn"
    UNCERTIFIED = "Not certified", "warn", "budget-not-certified"
    FILLED = "Filled", "still"
    BEHIND = "Behind plan", "still"
    AHEAD = "Ahead of plan", "still"
    ON_PLAN = "On plan", "good"
    WITHIN = "Within budget", "good"

    def __init__(self, label: str, tone: str, code: str | None = None) -> None:
        self.label = label
        self.tone = tone
        self.code = code
        self.needs_action = tone in ("bad", "warn")


class BookingReport:
    """A booking's status and money totals, from its `row` in a run's summary. `alerts` has its alerts, by code.

    The totals count both incentives and engagements. `used` is the cost so far, even past the budget. `promised` is the
    cost still to come from earlier posts and open offers. `hired` is `used` + `promised` + tonight's payment. `at_end`
    is the projected final cost, later nights included. `unspent` is budget - max(`hired`, `at_end`), even if negative.
    """

    def __init__(self, row: Entry, alerts: Mapping[str | None, Entry]) -> None:
        self.row = row
        self.alerts = alerts
        self.name: str = row["advertiser"]
        self.budget = float(row["budget"])
        self.used = row["delivered"]["revenue"] + row["delivered"]["incentives"]
        self.promised = row["in_flight"]["revenue"] + row["open_offers"]["reserved"]
        self.hired = self.used + self.promised + row["payment"]
        self.at_end = self.hired if row["projected"] is None else row["projected"]
        spoken_for = max(self.hired, self.at_end)
        self.unspent = 0.0 if math.isclose(self.budget, spoken_for) else self.budget - spoken_for
        self.given_away = self._excess(self.used)
        self.state = self._state()
        self.urgency = list(BookingState).index(self.state) if self.state.needs_action else len(BookingState)

    def share(self, money: float) -> float:
        return money / self.budget if self.budget else 0.0

    def _excess(self, money: float) -> float:
        return money - self.budget if money > self.budget * (1 + _ROUNDING) else 0.0

    def _state(self) -> BookingState:
        row = self.row
        excess_ahead = self._excess(self.used + self.promised)
        lead = 0.0 if row["planned"] is None else self.share(self.used - row["planned"])
        applies = {
            BookingState.HELD: row["hold"],
            BookingState.OVER: self.given_away,
            BookingState.SHORT: "under-delivery" in self.alerts,
            BookingState.HEADING_OVER: excess_ahead > OVERRUN_BY_LUCK * self.budget,
            BookingState.FILLED: excess_ahead and not row["seeds"],
            BookingState.LIKELY_OVER: not row["certified"] and self._excess(self.hired),
            BookingState.UNCERTIFIED: not row["certified"],
            BookingState.LIKELY_SHORT: row["ends"] and self.at_end < _WELL_USED * self.budget,
            BookingState.WITHIN: row["planned"] is None,
            BookingState.AHEAD: lead > _OFF_PACE,
            BookingState.BEHIND: lead < -_OFF_PACE,
        }
        return next((state for state, holds in applies.items() if holds), BookingState.ON_PLAN)

    def trouble(self) -> Entry:
        """Return why the booking needs action, as `code` and `message`: its hold, its alert, or a default text."""
        budget = amount(self.budget)
        messages = {
            BookingState.OVER: f"It has used {amount(self.used)} of {budget}. Raise its budget, or give the rest away.",
            BookingState.HEADING_OVER: (
                f"Earlier nights will probably take it past its budget of {budget}. Raise it, or give the rest away."
            ),
            BookingState.LIKELY_SHORT: (
                f"It is expected to use only {chance(self.share(self.at_end))} of {budget}. "
                "More creators or a later end would help."
            ),
        }
        may_not_fit = (
            f"It is expected to use {amount(self.hired)} of {budget}, and may not fit. Raise it, or hire fewer."
        )
        alert = self.row["hold"] or self.alerts.get(self.state.code)
        return alert or {"code": None, "message": messages.get(self.state, may_not_fit)}


class Portfolio:
    """A run's bookings, split into `running`, `upcoming` and `ended`, and the `actions` that a manager should take.

    `running` includes held bookings, and lists those that need action first. `actions` are alerts, the most urgent
    first, each with a `label` and a `tone` (a CSS class). `is_nightly` is true if the run is one night of many, and
    false if it hires for every whole budget at once.
    """

    def __init__(self, summary: Entry) -> None:
        alerts: dict[str, dict[str | None, Entry]] = defaultdict(dict)
        for alert in summary["alerts"]:
            alerts[alert["advertiser"]][alert["code"]] = alert
        bookings = [BookingReport(row, alerts[row["advertiser"]]) for row in summary["advertisers"]]
        self.running = [booking for booking in bookings if booking.row["state"] in ("running", "held")]
        self.running.sort(key=lambda booking: booking.urgency)
        self.upcoming = [booking for booking in bookings if booking.row["state"] == "not_started"]
        self.ended = [booking for booking in bookings if booking.row["state"] == "ended"]
        self.is_nightly = any(
            booking.promised
            or booking.row["nights_left"] > 1
            or any(map(booking.row.get, ("starts", "ends", "history")))
            for booking in bookings
        )
        self.actions = [
            {**booking.trouble(), "advertiser": booking.name, "label": booking.state.label, "tone": booking.state.tone}
            for booking in self.running
            if booking.state.needs_action
        ]
        told = {(action["advertiser"], action["message"]) for action in self.actions}
        others = [alert for alert in summary["alerts"] if (alert["advertiser"], alert["message"]) not in told]
        self.actions += [{**alert, "label": "Warning", "tone": "warn"} for alert in _taking_turns(others)]

    def within_budgets(self, figure: str) -> float:
        """Return the sum over running bookings of min(the attribute named `figure`, such as "used", the budget)."""
        return float(sum(min(getattr(booking, figure), booking.budget) for booking in self.running))


def _taking_turns(alerts: list[Entry]) -> list[Entry]:
    """Reorder alerts round-robin by code, so that a frequent code does not bury the rest: A A A B gives A B A A."""
    seen: Counter[str] = Counter()
    turns = []
    for alert in alerts:
        seen[alert["code"]] += 1
        turns.append((seen[alert["code"]], alert))
    return [alert for _, alert in sorted(turns, key=lambda turn: turn[0])]
