"""The posterior distribution over histograms ("curves") of the engagement delay, given a feed that may still be short.

A bin's *credit* is the number of engagements attributed to delays in that bin. A feed cannot show delays longer than
its own age, so smooth curves from several parametric families, weighted by their fit, serve as priors. Bins with much
credit follow the data, and bins with none follow the smooth curve.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from revmax_spark.estimation.curves import Delay
from revmax_spark.model.arrays import Array

Family = Callable[[Array], Array]
"""The distribution function of a delay's logarithm, which may be shifted and scaled."""
_FAMILIES: dict[Family, int] = {
    special.ndtr: 4,  # Log-normal
    lambda x: -np.expm1(-np.exp(x)): 4,  # Weibull, and so exponential
    lambda x: 1 - special.expit(-x) ** 0.5: 1,  # Burr, with three weights of the tail
    special.expit: 1,
    lambda x: 1 - special.expit(-x) ** 2: 1,
    lambda x: np.exp(-np.exp(-x)): 1,  # Frechet
    lambda x: -np.expm1(-np.maximum(x, 0)): 1,  # Pareto
}
"""The families with their prior odds. The light tails outweigh the others, or an early night would expect too much."""
_SCORES = np.linspace(-3, 3, 601)  # Every family's quartiles lie among these.
_QUARTILES = {family: np.interp([0.25, 0.5, 0.75], family(_SCORES), _SCORES) for family in _FAMILIES}
_DOUBT_OF_THE_TAIL = 0.2
"""The standard deviation of the log of the share of delays that are too long for the feed to have shown yet."""
_USUAL_WIDTH = 1.6
"""A curve's width is ln(third quartile / first quartile). This is an exponential delay's."""
_WIDTHS = {0.0: 0.01, 0.04: 0.2, 0.12: 0.9, 0.5: _USUAL_WIDTH, 0.9: 3.0, 1.0: 5.0}
"""The prior's widths by quantile: from a constant delay, which is rare, to quartiles of 10 minutes and a day."""
_ANY_MEDIAN = np.log(6 * 3600), 2.0
"""The centre and scale of ln(the median in seconds), if none is expected: from minutes to a week, and seldom more."""
_AROUND_EXPECTED = 0.5  # That scale around an expected median: mostly within a factor of 2.
_PRIOR_FREEDOM = 4  # Those priors are Student's t, so that the feed can overrule them.
_SEARCH_FREEDOM = 2  # The degrees of freedom of the Student's t that proposes medians: heavier tails than the prior.
_WORTHS = np.array([10.0, 100.0, 1000.0, 30_000.0])
"""The weights, in engagements, that the smooth curve may have as a prior. Smoother data favours a larger one."""
_WRONG_ROWS = 0.002  # The share of delays that may be anything, so that one wrong time does not choose the family.
_MOST_STRENGTH = 20.0  # No draw is spent on a curve so slow that the strength would have to grow more than this.
_PASSES = 3  # Rounds of sampling near the best curves so far. Much data narrows the posterior to a percent.
_BEST_SHARE = 0.06  # The share of best-fitting curves around which the next round samples.


def _smooth_curves(family: Family, log_medians: Array, widths: Array, edges: Array) -> Array:
    low, middle, high = _QUARTILES[family]
    scores = middle + (high - low) * (np.log(edges[1:-1]) - log_medians[:, None]) / widths[:, None]
    return np.maximum(np.diff(family(np.clip(scores, -40, 40)), prepend=0, append=1), 0)


def expected_delay(median: float) -> Delay:
    """Return the delay assumed before any data: a log-normal with this `median` in seconds and `_USUAL_WIDTH`."""
    edges = np.append(0, median * 2 ** np.arange(-16, 16, 1 / 8))
    return Delay.of(_smooth_curves(special.ndtr, np.log([median]), np.array([_USUAL_WIDTH]), edges)[0], edges)


def _log_t(scores: Array, freedom: int) -> Array:
    return np.asarray(-(freedom + 1) / 2 * np.log1p(scores**2 / freedom))


def evenly_drawn(log_weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw `count` indices in proportion to exp(`log_weights`), by systematic sampling, and shuffle them."""
    marks = np.searchsorted(np.cumsum(special.softmax(log_weights)), (np.arange(count) + rng.random()) / count)
    return rng.permutation(np.minimum(marks, len(log_weights) - 1))


class LikelyCurves:
    """The posterior over histograms of the delay, given `credit`, the number of engagements attributed to each bin.

    `exposure` has the credit that each bin would get if every delay fell in it. `edges` has the bin edges, and
    `expected` the prior's median delay or None, both in seconds. A histogram is scored on how it divides the credit
    among the bins. It is penalised if so slow that only a far stronger ad could have produced the total credit.
    """

    def __init__(self, credit: Array, exposure: Array, edges: Array, expected: float | None) -> None:
        self._credit = credit
        self._edges = edges
        self._centre, self._scale = (np.log(expected), _AROUND_EXPECTED) if expected else _ANY_MEDIAN
        self._exposure = np.maximum(exposure / max(exposure.max(), 1e-30), 1e-6 * (credit > 0))
        self._least_shown = min(credit.sum() / max(exposure.max(), 1e-30), 1) / _MOST_STRENGTH
        self._rates = credit.sum() * self._exposure

    def _log_fit(self, smooth: Array, worth: float) -> Array:
        """Return the counts' negative binomial log-likelihood for each row of `smooth`, a prior of weight `worth`."""
        seen = self._credit > 0
        shapes = worth * smooth[:, seen]
        fit = (special.gammaln(shapes + self._credit[seen]) - special.gammaln(shapes)).sum(axis=1)
        return fit - worth * smooth @ np.log1p(self._rates / worth) - self._credit @ np.log(worth + self._rates)

    def _at(self, family: Family, points: Array) -> tuple[Array, Array]:
        """Return a delay histogram from `family` for each point, and its log posterior for each of `_WORTHS`.

        `points` has shape (n, 2). A row picks the distribution's width and median, each as a quantile between 0 and 1.
        """
        widths = np.exp(np.interp(points[:, 0], list(_WIDTHS), np.log(list(_WIDTHS.values()))))
        if not self._credit.any():
            log_medians = self._centre + self._scale * special.stdtrit(_PRIOR_FREEDOM, points[:, 1])
            return _smooth_curves(family, log_medians, widths, self._edges), np.zeros((len(points), len(_WORTHS)))
        scores = special.stdtrit(_SEARCH_FREEDOM, points[:, 1])
        # The delays seen so far are the short ones, so the search is centred a little above their median.
        log_medians = (
            np.log(Delay.of(self._credit / self._credit.sum(), self._edges).median) + widths * (scores + 0.4) / 3
        )
        log_prior = _log_t((log_medians - self._centre) / self._scale, _PRIOR_FREEDOM)
        log_prior += np.log(widths) - _log_t(scores, _SEARCH_FREEDOM)
        smooth = _smooth_curves(family, log_medians, widths, self._edges)
        shown = np.maximum(smooth @ self._exposure, 1e-30)
        log_prior += self._credit.sum() * np.log(np.minimum(shown / self._least_shown, 1))
        smooth += np.outer(shown, _WRONG_ROWS * self._exposure / (self._exposure @ self._exposure))
        # Each is scaled to predict the credit seen, so that the fit judges its shape and not how much lies beyond.
        smooth /= (smooth @ self._exposure)[:, None]
        return smooth, log_prior[:, None] + np.transpose([self._log_fit(smooth, worth) for worth in _WORTHS])

    def _sample(self, family: Family, even: Array) -> tuple[Array, Array]:
        """Return delay histograms from one parametric `family` and their log weights, by adaptive importance sampling.

        `even` has the starting parameters (see `_at`), spread evenly over the unit square.
        """
        points = even
        smooth, densities = self._at(family, points)
        proposals = []
        for _ in range(_PASSES):
            best = points[np.argsort(-densities.max(axis=1), kind="stable")[: max(int(_BEST_SHARE * len(even)), 6)]]
            root = np.linalg.cholesky(2 * np.cov(best.T) + 1e-8 * np.eye(2))
            proposals.append((best.mean(axis=0), root))
            new_points = best.mean(axis=0) + special.ndtri(even) @ root.T
            new_points = new_points[((new_points > 0) & (new_points < 1)).all(axis=1)]
            new_smooth, new_densities = self._at(family, new_points)
            points = np.concatenate([points, new_points])
            smooth = np.concatenate([smooth, new_smooth])
            densities = np.concatenate([densities, new_densities])
        crowding = np.ones(len(points))
        for mean, root in proposals:
            distances = np.square(np.linalg.solve(root, (points - mean).T)).sum(axis=0)
            crowding += np.exp(-distances / 2) / (2 * np.pi * np.linalg.det(root))
        return smooth, densities + np.log(_FAMILIES[family] / crowding)[:, None]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` delay histograms from the posterior, as a (count, bins) array whose rows sum to 1."""
        steps = np.arange(max(count // 16, 32)) + 0.5
        lattice = np.column_stack([steps / len(steps), steps * (5**0.5 - 1) / 2 % 1])
        samples = [self._sample(family, lattice) for family in _FAMILIES]
        smooth, log_weights = map(np.concatenate, zip(*samples, strict=True))
        curve, which = np.divmod(evenly_drawn(log_weights.ravel(), count, rng), len(_WORTHS))
        worths = _WORTHS[which, None]
        masses = rng.standard_gamma(worths * smooth[curve] + self._credit) / (worths + self._rates)
        masses[:, self._exposure == 0] *= rng.lognormal(0, _DOUBT_OF_THE_TAIL, (count, 1))
        return masses / masses.sum(axis=1, keepdims=True)


def middle_curve(curves: Array) -> Array:
    """Return the histogram whose CDF is the pointwise median of the CDFs of `curves`, which has a histogram a row."""
    return np.maximum(np.diff(np.median(np.cumsum(curves, axis=1), axis=0), prepend=0), 0)
