"""Factors of a rate, each drawn toward 1 by a gamma prior whose shape is fitted too.

A cause's *credit* for an action is the chance that it caused it, since nobody saw what did. A tally also keeps the
squares of the credits, which tell one sure success from ten doubtful ones.
"""

from typing import NamedTuple

import numpy as np

from revmax_spark.model.arrays import Array

FIRST_SHAPE = 4.0
"""The shape at which a gamma prior starts, and stays in a small log. Factors then differ by half their mean."""
_SHAPE_DOUBT = 2.0  # The deviation of ln(shape) around that, before any evidence.
_SHAPES = 0.1, 1024.0
_LONGEST_STEP = 0.7  # In a logarithm. The credits that a step rests on move with it.


class Tally(NamedTuple):
    """The evidence on each factor of one kind."""

    credit: Array
    squares: Array
    expected: Array
    """The credit expected at a factor of 1."""

    def factors(self, shape: float) -> Array:
        """Return each factor's posterior mean."""
        return np.asarray((self.credit + shape) / (self.expected + shape))

    def without_own(self, shape: float) -> Array:
        """Return the share of each factor that is left without one typical action's credit.

        An action is explained by the factor so reduced. Otherwise a coincidence would raise its arc, which would then
        claim it.
        """
        return np.asarray(1 - _typical(self.credit, self.squares) / (self.credit + shape))

    def centring(self, shape: float) -> Array:
        """Return the likelihood's slope and curvature in ln(the factors' common scale), and the credit."""
        factors = self.factors(shape)
        weights = self.expected * shape / (self.expected + shape)
        return np.array([shape * (factors - 1).sum(), (factors * weights).sum(), (factors * self.expected).sum()])

    def slopes(self, shape: float) -> Array:
        """Return the first two derivatives of the negative binomial's log-likelihood by the shape.

        A credit c counts as c / r successes of size r, where r is the typical credit. The sum over them is taken
        exactly for the first, and as an integral for the rest.
        """
        k = shape
        credited = self.credit > 0
        credit = self.credit[credited]
        r = _typical(credit, self.squares[credited])
        low = k + r / 2
        high = k + credit - r / 2
        spread = 1 / (k + self.expected)
        excess = (self.expected - self.credit) * spread
        first = (r / k + np.log(high / low)).sum() + (excess - np.log1p(self.expected / k)).sum()
        second = (1 / high - 1 / low - r / k**2).sum() + (spread * (self.expected / k - excess)).sum()
        return np.array([first, second])


def _typical(credit: Array, squares: Array) -> Array:
    return np.asarray(squares / np.maximum(credit, 1e-300))


def common_scale(centring: Array) -> float:
    """Return the scale that some factors have in common, given their `Tally.centring`, to move to the level above.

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
