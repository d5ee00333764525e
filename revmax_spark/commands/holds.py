"""Holds, which stop a booking from hiring if it lost feed rows, seems renamed, or has an implausibly low strength."""

from revmax_spark.commands.campaign_so_far import CampaignSoFar
from revmax_spark.commands.market import Booking, Marketplace
from revmax_spark.errors import InputError, option, suggestion
from revmax_spark.inputs.faults import counted, listed
from revmax_spark.model.alerts import Alert, Code
from revmax_spark.model.dates import Phase

LEAST_PLAUSIBLE_STRENGTH = 0.1
"""An estimated strength below this holds a booking: rows are probably missing, and it could overspend tenfold."""
_CORRECTIONS = 0.05
"""The share of a booking's engagements that may vanish from the feed without a hold, as false ones are removed."""


def holds_of(market: Marketplace, so_far: CampaignSoFar, released: list[str]) -> dict[str, Alert]:
    """Return, by name, an alert for each booking that must not hire tonight because its data looks wrong.

    The bookings named in `released` are exempt.
    """
    if unknown := [name for name in released if name not in market.by_name]:
        close = suggestion(unknown[0], market.by_name)
        raise InputError(f"{option('release')} names {listed(unknown)}, which the sheet lacks.{close}")
    holds = {}
    for a, ad in enumerate(so_far.ads):
        booking = market.by_name[ad.name]
        if booking.phase != Phase.RUNNING or ad.name in released:
            continue
        if cause := _lost_rows(market, booking) or _renamed(market, booking) or _too_weak(so_far, a):
            code, words = cause
            override = f"To hire all the same, pass {option('release', ad.name)}."
            holds[ad.name] = Alert(code, f"{ad.name!r} is held, and hires nobody. {words} {override}", ad.name)
    return holds


def _lost_rows(market: Marketplace, booking: Booking) -> tuple[Code, str] | None:
    """Return an alert code and message if the booking's engagements or paid seeds vanished from the feed, else None."""
    offers = market.ledger.offers
    lost_seeds = offers["user"][offers["lost"] & (offers["advertiser"] == booking.name)].tolist()
    remedy = f"That money would be spent twice. Give {option('delivered')} the whole feed"
    if booking.delivery.reach < (1 - _CORRECTIONS) * booking.most_engaged:
        counts = (
            f"{counted(booking.delivery.reach, 'engagement')}, where an earlier night's had {booking.most_engaged:,}"
        )
        return Code.FEED_LOST_ROWS, f"The feed has {counts}. {remedy}, or start afresh in another {option('out')}."
    if lost_seeds:
        seeds = f"{counted(len(lost_seeds), 'seed')} that an earlier night's showed as paid: {listed(lost_seeds, 5)}"
        return Code.FEED_LOST_ROWS, f"The feed lacks {seeds}. {remedy}, or list cancelled ones in {option('declined')}."
    return None


def _renamed(market: Marketplace, booking: Booking) -> tuple[Code, str] | None:
    """Return an alert code and message if the booking may have been renamed in the sheet, or else None.

    It is suspected if it has no earlier offers, while a name missing from the sheet has feed rows or open offers.
    """
    if (market.ledger.offers["advertiser"] == booking.name).any():
        return None
    unlisted = market.open_offers[~market.open_offers["advertiser"].isin(market.by_name)]
    last_traces = [*market.feed.strangers.items(), *unlisted.groupby("advertiser")["made"].max().items()]
    names = [name for name, last_trace in last_traces if _may_continue(market, booking, last_trace)]
    if not names:
        return None
    return Code.UNKNOWN_BOOKING, (
        f"The sheet lacks {listed(list(dict.fromkeys(names)), 5)}, which has rows in the feed or open offers. "
        "If that is this booking under an earlier name, its budget would be spent again. Give the row that name "
        "again. If it is another booking, put its row back in the sheet, with `ends` filled."
    )


def _may_continue(market: Marketplace, booking: Booking, last_trace: float) -> bool:
    """Whether the booking could be an old one under a new name. `last_trace` is when the old name last appeared.

    The answer is no if the booking starts after that time. On a first run, it is also no if the booking had paid a
    creator by then, or if it has paid one and `last_trace` is NaN (unknown).
    """
    if booking.advertiser.starts is not None and booking.advertiser.starts > last_trace:
        return False
    posted = market.posts["time"][market.posts["advertiser"] == booking.name]
    return market.ledger.run is not None or posted.empty or posted.min() > last_trace


def _too_weak(so_far: CampaignSoFar, a: int) -> tuple[Code, str] | None:
    strength = so_far.belief.strengths[a].value
    if so_far.conditions.strength_basis != "estimated" or strength >= LEAST_PLAUSIBLE_STRENGTH:
        return None
    return Code.IMPLAUSIBLE_STRENGTH, (
        f"By the feed, it spreads only {strength:g} times as well as the graph says. Followers' rows are probably "
        "missing, or the graph is the wrong one, and then it would hire far too many. Complete the feed, or state "
        f"the strength with {option('strength')}."
    )
