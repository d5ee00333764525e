"""How much to hire tonight, and whom.

Every night plans all that is free of the budget. An early night hires the plan's largest seeds, whose outcome is the
least certain, while there is time to make up for it. Seeds whose outcome will not be seen in time should be sure ones.
"""

import math

import numpy as np

from revmax_spark.allocation.certificates.interface import Lists
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.rounds import Draft
from revmax_spark.allocation.simulations import Simulations
from revmax_spark.model.problem import Problem

_SHARES = {1: 1.0, 2: 0.75, 3: 0.7}
_ROOM_FOR_FIRST_SEED = 1.25  # So that the certificate's margin does not cut the one seed that a small plan has.
_ONWARD = 0.8
_LARGEST_PREMIUM = 0.5  # Of the cpe. The formula below is for a small loss, and no engagement loses all.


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
        unsettled = float(ad.paced) if ad.nights_left == 1 else _ONWARD ** ((ad.nights_left - 1) * ad.delays_a_night)
        if unsettled and ad.budget_free > 0 and (spreads := sample.spreads(pool)).any():
            variance = float(np.square(spreads).sum() / spreads.sum())
            found[a] = unsettled * ad.cpe * min(0.2 * math.sqrt(variance * ad.cpe / ad.budget_free), _LARGEST_PREMIUM)
    return found


def tonights_part(draft: Draft, simulations: Simulations) -> Lists:
    """Tonight's budgets, and for an early night the start of the plan, with its largest seeds first."""
    problem, plan = simulations.problem, draft.selection
    seeds, engagements, budgets = list(plan.seeds), list(plan.engagements), [ad.budget_free for ad in problem.ads]
    for a, ad in enumerate(problem.ads):
        if ad.nights_left == 1 or not len(seeds[a]):
            continue
        alone, committed = draft.sample.spreads(problem.pool_of[a], seeds[a].users), len(ad.committed)
        order = np.concatenate([np.arange(committed), committed + np.argsort(-alone[committed:], kind="stable")])
        own, alone = seeds[a][order], (alone * seeds[a].acceptance)[order]
        overlap = engagements[a] / (alone.sum() or 1)
        # Under a cap the plan may fall short of the budget, and the later nights need their part of its places.
        planned = min(ad.budget_free, plan.payments[a])
        least = _ROOM_FOR_FIRST_SEED * float((ad.cpe * alone + own.expected_incentives)[: committed or 1].sum())
        budgets[a] = min(max(share_tonight(ad.nights_left) * planned, least), ad.budget_free)
        payments = np.cumsum(ad.cpe * overlap * alone + own.expected_incentives)
        length = max(int(np.searchsorted(payments, 1.2 * budgets[a])) + 1, committed)
        seeds[a], engagements[a] = own[:length], overlap * float(alone[:length].sum())
    return Lists(seeds, budgets, engagements, plan.stopped_by)
