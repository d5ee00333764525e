"""The RR sets on which the greedy chooses seeds, and the caches that successive searches on them share.

Each diffusion has two pools of sets. The *ranking* pool decides who is picked. The independent *held-out* pool
estimates what the picks cost, since selection bias makes the ranking pool overestimate their spread.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from revmax_spark.allocation.search.shortlist import Shortlist
from revmax_spark.kernels.arc_tables import spread_levels
from revmax_spark.kernels.parallel import for_all_users
from revmax_spark.model.arrays import Array
from revmax_spark.model.cascades import RoughSpreads
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.problem import Problem
from revmax_spark.model.samples import Index, Pool

_FIRST_DEPTH = 3.0  # Overlap between seeds seldom takes more than two thirds of what they would bring alone.
_DEEPER = 4  # Queues that prove too short grow by so large a factor because each growth may cost a pass over the pools.


@dataclass(frozen=True)
class RankedSample:
    """The greedy's RR sets: for each diffusion, one pool to rank candidates and one to estimate their payments."""

    ranking: Sequence[Pool]
    held_out: Sequence[Pool]
    counts: Sequence[Array]
    """For each ranking pool, the number of its sets that hold each user."""
    shortlist: Shortlist
    depths: list[float]
    """For each pool, how many times over the users in a queue of candidates could spend the budgets."""
    small_share: float = 0.0
    """If not zero, users who cost at most this share of a budget are shortlisted too, to use up the last of it."""
    queues: dict[Hashable, Array] = field(default_factory=dict)
    """The last search's queues, which the next one often needs again."""

    @classmethod
    def of(
        cls, shortlist: Shortlist, ranking: Sequence[Pool], held_out: Sequence[Pool], small_share: float = 0.0
    ) -> "RankedSample":
        """Draw both kinds of pool in one pass, count the ranking sets that hold each user, and return the sample."""
        counts = shortlist.samples.counts(ranking, companions=held_out)
        return cls(tuple(ranking), tuple(held_out), counts, shortlist, [_FIRST_DEPTH] * len(ranking), small_share)

    def with_pools(self, ranking: Sequence[Pool], held_out: Sequence[Pool]) -> "RankedSample":
        """Return a copy that uses these larger pools, with each user's sets counted anew. The queues are discarded."""
        self.queues.clear()
        return replace(
            self, ranking=tuple(ranking), held_out=tuple(held_out), counts=self.shortlist.samples.counts(ranking)
        )

    @property
    def index(self) -> Index:
        """The index from each shortlisted user to the RR sets, in the ranking pools, that contain that user."""
        return self.shortlist.indexes[self.ranking]

    def deepen(self, pools: set[int]) -> None:
        """Make later searches consider `_DEEPER` times as many candidates for the ads of these pools."""
        for pool in pools:
            self.depths[pool] *= _DEEPER

    def spreads(self, pool: int, users: Array | slice = slice(None)) -> Array:
        """Return the engagements that each user would bring as the only seed, as the ranking pool estimates them."""
        return self.ranking[pool].engagements(self.counts[pool][users])

    def rough_spreads(self, problem: Problem) -> dict[Diffusion, RoughSpreads]:
        """Return, for each diffusion, every user's spread rounded to a byte, for the simulator's control variate.

        The spreads come from the pricing sample if there is one, and otherwise from the ranking pool. The pricing
        sample saves a third of the simulated runs where the ranking pool is sparse.
        """

        def rough(number: int) -> tuple[Diffusion, RoughSpreads]:
            pool = self.ranking[number]
            counts = self.counts[number]
            # Where few users are billed, most spreads are far below 1, so levels count in units of the billed share.
            read = problem.spreads.get(pool.diffusion)
            levels = spread_levels(read() if read else counts * np.float32(len(counts) / pool.sets))
            return pool.diffusion, RoughSpreads(levels, pool.roots / len(counts))

        return dict(for_all_users(rough, range(len(self.ranking)), problem.users))
