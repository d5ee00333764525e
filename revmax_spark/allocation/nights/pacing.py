"""How much to hire tonight, and whom.

Every night plans all that is free of the budget. An early night hires the plan's largest seeds, whose outcome is the
least certain, while there is time to make up for it. Seeds whose outcome will not be seen in time should be sure ones.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from revmax_spark.allocation.certificates.interface import Lists
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.rounds import Draft
from revmax_spark.allocation.simulations import Effort, Simulations, Trial
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Ad, Problem, Seeds

_SHARES = {1: 1.0, 2: 0.75, 3: 0.7}
_ROOM_FOR_FIRST_SEED = 1.25  # So that the certificate's margin does not cut the one seed that a small plan has.
_PREMIUM, _LARGEST_PREMIUM = 0.2, 0.5  # See `risk_premiums`. Its formula is for a small loss, and none loses all.
_WHERE_SURE_SEEDS_SERVE = 7.5
"""A factor on the premium. The formula takes all of E for uncertain, and a greedy overrates users with noisy counts.
On Epinions it adds about 3% to one night's bill under linear prices, and would cost up to 2% under others."""
_SURE_SPREAD = 2  # Below it, a seed's own engagement is most of what it brings.
_ONWARD = 0.8  # The share of a cascade that is still to come after one more median delay, on a near-critical graph.
_UNKNOWN_DELAY = 0.5  # The share that is taken to be unsettled on a first night that has been told of no delay.
_CAUTIOUS_PERCENTILE, _CAUTION = 90, Effort(1 << 20, 128, 4096)


def share_tonight(nights_left: int) -> float:
    """Of what is left. With many nights ahead it is twice an even share, since late nights must be small."""
    return _SHARES.get(nights_left, 2 / nights_left)


def risk_premiums(sample: RankedSample, problem: Problem) -> list[float]:
    """For each ad, what an uncertain engagement costs in the ranking. On a small last night they add 5% to the bill.

    A campaign aimed at its budget loses about 0.4 standard deviations of its engagements E to the cap. With a variance
    of k for each engagement beyond a seed's own, one more of those loses 0.2 * sqrt(k / E). A cascade that reaches a
    user grows by that user's spread s, so k is about mean(s^2) / mean(s).
    """
    found = [0.0] * len(problem.ads)
    for a, (ad, pool) in enumerate(zip(problem.ads, problem.pool_of, strict=True)):
        if (unsettled := _unsettled(ad)) and ad.budget_free > 0 and (spreads := sample.spreads(pool)).any():
            variance = float(np.square(spreads).sum() / spreads.sum())
            premium = _PREMIUM * math.sqrt(variance * ad.cpe / ad.budget_free)
            larger = ad.cpe * min(_WHERE_SURE_SEEDS_SERVE * premium, _LARGEST_PREMIUM)
            serve = _sure_seeds_serve(ad, spreads, problem.prices(a), larger)
            found[a] = unsettled * (larger if serve else ad.cpe * min(premium, _LARGEST_PREMIUM))
    return found


def _sure_seeds_serve(ad: Ad, spreads: Array, prices: Array, premium: float) -> bool:
    """Whether the cap allows enough of them, and an engagement of theirs usually costs less than the premium more."""
    if ad.seeds_left is not None and _SURE_SPREAD * ad.seeds_left * ad.cpe < ad.budget_free / 2:
        return False
    some = np.flatnonzero((spreads > 0) & ~np.isnan(prices))
    some = some[:: len(some) // 100_000 + 1]
    costs, sure = prices[some] / spreads[some], spreads[some] < _SURE_SPREAD
    if sure.all() or not sure.any():
        return False
    return bool(np.median(costs[sure]) < prices[some][~sure].sum() / spreads[some][~sure].sum() + premium)


def _unsettled(ad: Ad) -> float:
    """The share of tonight's cascades that no later night will see, and so cannot make up for."""
    if ad.nights_left == 1:
        return float(ad.paced)
    if ad.delays_a_night == math.inf and not ad.delivery.reach:
        return _UNKNOWN_DELAY
    return float(_ONWARD ** ((ad.nights_left - 1) * ad.delays_a_night))


def tonights_part(draft: Draft, simulations: Simulations) -> Lists:
    """Tonight's budgets, and for an early night the start of the plan, with its largest seeds first."""
    problem, plan = simulations.problem, draft.selection
    early = {
        a: _EarlyPlan.of(draft, problem, a)
        for a, ad in enumerate(problem.ads)
        if ad.nights_left > 1 and len(plan.seeds[a])
    }
    whole = Lists(plan.seeds, [ad.budget_free for ad in problem.ads], plan.engagements, plan.stopped_by)
    shares = {a: share_tonight(problem.ads[a].nights_left) for a in early}
    for a, part in _cautious_parts(simulations, _cut(whole, early, shares), early).items():
        # Some is hired whatever the doubt, since only that resolves it.
        shares[a] = max(part * shares[a], 1 / (2 * problem.ads[a].nights_left))
    return _cut(whole, early, shares)


class _EarlyPlan(NamedTuple):
    seeds: Seeds
    engagements: Array
    """Of each prefix, roughly,"""
    payments: Array
    """and likewise."""
    least: float
    """The commitments or the first seed must fit tonight,"""
    planned: float
    """and under a cap the whole may fall short of the budget. The later nights need their part of its places."""

    @classmethod
    def of(cls, draft: Draft, problem: Problem, a: int) -> "_EarlyPlan":
        ad, plan, committed = problem.ads[a], draft.selection, len(problem.ads[a].committed)
        alone = draft.sample.spreads(problem.pool_of[a], plan.seeds[a].users)
        order = np.concatenate([np.arange(committed), committed + np.argsort(-alone[committed:], kind="stable")])
        seeds, alone = plan.seeds[a][order], (alone * plan.seeds[a].acceptance)[order]
        engagements = np.cumsum(alone) * (plan.engagements[a] / (alone.sum() or 1))
        least = _ROOM_FOR_FIRST_SEED * float((ad.cpe * alone + seeds.expected_incentives)[: committed or 1].sum())
        payments = ad.cpe * engagements + np.cumsum(seeds.expected_incentives)
        return cls(seeds, engagements, payments, least, min(ad.budget_free, plan.payments[a]))


def _cut(whole: Lists, early: Mapping[int, _EarlyPlan], shares: Mapping[int, float]) -> Lists:
    """Each list runs on a little past tonight's budget, for the certificate to cut."""
    seeds, budgets, engagements = list(whole.seeds), list(whole.budgets_tonight), list(whole.engagements)
    for a, own in early.items():
        budgets[a] = min(max(shares[a] * own.planned, own.least), budgets[a])
        seeds[a] = own.seeds[: int(np.searchsorted(own.payments, 1.2 * max(budgets[a], own.least))) + 1]
        engagements[a] = float(own.engagements[len(seeds[a]) - 1])
    return replace(whole, seeds=seeds, budgets_tonight=budgets, engagements=engagements)


def _cautious_parts(simulations: Simulations, lists: Lists, early: Collection[int]) -> dict[int, float]:
    """Under doubt, how much of tonight's budget can be hired so that the whole still holds nine times in ten."""
    ads, trials = simulations.problem.ads, []
    for group in simulations.problem.groups:
        if any(a in early and ads[a].scenarios.in_doubt for a in group):
            size, scenarios = simulations.size(group, lists.engagements), {a: ads[a].scenarios for a in group}
            trials.append(
                Trial(group, lists.seeds, _CAUTION.runs(group, size), size, ("caution",), (), np.inf, scenarios)
            )
    parts = {}
    for a, found in simulations.run(trials)[0].items():
        ad, added, incentives = ads[a], lists.engagements[a], float(lists.seeds[a].expected_incentives.sum())
        if a in early and added > 0 and lists.budgets_tonight[a] > 0:
            high = float(np.percentile(found.cascades.sizes[:, -1], _CAUTIOUS_PERCENTILE))
            cpe = ad.cpe * high / (ad.in_flight + added)  # What each expected engagement may turn out to cost.
            affordable = (ad.budget_left - cpe * ad.in_flight) / (cpe * added + incentives or 1)
            parts[a] = min(affordable * (ad.cpe * added + incentives) / lists.budgets_tonight[a], 1.0)
    return parts
