"""How contagious each ad is, against the model: the strength at which past tries predict the successes seen.

The likelihood is Poisson's, for the successes. Unlike a coin for each try, it is not ruled by a few nearly sure arcs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from revmax_spark.allocation.nights.past_tries import Tries
from revmax_spark.model.arrays import Array

_LOGS = np.arange(-2300, 1501) * 0.002
"""The strengths considered, as logarithms: from 0.01 to 20, with 1 among them."""
_COARSE = slice(None, None, 20)  # Enough of them to integrate over, once the counts are given some slack.
_SLACK = 0.03  # In logarithms: how far an ad's successes may stray from the model, however many there are.
_LEAST_DIFFERENCE = 0.04  # Between ads, in logarithms. The drawn histories alone can explain a smaller one.
_RISK_OF_SPLITTING = 1e-3
_SURPRISE, _SURPRISING_DEVIATION = 0.03, 1.5
"""The chance that the expected strength is far off. Without it, a weak ad would be taken for a slow one for ever."""
_LEAST_GROWTH = 0.05  # Of the successes with the strength, in logarithms. It keeps every strength possible.
_TAILS = np.array([0.025, 0.975])
_TINY = 1e-300


@dataclass(frozen=True)
class Strength:
    value: float = 1.0
    low: float | None = None
    """The 95% interval, unless the strength is taken as known."""
    high: float | None = None


class Population(NamedTuple):
    """What is believed of the ads' log strengths before their own evidence."""

    centre: float
    doubt: float
    """The standard deviation of the centre."""
    spread: float
    """The standard deviation of an ad around the centre."""


def _log_normal(values: Array, centre: Array | float, deviation: float) -> Array:
    return -(((values - centre) / max(deviation, 1e-4)) ** 2) / 2


def _normal(values: Array, centre: Array | float, deviation: float) -> Array:
    return special.softmax(_log_normal(values, centre, deviation), axis=-1)


class Likelihood:
    """Of each ad's strength, under any curve of delays.

    How the strength's limit of 1 bites is worked out under one curve, since it hardly depends on the tries' ages.
    """

    def __init__(self, tries: Sequence[Tries], strengths: Array, shares: Array) -> None:
        self.counts = np.array([each.successes.sum() for each in tries])
        self.exposures = np.array([each.exposure(at) for each, at in zip(tries, strengths, strict=True)])
        expected = np.array([each.expected(np.exp(_LOGS), shares) for each in tries])
        self._growth = np.maximum(expected / np.maximum(self.exposures @ shares, _TINY)[:, None], 1e-30)

    def of(self, ad: int, curves: Array) -> Array:
        """Logarithms: a row for each curve and a column for each strength, up to a constant for each row."""
        return self.counts[ad] * np.log(self._growth[ad]) - np.outer(curves @ self.exposures[ad], self._growth[ad])

    def of_centres(self, curves: Array, spread: float) -> Array:
        """Logarithms, for all ads together: a row for each curve and a column for each coarse centre."""
        logs, shape = _LOGS[_COARSE], _SLACK**-2
        around, total = _normal(logs, logs[:, None], spread).T, np.zeros((len(curves), len(logs)))
        for count, exposure, growth in zip(self.counts, self.exposures, self._growth[:, _COARSE], strict=True):
            level = np.maximum(curves @ exposure, 1e-30)
            own = count * np.add.outer(np.log(level), np.log(growth))
            own -= (count + shape) * np.log1p(np.outer(level / shape, growth))
            if spread:
                top = own.max(axis=1, keepdims=True)
                own = top + np.log(np.exp(np.maximum(own - top, -300)) @ around)
            total += own
        return total

    def of_curves(self, curves: Array, population: Population) -> Array:
        """Logarithms: how well each curve accounts for the number of successes, at any likely strength."""
        logs = _LOGS[_COARSE]
        prior = (1 - _SURPRISE) * _normal(logs, population.centre, max(population.doubt, _SLACK))
        prior += _SURPRISE * _normal(logs, population.centre, _SURPRISING_DEVIATION)
        # Sure arcs stop growing with the strength. A curve must not gain by needing one at which the counts say less.
        total = self.exposures.sum(axis=1) @ self._growth[:, _COARSE] + _TINY
        prior *= np.gradient(np.log(total), logs).clip(_LEAST_GROWTH)
        return special.logsumexp(self.of_centres(curves, population.spread) + np.log(prior), axis=1)

    def between_ads(self, shares: Array) -> tuple[float, float] | None:
        """The mean and deviation of the log strengths (DerSimonian and Laird), or None if one explains them all."""
        tried = np.flatnonzero(self.exposures @ shares > 0).tolist()
        if len(tried) < 2:
            return None
        alone = np.array([special.softmax(self.of(ad, shares[None])[0] + _log_normal(_LOGS, 0, 3)) for ad in tried])
        means = alone @ _LOGS
        precisions = 1 / (alone @ _LOGS**2 - means**2 + _LEAST_DIFFERENCE**2)
        scatter = float(precisions @ (means - np.average(means, weights=precisions)) ** 2)
        if special.chdtrc(len(alone) - 1, scatter) > _RISK_OF_SPLITTING:
            return None
        variance = (scatter - len(alone) + 1) / (precisions.sum() - (precisions**2).sum() / precisions.sum())
        return float(np.average(means, weights=1 / (1 / precisions + variance))), float(np.sqrt(variance))


def _quantiles(weights: Array, shares: Array) -> Array:
    """For each row, the position at which its cumulative weight passes its share."""
    return np.minimum((np.cumsum(weights, axis=-1) < shares[:, None]).sum(axis=1), weights.shape[-1] - 1)


def _stratified(count: int, rng: np.random.Generator) -> Array:
    return (rng.permutation(count) + rng.random(count)) / count


def _summary(log_weights: Array, rng: np.random.Generator) -> tuple[Strength, Array]:
    """The estimate from the first row, and the interval and a draw each from the others."""
    mode, weights = int(log_weights[0].argmax()), special.softmax(log_weights[1:], axis=1)
    low, high = _quantiles(weights.mean(axis=0), _TAILS)
    strength = Strength(*(round(float(np.exp(_LOGS[at])), 3) for at in (mode, min(low, mode), max(high, mode))))
    return strength, np.exp(_LOGS[_quantiles(weights, _stratified(len(weights), rng))])


def strengths_before_evidence(
    ads: int, centre: float, spread: float, draws: int, rng: np.random.Generator
) -> tuple[list[Strength], Array]:
    """The estimates, and a row of strengths for each draw."""
    interval = np.round(centre * np.exp(spread * special.ndtri(_TAILS)), 3).tolist() if spread else ()
    scores = special.ndtri(np.reshape([_stratified(draws, rng) for _ in range(ads)], (ads, draws)))
    return [Strength(centre, *interval)] * ads, centre * np.exp(spread * scores.T)


def estimate_strengths(
    likelihood: Likelihood, middle: Array, curves: Array, population: Population, rng: np.random.Generator
) -> tuple[list[Strength], Array]:
    """The estimates under the middle curve, and a row of strengths drawn under each of the others."""
    ads, both = range(len(likelihood.counts)), np.vstack([middle, curves])
    if not population.spread:
        shared = sum((likelihood.of(ad, both) for ad in ads), _log_normal(_LOGS, population.centre, population.doubt))
        strength, drawn = _summary(shared, rng)
        return [strength] * len(ads), np.tile(drawn[:, None], len(ads))
    centres = np.full(len(both), population.centre)
    if population.doubt:
        logs = _LOGS[_COARSE]
        weights = likelihood.of_centres(both, population.spread) + _log_normal(logs, *population[:2])
        weights = special.softmax(weights, axis=1)
        within = (logs[1] - logs[0]) * (rng.random(len(curves)) - 0.5)
        centres = np.append(weights[0] @ logs, logs[_quantiles(weights[1:], _stratified(len(curves), rng))] + within)
    prior = _log_normal(_LOGS, centres[:, None], population.spread)
    strengths, draws = zip(*(_summary(likelihood.of(ad, both) + prior, rng) for ad in ads), strict=True)
    return list(strengths), np.transpose(draws)
