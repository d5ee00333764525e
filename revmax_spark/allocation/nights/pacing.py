"""How much to hire tonight, and whom.

Every night plans all that is left. An early night hires the plan's largest seeds, whose outcome is the least certain,
while there is time to make up for it. The last night prefers seeds whose engagements are sure.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from revmax_spark.allocation.greedy import Selection
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Problem, Seeds
from revmax_spark.model.samples import Pool

_SHARES = {1: 1.0, 2: 0.75, 3: 0.7}
_ROOM_FOR_FIRST_SEED = 1.25
_MOST_CAUTION = 0.5


def share_tonight(nights_left: int) -> float:
    """Of what is left. With many nights ahead it is twice an even share, since late nights must be small."""
    return _SHARES.get(nights_left, 2 / nights_left)


def cautions(problem: Problem, counted: Sequence[tuple[Pool, Array]]) -> list[float]:
    """For each advertiser on its last night, what an uncertain engagement costs in the ranking.

    A campaign aimed at its budget loses about 0.4 standard deviations of its engagements E to the cap. With a variance
    of k for each engagement beyond a seed's own, one more of those loses 0.2 * sqrt(k / E). A cascade that reaches a
    user grows by that user's spread s, so k is about mean(s^2) / mean(s).
    """
    found = [0.0] * len(problem.advertisers)
    for a, (own, pool) in enumerate(zip(problem.advertisers, problem.pool_of, strict=True)):
        if (pace := problem.pace(a)) and not pace.early and own.budget > 0:
            ranking, counts = counted[pool]
            spreads = counts * (problem.users / ranking.sets)
            variance = float(np.square(spreads).sum() / spreads.sum())
            found[a] = own.cpe * min(0.2 * math.sqrt(variance * own.cpe / own.budget), _MOST_CAUTION)
    return found


def tonights_part(problem: Problem, plan: Selection, spreads: Mapping[int, Array]) -> tuple[Problem, Selection]:
    """The problem with tonight's budgets, and the plan with its largest seeds first.

    `spreads` has those of the planned seeds, for each advertiser with nights to come.
    """
    advertisers, seeds, engagements = list(problem.advertisers), list(plan.seeds), list(plan.engagements)
    for a, alone in spreads.items():
        own, pace, committed = advertisers[a], problem.pace(a), len(problem.committed[a])
        assert pace is not None
        order = np.concatenate([np.arange(committed), committed + np.argsort(-alone[committed:], kind="stable")])
        users, incentives = seeds[a].users[order], seeds[a].incentives[order]
        overlap = engagements[a] / (alone.sum() or 1)
        # Under a cap the plan may fall short of the budget, and the later nights need their part of its places.
        planned = min(own.budget, plan.revenues[a] + float(incentives.sum())) if len(users) else own.budget
        least = _ROOM_FOR_FIRST_SEED * float((own.cpe * alone[order] + incentives)[: committed or 1].sum())
        advertisers[a] = replace(own, budget=min(max(pace.share * planned, least), own.budget))
        payments = np.cumsum(own.cpe * overlap * alone[order] + incentives)
        length = max(int(np.searchsorted(payments, 1.2 * advertisers[a].budget)) + 1, committed)
        seeds[a], engagements[a] = Seeds(users, incentives).first(length), overlap * float(alone[order][:length].sum())
    return replace(problem, advertisers=advertisers), replace(plan, seeds=seeds, engagements=engagements)
