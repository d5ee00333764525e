"""The M step of EM: gamma-Poisson estimates of the factors, such as one for each user, that multiply a rate of actions.

Each factor has a gamma prior of mean 1, whose *shape* is fitted too: the larger it is, the more alike the factors are.
A factor's *credit* is the number of actions that the E step attributed to it, which may be fractional.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from revmax_spark.model.arrays import Array

FIRST_SHAPE = 4.0
"""The shape at which a gamma prior starts, and stays in a small log. Factors then differ by half their mean."""
_SHAPE_DOUBT = 2.0  # The prior standard deviation of ln(shape) around ln(FIRST_SHAPE).
_SHAPES = 0.1, 1024.0  # Beyond these, nearly every factor is 0, or all are within 3% of 1.
_LONGEST_STEP = 0.7  # The cap on a Newton step, in logs, since the credits change when the estimate does.
_STEPS = 10  # Enough of the longest steps to reach either end of the shapes.
_COST_OF_DIFFERING = 4.0  # The log-likelihood gain that shows factors to differ. By chance: 1 time in 400.


class Tally(NamedTuple):
    """Observed and expected numbers of actions, from which to estimate rate multipliers ("factors").

    Each array has one entry for each factor of one kind, such as one for each user.
    """

    credit: Array
    """For each factor, the number of actions attributed to it. One action may contribute a fraction."""
    squares: Array
    """The sum of the squares of those fractions, which tells one certain action from ten that are each 10% likely."""
    expected: Array
    """The `credit` to expect if the factor were 1."""

    @classmethod
    def of(cls, groups: Array, credit: Array, expected: Array) -> "Tally":
        """Build a tally in which action i adds `credit[i]` to group `groups[i]`. `expected` has each group's mean."""
        return cls(np.bincount(groups, credit, len(expected)), np.bincount(groups, credit**2, len(expected)), expected)

    @classmethod
    def of_counts(cls, counts: Array, expected: Array) -> "Tally":
        """Build a tally from plain event `counts`, each event being wholly attributed to its factor."""
        return cls(counts, counts * np.minimum(counts, 1), expected)

    def scaled(self, factors: Array | float) -> "Tally":
        """Return a copy with `expected` multiplied by `factors`, to allow for other multipliers of the same rate."""
        return self._replace(expected=self.expected * factors)

    def summed(self, axis: int) -> "Tally":
        return Tally(*(sums.sum(axis, keepdims=True) for sums in self))

    def factors(self, shape: Array | float) -> Array:
        """Return each factor's posterior mean under a gamma prior of mean 1 and this `shape` (all 1 if infinite)."""
        return np.asarray((1 + self.credit / shape) / (1 + self.expected / shape))

    def quantiles(self, shape: float, share: Array | float) -> Array:
        """Return the quantile `share`, such as 0.95, of each factor's gamma posterior. `shape` is the prior's shape."""
        if shape == np.inf:
            return np.ones(len(self.credit))
        return np.asarray(special.gammaincinv(self.credit + shape, share) / (self.expected + shape))

    def without_own(self, shape: float) -> Array:
        """Return, for each factor, the ratio by which its posterior mean shrinks if one typical action is left out.

        The E step applies this leave-one-out correction. Otherwise a coincidence would raise an arc's factor, and the
        raised factor would then win that arc more credit for the same coincidence.
        """
        return np.asarray(1 - self.squares / np.maximum(self.credit, 1e-300) / (self.credit + shape))

    def centring(self, shape: float) -> Array:
        """Return the input of `common_scale`, which estimates a multiplier common to all factors, as three sums.

        They are the log-likelihood's slope and curvature in the log of that multiplier, and the fitted total credit.
        """
        factors = self.factors(shape)
        weights = self.expected * shape / (self.expected + shape)
        return np.array([shape * (factors - 1).sum(), (factors * weights).sum(), (factors * self.expected).sum()])

    def _credited(self) -> tuple[Array, Array]:
        """Return (c, r) for the factors that have any credit: the total credit c, and the typical credit r per action.

        The likelihood treats such a factor as having c / r events of weight r.
        """
        credited = self.squares > 1e-12
        return self.credit[credited], self.squares[credited] / self.credit[credited]

    def slopes(self, shape: float) -> Array:
        """Return the first and second derivatives of the negative binomial log-likelihood in the gamma prior's `shape`.

        Each factor's term is a sum over its events. The first event is exact, and an integral approximates the rest.
        """
        k = shape
        credit, r = self._credited()
        low = k + r / 2
        high = k + credit - r / 2
        spread = 1 / (k + self.expected)
        excess = (self.expected - self.credit) * spread
        first = (r / k + np.log(high / low)).sum() + (excess - np.log1p(self.expected / k)).sum()
        second = (1 / high - 1 / low - r / k**2).sum() + (spread * (self.expected / k - excess)).sum()
        return np.array([first, second])

    def plain_shape(self) -> float:
        """Return the fitted shape of the factors' gamma prior, or infinity if they do not differ significantly."""
        k = FIRST_SHAPE
        for _ in range(_STEPS):
            k = next_shape(k, self.slopes(k))
        credit, r = self._credited()
        gain = r @ (special.gammaln((k + credit) / r) - special.gammaln(k / r)) - credit @ np.log(k / r)
        gain += (self.expected - (self.credit + k) * np.log1p(self.expected / k)).sum()
        return k if gain > _COST_OF_DIFFERING else np.inf


def common_scale(centring: Array) -> float:
    """Return a multiplier to move out of a group of factors and into the overall rate, which speeds up EM.

    `centring` comes from `Tally.centring`. The result is a Newton step less the ordinary EM step, in logs. Without it,
    factors with much data absorb an error in the overall rate, and EM needs a hundred passes to correct that.
    """
    slope, curvature, credit = centring
    return float(np.exp(np.clip(slope / (curvature + 1) - slope / (credit + 1), -_LONGEST_STEP, _LONGEST_STEP)))


def next_shape(shape: float, slopes: Array) -> float:
    """Return a gamma prior's shape after one Newton step in its logarithm, given the result of `Tally.slopes`."""
    slope = shape * slopes[0] - np.log(shape / FIRST_SHAPE) / _SHAPE_DOUBT**2
    curvature = -shape * (slopes[0] + shape * slopes[1]) + 1 / _SHAPE_DOUBT**2
    step = slope / max(curvature, abs(slope) / _LONGEST_STEP, 1e-12)
    return float(np.clip(shape * np.exp(step), *_SHAPES))


def log_variance(shape: Array | float) -> Array:
    """Return sigma squared of the log-normal that has the same mean and variance as a gamma of this `shape`."""
    return np.asarray(np.log1p(1 / shape))


def shape_of(deviation: float) -> float:
    """Return the shape of the gamma that matches a log-normal with sigma `deviation`. For 0 it is huge, but finite."""
    return 1 / max(float(np.expm1(deviation**2)), 1e-12)
