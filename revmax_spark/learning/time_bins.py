"""Log-spaced bins of elapsed time, from seconds to years. A *curve* is a distribution with a share for each bin."""

from dataclasses import dataclass

import numpy as np

from revmax_spark.estimation.curves import Delay
from revmax_spark.model.arrays import Array

_GROWTH = 2**0.5  # From one bin to the next: 70 bins then reach from a second to a century.
_SLACK = 0.12  # A bin ends this far past a whole tick, so that months of 28 to 31 days all count as one tick.
_GAP_BINS_PER_DOUBLING, _GAP_BINS = 8, 8 * 64
_SHORTER_GAPS = 0.01  # The share of gaps that may be under a tick: clock changes, and a few rows with finer times.


def gap_histogram(gaps: Array) -> Array:
    """Return a histogram of the positive `gaps` between actions, on a log scale: a row of counts and a row of sums."""
    gaps = gaps[gaps > 0]
    sizes = (_GAP_BINS_PER_DOUBLING * np.log2(gaps)).astype(np.int64)
    return np.array([np.bincount(sizes, minlength=_GAP_BINS), np.bincount(sizes, gaps, _GAP_BINS)])


def tick_of(histogram: Array) -> float:
    """Estimate the resolution of a log's timestamps, in microseconds, as the 1st percentile of its `gap_histogram`.

    With finer bins, a log of whole days would look like a burst at each midnight.
    """
    numbers, sums = histogram
    size = np.searchsorted(np.cumsum(numbers), _SHORTER_GAPS * numbers.sum(), side="right")
    return float(sums[size] / numbers[size]) if numbers.any() else 1.0


@dataclass(frozen=True)
class TimeBins:
    """Bins of elapsed time. Bin 0 holds exactly 0, and bin j the microseconds above edges[j - 1], up to edges[j]."""

    tick: float
    edges: Array
    delays: int
    """The last bin in which a follower's action can be a success."""

    @classmethod
    def covering(cls, span: int, tick: float, max_delay: int | None) -> "TimeBins":
        steps = int(np.log(max(span / tick, 1)) / np.log(_GROWTH)) + 3
        edges = np.append(0, tick * (np.unique(np.round(_GROWTH ** np.arange(steps))) + _SLACK))
        if max_delay is None or max_delay >= edges[-1]:
            return cls(tick, edges, len(edges) - 1)
        edges = np.union1d(edges[np.abs(edges - max_delay) > 2 * _SLACK * tick], [0, max_delay])
        return cls(tick, edges, int(np.searchsorted(edges, max_delay)))

    def __len__(self) -> int:
        """Count the bins, including a last one for times beyond the last edge, in which curves are 0."""
        return len(self.edges) + 1

    def of(self, elapsed: Array) -> Array:
        return np.searchsorted(self.edges, elapsed).astype(np.uint8)

    def flat_curve(self, last: int) -> Array:
        """Return a distribution over the bins that is uniform on bins 1 to `last`, and 0 elsewhere."""
        return ((np.arange(len(self)) > 0) & (np.arange(len(self)) <= last)) / last

    def density(self, curve: Array) -> Array:
        return np.asarray(curve / np.concatenate([[1], np.diff(self.edges), [1]]))

    def delay(self, curve: Array) -> Delay:
        """Convert `curve`, which has a probability for each bin, to a `Delay` distribution in seconds."""
        return Delay.of(curve[1:-1], self.edges / 1e6)

    @property
    def true_edges(self) -> Array:
        """The bin edges corrected for rounded timestamps: a logged gap of k ticks may really be up to k + 1/2 ticks."""
        return self.edges + (0.5 - _SLACK) * self.tick

    def median(self, curve: Array) -> float:
        """Return the median, in seconds, of a distribution over the bins, correcting for rounded timestamps."""
        return Delay.of(curve[1:-1], self.true_edges / 1e6).median
