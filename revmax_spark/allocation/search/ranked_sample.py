"""The RR sets that a search chooses on, with what earlier searches have fetched and sorted of them.

The *ranking* pool decides who is picked. The *held-out* pool estimates what the picks cost, since the ranking pool
flatters them. The *shortlist* is the users whose sets the driver has fetched.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from revmax_spark.allocation.search.shortlist import Shortlist
from revmax_spark.kernels.arc_tables import spread_levels
from revmax_spark.model.arrays import Array
from revmax_spark.model.cascades import RoughSpreads
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.samples import Pool

_FIRST_DEPTH = 3.0  # Overlap between seeds seldom takes more than two thirds of what they would bring alone.


@dataclass(eq=False)
class Queue:
    """The candidates of the ads that share a pool and prices, best first, with an entry in each array for each user."""

    pool: int
    users: Array
    incentives: Array
    acceptance: Array
    divisors: Array
    priorities: Array
    left_out: int | None
    """Where the queue was cut short. That row is the best user left out, and only small seeds come after it."""

    @property
    def listed(self) -> Array:
        """The users whose sets the shortlist must hold."""
        return self.users if self.left_out is None else np.delete(self.users, self.left_out)


@dataclass(frozen=True)
class RankedSample:
    """For each of a problem's diffusions, the ranking and held-out pools, and what has been fetched of them."""

    ranking: Sequence[Pool]
    held_out: Sequence[Pool]
    counts: Sequence[Array]
    """For each ranking pool, the number of its sets that hold each user."""
    shortlist: Shortlist
    depths: list[float]
    """For each pool, how many times over the users in a queue could spend the budgets. A search may raise it."""
    small_share: float = 0.0
    """If not zero, users who cost at most this share of a budget are shortlisted too, to use up the last of it."""
    queues: dict[Hashable, Queue] = field(default_factory=dict)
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
        counts = self.shortlist.samples.counts(ranking)
        return RankedSample(tuple(ranking), tuple(held_out), counts, self.shortlist, self.depths, self.small_share)

    def spreads(self, pool: int, users: Array | slice = slice(None)) -> Array:
        """Return the engagements that each user would bring as the only seed, as the ranking pool estimates them."""
        return self.ranking[pool].engagements(self.counts[pool][users])

    def rough_spreads(self) -> dict[Diffusion, RoughSpreads]:
        """Return each user's estimated spread by diffusion, rounded to a byte, for the simulator to cut its noise."""
        spreads = {}
        for pool, counts in zip(self.ranking, self.counts, strict=True):
            # Where few users are billed, most spreads are far below 1, so levels count in units of the billed share.
            levels = spread_levels(counts * np.float32(len(counts) / pool.sets))
            spreads[pool.diffusion] = RoughSpreads(levels, pool.roots / len(counts))
        return spreads
