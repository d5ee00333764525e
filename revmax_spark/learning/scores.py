"""Log-loss, AUC and calibration of a model's hazards for exposures."""

from typing import Any, NamedTuple

import numpy as np

from revmax_spark.learning.baselines import probability
from revmax_spark.model.arrays import Array

BANDS = (0.0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
_LOG_HAZARDS, _RANK_BINS = (-24.0, 8.0), 1 << 15  # Hazards within 0.1% of each other may count as tied.


def success_shares(hazards: Array, successes: Array) -> tuple[Array, Array]:
    """Return, for each exposure that an action followed, its share of the log-loss and the chance that it succeeded.

    `successes` has the number of that action. Its exposures share the loss -ln(1 - exp(-sum of their hazards)) evenly.
    """
    chance = probability(np.bincount(successes, hazards)[successes])
    return -np.log(chance) / np.bincount(successes)[successes], probability(hazards) / chance


class Outcomes(NamedTuple):
    """The outcomes of each arc's exposures in one topic. An *exposure* is an action that a follower could yet copy."""

    exposures: Array
    followed: Array
    """The exposures that a success followed."""
    loss: Array
    credit: Array
    """The expected number of actions that the exposures caused. `loss` is the log-loss of those that were followed."""


class Scores:
    """The running sums from which one model's log-loss, AUC and calibration are computed, one topic at a time."""

    def __init__(self, followers: Array) -> None:
        self._followers = followers
        self.losses = np.zeros(followers.max() + 1)
        """Each follower's negative log-likelihood. A failed exposure adds its hazard."""
        self._ranks = np.zeros((2, _RANK_BINS))
        self._bands = np.zeros((3, len(BANDS) - 1))

    def add(self, hazards: Array, outcomes: Outcomes) -> None:
        """Add one topic's exposures, given the model's hazard for each arc."""
        exposures, followed, loss, credit = outcomes
        low, high = _LOG_HAZARDS
        failed = exposures - followed
        predicted = probability(hazards)
        ranks = np.clip((np.log(hazards) - low) * (_RANK_BINS / (high - low)), 0, _RANK_BINS - 1).astype(np.int64)
        bands = np.digitize(predicted, BANDS[1:-1])
        self.losses += np.bincount(self._followers, failed * hazards + loss)
        self._ranks += [np.bincount(ranks, weights, _RANK_BINS) for weights in (followed, failed)]
        self._bands += [
            np.bincount(bands, weights, len(BANDS) - 1) for weights in (exposures, exposures * predicted, credit)
        ]

    def entry(self) -> dict[str, Any]:
        """Return the model's figures as the summary has them."""
        exposures, predicted, credited = self._bands
        return {
            "log_loss": float(self.losses.sum() / exposures.sum()),
            "auc": auc(*self._ranks),
            "predicted": float(predicted.sum() / exposures.sum()),
            "observed": float(credited.sum() / exposures.sum()),
            "calibration_error": float(np.abs(predicted - credited).sum() / exposures.sum()),
            "calibration": [
                {
                    "from": BANDS[band],
                    "to": BANDS[band + 1],
                    "exposures": int(exposures[band]),
                    "predicted": float(predicted[band] / exposures[band]),
                    "observed": float(credited[band] / exposures[band]),
                }
                for band in np.flatnonzero(exposures)
            ],
        }


def auc(followed: Array, failed: Array) -> float | None:
    """Return the chance that an exposure that a success followed outranks one that failed, from counts by rank."""
    pairs = followed.sum() * failed.sum()
    return float(followed @ (np.cumsum(failed) - failed / 2) / pairs) if pairs else None


def gain(saved: Array, exposures: int) -> dict[str, float | None]:
    """Return the log-loss saved per exposure and its standard error, given what was `saved` on each follower."""
    error = float(np.sqrt(len(saved) * saved.var(ddof=1))) / exposures if len(saved) > 1 else None
    return {"log_loss": float(saved.sum()) / exposures, "standard_error": error}
