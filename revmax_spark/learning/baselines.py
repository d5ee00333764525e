"""Maximum-likelihood fits of the baseline models: one probability for all arcs, and a scaled weighted cascade."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from revmax_spark.model.arrays import Array

_SUREST = 0.999  # At probability 1, one failure would make the log-loss infinite.
_SMALLEST = 1e-12


def hazard(probabilities: Array) -> Array:
    """Convert each probability p to its cumulative hazard, -ln(1 - p). This is the inverse of `probability`."""
    return np.asarray(-np.log1p(-np.minimum(probabilities, _SUREST)))


def probability(hazards: Array) -> Array:
    return np.asarray(-np.expm1(-hazards))


def successes_tally(in_degrees: Array, exposers: Array) -> Array:
    """Return rows of (in-degree, exposers, count) that count the successes: actions taken soon after a followee's.

    Each input has an entry per success: how many users the actor follows, and how many of those had recently acted.
    """
    kinds, numbers = np.unique(in_degrees.astype(np.int64) << 32 | exposers, return_counts=True)
    return np.column_stack([kinds >> 32, kinds & 0xFFFFFFFF, numbers])


def failures_tally(in_degrees: Array, failures: Array) -> Array:
    """Return rows of (in-degree, 0, failed tries), given each arc's failed tries and its follower's in-degree."""
    numbers = np.bincount(in_degrees, failures)
    failing = np.flatnonzero(numbers)
    return np.column_stack([failing, np.zeros(len(failing)), numbers[failing]])


def _best_scale(tallies: Array, shape: Callable[[Array], Array], largest: float) -> float:
    degrees, exposers, numbers = tallies.T

    def loss(log_scale: float) -> float:
        hazards = hazard(np.exp(log_scale) * shape(degrees))
        return float(numbers @ np.where(exposers, -np.log(probability(hazards * np.maximum(exposers, 1))), hazards))

    # The cap on probabilities can leave several local minima, so a grid search finds the lowest first.
    grid = np.linspace(np.log(_SMALLEST), np.log(largest), 100)
    best = int(np.argmin([loss(point) for point in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return float(np.exp(optimize.minimize_scalar(loss, bounds=bounds, method="bounded").x))


def best_constant(tallies: Array) -> float:
    """Return the maximum-likelihood probability for all arcs, from rows of `successes_tally` and `failures_tally`."""
    return _best_scale(tallies, np.ones_like, _SUREST)


def best_cascade_scale(tallies: Array) -> float:
    """Return the maximum-likelihood s if each arc's probability is s / in-degree. See `best_constant` for `tallies`."""
    return _best_scale(tallies, np.reciprocal, tallies[:, 0].max(initial=1))
