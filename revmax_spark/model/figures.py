"""What a summary says of each advertiser. The names are released keys: see docs/outputs.md."""

from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

T = TypeVar("T")
Inline = Annotated[T, "inline"]
"""Marks a nested record whose fields are written as if they belonged to the record that holds it."""


@dataclass(frozen=True)
class Expected:
    """What tonight's seeds add, with its confidence limits."""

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
    """What tonight's seeds add in one real campaign. The chance of an overrun is that of the whole campaign."""

    billable: float = 0.0
    overrun_chance: float = 0.0
    payment_p5: float = 0.0
    payment_p50: float = 0.0
    payment_p95: float = 0.0
    lost_to_rivals: float | None = None
    """The revenue that the same seeds would add if the rivals' stayed away."""


@dataclass(frozen=True)
class Forecast:
    """The whole campaign, as hired through tonight."""

    engagements: float
    billable: float
    payment_p5: float
    payment_p50: float
    payment_p95: float


@dataclass(frozen=True)
class InFlight:
    """What the posts so far are still expected to bring."""

    engagements: float
    revenue: float


@dataclass(frozen=True)
class Predicted:
    """The engagements that the paid seeds bring in the end: as modelled, and as learnt, with its 90% range."""

    modelled: float
    at_strength: float
    p5: float
    p95: float


@dataclass(frozen=True)
class SoFar:
    """What a booking has done before tonight, and the strength that this shows."""

    delivered: dict[str, Any]
    budget_left: float
    strength: float
    strength_low: float | None
    strength_high: float | None
    predicted: Predicted | None
    rival_group: str | None


@dataclass(frozen=True)
class Outlook:
    """Where a booking is heading, with tonight's seeds."""

    in_flight: InFlight
    forecast: Forecast
    acceptance: float
    reach: float
    shown_to: str | None
    pays_for: str | None
    ended: bool
    history: list[dict[str, Any]]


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


@dataclass(frozen=True)
class BookingStanding:
    """Where a booking stands in its dates."""

    state: str
    starts: str | None
    ends: str | None
    open_offers: OpenOffers
    planned: float | None
    """The money that an even pace would have used by now."""
    projected: float | None = None
    """The money that it will probably have used at its end."""
    free_creators: int = 0
    hold: Hold | None = None


@dataclass(frozen=True)
class Allocated:
    """One advertiser's entry in the summary of `allocate`."""

    expected: Inline[Expected]
    certified: bool
    certificate: str
    bill: Inline[Bill]
    stopped_by: str
    committed: int
    upper_bound: float
    budget_tonight: float
    so_far: Inline[SoFar]
    max_seeds: int | None
    nights_left: int
    outlook: Inline[Outlook]
    standing: Inline[BookingStanding]


@dataclass(frozen=True)
class Scored:
    """One advertiser's entry in the summary of `evaluate`."""

    expected: Inline[Expected]
    bill: Inline[Bill]
    so_far: Inline[SoFar]
    overspent: bool
    verdict: str
    simulations: int
    outlook: Inline[Outlook]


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
    """How the fees were set. The errors are relative, and are measured only if spreads were sampled."""

    basis: str
    spread_precision: float | None = None
    spread_error: float | None = None
    """The root mean square of the relative errors in the seeds' spreads."""
    fee_error: float | None = None
    """The relative error that sampling puts into one seed's fee, averaged with the fees as weights."""
    shared_error: float | None = None
    """The largest standard error of a mixture's mean spread."""
