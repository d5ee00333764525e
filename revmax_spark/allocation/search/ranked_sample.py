"""The RR sets that a search chooses on, with what earlier searches have fetched and sorted of them.

The *ranking* pool decides who is picked. The *held-out* pool estimates what the picks cost, since the ranking pool
flatters them. The *shortlist* is the users whose sets the driver has fetched.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from revmax_spark.allocation.search.shortlist import Shortlist
from revmax_spark.kernels.arc_tables import spread_levels
from revmax_spark.model.arrays import Array
from revmax_spark.model.cascades import RoughSpreads
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.problem import Problem
from revmax_spark.model.samples import Index, Pool

_FIRST_DEPTH = 3.0  # Overlap between seeds seldom takes more than two thirds of what they would bring alone.
_DEEPER = 4  # Queues that prove too short grow by so large a factor because each growth may cost a pass over the pools.


@dataclass(frozen=True)
class RankedSample:
    """For each of a problem's diffusions, the ranking and held-out pools, and what has been fetched of them."""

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
        """Draw and count the ranking pools. The held-out pools are drawn in the same pass."""
        counts = shortlist.samples.counts(ranking, companions=held_out)
        return cls(tuple(ranking), tuple(held_out), counts, shortlist, [_FIRST_DEPTH] * len(ranking), small_share)

    def with_pools(self, ranking: Sequence[Pool], held_out: Sequence[Pool]) -> "RankedSample":
        """Return the sample for larger pools, now drawn and counted. The shortlist and the depths carry over."""
        self.queues.clear()
        return replace(
            self, ranking=tuple(ranking), held_out=tuple(held_out), counts=self.shortlist.samples.counts(ranking)
        )

    @property
    def index(self) -> Index:
        """The ranking pools' sets that hold each shortlisted user."""
        return self.shortlist.indexes[self.ranking]

    def deepen(self, pools: set[int]) -> None:
        """Make these pools' queues longer from now on."""
        for pool in pools:
            self.depths[pool] *= _DEEPER

    def spreads(self, pool: int, users: Array | slice = slice(None)) -> Array:
        """Return the engagements that each user would bring as the only seed, as the ranking pool estimates them."""
        return self.ranking[pool].engagements(self.counts[pool][users])

    def rough_spreads(self, problem: Problem) -> dict[Diffusion, RoughSpreads]:
        """Return, for each diffusion, every user's spread rounded to a byte. The simulator reduces its noise with them.

        The spreads that were sampled for pricing are used if there are any, and otherwise the ranking pool's. The
        former save a third of the runs where the ranking pool is sparse.
        """
        spreads = {}
        for pool, counts in zip(self.ranking, self.counts, strict=True):
            # Where few users are billed, most spreads are far below 1, so levels count in units of the billed share.
            read = problem.spreads.get(pool.diffusion)
            levels = spread_levels(read() if read else counts * np.float32(len(counts) / pool.sets))
            spreads[pool.diffusion] = RoughSpreads(levels, pool.roots / len(counts))
        return spreads
