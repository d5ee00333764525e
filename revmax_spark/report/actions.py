"""What needs a person's attention tonight, the most urgent first."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from revmax_spark.report.bookings import Booking, Portfolio, Verdict
from revmax_spark.report.formats import amount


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
    """List the troubled bookings' alerts, and then all other alerts."""
    troubled = [booking for booking in portfolio.running if booking.verdict.needs_action]
    names = {booking.name for booking in troubled}
    others = [
        Action("warn", "Warning", alert["message"], alert["code"], alert["advertiser"])
        for alert in summary["alerts"]
        if alert["advertiser"] not in names
    ]
    return [action for booking in troubled for action in _actions_for(booking)] + others


def _actions_for(booking: Booking) -> Iterator[Action]:
    """Give a booking's hold and alerts. One that has neither gets a sentence of ours, so it is never passed over."""
    hold = booking.row["hold"]
    codes = {entry["message"]: entry["code"] for entry in filter(None, [hold, *booking.alerts])}
    for message, code in (codes or {_trouble_in_words(booking): None}).items():
        yield Action(booking.verdict.tone, booking.verdict.label, message, code, booking.name)


def _trouble_in_words(booking: Booking) -> str:
    budget = amount(booking.budget)
    if booking.verdict == Verdict.OVER:
        return f"It has used {amount(booking.used)} of {budget}. The rest is given away unless you raise its budget."
    if booking.verdict == Verdict.HEADING_OVER:
        return f"Earlier nights will probably take it past its budget of {budget}. Raise it, or give the rest away."
    return (
        f"It is expected to use {amount(booking.hired)} of {budget}, and may not fit. Check it before signing anyone."
    )
