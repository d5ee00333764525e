"""Estimating each ad's *strength*, a multiplier on all its arc probabilities, and the uncertainty of that estimate.

The model is hierarchical gamma-Poisson: a centre common to all ads, times a factor for each ad. Both posteriors are
converted to log-normals of the same mean and variance, because the options describe strengths as log-normal.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from revmax_spark.estimation.factors import Tally, log_variance, shape_of
from revmax_spark.model.arrays import Array

_LIMITS = 0.01, 20.0  # Beyond these strengths, the feed or the graph is the wrong one.
_CENTRING_STEPS = 6  # After these iterations the centre moves by less than its standard error.
_SLACK = 0.04  # In logarithms: how far an ad's successes may stray from the model, however many there are.
_SURPRISE = 0.03
"""The chance that the expected strength is far off. Without it, a weak ad would be taken for a slow one for ever."""
_SURPRISING_DEVIATION = 1.2  # In logarithms: how far off it then is.
_TO_95_PERCENT = np.array([-1.96, 1.96])


@dataclass(frozen=True)
class Strength:
    """An estimate of one ad's multiplier on all arc probabilities, with a 95% interval unless it is taken as known."""

    value: float = 1.0
    low: float | None = None
    high: float | None = None


class Population(NamedTuple):
    """The prior distribution of the ads' strengths."""

    median: float
    doubt: float
    """The standard deviation of the logarithm of the ads' common centre."""
    spread: float
    """The standard deviation of an ad's log strength around that centre."""

    def unseen(self, ads: int, draws: int, rng: np.random.Generator) -> tuple[list[Strength], Array]:
        """Return the prior `Strength` of each of `ads` ads, and a (draws, ads) array of strengths drawn from it."""
        interval = np.round(self.median * np.exp(self.spread * _TO_95_PERCENT), 3).tolist() if self.spread else ()
        drawn = self.median * np.exp(self.spread * normal_scores(draws, ads, rng))
        return [Strength(self.median, *interval)] * ads, drawn


class AdCounts(NamedTuple):
    """Data for estimating strengths: for each ad, the engagements attributed to followees, and the number expected."""

    successes: Array
    exposures: Array
    """For each ad and bin of delay, the successes to expect at `strengths` if every delay fell into that bin."""
    strengths: Array
    elasticities: Array
    """The percent more successes that 1% more strength brings. It is below 1 where some arcs are certain already."""

    def tally(self, curves: Array) -> Tally:
        """Return each ad's observed and expected successes, with a row of `expected` for each delay curve in `curves`.

        If successes respond weakly to strength (low elasticity), they weigh less, and a surplus implies a larger rise.
        """
        counted = np.maximum(curves @ self.exposures.T, 1e-30)
        expected = counted / self.strengths * ((counted + 1) / (self.successes + 1)) ** (1 / self.elasticities - 1)
        return Tally.of_counts(self.elasticities**2 * self.successes, self.elasticities**2 * expected)

    def spread(self, curve: Array) -> float:
        """Return the standard deviation of the ads' log strengths, or 0 if one strength explains them all."""
        credit, _, expected = self.tally(curve)
        expected = expected * (credit.sum() + 1) / (expected.sum() + 1)
        weights = 1 / (1 + expected * _SLACK**2)
        return float(np.sqrt(log_variance(Tally.of_counts(weights * credit, weights * expected).plain_shape())))


class _StrengthPosterior:
    """The approximate posterior of the ads' log strengths. Its estimates, `logs`, have shape (delay curves, ads)."""

    def __init__(self, tally: Tally, population: Population) -> None:
        shape = shape_of(population.spread)
        centre_shape = shape_of(population.doubt)
        tally = tally.scaled(population.median * np.exp((population.doubt**2 + population.spread**2) / 2))
        centre = np.ones((len(tally.expected), 1))
        for _ in range(_CENTRING_STEPS):
            weights = 1 / (1 + centre * tally.expected / shape)  # How far each ad's estimate follows the centre.
            pooled = Tally(*(weights * sums for sums in tally)).summed(1)
            centre = pooled.factors(centre_shape)
        centred = tally.scaled(centre)
        self.shared = weights * np.sqrt(log_variance(pooled.credit + centre_shape))
        """The standard deviation of the error in `logs` that all ads share. `separate` is the independent part."""
        self.separate = np.sqrt(log_variance(tally.credit + shape))
        narrowing = population.doubt**2 + population.spread**2 - self.shared**2 - self.separate**2
        self.logs = np.log(
            np.clip(population.median * centre * centred.factors(shape) * np.exp(narrowing / 2), *_LIMITS)
        )
        by_ad = tally.credit * np.log(centred.expected) - (tally.credit + shape) * np.log1p(centred.expected / shape)
        of_centre = centre_shape * (np.log(centre) - centre + 1) - np.log1p(pooled.credit / centre_shape) / 2
        self.log_evidence = by_ad.sum(axis=1) + of_centre[:, 0]
        """For each curve, the log probability of the counts by Laplace's method, up to a constant."""


def log_weights_of_curves(counts: AdCounts, curves: Array, population: Population) -> Array:
    """Return the log marginal likelihood of the ads' counts under each delay curve, with strengths integrated out."""
    tally = counts.tally(curves)
    usual = Population(population.median, max(population.doubt, _SLACK), max(population.spread, _SLACK))
    as_expected = np.log(1 - _SURPRISE) + _StrengthPosterior(tally, usual).log_evidence
    far_off = np.log(_SURPRISE) + _StrengthPosterior(tally, usual._replace(doubt=_SURPRISING_DEVIATION)).log_evidence
    return np.asarray(np.logaddexp(as_expected, far_off))


def estimate_strengths(
    counts: AdCounts, middle: Array, curves: Array, population: Population, rng: np.random.Generator
) -> tuple[list[Strength], Array]:
    """Return each ad's `Strength` at the median delay curve `middle`, and posterior draws of shape (curves, ads)."""
    ads = len(counts.successes)
    if not population.doubt and not population.spread:
        return population.unseen(ads, len(curves), rng)
    posterior = _StrengthPosterior(counts.tally(np.vstack([middle, curves])), population)
    estimates = posterior.logs[0]
    logs = posterior.logs[1:]
    shared = posterior.shared[1:]
    drawn = (
        logs + shared * normal_scores(len(curves), 1, rng) + posterior.separate * normal_scores(len(curves), ads, rng)
    )
    deviations = np.sqrt(logs.var(axis=0) + (shared**2).mean(axis=0) + posterior.separate**2)
    lows, highs = logs.mean(axis=0) + np.outer(_TO_95_PERCENT, deviations)
    figures = np.round(np.exp([estimates, np.minimum(lows, estimates), np.maximum(highs, estimates)]), 3)
    return [Strength(*row) for row in figures.T.tolist()], np.clip(np.exp(drawn), *_LIMITS)


def normal_scores(draws: int, columns: int, rng: np.random.Generator) -> Array:
    """Return a (draws, columns) array of standard normals, stratified in each column (Latin hypercube sampling)."""
    ranks = rng.random((draws, columns)).argsort(axis=0)
    return np.asarray(special.ndtri((ranks + rng.random((draws, columns))) / max(draws, 1)))
