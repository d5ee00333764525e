"""The per-booking records of a run's summary. Their field names are public JSON keys, defined in docs/outputs.md."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Expected:
    """The expected engagements and cost of a booking's new seeds, with confidence limits. Defaults mean no seeds."""

    advertiser: str
    budget: float
    cpe: float
    seeds: int = 0
    engagements: float = 0.0
    engagements_low: float = 0.0
    engagements_high: float = 0.0
    revenue: float = 0.0
    incentives: float = 0.0
    payment: float = 0.0
    payment_low: float = 0.0
    payment_high: float = 0.0


@dataclass(frozen=True)
class Bill:
    """What tonight's seeds add to the bill: the expected `billable` revenue, and percentiles of their payment.

    `overrun_chance` is the chance that the whole campaign, with its earlier nights, passes the budget.
    """

    billable: float = 0.0
    overrun_chance: float = 0.0
    payment_p5: float = 0.0
    payment_p50: float = 0.0
    payment_p95: float = 0.0
    lost_to_rivals: float | None = None
    """How much more revenue the same seeds would bring if the booking's rivals hired nobody."""


@dataclass(frozen=True)
class Forecast:
    """A campaign's forecast final totals, including what it has delivered, if nobody is hired after tonight."""

    engagements: float
    billable: float
    payment_p5: float
    payment_p50: float
    payment_p95: float

    def plus(self, engagements: float, billable: float, payment: float) -> "Forecast":
        """Return a copy with these fixed amounts added. `payment` is added to each of the three percentiles."""
        percentiles = (self.payment_p5 + payment, self.payment_p50 + payment, self.payment_p95 + payment)
        return Forecast(self.engagements + engagements, self.billable + billable, *percentiles)


@dataclass(frozen=True)
class InFlight:
    """The engagements and revenue still expected from a booking's earlier posts, even if nobody more is hired."""

    engagements: float = 0.0
    revenue: float = 0.0


@dataclass(frozen=True)
class Predicted:
    """The model's prediction of the total engagements from the seeds already paid, to compare with the feed.

    `modelled` is the mean at the graph's own probabilities. `at_strength` is the mean at the learnt strength, and
    `p5` to `p95` is its 90% range.
    """

    modelled: float
    at_strength: float
    p5: float
    p95: float


@dataclass(frozen=True)
class OpenOffers:
    """A booking's offers of earlier nights that await an answer, counted as if all will be taken up."""

    count: int = 0
    incentives: float = 0.0
    engagements: float = 0.0
    reserved: float = 0.0
    """The part of the budget that is kept for their incentives and engagements."""


@dataclass(frozen=True)
class Hold:
    """Why a running booking hires nobody: an alert's code, and a message with the cause and the remedy."""

    code: str
    message: str


@dataclass(frozen=True, kw_only=True)
class BookingFigures(Bill, Expected):
    """The fields of a booking's summary entry that `allocate` and `evaluate` share: terms, delivery and forecasts."""

    rival_group: str | None = None
    shown_to: str | None = None
    pays_for: str | None = None
    ended: bool = False
    delivered: dict[str, Any]
    budget_left: float
    in_flight: InFlight = InFlight()
    forecast: Forecast
    acceptance: float = 1.0
    reach: float = 0.0
    strength: float = 1.0
    strength_low: float | None = None
    strength_high: float | None = None
    predicted: Predicted | None = None
    history: list[dict[str, Any]]


@dataclass(frozen=True, kw_only=True)
class Allocated(BookingFigures):
    """A booking's entry in the summary of `allocate`. The defaults are for one that has ended or not started."""

    state: str
    stopped_by: str
    starts: str | None
    ends: str | None
    max_seeds: int | None
    nights_left: int
    open_offers: OpenOffers
    planned: float | None
    """The money that an even pace would have used by now."""
    projected: float | None = None
    """The money that it will probably have used at its end."""
    certified: bool = True
    certificate: str = "exact"
    committed: int = 0
    upper_bound: float = 0.0
    budget_tonight: float = 0.0
    free_creators: int = 0
    hold: Hold | None = None


@dataclass(frozen=True, kw_only=True)
class Scored(BookingFigures):
    """A booking's entry in the summary of `evaluate`."""

    overspent: bool
    verdict: str
    simulations: int


@dataclass(frozen=True)
class QuoteRow:
    """What a prospective advertiser can expect at one budget."""

    advertiser: str
    budget: float
    engagements: float
    engagements_p5: float
    engagements_p95: float
    revenue: float
    billable: float
    incentives: float
    seeds: int
    displaced: float
    """The revenue that the booked campaigns lose."""


@dataclass(frozen=True)
class PriceFigures:
    """A summary's record of how seeds were priced, with the relative sampling errors if sampled spreads were used."""

    basis: str
    spread_precision: float | None = None
    spread_error: float | None = None
    """The root mean square of the relative errors in the seeds' spreads."""
    fee_error: float | None = None
    """The share by which the seeds' total fees would rise if each sampled spread were higher by its error."""
    shared_error: float | None = None
    """The relative standard error of the mean of all users' spreads, for the ad where it is largest."""
