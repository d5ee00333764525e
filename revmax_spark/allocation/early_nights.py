"""How much of the plan to hire tonight.

Every night plans all that is free of the budget. An early night hires the plan's largest seeds, whose outcome is the
least certain, while there is time to make up for it.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from revmax_spark.allocation.certificates.interface import Lists
from revmax_spark.allocation.nights.pacing import pace_of
from revmax_spark.allocation.search.rounds import Draft
from revmax_spark.allocation.simulations import Effort, Simulations, Trial
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Problem, Seeds

_ROOM_FOR_FIRST_SEED = 1.25  # So that the certificate's margin does not cut the one seed that a small plan has.
_CAUTIOUS_PERCENTILE, _CAUTION = 90, Effort(1 << 20, 128, 4096)


def tonights_part(draft: Draft, simulations: Simulations) -> Lists:
    """Tonight's budgets, and for an early night the start of the plan, with its largest seeds first."""
    problem, plan = simulations.problem, draft.selection
    early = {
        a: _EarlyPlan.of(draft, problem, a)
        for a, ad in enumerate(problem.ads)
        if pace_of(ad).tonight < 1 and len(plan.seeds[a])
    }
    whole = Lists(plan.seeds, [ad.budget_free for ad in problem.ads], plan.engagements, plan.stopped_by)
    shares = {a: pace_of(problem.ads[a]).tonight for a in early}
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
