"""What the learnt probabilities are compared with: plain independent cascades, each at its greatest likelihood."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from revmax_spark.model.arrays import Array

_SUREST = 0.999  # At probability 1, one failure would make the log-loss infinite.
_SMALLEST = 1e-12


def hazard(probabilities: Array) -> Array:
    """Return -ln(1 - p): the mean of a Poisson count that is above zero with the probability p."""
    return np.asarray(-np.log1p(-np.minimum(probabilities, _SUREST)))


def probability(hazards: Array) -> Array:
    return np.asarray(-np.expm1(-hazards))


def successes_tally(in_degrees: Array, exposers: Array) -> Array:
    """Count the successes by kind, and return rows of (in-degree, exposers, count) for fitting the baselines.

    A success is an action that came in time after a followee's. For each, `in_degrees` has how many users the actor
    follows, and `exposers` how many of those acted in time.
    """
    kinds, numbers = np.unique(in_degrees.astype(np.int64) << 32 | exposers, return_counts=True)
    return np.column_stack([kinds >> 32, kinds & 0xFFFFFFFF, numbers])


def failures_tally(in_degrees: Array, failures: Array) -> Array:
    """Count failures into rows like those of `successes_tally`, with 0 exposers. Inputs have one entry per arc."""
    numbers = np.bincount(in_degrees, failures)
    failing = np.flatnonzero(numbers)
    return np.column_stack([failing, np.zeros(len(failing)), numbers[failing]])


def _best_scale(tallies: Array, shape: Callable[[Array], Array], largest: float) -> float:
    degrees, exposers, numbers = tallies.T

    def loss(log_scale: float) -> float:
        hazards = hazard(np.exp(log_scale) * shape(degrees))
        return float(numbers @ np.where(exposers, -np.log(probability(hazards * np.maximum(exposers, 1))), hazards))

    # The cap can leave more than one dip, so a grid finds the deepest first.
    grid = np.linspace(np.log(_SMALLEST), np.log(largest), 100)
    best = int(np.argmin([loss(point) for point in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return float(np.exp(optimize.minimize_scalar(loss, bounds=bounds, method="bounded").x))


def best_constant(tallies: Array) -> float:
    """Return the likeliest single probability for all arcs, given rows of (in-degree, exposers, count)."""
    return _best_scale(tallies, np.ones_like, _SUREST)


def best_cascade_scale(tallies: Array) -> float:
    """Return the likeliest s for the probabilities s / in-degree, given rows of (in-degree, exposers, count)."""
    return _best_scale(tallies, np.reciprocal, tallies[:, 0].max(initial=1))
