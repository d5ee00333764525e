"""Fitting the platform's overall activity over time, as one multiplier on all rates for each period of the log.

Without it, a rush near the log's end would be learnt as strong arcs and long delays, and expected to last.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from revmax_spark.estimation.factors import FIRST_SHAPE, Tally, next_shape
from revmax_spark.learning.time_bins import TimeBins
from revmax_spark.model.arrays import Array

PERIODS = 64
"""The log is cut into so many periods of equal length. In a log of three days, one is about an hour."""
_LEAST_TICKS = 4  # The shortest length of a period. Within one, times are taken to be spread evenly.


def _summed_ramp(x: Array) -> Array:
    """Return the integral of clip(x, 0, 1)."""
    return np.asarray(np.clip(x, 0, 1) ** 2 / 2 + np.maximum(x - 1, 0))


@dataclass(frozen=True)
class Calendar:
    """A split of the log's time span into equal periods, each with a multiplier for how active the platform was."""

    start: float
    length: float
    """A period's length in microseconds. If timestamps are coarse, the last periods lie beyond the log's end."""
    end: float
    """The log's end, in periods from the start."""
    activity: Array = field(default_factory=lambda: np.ones(PERIODS))
    """Each period's factor. The median of the later half is 1, since that is the best guess for the future."""
    shape: float = FIRST_SHAPE

    @classmethod
    def covering(cls, first: int, last: int, tick: float) -> "Calendar":
        length = tick * max(math.ceil((last - first + tick) / PERIODS / tick), _LEAST_TICKS)
        return cls(first - tick / 2, length, (last - first + tick) / length)

    def periods_of(self, times: Array) -> Array:
        return np.minimum((times - self.start) / self.length, PERIODS - 1).astype(np.uint8)

    def landings(self, bins: TimeBins) -> Array:
        """Return P[start period, delay bin, end period], the chance that a delay ends in each period of the calendar.

        It is conditional on the delay ending within the log, so the last axis sums to 1.
        """
        edges = np.pad(bins.true_edges / self.length, 1, "edge")[:, None]
        shortest = edges[:-1]
        widths = np.maximum(np.diff(edges, axis=0), 1e-06)
        ahead = np.minimum(np.arange(PERIODS + 1), self.end) - np.arange(PERIODS)[:, None, None] - shortest
        shares = np.maximum(np.diff((_summed_ramp(ahead) - _summed_ramp(ahead - widths)) / widths), 0)
        shares[:, :, min(int(self.end), PERIODS - 1)] += 1e-6  # Avoids 0 / 0 where no wait ends within the log.
        return np.asarray(shares / shares.sum(axis=2, keepdims=True))

    def refitted(self, actions: Array, expected: Array, births: Array) -> "Calendar":
        """Return the calendar with each period's activity re-estimated from its observed and expected actions.

        `expected` assumes an activity of 1. A period with no `births` (new items) keeps an activity of 1, since low
        activity there cannot be told from items growing old.
        """
        told = np.flatnonzero(births)
        scale = actions[told].sum() / max(expected[told].sum(), 1e-300)
        tally = Tally.of_counts(actions[told], scale * expected[told])
        activity = np.ones(PERIODS)
        factors = tally.factors(self.shape)
        activity[told] = factors / np.median(factors[len(told) // 2 :])
        return replace(self, activity=activity, shape=next_shape(self.shape, tally.slopes(self.shape)))
