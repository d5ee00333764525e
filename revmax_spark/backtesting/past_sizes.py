"""The baseline that ignores the graph, and how it is blended into a forecast.

A forecast is SETS sets of runs. Each set has its own blend: a doubt about the model's direct arrivals, a share of the
runs that are past items' sizes instead, and a level. Where the forecast reaches further ahead than any item was
watched, the model counts for less, and every run may go on growing as the past items were when last seen.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from revmax_spark.backtesting.openings import HORIZONS, Case
from revmax_spark.backtesting.outlook import DRAWS, Adjustment, ItemOutlook
from revmax_spark.backtesting.scores import crps
from revmax_spark.model.arrays import Array

SETS = 16
_WATCHED_QUANTILE = 0.8  # A fifth of the past items were watched for longer, which is enough to show their growth.
_GROWTH_STEPS = 4  # Growth is measured over this many steps of HORIZONS: the last three quarters of the time watched.
_DISCOUNT = 0.5
"""An `Adjustment.discount`. A few friends who act together make an item look up to 20 times as contagious as usual, and
at that strength its simulated cascades run away. Real ones do not, so later actors get only the square root of it."""
_PRIOR_ITEMS = 100  # The usual blend counts as much as the scores of this many items, since their period differs too.


class Blend(NamedTuple):
    """How one set of runs is made. The defaults are the usual blend, which did well on four public logs."""

    spread: float = 0.4
    """The standard deviation of the logarithm of a factor on the model's direct arrivals, whose mean is 1."""
    past_sizes: float = 0.3
    """The share of the runs that are past items' sizes."""
    level: float = 1.0
    """The share of each run's actions that is kept. It is below 1 where items have been getting smaller."""


_SPREADS = 0.0, 0.4, 0.8
_SHARES = 0.15, 0.3, 0.5, 0.75  # Never none: a model that was right in one period was often wrong in the next.
_LEVELS = 1.0, 0.7, 0.5  # Never more: earlier forecasts often fall short only because their fit saw so little time.
CANDIDATES = [Blend(spread, share, level) for level in _LEVELS for share in _SHARES for spread in _SPREADS]


@dataclass(frozen=True)
class PastSizes:
    """What the items before a split went on to get. Times are in microseconds."""

    growth: Array
    """The later actions within each of HORIZONS, as far as the split shows them, with a row for each item."""
    span: float
    """The length of the period before the split."""
    watched: float
    """How long after their openings the older items were watched."""
    exponent: float
    """By then their actions grew with this power of the time: 0 if they had finished, and 1 if they kept their pace."""

    @classmethod
    def of(cls, cases: Sequence[Case], start: int, split: int) -> "PastSizes":
        if not cases:
            return cls(np.zeros((1, len(HORIZONS)), np.int32), split - start, split - start, 1.0)
        growth = np.array([case.growth for case in cases], np.int32)
        watched = split - np.array([case.opening.moment for case in cases])
        step = max(int(np.searchsorted(HORIZONS, np.quantile(watched, _WATCHED_QUANTILE), "right")) - 1, 1)
        totals = growth[watched >= HORIZONS[step]].sum(axis=0) + 1
        exponent = np.log2(totals[step] / totals[max(step - _GROWTH_STEPS, 0)]) / (_GROWTH_STEPS / 2)
        return cls(growth, split - start, float(HORIZONS[step]), min(float(exponent), 1.0))

    def sizes(self, ahead: float) -> Array:
        """Return the later actions that each past item had in so much time."""
        return self.growth[:, np.searchsorted(HORIZONS[:-1], ahead)]

    def _mixed(self, runs: Array, blend: Blend, ahead: float, rng: np.random.Generator) -> Array:
        """Return a set of runs with some replaced by past sizes, grown for the time not seen, and cut to the level."""
        count = int(blend.past_sizes * DRAWS + rng.random())
        sizes = np.sort(self.sizes(ahead))
        ranks = (np.arange(count) + rng.random()) * len(sizes) / max(count, 1)
        mixed = np.append(sizes[ranks.astype(np.int64)], rng.permutation(runs)[count:])
        # The model's curves reach as far as the training period is long, and past sizes as far as they were watched.
        beyond = np.maximum(ahead / np.where(np.arange(DRAWS) < count, self.watched, self.span), 1)
        # With a squared draw, most runs gain little and a few keep the whole pace, so the range widens upward.
        growth = beyond ** (self.exponent * rng.random(DRAWS) ** 2)
        # The half lets a run with no action grow too. The result is rounded at random.
        grown = np.floor((mixed + 0.5) * growth - 0.5 + rng.random(DRAWS))
        return rng.binomial(grown.astype(np.int64), blend.level)

    def forecast(self, outlook: ItemOutlook, onward: float, blends: Sequence[Blend], ahead: float) -> Array:
        """Return the runs of one item's forecast, for so much time ahead."""
        rng = np.random.default_rng(outlook.seed)
        model = outlook.later_actions(np.array([Adjustment(onward, blend.spread, _DISCOUNT) for blend in blends]))
        seen = max(ahead / self.span, 1) ** -self.exponent  # The share of an item's life that the model has learnt.
        blends = [blend._replace(past_sizes=1 - (1 - blend.past_sizes) * seen) for blend in blends]
        return np.concatenate([self._mixed(runs, blend, ahead, rng) for runs, blend in zip(model, blends, strict=True)])

    def scores(self, outlook: ItemOutlook, onward: float, ahead: float, observed: int) -> Array:
        """Return the CRPS of each of CANDIDATES for one item. They share their random numbers, to compare fairly."""
        model = outlook.later_actions(np.array([Adjustment(onward, spread, _DISCOUNT) for spread in _SPREADS]))
        runs = [
            self._mixed(model[_SPREADS.index(blend.spread)], blend, ahead, np.random.default_rng(outlook.seed))
            for blend in CANDIDATES
        ]
        return crps(np.array(runs), observed)


def blends_from(scores: Array) -> list[Blend]:
    """Choose each set's blend. `scores` has a row for each earlier forecast, with the CRPS of each candidate.

    A few large cascades decide which candidate is best, and several do almost as well. So the best is chosen again for
    each set, under a random weighting of the items: a Bayesian bootstrap. With few items, most sets stay the usual.
    """
    chosen = round(SETS * len(scores) / (len(scores) + _PRIOR_ITEMS))
    weights = np.random.default_rng(0).exponential(size=(chosen, len(scores)))
    return [CANDIDATES[(row @ scores).argmin()] for row in weights] + [Blend()] * (SETS - chosen)
