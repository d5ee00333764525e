"""Histograms ("curves") over elapsed time, such as the delay before a follower acts. No parametric form is assumed."""

from dataclasses import dataclass

import numpy as np

from revmax_spark.estimation.factors import Tally
from revmax_spark.model.arrays import Array


@dataclass(frozen=True, eq=False)
class Delay:
    """A probability distribution of delays: a piecewise linear CDF through the points (`seconds`, `shown`)."""

    seconds: Array
    shown: Array
    """The share of the delays that have ended by each of `seconds`. It ends at 1."""

    @classmethod
    def of(cls, shares: Array, edges: Array) -> "Delay":
        """Build a `Delay` from a histogram: the probability `shares` of each bin, and the bin `edges` in seconds."""
        return cls(np.maximum(edges, 0), np.minimum(np.append(0, np.cumsum(shares)), 1))

    def shares(self, edges: Array) -> Array:
        """Return the share of the delays in each bin. The first and the last bin take what lies outside the edges."""
        return np.diff(self.cdf(edges[1:-1]), prepend=0, append=1)

    def cdf(self, seconds: Array | float) -> Array:
        return np.asarray(np.interp(seconds, self.seconds, self.shown, left=0.0))

    def density(self, seconds: Array) -> Array:
        """Return the probability density, per second, at each time. It is 0 at time 0 and past the longest delay."""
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
    """Estimate a histogram over time, summing to 1, from `credit`, the number of actions attributed to each bin.

    `exposure` is proportional to the credit that each bin would get if it held all the mass. The estimate is shrunk
    toward the histogram `prior`, which weighs as much as `worth` actions and decides the bins that have no exposure.
    """
    if not (credit.sum() > 0 and exposure @ prior > 0):
        return prior
    expected = credit.sum() * prior * exposure / (exposure @ prior)
    curve = prior * Tally.of_counts(credit, expected).factors(np.maximum(worth * prior, 1e-30))
    return np.asarray(curve / curve.sum())
