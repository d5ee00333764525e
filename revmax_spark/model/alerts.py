"""Warnings that a scheduler can act on. A message may be reworded, but a released code never changes."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum

OVERRUN_BY_LUCK = 0.1
"""A filled budget is often passed by a few percent. Only a forecast that passes it by this share needs attention."""


class Code(StrEnum):
    """The stable identifier of a kind of alert, such as `past-budget`. docs/alerts.md is made from each `meaning`."""

    meaning: str

    def __new__(cls, code: str, meaning: str = "") -> "Code":
        member = str.__new__(cls, code)
        member._value_ = code
        member.meaning = meaning
        return member

    PAST_BUDGET = "past-budget", "What was delivered and paid is past the budget already."
    IN_FLIGHT_PAST_BUDGET = "in-flight-past-budget", "Engagements to come will probably pass the budget by over 10%."
    BUDGET_EXCEEDED = "budget-exceeded", "The seeds' expected payment is above what is left of the budget."
    BUDGET_NOT_CERTIFIED = "budget-not-certified", "The expected payment fits the budget, but its upper limit does not."
    WIDE_MARGIN = "wide-margin", "The budget holds, but the certificate's margin takes over 1.5 times `--tolerance`."
    SATURATION = "saturation", "The ad has reached most of whom it can, so more budget buys little."
    BOUND_BELOW_REVENUE = "bound-below-revenue", "The upper bound is below the revenue, so it cannot be relied on."
    FEE_ERROR = "fee-error", "The sampled spreads behind the incentives are less precise than was asked."
    UNDER_DELIVERY = "under-delivery", "A running booking will probably use under 80% of its budget."

    FEED_LOST_ROWS = "feed-lost-rows", "The feed lacks rows that an earlier night's had. The booking is held."
    UNKNOWN_BOOKING = "unknown-booking", "A name that the sheet lacks may be this booking's old one. It is held."
    LATE_FEED = "late-feed", "The feed has no row since an earlier night's offers. Their money stays reserved."
    OPEN_OFFER = "open-offer", "Offers that should have been settled are neither paid nor declined, and stay reserved."
    FOLLOWERS_MISSING = "followers-missing", "Paid posts lack their followers' rows, which are counted as in flight."
    LATE_ENGAGEMENTS = "late-engagements", "Engagements come late, and the feed lacks the times that tell how late."
    UNEXPLAINED_ENGAGEMENTS = "unexplained-engagements", "No chain leads from a paid seed to many of the engagements."
    STRENGTHS_DIFFER = "strengths-differ", "No one strength explains all advertisers, so each has its own."
    IMPLAUSIBLE_STRENGTH = "implausible-strength", "The estimated strength is above 10, or below 0.1 (then it is held)."
    DELIVERY_OFF_MODEL = "delivery-off-model", "What was delivered is far from every simulated campaign."

    COMMITMENT_UNKNOWN = "commitment-unknown", "A commitment names an unknown user or advertiser, and was left out."
    COMMITMENT_TAKEN = "commitment-taken", "A committed user is resting or has another offer, and was left out."
    COMMITMENT_EXCLUDED = "commitment-excluded", "A committed user is in `--exclude`, and was left out."
    COMMITMENT_DECLINED = "commitment-declined", "A committed user is in `--declined`, and was left out."
    COMMITMENT_NOT_SHOWN = "commitment-not-shown", "A committed user is outside the ad's `shown_to`."
    COMMITMENTS_OVER_CAP = "commitments-over-cap", "There are more commitments than `max_seeds`, and all were kept."

    SEED_REPEATED = "seed-repeated", "The evaluated allocation seeds a user twice."
    SEED_UNKNOWN = "seed-unknown", "The evaluated allocation names an unknown user or advertiser."
    SEED_EXCLUDED = "seed-excluded", "The evaluated allocation seeds a user who is in `--exclude`."
    SEED_DECLINED = "seed-declined", "The evaluated allocation seeds a user who has declined."
    SEED_NOT_SHOWN = "seed-not-shown", "The evaluated allocation seeds a user outside the ad's `shown_to`."
    SEED_USED = "seed-used", "The evaluated allocation seeds a user who had engaged or been paid already."

    SET_APART = "set-apart", "`settle` left rows off every invoice, because the sheet lacks their advertiser."

    INPUT_DELIVERED = "input-delivered", "A user outside an ad's `shown_to` engaged with it."


@dataclass(frozen=True)
class Alert:
    """One warning from a run. `advertiser` names the booking concerned, or is None if the whole run is concerned."""

    code: Code
    message: str
    advertiser: str | None = None

    def entry(self) -> dict[str, str | None]:
        return {"code": self.code.value, "advertiser": self.advertiser, "message": self.message}


def input_alerts(warnings: Iterable[str]) -> list[Alert]:
    """Wrap the input readers' warnings as `input-delivered` alerts. Only the feed warns: other tables raise errors."""
    return [Alert(Code.INPUT_DELIVERED, warning) for warning in warnings]
