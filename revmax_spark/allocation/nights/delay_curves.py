"""The curves of delay that fit what has been seen so far, each as the shares of the delays that fall into some bins.

No one family is assumed. A curve is a gamma process around a smooth one, which comes from any of several families
with any median and width. So the counts decide the curve where there are many, and the smooth curves that fit them
carry it on past the oldest try, where there are none.
"""

import functools
from typing import Any

import numpy as np
from scipy import special, stats

from revmax_spark.allocation.nights.delay import Delay, delay_of
from revmax_spark.model.arrays import Array

_LOG_NORMAL = stats.lognorm(1)
_POWER_LAWS = [*map(stats.lomax, [0.5, 1, 2]), stats.invweibull(1), stats.pareto(1)]
_FAMILIES = {_LOG_NORMAL: 4, stats.expon(): 4} | dict.fromkeys(_POWER_LAWS, 1)
"""The families with their prior odds. Each may have any scale and power, which makes the exponential Weibull's.

Log-normal and Weibull together outweigh the power laws, so that an early night does not lean toward a heavy tail.
"""
_DOUBT_OF_THE_TAIL = 0.2
"""In logarithms, of the share beyond the oldest try. However well a family fits up to there, it may not go on so."""
_USUAL_WIDTH = 1.6
"""A curve's width is ln(third quartile / first quartile). This is an exponential delay's."""
_WIDTHS = {0.0: 0.01, 0.04: 0.2, 0.12: 0.9, 0.5: _USUAL_WIDTH, 0.9: 3.0, 1.0: 5.0}
"""The prior's quantiles: from a constant delay, which is rare, to one whose quartiles are 10 minutes and a day."""
_ANY_MEDIAN = stats.t(4, np.log(6 * 3600), 2.0)
"""The logarithm of the median in seconds, if none is expected: from minutes to a week, and seldom more."""
_AROUND_EXPECTED = stats.t(4, 0, 0.5)
"""The logarithm of the median over the expected one: mostly within a factor of 2, and the feed can overrule it."""
_AROUND_SEEN = stats.t(2, 0.2, 0.5)
"""Where to look for that logarithm at the usual width, against the median of the delays seen, which are the short."""
_CONCENTRATIONS = np.array([10.0, 100.0, 1000.0, 30_000.0])
"""How many engagements the smooth curve may be worth. The counts choose, by how smooth they are."""
_WRONG_ROWS = 0.002  # The share of delays that may be anything, so that one wrong time does not choose the family.
_MOST_STRENGTH = 20.0  # No draw is spent on a curve so slow that the strength would have to grow more than this.
_PASSES = 3  # Each looks around the best curves so far, which many counts pin down to a percent.
_BEST_SHARE = 0.06  # Of the curves, those around which the next pass looks.


@functools.cache
def _log_quartiles(family: Any) -> Array:
    return np.log(family.ppf([0.25, 0.5, 0.75]))


def _smooth_curves(family: Any, log_medians: Array, widths: Array, edges: Array) -> Array:
    low, middle, high = _log_quartiles(family)
    scores = middle + (high - low) * (np.log(edges[1:-1]) - log_medians[:, None]) / widths[:, None]
    return np.maximum(np.diff(family.cdf(np.exp(np.clip(scores, -40, 40))), prepend=0, append=1), 0)


def expected_delay(median: float) -> Delay:
    """Return the log-normal curve of this median and the usual width."""
    edges = np.append(0, median * 2 ** np.arange(-16, 16, 1 / 8))
    return delay_of(_smooth_curves(_LOG_NORMAL, np.log([median]), np.array([_USUAL_WIDTH]), edges)[0], edges)


def _log_fit(shapes: Array, ratios: Array, successes: Array) -> Array:
    """Return the negative binomial log-likelihood of the `successes` by bin, for each row of gamma `shapes`.

    `ratios` has each bin's exposure divided by the rate of its gamma prior.
    """
    seen = successes > 0
    fit = (special.gammaln(shapes[:, seen] + successes[seen]) - special.gammaln(shapes[:, seen])).sum(axis=1)
    return fit - shapes @ np.log1p(ratios) - np.log1p(1 / ratios[seen]) @ successes[seen]


def evenly_drawn(log_weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw positions in proportion to their weights, by systematic sampling, and return them in random order."""
    marks = np.searchsorted(np.cumsum(special.softmax(log_weights)), (np.arange(count) + rng.random()) / count)
    return rng.permutation(np.minimum(marks, len(log_weights) - 1))


class Curves:
    """The posterior of the curve, given how the successes fall into the bins. Their number is left to the strength.

    `exposure` has the successes to expect in each bin if every delay fell there. `edges` bounds the bins, and
    `expected` is the median that was expected, if any. Both are in seconds.
    """

    def __init__(self, successes: Array, exposure: Array, edges: Array, expected: float | None) -> None:
        total = successes.sum()
        self._successes = successes
        self._edges = edges
        self._prior = _AROUND_EXPECTED if expected else _ANY_MEDIAN
        self._shift = float(np.log(expected or 1))
        self._exposure = np.maximum(exposure / max(exposure.max(), 1e-30), 1e-6 * (successes > 0))
        self._least_shown = min(total / max(exposure.max(), 1e-30), 1) / _MOST_STRENGTH
        self._rates = total * self._exposure
        self._median_seen = delay_of(successes / total, edges).median if total else None

    def _at(self, family: Any, points: Array) -> tuple[Array, Array]:
        """Return the family's smooth curves at `points`, and their log posterior at each of `_CONCENTRATIONS`.

        A point has two numbers between 0 and 1: the quantile of the curve's width, and that of its median.
        """
        widths = np.exp(np.interp(points[:, 0], list(_WIDTHS), np.log(list(_WIDTHS.values()))))
        if self._median_seen is None:
            smooth = _smooth_curves(family, self._prior.ppf(points[:, 1]) + self._shift, widths, self._edges)
            return smooth, np.zeros((len(points), len(_CONCENTRATIONS)))
        offsets = _AROUND_SEEN.ppf(points[:, 1])
        scales = widths / _USUAL_WIDTH
        log_medians = np.log(self._median_seen) + scales * offsets
        log_prior = self._prior.logpdf(log_medians - self._shift) - _AROUND_SEEN.logpdf(offsets) + np.log(scales)
        smooth = _smooth_curves(family, log_medians, widths, self._edges)
        shown = np.maximum(smooth @ self._exposure, 1e-30)
        log_prior += self._successes.sum() * np.log(np.minimum(shown / self._least_shown, 1))
        smooth += np.outer(shown, _WRONG_ROWS * self._exposure / (self._exposure @ self._exposure))
        # Each is scaled to predict the successes seen, so that the fit judges its shape and not how much lies beyond.
        smooth /= (smooth @ self._exposure)[:, None]
        fits = [_log_fit(worth * smooth, self._rates / worth, self._successes) for worth in _CONCENTRATIONS]
        return smooth, log_prior[:, None] + np.transpose(fits)

    def _sample(self, family: Any, even: Array) -> tuple[Array, Array]:
        """Return smooth curves of one family and their log weights, by adaptive importance sampling.

        `even` has the points to start from, spread evenly over the unit square.
        """
        points = even
        smooth, densities = self._at(family, points)
        proposals = []
        for _ in range(_PASSES):
            best = points[np.argsort(-densities.max(axis=1), kind="stable")[: max(int(_BEST_SHARE * len(even)), 6)]]
            covariance = 2 * np.cov(best.T) + 1e-8 * np.eye(2)
            proposals.append(stats.multivariate_normal(best.mean(axis=0), covariance))
            new_points = best.mean(axis=0) + special.ndtri(even) @ np.linalg.cholesky(covariance).T
            new_points = new_points[((new_points > 0) & (new_points < 1)).all(axis=1)]
            new_smooth, new_densities = self._at(family, new_points)
            points = np.concatenate([points, new_points])
            smooth = np.concatenate([smooth, new_smooth])
            densities = np.concatenate([densities, new_densities])
        crowding = 1 + np.sum([proposal.pdf(points) for proposal in proposals], axis=0)
        return smooth, densities + np.log(_FAMILIES[family] / crowding)[:, None]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` curves from the posterior, each as a row of shares by bin."""
        even = stats.qmc.Halton(2, scramble=False).random(max(count // 16, 32) + 1)[1:]
        samples = [self._sample(family, even) for family in _FAMILIES]
        smooth, log_weights = map(np.concatenate, zip(*samples, strict=True))
        curve, which = np.divmod(evenly_drawn(log_weights.ravel(), count, rng), len(_CONCENTRATIONS))
        concentrations = _CONCENTRATIONS[which, None]
        masses = rng.standard_gamma(concentrations * smooth[curve] + self._successes) / (concentrations + self._rates)
        masses[:, self._exposure == 0] *= rng.lognormal(0, _DOUBT_OF_THE_TAIL, (count, 1))
        return masses / masses.sum(axis=1, keepdims=True)


def middle_curve(curves: Array) -> Array:
    """Return the shares of the curve that has, at every age, the median of these curves' cumulative shares."""
    return np.maximum(np.diff(np.median(np.cumsum(curves, axis=1), axis=0), prepend=0), 0)
