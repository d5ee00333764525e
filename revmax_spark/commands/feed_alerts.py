"""What an operator should hear about the campaign so far."""

from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from revmax_spark.commands.campaign_so_far import CampaignSoFar
from revmax_spark.commands.job import Job
from revmax_spark.inputs.faults import counted
from revmax_spark.inputs.values.ids import UNKNOWN, user_numbers
from revmax_spark.model.alerts import Alert, Code
from revmax_spark.model.problem import Ad
from revmax_spark.runs.published import Run

_UNEXPLAINED_SHARE = 0.05  # Fewer move the strength by less than its interval.
_PLAUSIBLE_STRENGTHS = 0.1, 10


def feed_notes(so_far: CampaignSoFar) -> list[str]:
    notes = [f"{ad.name!r} has ended, so it gets no new seeds." for ad in so_far.ads if ad.ended]
    notes += [_spent(ad, "at") for ad in so_far.ads if ad.spent == ad.advertiser.budget > 0 and not ad.ended]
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
    for a, ad in enumerate(so_far.ads):
        if not ad.ended:
            yield from (Alert(code, words, ad.name) for code, words in _own_alerts(so_far, a, ad))
    values = [strength.value for strength in so_far.belief.strengths]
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
            "what is in flight may be far off. Add a column `time`, or pass --delay 0 if every cascade has ended.",
        )
    if min(values) < max(values) and not so_far.conditions.strength_spread:
        yield Alert(
            Code.STRENGTHS_DIFFER,
            f"No strength explains all advertisers at once, so each has its own, from {min(values):g} to "
            f"{max(values):g}. If ads really differ, say by how much with --strength-spread.",
        )
    low, high = _PLAUSIBLE_STRENGTHS
    if so_far.conditions.strength_basis == "estimated" and (min(values) < low or max(values) > high):
        yield Alert(
            Code.IMPLAUSIBLE_STRENGTH,
            f"No plausible strength explains what was delivered: the estimate is "
            f"{min(values) if min(values) < low else max(values):g}. The table may be incomplete, or the graph the "
            "wrong one. --strength sets another.",
        )


def _own_alerts(so_far: CampaignSoFar, a: int, ad: Ad) -> Iterator[tuple[Code, str]]:
    census, predicted, strength = so_far.belief.censuses[a], so_far.predictions.get(a), so_far.belief.strengths[a].value
    estimated = so_far.conditions.strength_basis == "estimated"
    if ad.past_budget:
        yield Code.PAST_BUDGET, _spent(ad, "past")
    elif ad.cpe * min(ad.in_flight, ad.in_flight_median) > ad.budget_left:
        yield Code.IN_FLIGHT_PAST_BUDGET, f"{_filled(ad)} It will probably pass its budget."
    if estimated and census.unexplained > _UNEXPLAINED_SHARE * census.followers:
        yield (
            Code.UNEXPLAINED_ENGAGEMENTS,
            (
                f"No strength explains {census.unexplained:,} of the {counted(census.followers, 'unpaid engagement')} "
                f"of {ad.name!r}: no chain of engaged users leads to them from a paid seed. They are billed, and left "
                "out of the estimate. Check the graph, and that the table has every seed."
            ),
        )
    # A lucky start promises much that is in flight, and may still fizzle out, so only what has come can be too much.
    if predicted and (
        ad.delivery.engagements + ad.in_flight < predicted.least or ad.delivery.engagements > predicted.most
    ):
        opening = "No strength explains" if estimated else f"A strength of {strength:g} does not explain"
        coming = f" and {ad.in_flight:,.0f} to come" * bool(ad.in_flight)
        yield (
            Code.DELIVERY_OFF_MODEL,
            (
                f"{opening} what {ad.name!r} delivered: {counted(ad.delivery.engagements, 'engagement')}{coming}, "
                f"where its seeds bring {predicted.figures.p5:,.0f} to {predicted.figures.p95:,.0f} at {strength:g}. "
                "Tonight's figures may be off."
            ),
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


def open_offer_alerts(job: Job, so_far: CampaignSoFar, previous: Run | None, declines_known: bool) -> Iterator[Alert]:
    """The last run's offers should be paid or declined by now, unless that run was an earlier try at tonight."""
    if previous is None:
        return
    nights = {row["advertiser"]: row.get("nights_left", 1) for row in previous.summary["advertisers"]}
    same_feed = all(
        previous.summary["inputs"].get(name) == job.fingerprints.get(name) for name in ("delivered", "declined")
    )
    for ad in (ad for ad in so_far.ads if ad.name in nights and not ad.ended):
        expected = "delivered" in job.fingerprints or declines_known or nights[ad.name] > ad.nights_left
        if not expected or (same_feed and nights[ad.name] == ad.nights_left):
            continue
        rows = previous.allocation.filter(pc.equal(previous.allocation["advertiser"], ad.name))
        seeds = user_numbers(job.graph.ids, rows["user"].combine_chunks())
        answered = np.append(ad.delivery.users[ad.delivery.seeded], ad.delivery.declined)
        if count := int(np.count_nonzero((seeds != UNKNOWN) & ~np.isin(seeds, answered))):
            yield Alert(
                Code.OPEN_OFFER if declines_known else Code.LATE_FEED,
                f"The last run, {previous.summary['run']}, chose {counted(count, 'seed')} for {ad.name!r} that "
                "--delivered does not show as paid, nor --declined as refused. Those offers are still open, or the "
                "feed is probably late: if they are taken up, this run spends their part of the budget again.",
                ad.name,
            )
