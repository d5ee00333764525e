"""Correcting the model by its own errors inside the training period.

The training items are dealt into folds, and each fold's are forecast from a fit to the others. Folds by time
would learn the period's own drift as the model's error, and carry it into a future that drifts another way.
"""

import itertools

import numpy as np

from revmax_spark.backtesting.outlook import Adjustment
from revmax_spark.model.arrays import Array

FOLDS = 5
"""A fit to only half the items knows too little of each user, and the level that corrects it is too high."""
MOST_ITEMS, LEAST_ITEMS = 200, 20
CANDIDATES = np.array(
    [
        Adjustment(*each)
        for each in itertools.product(2 ** np.linspace(-1, 1, 5), (0.25, 0.5, 0.75, 1.0), (0.0, 0.4, 0.8, 1.2))
    ]
)
SETS = 16
"""A forecast has a set of runs for each of this many adjustments."""
UNADJUSTED = np.array([Adjustment()] * SETS)


def adjustments_from(scores: Array) -> Array:
    """`scores` has the CRPS of each item, in a row, under each candidate.

    A few large cascades decide which candidate is best, and several do almost as well. So the best is chosen again
    under each of SETS random weightings of the items, a Bayesian bootstrap, and a forecast mixes them.
    """
    weights = np.random.default_rng(0).exponential(size=(SETS, len(scores)))
    return np.asarray(CANDIDATES[(weights @ scores).argmin(axis=1)])
