"""Holds: doubts under which one booking hires nobody, while the others go on. Each says how it is lifted."""

import math
from collections.abc import Iterator

import numpy as np

from revmax_spark.commands.campaign_so_far import CampaignSoFar
from revmax_spark.commands.market import Booking, Marketplace
from revmax_spark.errors import InputError, option, suggestion
from revmax_spark.inputs.faults import counted, listed
from revmax_spark.model.alerts import Alert, Code
from revmax_spark.model.dates import Phase

LEAST_PLAUSIBLE_STRENGTH = 0.1
"""Below this, missing rows are likelier than so weak an ad, and a wrong estimate would overspend tenfold."""
_CORRECTIONS = 0.05
"""The share of a booking's engagements that may leave the feed unremarked, as a platform removes false ones."""


def holds_of(market: Marketplace, so_far: CampaignSoFar, released: list[str]) -> dict[str, Alert]:
    """Return the first cause for which each running booking is held, by its name."""
    if unknown := [name for name in released if name not in market.by_name]:
        close = suggestion(unknown[0], market.by_name)
        raise InputError(f"{option('release')} names {listed(unknown)}, which the sheet lacks.{close}")
    holds = {}
    for a, ad in enumerate(so_far.ads):
        booking = market.by_name[ad.name]
        if booking.phase != Phase.RUNNING or ad.name in released:
            continue
        causes = [*_lost_rows(market, booking), *_renamed(market, booking), *_too_weak(so_far, a)]
        if causes:
            code, words = causes[0]
            override = f"To hire all the same, pass {option('release', ad.name)}."
            holds[ad.name] = Alert(code, f"{ad.name!r} is held, and hires nobody. {words} {override}", ad.name)
    return holds


def most_engaged(market: Marketplace, released: list[str]) -> dict[str, int]:
    """Return the count of engagements that the next feed must reach, for each running booking."""
    counts = {}
    for booking in market.bookings:
        if booking.phase == Phase.RUNNING:
            before = market.ledger.most_engaged.get(booking.key, 0)
            is_kept = _has_lost_engagements(market, booking) and booking.name not in released
            counts[booking.key] = before if is_kept else booking.delivery.reach
    return counts


def _has_lost_engagements(market: Marketplace, booking: Booking) -> bool:
    return booking.delivery.reach < (1 - _CORRECTIONS) * market.ledger.most_engaged.get(booking.key, 0)


def _lost_rows(market: Marketplace, booking: Booking) -> Iterator[tuple[Code, str]]:
    offers = market.ledger.offers
    lost_seeds = offers["user"][offers["lost"] & (offers["advertiser"] == booking.name)].tolist()
    remedy = f"Its money would be spent again. Give {option('delivered')} the whole feed"
    if _has_lost_engagements(market, booking):
        counts = f"{counted(booking.delivery.reach, 'engagement')}, where an earlier night's had"
        counts += f" {market.ledger.most_engaged[booking.key]:,}"
        yield Code.FEED_LOST_ROWS, f"The feed has {counts}. {remedy}, or start afresh in another {option('out')}."
    elif lost_seeds:
        seeds = f"{counted(len(lost_seeds), 'seed')} that an earlier night's showed as paid: {listed(lost_seeds, 5)}"
        yield Code.FEED_LOST_ROWS, f"The feed lacks {seeds}. {remedy}, or list cancelled ones in {option('declined')}."


def _renamed(market: Marketplace, booking: Booking) -> Iterator[tuple[Code, str]]:
    """Look for a name that the sheet lacks, whose rows or offers stop before this booking's begin."""
    offers = market.ledger.offers
    unlisted = market.open_offers[~market.open_offers["advertiser"].isin(market.by_name)]
    first_offer = offers["made"][offers["advertiser"] == booking.name].min()
    in_ledger = unlisted.groupby("advertiser")["made"].max()
    names = [name for name, last in market.feed.strangers.items() if _may_continue(booking, _first_row(booking), last)]
    names += [name for name, last in in_ledger.items() if _may_continue(booking, first_offer, last)]
    if names:
        yield (
            Code.UNKNOWN_BOOKING,
            f"The sheet lacks {listed(list(dict.fromkeys(names)), 5)}, for which creators were paid or have open "
            "offers. If that is this booking under an earlier name, its budget would be spent again. Give the row "
            "that name again. If it is another booking, put its row back in the sheet, with `ends` filled.",
        )


def _first_row(booking: Booking) -> float:
    """Return the time of the booking's first engagement: NaN if it has none, and minus infinity if it is untimed."""
    delivery = booking.delivery
    if not delivery.reach:
        return math.nan
    return -math.inf if delivery.times is None else float(np.min(delivery.times, initial=math.inf))


def _may_continue(booking: Booking, its_first_trace: float, others_last_trace: float) -> bool:
    """Whether the booking can be another name's continuation. A time is NaN if there is no trace, or none is timed."""
    if math.isnan(others_last_trace):
        return math.isnan(its_first_trace)
    started_later = booking.advertiser.starts is not None and booking.advertiser.starts > others_last_trace
    return not (started_later or its_first_trace <= others_last_trace)


def _too_weak(so_far: CampaignSoFar, a: int) -> Iterator[tuple[Code, str]]:
    strength = so_far.belief.strengths[a].value
    if so_far.conditions.strength_basis == "estimated" and strength < LEAST_PLAUSIBLE_STRENGTH:
        yield (
            Code.IMPLAUSIBLE_STRENGTH,
            f"By the feed, it spreads only {strength:g} times as well as the graph says. Followers' rows are probably "
            "missing, or the graph is the wrong one, and then it would hire far too many. Complete the feed, or state "
            f"the strength with {option('strength')}.",
        )
