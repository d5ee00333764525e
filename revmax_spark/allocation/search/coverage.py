"""Plain influence maximization: the greedy for one ad, with no prices and no budget."""

import numpy as np

from revmax_spark.allocation.drafts import Room, first_drafts
from revmax_spark.allocation.search.greedy import Greedy
from revmax_spark.allocation.search.priority import Priority
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.shortlist import Shortlist
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.arrays import Array, no_users
from revmax_spark.model.incentives import SharedColumns
from revmax_spark.model.problem import Ad, Problem
from revmax_spark.model.samples import Pool, Samples

_ENDLESS_BUDGET = 1e18
_CANDIDATES_PER_SEED = 64
"""Users fetched for each seed wanted. Real graphs seldom need more, and indexing all would take half of the time."""


def maximum_coverage(samples: Samples, pool: Pool, count: int, excluded: Array | None = None) -> tuple[Array, Array]:
    """Greedily pick up to `count` users who cover the most RR sets. Return them, and the new sets that each covers."""
    ad = Ad(Advertiser("", budget=_ENDLESS_BUDGET, cpe=1.0, max_seeds=count), pool.diffusion)
    problem = Problem(
        samples.users, [ad], SharedColumns([np.zeros(samples.users)], [0]), no_users() if excluded is None else excluded
    )
    sample = RankedSample.of(Shortlist(samples, small=0), [pool], [pool])
    sample.depths[0] = _CANDIDATES_PER_SEED
    greedy = Greedy(sample, problem, Priority(cost_sensitive=False))
    (draft,) = greedy.fill(first_drafts(problem), {0: Room(_ENDLESS_BUDGET, _ENDLESS_BUDGET)})

    index = sample.index
    covered = np.zeros(pool.sets, np.bool_)
    newly_covered = np.zeros(len(draft.seeds), np.int64)
    for rank, slot in enumerate(sample.shortlist.slots(0, draft.seeds.users)):
        sets = index.sets[index.starts[slot] : index.starts[slot + 1]]
        newly_covered[rank] = np.count_nonzero(~covered[sets])
        covered[sets] = True
    return draft.seeds.users, newly_covered
