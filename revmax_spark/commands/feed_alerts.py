"""Alerts and notes for a campaign manager about budgets, a feed that contradicts the model, and unanswered offers."""

from collections.abc import Iterator

import numpy as np

from revmax_spark.commands.campaign_so_far import CampaignSoFar
from revmax_spark.commands.holds import LEAST_PLAUSIBLE_STRENGTH
from revmax_spark.commands.market import Booking, Marketplace
from revmax_spark.errors import option
from revmax_spark.inputs.faults import counted, listed
from revmax_spark.inputs.values.times import written
from revmax_spark.model.alerts import OVERRUN_BY_LUCK, Alert, Code
from revmax_spark.model.dates import Phase
from revmax_spark.model.problem import Ad

_UNEXPLAINED_SHARE = 0.05  # A smaller share of unexplained engagements hardly moves the estimated strength.


def feed_notes(market: Marketplace, so_far: CampaignSoFar) -> list[str]:
    """Return the summary's informational notes, such as on ended bookings, full budgets and open offers."""
    notes = []
    for phase, words in ((Phase.ENDED, "Ended"), (Phase.NOT_STARTED, "Not started")):
        if names := market.names(phase):
            notes.append(f"{words}, and so without new seeds: {listed(names, 5)}.")
    if market.replaced and not market.night.one_off:
        notes.append(f"This run replaces {market.replaced.run}, an earlier attempt at this night. Send offers once.")
    if count := len(market.open_offers):
        notes.append(f"Earlier nights left {counted(count, 'offer')} open, whose money and creators stay reserved.")
    for ad in so_far.ads:
        if not ad.ended:
            notes += _budget_notes(ad, market.by_name[ad.name])
    if any(ad.scenarios.in_doubt for ad in so_far.ads):
        notes.append(
            "How well ads spread, how soon followers engage and how many creators accept are not known exactly. The "
            "certificate holds at the estimates. The bill, the forecast and the ranges also allow for their error."
        )
    return notes


def _budget_notes(ad: Ad, booking: Booking) -> Iterator[str]:
    if ad.spent == ad.advertiser.budget > 0:
        yield f"{ad.name!r} is at its budget, so it gets no new seeds."
    elif ad.cpe * ad.in_flight > ad.budget_left and not (ad.past_budget or _is_heading_over(ad)):
        yield f"{_filled(ad)} Most simulated campaigns end within {OVERRUN_BY_LUCK:.0%} of the budget, or below it."
    if (owed := booking.owed_at_old_rate) >= 0.01:
        yield (
            f"The cpe of {ad.name!r} was lowered, so {owed:,.2f} stays reserved for what may have been invoiced "
            f"at the old rate. If it was not, pass {option('release', ad.name)} once."
        )
    elif (unused := -booking.repricing) >= 0.01 and not booking.invoiced_extra:
        yield (
            f"The cpe of {ad.name!r} was raised, and `settle` bills the new rate for all that is not invoiced yet. If "
            f"some was, give the last settlement as {option('settled')}, or up to {unused:,.2f} will go unused."
        )


def _is_heading_over(ad: Ad) -> bool:
    """Whether engagements in flight will probably overrun the ad's budget by more than the share `OVERRUN_BY_LUCK`."""
    return ad.cpe * min(ad.in_flight, ad.in_flight_median) > ad.budget_left + OVERRUN_BY_LUCK * ad.advertiser.budget


def _filled(ad: Ad) -> str:
    return (
        f"{ad.name!r} has {ad.budget_left:,.2f} left, and its posts should still bring engagements worth "
        f"{ad.cpe * ad.in_flight:,.2f}, so it gets no new seeds and is not certified."
    )


def feed_alerts(so_far: CampaignSoFar) -> Iterator[Alert]:
    """Yield the alerts about running bookings' budgets, and about a feed that does not fit the model."""
    running = [a for a, ad in enumerate(so_far.ads) if not ad.ended]
    for a in running:
        ad = so_far.ads[a]
        given_away = "What passes the budget is given away, unless you raise it."
        if ad.past_budget:
            words = f"{ad.name!r} is past its budget by {ad.spent - ad.advertiser.budget:,.2f}, so it gets no new seeds"
            yield Alert(Code.PAST_BUDGET, f"{words}. {given_away}", ad.name)
        elif _is_heading_over(ad):
            yield Alert(Code.IN_FLIGHT_PAST_BUDGET, f"{_filled(ad)} {given_away}", ad.name)
        yield from _model_alerts(so_far, a)
    if running:
        yield from _timing_alerts(so_far)
        yield from _strength_alerts(so_far, [so_far.belief.strengths[a].value for a in running])


def _timing_alerts(so_far: CampaignSoFar) -> Iterator[Alert]:
    if so_far.belief.late_without_times:
        yield Alert(
            Code.LATE_ENGAGEMENTS,
            "Some engagements came nights after the post, but the feed gives only their night, so what is still to "
            "come is a rough guess. Add a column `time` to the feed.",
        )
    if so_far.belief.clock.timing == "none" and any(ad.pending for ad in so_far.ads):
        yield Alert(
            Code.LATE_ENGAGEMENTS,
            "The feed does not say when engagements came, so all are taken as last night's, and too much money may be "
            f"kept for their followers. Add a column `time`, or pass {option('delay', '0')} if no more will come.",
        )


def _strength_alerts(so_far: CampaignSoFar, strengths: list[float]) -> Iterator[Alert]:
    weakest = min(strengths)
    strongest = max(strengths)
    if weakest < strongest and not so_far.conditions.strength_spread:
        yield Alert(
            Code.STRENGTHS_DIFFER,
            f"The ads spread from {weakest:g} to {strongest:g} times as well as the graph says, so each is planned on "
            f"its own figure, and a new one is hard to forecast. If ads do differ, give {option('strength_spread')}.",
        )
    is_too_weak = weakest < LEAST_PLAUSIBLE_STRENGTH
    if so_far.conditions.strength_basis == "estimated" and (is_too_weak or strongest > 1 / LEAST_PLAUSIBLE_STRENGTH):
        yield Alert(
            Code.IMPLAUSIBLE_STRENGTH,
            f"By the feed, ads spread {weakest if is_too_weak else strongest:g} times as well as the graph says. That "
            "is hard to believe, so tonight's figures may be far off. Check that the feed is whole and the graph is "
            f"the right one, or state the factor with {option('strength')}.",
        )


def _model_alerts(so_far: CampaignSoFar, a: int) -> Iterator[Alert]:
    """Yield alerts if ad `a`'s engagements in the feed are missing, unlinked to its seeds, or far off the forecast."""
    ad = so_far.ads[a]
    if so_far.belief.unloaded[a]:
        words = (
            f"The feed lacks the engagements that the latest posts for {ad.name!r} should have brought by now. They "
            "are counted as still to come, so their money stays reserved. Load the missing rows. If the ad really is "
            f"that weak, say so with {option('strength')}."
        )
        yield Alert(Code.FOLLOWERS_MISSING, words, ad.name)
        return
    census = so_far.belief.censuses[a]
    learnt = so_far.conditions.learnt
    is_left_out = so_far.conditions.strength_basis == "estimated" and not (learnt.organic_per_day or learnt.strangers)
    if is_left_out and census.unexplained > _UNEXPLAINED_SHARE * census.followers:
        words = (
            f"{census.unexplained:,} of the {counted(census.followers, 'unpaid engagement')} of {ad.name!r} came from "
            "users whom no chain of follows links to a paid seed. They are billed, but forecasts leave out such users. "
            "Check that the graph is up to date, and that the feed has every seed."
        )
        yield Alert(Code.UNEXPLAINED_ENGAGEMENTS, words, ad.name)
    predicted = so_far.predictions.get(a)
    delivered = ad.delivery.engagements
    # A lucky start promises much that is in flight, and may still fizzle out, so only what has come can be too much.
    if predicted and (delivered + ad.in_flight < predicted.least or delivered > predicted.most):
        coming = f", with {ad.in_flight:,.0f} to come" if ad.in_flight else ""
        words = (
            f"{ad.name!r} delivered {counted(delivered, 'engagement')}{coming}, where its seeds should bring "
            f"{predicted.figures.p5:,.0f} to {predicted.figures.p95:,.0f}. So tonight's forecast for it may be off. "
            "Check that the graph is up to date, and that the feed has all its rows and no others."
        )
        yield Alert(Code.DELIVERY_OFF_MODEL, words, ad.name)


def open_offer_alerts(market: Marketplace, declines_known: bool) -> Iterator[Alert]:
    """Yield an alert if the feed seems to have stopped updating, and one for each booking with overdue open offers.

    The feed seems stopped if it has no row since a night's offers were made, and shows none of them as paid. An offer
    is overdue if still open a night after its expiry. With `declines_known` (`--declined` was given), it is also
    overdue if the feed has no row since it was made, and shows none of its booking's offers of that night as paid.
    """
    offers = market.ledger.offers
    running = market.names(Phase.RUNNING)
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
                f"{name!r} has {counted(count, 'offer')} with no answer in the feed, though one is due. Their money "
                f"stays reserved. List each in {option('delivered')} as paid, or in {option('declined')}.",
                name,
            )
