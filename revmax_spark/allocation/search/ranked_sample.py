"""The RR sets that a search chooses on."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from revmax_spark.allocation.search.queues import Queue
from revmax_spark.allocation.search.shortlist import Shortlist
from revmax_spark.kernels.arc_tables import spread_levels
from revmax_spark.model.arrays import Array
from revmax_spark.model.cascades import RoughSpreads
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.samples import Pool


@dataclass(frozen=True)
class RankedSample:
    """For each of a problem's diffusions, a pool that ranks the users, its counts, and a pool that charges the picks.

    `shortlist` and `queues` only keep what has been fetched or sorted already, for the next search.
    """

    ranking: Sequence[Pool]
    held_out: Sequence[Pool]
    counts: Sequence[Array]
    shortlist: Shortlist
    queues: dict[Hashable, Queue] = field(default_factory=dict)

    @classmethod
    def of(cls, shortlist: Shortlist, ranking: Sequence[Pool], held_out: Sequence[Pool]) -> "RankedSample":
        return cls(tuple(ranking), tuple(held_out), shortlist.samples.counts(ranking), shortlist)

    def spreads(self, pool: int, users: Array | slice = slice(None)) -> Array:
        """What each user would add alone, by this sample. It is no figure to report."""
        return self.ranking[pool].engagements(self.counts[pool][users])

    def rough_spreads(self) -> dict[Diffusion, RoughSpreads]:
        """Where few users are billed, most spreads are far below 1, so the levels start at the billed share."""
        found = {}
        for pool, counts in zip(self.ranking, self.counts, strict=True):
            levels = spread_levels(counts * np.float32(len(counts) / pool.sets))
            found[pool.diffusion] = RoughSpreads(levels, pool.roots / len(counts))
        return found
