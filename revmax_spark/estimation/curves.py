"""Curves over elapsed time, such as the delay before a follower acts. A curve has any shape: a share for each bin."""

from dataclasses import dataclass

import numpy as np

from revmax_spark.estimation.factors import Tally
from revmax_spark.model.arrays import Array


@dataclass(frozen=True, eq=False)
class Delay:
    """A distribution of delays, linear between its points."""

    seconds: Array
    shown: Array
    """The share of the delays that have ended by each of `seconds`. It ends at 1."""

    @classmethod
    def of(cls, shares: Array, edges: Array) -> "Delay":
        """Return the delay that has these shares in the bins between these edges, which are in seconds."""
        return cls(np.maximum(edges, 0), np.minimum(np.append(0, np.cumsum(shares)), 1))

    def shares(self, edges: Array) -> Array:
        """Return the share of the delays in each bin. The first and the last bin take what lies outside the edges."""
        return np.diff(self.cdf(edges[1:-1]), prepend=0, append=1)

    def cdf(self, seconds: Array | float) -> Array:
        """Return the share of the delays that are at most `seconds` long, which is 0 for a negative time."""
        return np.asarray(np.interp(seconds, self.seconds, self.shown, left=0.0))

    def density(self, seconds: Array) -> Array:
        """Return the share of the delays that end per second at each time. It is 0 at time 0, and beyond the curve."""
        return np.pad(np.diff(self.shown) / np.diff(self.seconds), 1)[np.searchsorted(self.seconds, seconds)]

    def quantile(self, share: float) -> float:
        after = int(np.searchsorted(self.shown, share))
        around = slice(max(after - 1, 0), after + 1)
        return float(np.interp(share, self.shown[around], self.seconds[around]))

    @property
    def median(self) -> float:
        return self.quantile(0.5)

    @property
    def p90(self) -> float:
        return self.quantile(0.9)


NO_DELAY = Delay(np.zeros(1), np.ones(1))


def fitted_curve(credit: Array, exposure: Array, prior: Array, worth: float) -> Array:
    """Return the share of each bin that best explains `credit`, the actions put down to each bin.

    `exposure` is in proportion to the credit to expect in each bin if the whole curve lay there. The result is drawn
    toward the curve `prior`, which counts as `worth` actions, and follows it where nothing was exposed.
    """
    if not (credit.sum() > 0 and exposure @ prior > 0):
        return prior
    expected = credit.sum() * prior * exposure / (exposure @ prior)
    curve = prior * Tally.of_counts(credit, expected).factors(np.maximum(worth * prior, 1e-30))
    return np.asarray(curve / curve.sum())
