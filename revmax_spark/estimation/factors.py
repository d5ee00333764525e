"""Estimating the factors whose product is a rate of actions, such as one for each user (the M step of EM).

Each is drawn toward 1 by a gamma prior, whose *shape* is fitted too: the larger it is, the more alike the factors are.
A factor's *credit* is the expected number of actions that it caused.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from revmax_spark.model.arrays import Array

FIRST_SHAPE = 4.0
"""The shape at which a gamma prior starts, and stays in a small log. Factors then differ by half their mean."""
_SHAPE_DOUBT = 2.0  # The deviation of ln(shape) around that, before any evidence.
_SHAPES = 0.1, 1024.0  # Beyond these, nearly every factor is 0, or all are within 3% of 1.
_LONGEST_STEP = 0.7  # In a logarithm. The credits that a step rests on move with it.
_STEPS = 10  # Enough of the longest steps to reach either end of the shapes.
_COST_OF_DIFFERING = 4.0  # In log-likelihood. Chance alone gains as much once in four hundred times.


class Tally(NamedTuple):
    """The evidence on each factor of one kind."""

    credit: Array
    """The expected number of actions that it caused."""
    squares: Array
    """The sum of its squared credits, which tells one sure success from ten doubtful ones."""
    expected: Array
    """The credit expected at a factor of 1."""

    @classmethod
    def of(cls, groups: Array, credit: Array, expected: Array) -> "Tally":
        """Sum single credits by their `groups`. `expected` has an entry for each group."""
        return cls(np.bincount(groups, credit, len(expected)), np.bincount(groups, credit**2, len(expected)), expected)

    @classmethod
    def of_counts(cls, counts: Array, expected: Array) -> "Tally":
        """Return the tally of successes whose cause is not in doubt."""
        return cls(counts, counts * np.minimum(counts, 1), expected)

    def scaled(self, factors: Array | float) -> "Tally":
        """Return the tally with its expected credit multiplied by `factors`, the other factors of the same rate."""
        return self._replace(expected=self.expected * factors)

    def summed(self, axis: int) -> "Tally":
        """Return the tally summed along this axis, for a factor that all the entries along it share."""
        return Tally(*(sums.sum(axis, keepdims=True) for sums in self))

    def factors(self, shape: Array | float) -> Array:
        """Return each factor's posterior mean. It is 1 if the shape is infinite."""
        return np.asarray((1 + self.credit / shape) / (1 + self.expected / shape))

    def quantiles(self, shape: float, share: Array | float) -> Array:
        """Return, for each factor, the value below which this share of its posterior lies."""
        if shape == np.inf:
            return np.ones(len(self.credit))
        return np.asarray(special.gammaincinv(self.credit + shape, share) / (self.expected + shape))

    def without_own(self, shape: float) -> Array:
        """Return, for each factor, the share of it that remains when one typical action's credit is left out.

        Credit is shared out by the reduced factors. Otherwise a coincidence would raise an arc's factor, and that arc
        would then get the credit for the same coincidence.
        """
        return np.asarray(1 - self.squares / np.maximum(self.credit, 1e-300) / (self.credit + shape))

    def centring(self, shape: float) -> Array:
        """Return the three sums from which `common_scale` finds a scale that all these factors share.

        They are the log-likelihood's slope and curvature in the logarithm of that scale, and the fitted total credit.
        """
        factors = self.factors(shape)
        weights = self.expected * shape / (self.expected + shape)
        return np.array([shape * (factors - 1).sum(), (factors * weights).sum(), (factors * self.expected).sum()])

    def _credited(self) -> tuple[Array, Array]:
        """Return the credits that are not negligible, and the typical size r of the single credits in each.

        In the likelihood, a credit c counts as c / r successes of size r.
        """
        credited = self.squares > 1e-12
        return self.credit[credited], self.squares[credited] / self.credit[credited]

    def slopes(self, shape: float) -> Array:
        """Return the first two derivatives of the negative binomial's log-likelihood by the shape.

        The sum over a factor's successes is taken exactly for the first of them, and as an integral for the rest.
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
        """Return the likeliest shape of the prior, or infinity unless the factors plainly differ."""
        k = FIRST_SHAPE
        for _ in range(_STEPS):
            k = next_shape(k, self.slopes(k))
        credit, r = self._credited()
        gain = r @ (special.gammaln((k + credit) / r) - special.gammaln(k / r)) - credit @ np.log(k / r)
        gain += (self.expected - (self.credit + k) * np.log1p(self.expected / k)).sum()
        return k if gain > _COST_OF_DIFFERING else np.inf


def common_scale(centring: Array) -> float:
    """Return a scale that some factors share, to be moved into their parent factor. It takes `Tally.centring`'s sums.

    It is the part beyond what a plain EM step moves. Factors with much evidence make up for a wrong level, so plain
    steps would need a hundred passes to correct it.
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
    """Return the variance of the logarithm of the log-normal that has a gamma's mean and variance."""
    return np.asarray(np.log1p(1 / shape))


def shape_of(deviation: float) -> float:
    """Return the gamma shape that matches a log-normal of this deviation. It is huge, but finite, for 0."""
    return 1 / max(float(np.expm1(deviation**2)), 1e-12)
