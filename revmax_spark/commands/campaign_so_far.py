"""What was delivered before tonight: each advertiser's standing, what it teaches, and what to say about it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow.compute as pc

from revmax_spark.allocation.nights.belief import Priors, learn
from revmax_spark.allocation.nights.hindsight import Prediction, predictions
from revmax_spark.allocation.nights.observed import Engaged, Observed
from revmax_spark.allocation.nights.standing import Standing
from revmax_spark.allocation.nights.strength import Strength
from revmax_spark.commands.job import Job
from revmax_spark.inputs.faults import counted, listed
from revmax_spark.inputs.values.ids import UNKNOWN, user_numbers
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.arrays import Array, no_users
from revmax_spark.model.cascades import Simulator
from revmax_spark.model.delivery import Delivery
from revmax_spark.model.problem import units_of
from revmax_spark.runs.published import Run
from revmax_spark.settings.allocation import CampaignOptions

_UNEXPLAINED_SHARE = 0.05
_PLAUSIBLE_STRENGTHS = 0.1, 10


@dataclass(frozen=True)
class CampaignSoFar:
    standings: list[Standing]
    hired_by_others: Array
    strength_basis: str
    """`model`, `given` or `estimated`."""
    predictions: dict[int, Prediction]
    notes: list[str]
    warnings: list[str]

    def figures(self, advertiser: int) -> dict[str, Any]:
        """An advertiser's entries in a summary."""
        standing, predicted = self.standings[advertiser], self.predictions.get(advertiser)
        own, strength = standing.advertiser, standing.strength
        return {
            "budget": own.budget,
            "delivered": standing.delivery.figures(own.cpe),
            "budget_left": standing.budget_left,
            "strength": strength.value,
            "strength_low": strength.low,
            "strength_high": strength.high,
            "predicted": predicted and predicted.figures(standing.delivery.unknown_engagements),
            "rival_group": own.rival_group,
        } | ({"overrun_chance": 1.0} if standing.past_budget else {})


def campaign_so_far(
    job: Job, simulator: Simulator, options: CampaignOptions, advertisers: Sequence[Advertiser], nights_left: int = 1
) -> CampaignSoFar:
    delivered = job.tables.delivered
    deliveries = delivered.advertisers if delivered else [Delivery()] * len(advertisers)
    strengths = [Strength(options.strength or 1.0)] * len(advertisers)
    basis, warnings = "given" if options.strength else "model", list[str]()
    with job.stopwatch.stage("learn"):
        if options.strength is None and any(delivery.seeded.any() for delivery in deliveries):
            strengths, warnings = _estimated(job, simulator, advertisers, deliveries, options.random_seed)
            basis = "estimated"
        rows = zip(advertisers, deliveries, strengths, strict=True)
        standings = [Standing(own, done, own.nights_left or nights_left, strength) for own, done, strength in rows]
        predicted = predictions(simulator, standings)
    warnings += [_out_of_reach(standings[a], each, basis) for a, each in predicted.items() if each.out_of_reach]
    notes = [_spent(standing) for standing in standings if standing.spent and not standing.budget_left]
    return CampaignSoFar(
        standings, delivered.hired_by_others if delivered else no_users(), basis, predicted, notes, warnings
    )


def _estimated(
    job: Job, simulator: Simulator, advertisers: Sequence[Advertiser], deliveries: Sequence[Delivery], random_seed: int
) -> tuple[list[Strength], list[str]]:
    ads = [
        Engaged(done.users, done.seeded, partial(simulator.out_arcs, done.users, own.mixture), done.times, done.nights)
        for own, done in zip(advertisers, deliveries, strict=True)
    ]
    now, warnings = job.tables.delivered.now if job.tables.delivered else None, []
    belief = learn(Observed(ads, units_of(advertisers), job.graph.users, now), Priors(), 0, random_seed)
    for own, census in zip(advertisers, belief.censuses, strict=True):
        if census.unexplained > _UNEXPLAINED_SHARE * census.followers:
            warnings.append(
                f"No strength explains {census.unexplained:,} of the "
                f"{counted(census.followers, 'unpaid engagement')} of {listed([own.name])}: "
                "no chain of engaged users leads to them from a paid seed. They are billed, and left out of the "
                "estimate. Check the graph, and that the table has every seed."
            )
    values = [strength.value for strength in belief.strengths]
    if min(values) < max(values):
        warnings.append(
            "No strength explains all advertisers at once, so each has its own, "
            f"from {min(values):g} to {max(values):g}."
        )
    if min(values) < _PLAUSIBLE_STRENGTHS[0] or max(values) > _PLAUSIBLE_STRENGTHS[1]:
        extreme = min(values) if min(values) < _PLAUSIBLE_STRENGTHS[0] else max(values)
        warnings.append(
            f"No plausible strength explains what was delivered: the estimate is {extreme:g}. The table may be "
            "incomplete, or the graph the wrong one. --strength sets another."
        )
    return list(belief.strengths), warnings


def _out_of_reach(standing: Standing, predicted: Prediction, basis: str) -> str:
    strength = standing.strength.value
    opening = "No strength explains" if basis == "estimated" else f"A strength of {strength:g} does not explain"
    return (
        f"{opening} what {standing.advertiser.name!r} delivered: "
        f"{counted(len(standing.delivery.users), 'engagement')}, where its seeds bring {predicted.low:,.0f} to "
        f"{predicted.high:,.0f} at {strength:g}. Tonight's figures may be off."
    )


def _spent(standing: Standing) -> str:
    own = standing.advertiser
    return (
        f"{own.name!r} is {'past' if standing.past_budget else 'at'} its budget, with {standing.spent:,.2f} delivered "
        f"and paid of {own.budget:,.2f}, so it gets no new seeds."
    )


def late_feed_warnings(job: Job, standings: Sequence[Standing], previous: Run | None) -> list[str]:
    """The seeds of the last run should be in the table by now, unless that run was an earlier try at tonight."""
    if previous is None:
        return []
    nights = {row["advertiser"]: row.get("nights_left", 1) for row in previous.summary["advertisers"]}
    same_table = previous.summary["inputs"].get("delivered") == job.fingerprints.get("delivered")
    missing = {}
    for standing in standings:
        name, delivery = standing.advertiser.name, standing.delivery
        expected = job.tables.delivered is not None or nights.get(name, 1) > standing.nights_left
        if expected and name in nights and not (same_table and nights[name] == standing.nights_left):
            rows = previous.allocation.filter(pc.equal(previous.allocation["advertiser"], name))
            seeds = user_numbers(job.graph.ids, rows["user"].combine_chunks())
            missing[name] = int(np.count_nonzero((seeds != UNKNOWN) & ~np.isin(seeds, delivery.users[delivery.seeded])))
    if not any(missing.values()):
        return []
    return [
        f"The last run, {previous.summary['run']}, chose {counted(sum(missing.values()), 'seed')} for "
        f"{listed([name for name, count in missing.items() if count], 5)} that --delivered does not show as paid. The "
        "feed is probably late: if they were hired, this run spends their part of the budget again."
    ]
