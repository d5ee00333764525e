"""What needs a person's attention tonight, the most urgent first."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from revmax_spark.report.bookings import BookingReport, BookingState, Portfolio
from revmax_spark.report.formats import amount, chance

_CODES_OF_STATES = {
    BookingState.OVER: "past-budget",
    BookingState.SHORT: "under-delivery",
    BookingState.LIKELY_OVER: "budget-exceeded",
    BookingState.HEADING_OVER: "in-flight-past-budget",
    BookingState.UNCERTIFIED: "budget-not-certified",
}
"""For each troubled state of a booking, the code of the alert whose message explains it."""


@dataclass(frozen=True)
class Action:
    """A problem, in words that say what happened and what to do."""

    tone: str
    """The CSS class of its colour."""
    label: str
    message: str
    code: str | None = None
    advertiser: str | None = None


def actions(summary: Mapping[str, Any], portfolio: Portfolio) -> list[Action]:
    """List each troubled booking, and then the other alerts.

    One alert of each code comes before any code's second, so that a run of alike ones hides no other kind.
    """
    troubles = [_trouble(booking) for booking in portfolio.running if booking.state.needs_action]
    told = {(trouble.advertiser, trouble.message) for trouble in troubles}
    seen: Counter[str] = Counter()
    turns = []
    for alert in summary["alerts"]:
        if (alert["advertiser"], alert["message"]) not in told:
            seen[alert["code"]] += 1
            turns.append((seen[alert["code"]], warning(alert)))
    return troubles + [action for _, action in sorted(turns, key=lambda turn: turn[0])]


def warning(alert: Mapping[str, Any]) -> Action:
    return Action("warn", "Warning", alert["message"], alert["code"], alert["advertiser"])


def _trouble(booking: BookingReport) -> Action:
    """Describe a booking's trouble by its hold or its alert, or failing both by its figures."""
    state = booking.state
    alert = next((alert for alert in booking.alerts if alert["code"] == _CODES_OF_STATES.get(state)), None)
    cause = booking.row["hold"] or alert or {"message": _trouble_in_words(booking), "code": None}
    return Action(state.tone, state.label, cause["message"], cause["code"], booking.name)


def _trouble_in_words(booking: BookingReport) -> str:
    budget = amount(booking.budget)
    if booking.state == BookingState.OVER:
        return f"It has used {amount(booking.used)} of {budget}. The rest is given away unless you raise its budget."
    if booking.state == BookingState.LIKELY_SHORT:
        share = chance(booking.share(booking.at_end))
        return f"It is expected to use only {share} of {budget}. More creators or a later end would help."
    if booking.state == BookingState.HEADING_OVER:
        return f"Earlier nights will probably take it past its budget of {budget}. Raise it, or give the rest away."
    return (
        f"It is expected to use {amount(booking.hired)} of {budget}, and may not fit. Check it before signing anyone."
    )
