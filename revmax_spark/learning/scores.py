"""Scoring a model's predictions of whether followers act after their followees: log-loss, AUC and calibration."""

from typing import Any, NamedTuple

import numpy as np

from revmax_spark.learning.baselines import probability
from revmax_spark.model.arrays import Array

BANDS = (0.0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
_LOG_HAZARDS, _RANK_BINS = (-24.0, 8.0), 1 << 15  # Hazards within 0.1% of each other may count as tied.


def success_shares(hazards: Array, successes: Array) -> tuple[Array, Array]:
    """Split each action's log-loss among the followees who acted before it. Also return each one's chance of success.

    All arrays have an entry per (followee, action), and `successes` has the action's index. The loss of an action is
    -ln(1 - exp(-sum of its `hazards`)), split evenly. The chances are conditional on at least one followee succeeding.
    """
    chance = probability(np.bincount(successes, hazards)[successes])
    return -np.log(chance) / np.bincount(successes)[successes], probability(hazards) / chance


class Outcomes(NamedTuple):
    """One topic's test results by arc. An *exposure* is a followee acting on an item before the follower has."""

    exposures: Array
    followed: Array
    """The number of exposures after which the follower acted within the maximum delay."""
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
        """Return the model's log-loss, AUC and calibration table, as a dict for the JSON summary."""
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
    """Return the ROC AUC from histograms of the positives' and negatives' ascending scores, or None if one is empty."""
    pairs = followed.sum() * failed.sum()
    return float(followed @ (np.cumsum(failed) - failed / 2) / pairs) if pairs else None


def gain(saved: Array, exposures: int) -> dict[str, float | None]:
    """Return how much lower one model's log-loss per exposure is than another's, with the standard error.

    `saved` has, for each follower, the difference between the two models' total log-losses.
    """
    error = float(np.sqrt(len(saved) * saved.var(ddof=1))) / exposures if len(saved) > 1 else None
    return {"log_loss": float(saved.sum()) / exposures, "standard_error": error}
