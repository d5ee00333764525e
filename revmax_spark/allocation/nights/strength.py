"""How contagious each ad is against the model: the strength at which past tries predict the successes seen.

The ads' log strengths are normal around a centre, which is itself in doubt. An ad's successes are a Poisson count,
which unlike a coin for each try is not ruled by a few nearly sure arcs. The posterior is taken to be normal around its
mode (Laplace's method), for many curves of the delay at once.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from revmax_spark.model.arrays import Array

_LOG_LIMITS = np.log([0.01, 20.0])  # Beyond these, the feed or the graph is the wrong one.
_NEWTON_STEPS = 10  # Each moves a log strength by at most 1, so these cross the whole range and then settle.
_SLACK = 0.03  # In logarithms: how far an ad's successes may stray from the model, however many there are.
_LEAST_DIFFERENCE = 0.04  # Between ads, in logarithms. The drawn histories alone can explain a smaller one.
_RISK_OF_SPLITTING = 1e-3  # The chance, on one night, of giving strengths of their own to ads that are alike.
_NO_PRIOR = 3.0  # A deviation of the log strength so wide that each ad speaks for itself.
_SURPRISE = 0.03
"""The chance that the expected strength is far off. Without it, a weak ad would be taken for a slow one for ever."""
_SURPRISING_DEVIATION = 1.5  # In logarithms: how far off it then is.
_TO_95_PERCENT = np.array([-1.96, 1.96])


@dataclass(frozen=True)
class Strength:
    """One ad's strength, with its 95% interval unless it is taken as known."""

    value: float = 1.0
    low: float | None = None
    high: float | None = None


class Population(NamedTuple):
    """What is believed of the ads' log strengths before their own evidence."""

    centre: float
    doubt: float
    """The standard deviation of the centre."""
    spread: float
    """The standard deviation of an ad around the centre."""


class AdCounts(NamedTuple):
    """Each ad's successes, and what was expected of it when they were counted. `Tries` explains the fields."""

    successes: Array
    exposures: Array
    elasticities: Array
    logs: Array
    """The log strengths at which the exposures were counted."""


class _Posterior(NamedTuple):
    """The normal approximation, with a row for each curve of the delay and a column for each ad."""

    logs: Array
    shared_deviations: Array
    """The part of the doubt that moves all the ads together."""
    separate_deviations: Array
    log_evidence: Array
    """For each curve, the log probability of the counts, up to a constant."""


def _posterior(counts: AdCounts, curves: Array, population: Population) -> _Posterior:
    """Return the normal approximation to the ads' log strengths under each of the delay's `curves`.

    Newton's method finds the mode, solving for the centre and the ads together.
    """
    counted = np.maximum(curves @ counts.exposures.T, 1e-30)
    variance = max(population.spread**2, 1e-12)
    prior_precision = 1 / max(population.doubt**2, 1e-12)
    logs = np.broadcast_to(counts.logs, counted.shape)
    for _ in range(_NEWTON_STEPS):
        expected = counted * np.exp(counts.elasticities * (logs - counts.logs))
        information = counts.elasticities**2 * expected
        pull = information * logs + counts.elasticities * (counts.successes - expected)
        shrinkage = 1 / (1 + information * variance)  # The weight of the centre in the ad's estimate.
        precision = (shrinkage * information).sum(axis=1, keepdims=True) + prior_precision
        centre = ((shrinkage * pull).sum(axis=1, keepdims=True) + prior_precision * population.centre) / precision
        step = shrinkage * (centre + variance * pull) - logs
        logs = np.clip(logs + np.clip(step, -1, 1), *_LOG_LIMITS)
    by_ad = counts.successes * np.log(expected) - expected + (np.log(shrinkage) - (logs - centre) ** 2 / variance) / 2
    of_centre = np.log(prior_precision / precision) - prior_precision * (centre - population.centre) ** 2
    log_evidence = by_ad.sum(axis=1) + of_centre[:, 0] / 2
    return _Posterior(logs, shrinkage / np.sqrt(precision), np.sqrt(variance * shrinkage), log_evidence)


def log_weights_of_curves(counts: AdCounts, curves: Array, population: Population) -> Array:
    """Return how well each curve of the delay accounts for the number of successes, at any likely strength."""
    usual = Population(population.centre, max(population.doubt, _SLACK), max(population.spread, _SLACK))
    surprising = usual._replace(doubt=_SURPRISING_DEVIATION)
    return np.asarray(
        np.logaddexp(
            np.log(1 - _SURPRISE) + _posterior(counts, curves, usual).log_evidence,
            np.log(_SURPRISE) + _posterior(counts, curves, surprising).log_evidence,
        )
    )


def spread_between_ads(counts: AdCounts, shares: Array) -> float:
    """Return the standard deviation of the ads' log strengths, or 0 if one strength explains them all.

    It is DerSimonian and Laird's estimate. `shares` has the share of the delays in each bin.
    """
    tried = np.maximum(counts.exposures @ shares, counts.successes) > 1
    if tried.sum() < 2:
        return 0.0
    alone = _posterior(counts, shares[None], Population(0.0, 0.0, _NO_PRIOR))
    logs = alone.logs[0, tried]
    precisions = 1 / (alone.separate_deviations[0, tried] ** 2 + _LEAST_DIFFERENCE**2)
    scatter = float(precisions @ (logs - np.average(logs, weights=precisions)) ** 2)
    if special.chdtrc(len(logs) - 1, scatter) > _RISK_OF_SPLITTING:
        return 0.0
    return float(np.sqrt((scatter - len(logs) + 1) / (precisions.sum() - (precisions**2).sum() / precisions.sum())))


def normal_scores(draws: int, columns: int, rng: np.random.Generator) -> Array:
    """Return standard normal draws, with each column spread evenly over the quantiles, in random order."""
    ranks = rng.random((draws, columns)).argsort(axis=0)
    return np.asarray(special.ndtri((ranks + rng.random((draws, columns))) / max(draws, 1)))


def strengths_before_evidence(
    ads: int, centre: float, spread: float, draws: int, rng: np.random.Generator
) -> tuple[list[Strength], Array]:
    """Return each ad's strength as the prior has it, and a row of strengths for each draw."""
    interval = np.round(centre * np.exp(spread * _TO_95_PERCENT), 3).tolist() if spread else ()
    return [Strength(centre, *interval)] * ads, centre * np.exp(spread * normal_scores(draws, ads, rng))


def estimate_strengths(
    counts: AdCounts, middle: Array, curves: Array, population: Population, rng: np.random.Generator
) -> tuple[list[Strength], Array]:
    """Return each ad's strength under the delay curve `middle`, and a row of strengths drawn under each of `curves`."""
    modes = _posterior(counts, middle[None], population).logs[0]
    logs, shared, separate, _ = _posterior(counts, curves, population)
    drawn = logs + shared * normal_scores(len(curves), 1, rng)
    if population.spread:
        drawn += separate * normal_scores(len(curves), len(modes), rng)
    deviations = np.sqrt(logs.var(axis=0) + (shared**2 + separate**2).mean(axis=0))
    lows, highs = logs.mean(axis=0) + np.outer(_TO_95_PERCENT, deviations)
    figures = np.round(np.exp([modes, np.minimum(lows, modes), np.maximum(highs, modes)]), 3)
    return [Strength(*row) for row in figures.T.tolist()], np.exp(np.clip(drawn, *_LOG_LIMITS))
