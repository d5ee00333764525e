"""How contagious each ad is against the model, with the doubt that is left.

An ad's strength is a gamma-Poisson factor, as an item's is in a log, around a centre that is one more such factor.
Both are handed on as the log-normal of the same mean and variance, which is the form that the options have.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from revmax_spark.estimation.factors import Tally, log_variance, shape_of
from revmax_spark.model.arrays import Array

_LIMITS = 0.01, 20.0  # Beyond these strengths, the feed or the graph is the wrong one.
_CENTRING_STEPS = 6  # The centre then moves by less than its own doubt.
_SLACK = 0.04  # In logarithms: how far an ad's successes may stray from the model, however many there are.
_SURPRISE = 0.03
"""The chance that the expected strength is far off. Without it, a weak ad would be taken for a slow one for ever."""
_SURPRISING_DEVIATION = 1.2  # In logarithms: how far off it then is.
_TO_95_PERCENT = np.array([-1.96, 1.96])


@dataclass(frozen=True)
class Strength:
    """One ad's strength, with its 95% interval unless it is taken as known."""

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
        """Return each ad's strength before any evidence, and `draws` rows of strengths drawn around the median."""
        interval = np.round(self.median * np.exp(self.spread * _TO_95_PERCENT), 3).tolist() if self.spread else ()
        drawn = self.median * np.exp(self.spread * normal_scores(draws, ads, rng))
        return [Strength(self.median, *interval)] * ads, drawn


class AdCounts(NamedTuple):
    """Each ad's counts of users persuaded (its successes) and of users expected, from the E step of the fit."""

    successes: Array
    exposures: Array
    """For each ad and bin of delay, the successes to expect at `strengths` if every delay fell into that bin."""
    strengths: Array
    elasticities: Array
    """The percent more successes that 1% more strength brings. It is below 1 where some arcs are certain already."""

    def tally(self, curves: Array) -> Tally:
        """Return the evidence on the strengths, with a row of expected credit for each of the delay's `curves`.

        Under a low elasticity the successes count for less, and a surplus of them calls for a greater change.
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
    """The ads' log strengths, with a row for each curve of the delay and a column for each ad."""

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
        """The standard deviation that moves all the ads together, and `separate` each one's own."""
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
    """Return each delay curve's log-likelihood for the ads' numbers of successes, averaged over likely strengths."""
    tally = counts.tally(curves)
    usual = Population(population.median, max(population.doubt, _SLACK), max(population.spread, _SLACK))
    as_expected = np.log(1 - _SURPRISE) + _StrengthPosterior(tally, usual).log_evidence
    far_off = np.log(_SURPRISE) + _StrengthPosterior(tally, usual._replace(doubt=_SURPRISING_DEVIATION)).log_evidence
    return np.asarray(np.logaddexp(as_expected, far_off))


def estimate_strengths(
    counts: AdCounts, middle: Array, curves: Array, population: Population, rng: np.random.Generator
) -> tuple[list[Strength], Array]:
    """Return each ad's strength under the delay curve `middle`, and a row of strengths drawn under each of `curves`."""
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
    """Return standard normal draws, with each column spread evenly over the quantiles, in random order."""
    ranks = rng.random((draws, columns)).argsort(axis=0)
    return np.asarray(special.ndtri((ranks + rng.random((draws, columns))) / max(draws, 1)))
