"""Scoring forecasts against observed counts. A forecast is a sample of equally likely counts, called its *runs*."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from revmax_spark.model.arrays import Array


def crps(runs: Array, observed: Array | float) -> Array:
    """Return each row's continuous ranked probability score, E|X - y| - E|X - X'| / 2, in actions. Lower is better.

    y is `observed`. X and X' are two distinct entries of the row, which makes the score unbiased for small samples.
    """
    ordered = np.sort(runs).astype(np.float64)
    count = runs.shape[-1]
    spread = ordered @ (2 * np.arange(count) - count + 1) / max(count * (count - 1), 1)
    return np.asarray(np.abs(ordered - observed).mean(axis=-1) - spread)


class Judged(NamedTuple):
    """The mean, percentiles and scores of forecasts of action counts. Every array has one entry per forecast."""

    expected: Array
    p5: Array
    p50: Array
    p95: Array
    crps: Array
    below: Array
    """The share of the runs that lie under what was observed."""
    up_to: Array
    """The share of the runs that lie at or under what was observed."""

    def inside(self, share: float) -> Array:
        """Return 1 for each forecast whose central `share` interval held the outcome, else 0. Ties give a fraction."""
        tail = (1 - share) / 2
        tied = self.up_to - self.below
        overlap = np.maximum(np.minimum(self.up_to, 1 - tail) - np.maximum(self.below, tail), 0)
        return np.where(tied > 0, overlap / np.where(tied > 0, tied, 1), np.abs(self.below - 0.5) <= share / 2)

    def among(self, which: Array) -> "Judged":
        return Judged(*(column[which] for column in self))


def judged(runs: Array, observed: int) -> list[float]:
    """Score one forecast's simulated counts against the `observed` count. Return the fields of `Judged`, in order."""
    percentiles = np.quantile(runs, [0.05, 0.5, 0.95], method="inverted_cdf")
    shares = (runs < observed).mean(), (runs <= observed).mean()
    return [float(figure) for figure in (runs.mean(), *percentiles, crps(runs, observed), *shares)]


@dataclass(frozen=True)
class ForecastScores:
    """One model's scores averaged over items. `inside_50` and `inside_90` are its 50% and 90% intervals' coverage."""

    predicted: float
    observed: float
    inside_50: float
    inside_90: float
    crps: float
    rank_correlation: float | None
    """Spearman's correlation of the expected and the observed. It is None if either never varies."""

    @classmethod
    def of(cls, forecasts: Judged, observed: Array) -> "ForecastScores":
        varied = np.ptp(forecasts.expected) > 0 and np.ptp(observed) > 0
        return cls(
            predicted=float(forecasts.expected.mean()),
            observed=float(observed.mean()),
            inside_50=float(forecasts.inside(0.5).mean()),
            inside_90=float(forecasts.inside(0.9).mean()),
            crps=float(forecasts.crps.mean()),
            rank_correlation=float(stats.spearmanr(forecasts.expected, observed)[0]) if varied else None,
        )
