"""A linear upper bound on how many RR sets any seeds cover: the dual of the maximum coverage LP.

Give each RR set a weight w from 0 to 1. Any seeds cover at most the sum of 1 - w over all sets, plus, for each seed,
the sum of w over the sets that hold it. A low weight keeps a set that many seeds share from being counted many times.
"""

import numpy as np

from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.kernels.selection import duals
from revmax_spark.model.arrays import Array, frozen

_WHOLE = 255  # Weights are bytes, so that a pass over the index finds most of them in the cache.


class CoverageBound:
    """A linear upper bound: any seeds cover at most `granted` of a pool's RR sets plus the sum of their `counts()`."""

    def __init__(self, sample: RankedSample, pool: int) -> None:
        """Start with every RR set's weight at 1. Reweighting affects only the counts of the shortlist, `listed`."""
        self.sets = sample.ranking[pool].even_sets
        self.listed = sample.shortlist.users[pool]
        self._counts = sample.counts[pool]
        first_slot, end_slot = sample.shortlist.first_slots[pool : pool + 2]
        self._index = (frozen(sample.index.starts[first_slot : end_slot + 1]), frozen(sample.index.sets))
        self._weights = np.zeros(sample.ranking[pool].sets, np.uint8)
        self._weights[: self.sets] = _WHOLE
        self._recount()

    def counts(self) -> Array:
        """Return, for each user, the summed weights of the sets that hold them."""
        counts = self._counts.astype(np.float64)
        counts[self.listed] = self._listed_counts
        return counts

    def reweigh(self, shares: Array, step: float) -> None:
        """Move each RR set's weight by up to `step`, so as to tighten the bound.

        `shares` is a fractional seed selection, from 0 to 1 for each user in `listed`. A set whose members' shares add
        up to more than 1 is overcounted and loses weight. Any other regains some.
        """
        totals = np.zeros(len(self._weights), np.float32)
        duals.add_to_sets(*self._index, shares.astype(np.float32), totals)
        moves = np.float32(step * _WHOLE) * (1 - np.minimum(totals[: self.sets], 2))
        self._weights[: self.sets] = np.clip(self._weights[: self.sets] + moves + 0.5, 0, _WHOLE)
        self._recount()

    def _recount(self) -> None:
        self._listed_counts = np.empty(len(self.listed))
        duals.weighted_counts(*self._index, self._weights, self._listed_counts)
        self._listed_counts /= _WHOLE
        self.granted = self.sets - int(self._weights.sum(dtype=np.int64)) / _WHOLE
