"""What an operator should hear about the campaigns so far, and about offers that await an answer."""

from collections.abc import Iterator, Sequence

import numpy as np

from revmax_spark.commands.campaign_so_far import CampaignSoFar
from revmax_spark.commands.holds import LEAST_PLAUSIBLE_STRENGTH
from revmax_spark.commands.market import Marketplace
from revmax_spark.errors import option
from revmax_spark.inputs.faults import counted, listed
from revmax_spark.inputs.values.times import written
from revmax_spark.model.alerts import Alert, Code
from revmax_spark.model.dates import Phase
from revmax_spark.model.problem import Ad

_UNEXPLAINED_SHARE = 0.05  # Fewer move the strength by less than its interval.


def market_notes(market: Marketplace, released: Sequence[str] = ()) -> list[str]:
    """Return notes on idle bookings, a repeated night, open offers, and lowered cpes of bookings not in `released`."""
    notes = []
    for phase, words in ((Phase.ENDED, "Ended"), (Phase.NOT_STARTED, "Not started")):
        if names := [booking.name for booking in market.bookings if booking.phase == phase]:
            notes.append(f"{words}, and so without new seeds: {listed(names, 5)}.")
    if market.replaced and not market.night.one_off:
        notes.append(f"This run replaces {market.replaced.run}, an earlier attempt at this night. Make offers once.")
    if count := len(market.open_offers):
        notes.append(f"Earlier nights left {counted(count, 'offer')} open, whose money and creators stay reserved.")
    for booking in market.bookings:
        if booking.phase == Phase.RUNNING and (money := market.repricing(booking, released)) >= 0.01:
            notes.append(
                f"The cpe of {booking.name!r} was lowered, so {money:,.2f} stays reserved for what may have been "
                f"invoiced at the old rate. If nothing was, pass {option('release', booking.name)} once."
            )
    return notes


def feed_notes(so_far: CampaignSoFar) -> list[str]:
    notes = [_spent(ad, "at") for ad in so_far.ads if ad.spent == ad.advertiser.budget > 0 and not ad.ended]
    notes += [
        f"{_filled(ad)} That is a mean: most simulated campaigns stay within the budget."
        for ad in so_far.ads
        if ad.cpe * ad.in_flight > ad.budget_left >= ad.cpe * ad.in_flight_median and not ad.past_budget
    ]
    if any(ad.scenarios.in_doubt for ad in so_far.ads):
        notes.append(
            "The certificate holds at the estimates of strength, delay and acceptance. What is not known of them is "
            "allowed for in billable, the overrun chance, the percentiles and the forecast."
        )
    return notes


def feed_alerts(so_far: CampaignSoFar) -> Iterator[Alert]:
    running = [a for a, ad in enumerate(so_far.ads) if not ad.ended]
    for a in running:
        alerts = [*_budget_alerts(so_far.ads[a]), *_model_alerts(so_far, a)]
        yield from (Alert(code, words, so_far.ads[a].name) for code, words in alerts)
    if running:
        yield from _timing_alerts(so_far)
        yield from _strength_alerts(so_far, [so_far.belief.strengths[a].value for a in running])


def _timing_alerts(so_far: CampaignSoFar) -> Iterator[Alert]:
    if so_far.belief.late_without_times:
        yield Alert(
            Code.LATE_ENGAGEMENTS,
            "The feed's nights show engagements that came late. That is allowed for, but a column `time` would tell "
            "the delay, and what is still to come, much better.",
        )
    if so_far.belief.clock.timing == "none" and any(ad.pending for ad in so_far.ads):
        yield Alert(
            Code.LATE_ENGAGEMENTS,
            "Engagements take time, but the feed does not say when they came, so all are taken as last night's and "
            f"too much may be kept for what is in flight. Add a column `time`, or pass {option('delay', '0')} if "
            "every cascade has ended.",
        )


def _strength_alerts(so_far: CampaignSoFar, strengths: list[float]) -> Iterator[Alert]:
    weakest = min(strengths)
    strongest = max(strengths)
    if weakest < strongest and not so_far.conditions.strength_spread:
        yield Alert(
            Code.STRENGTHS_DIFFER,
            f"The ads spread so differently that each was given its own strength, from {weakest:g} to {strongest:g}. "
            f"If ads really differ, say by how much with {option('strength_spread')}.",
        )
    is_too_weak = weakest < LEAST_PLAUSIBLE_STRENGTH
    if so_far.conditions.strength_basis == "estimated" and (is_too_weak or strongest > 1 / LEAST_PLAUSIBLE_STRENGTH):
        yield Alert(
            Code.IMPLAUSIBLE_STRENGTH,
            f"By the feed, ads spread {weakest if is_too_weak else strongest:g} times as well as the graph says, which "
            f"is hard to believe. The feed may be incomplete, or the graph the wrong one. {option('strength')} sets "
            "another strength.",
        )


def _budget_alerts(ad: Ad) -> Iterator[tuple[Code, str]]:
    if ad.past_budget:
        yield Code.PAST_BUDGET, _spent(ad, "past")
    elif ad.cpe * min(ad.in_flight, ad.in_flight_median) > ad.budget_left:
        yield Code.IN_FLIGHT_PAST_BUDGET, f"{_filled(ad)} It will probably pass its budget."


def _model_alerts(so_far: CampaignSoFar, a: int) -> Iterator[tuple[Code, str]]:
    """Yield the signs that the graph does not describe what this ad delivered."""
    ad = so_far.ads[a]
    if so_far.belief.unloaded[a]:
        yield (
            Code.FOLLOWERS_MISSING,
            f"The feed lacks the engagements that the latest posts for {ad.name!r} should have brought by now. They "
            "are counted as still to come, so their money stays reserved. Load the missing rows. If the ad really is "
            f"that weak, say so with {option('strength')}.",
        )
        return
    census = so_far.belief.censuses[a]
    learnt = so_far.conditions.learnt
    is_left_out = so_far.conditions.strength_basis == "estimated" and not (learnt.organic_per_day or learnt.strangers)
    if is_left_out and census.unexplained > _UNEXPLAINED_SHARE * census.followers:
        yield (
            Code.UNEXPLAINED_ENGAGEMENTS,
            f"{census.unexplained:,} of the {counted(census.followers, 'unpaid engagement')} of {ad.name!r} came from "
            "users whom no chain of follows links to a paid seed. They are billed all the same. Check the graph, and "
            "that the feed has every seed.",
        )
    predicted = so_far.predictions.get(a)
    delivered = ad.delivery.engagements
    # A lucky start promises much that is in flight, and may still fizzle out, so only what has come can be too much.
    if predicted and (delivered + ad.in_flight < predicted.least or delivered > predicted.most):
        coming = f", with {ad.in_flight:,.0f} to come" if ad.in_flight else ""
        yield (
            Code.DELIVERY_OFF_MODEL,
            f"{ad.name!r} delivered {counted(delivered, 'engagement')}{coming}, where its seeds should bring "
            f"{predicted.figures.p5:,.0f} to {predicted.figures.p95:,.0f} at a strength of "
            f"{so_far.belief.strengths[a].value:g}. Tonight's figures may be off. Check the graph and the feed.",
        )


def _filled(ad: Ad) -> str:
    return (
        f"{ad.name!r} has {ad.budget_left:,.2f} left, and engagements worth {ad.cpe * ad.in_flight:,.2f} are still "
        "expected, so it gets no new seeds and is not certified."
    )


def _spent(ad: Ad, where: str) -> str:
    return (
        f"{ad.name!r} is {where} its budget, with {ad.spent:,.2f} delivered and paid of {ad.advertiser.budget:,.2f}, "
        "so it gets no new seeds."
    )


def open_offer_alerts(market: Marketplace, declines_known: bool) -> Iterator[Alert]:
    """Report open offers that the feed should have settled. Others are normal, since creators take time to answer.

    An offer is unconfirmed if the feed has no row since it was made, and shows none of that night's offers as paid.
    """
    offers = market.ledger.offers
    running = [booking.name for booking in market.bookings if booking.phase == Phase.RUNNING]
    reached = -np.inf if market.ledger.feed_reached is None else market.ledger.feed_reached
    waiting = offers["open"] & offers["advertiser"].isin(running) & (offers["made"] > reached)
    unconfirmed = waiting & ~offers["run"].isin(offers["run"][offers["paid"]])
    if unconfirmed.any():
        yield Alert(
            Code.LATE_FEED,
            f"The feed has no row since {written(offers['made'][unconfirmed].min())}, and so no word of "
            f"{counted(int(unconfirmed.sum()), 'offer')} made since. It is probably late or stuck. Their money and "
            f"creators stay reserved until {option('delivered')} moves on. If they were never sent, start afresh in "
            f"another {option('out')}.",
        )
    overdue = offers["open"] & (offers["made"] + market.offer_expiry + market.tonight.every < market.tonight.now)
    for name, of_booking in offers[offers["advertiser"].isin(running)].groupby("advertiser"):
        unanswered = waiting[of_booking.index] & ~of_booking["run"].isin(of_booking["run"][of_booking["paid"]])
        if count := int(((unanswered & declines_known) | overdue[of_booking.index]).sum()):
            yield Alert(
                Code.OPEN_OFFER,
                f"{name!r} has {counted(count, 'offer')} that the feed should have settled by now. Their money stays "
                f"reserved. List each in {option('delivered')} as paid, or in {option('declined')}.",
                name,
            )
