"""A baseline forecast from the sizes of past items, ignoring the graph, and its blend with the simulated forecast.

A forecast often extrapolates: a model is fitted on one year of a log, whose items get actions for ten. The model knows
nothing of such ages, and the platform may meanwhile grow or shrink. So the longer the horizon, and the more past items
were still growing when last seen, the less weight the simulation gets and the wider the forecast's range is.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from revmax_spark.backtesting.openings import HORIZONS, Case, Opening
from revmax_spark.backtesting.scores import crps
from revmax_spark.model.arrays import Array

SPREAD = 0.4
"""Each simulated run is multiplied by a log-normal factor of this deviation, for unseen differences among items."""
USUAL_SHARE = 0.3  # The baseline's default weight in a forecast. It did well on four public logs.
_SHARES = 0.15, 0.75  # Limits on that weight, since the best one in a period was often wrong in the next.
PRIOR_ITEMS = 200  # A default weighs as much as this many earlier forecasts, since their period differs too.
_WATCHED_QUANTILE = 0.8  # A fifth of the past items were watched for longer, which is enough to show their growth.
_GROWTH_STEPS = 4  # Growth is measured over this many steps of HORIZONS: the last three quarters of the time watched.
_AT_OWN_PACE = 0.4  # Far beyond what was seen, this share of the runs keep the pace of the item's own first actions.
_LEAST_AGE = 0.1  # Of the time watched. An opening that took less was a burst, whose pace does not last.
_DRIFT, _MOST_DRIFT = 0.7, 0.8
"""The deviation of ln(the platform's future size), for each e-fold of time beyond what was seen, and its limit.
With less, a platform that kept growing fell outside the range, and with more, past sizes won on one that shrank."""


@dataclass(frozen=True)
class PastSizes:
    """The baseline forecast: how many more actions past items got after their first K actions (their *openings*).

    It uses the log from `start` to `split`. Times are in microseconds.
    """

    growth: Array
    """The later actions within each of HORIZONS, as far as the split shows them, with a row for each item."""
    start: int
    split: int
    watched: float
    """About the 80th percentile of the time from a past item's opening to `split`."""
    exponent: float
    """Near the age `watched`, action counts grew as time ** exponent: 0 if items had finished, 1 at a steady pace."""

    @classmethod
    def of(cls, cases: Sequence[Case], start: int, split: int) -> "PastSizes":
        if not cases:
            return cls(np.zeros((1, len(HORIZONS)), np.int32), start, split, split - start, 1.0)
        growth = np.array([case.growth for case in cases], np.int32)
        watched = split - np.array([case.opening.moment for case in cases])
        step = max(int(np.searchsorted(HORIZONS, np.quantile(watched, _WATCHED_QUANTILE), "right")) - 1, 1)
        totals = growth[watched >= HORIZONS[step]].sum(axis=0) + 1
        exponent = np.log2(totals[step] / totals[max(step - _GROWTH_STEPS, 0)]) / (_GROWTH_STEPS / 2)
        return cls(growth, start, split, float(HORIZONS[step]), min(float(exponent), 1.0))

    def sizes(self, ahead: float) -> Array:
        """Return each past item's count of actions in about `ahead` microseconds after its first K (`--first`)."""
        return self.growth[:, np.searchsorted(HORIZONS[:-1], ahead)]

    def drawn(self, count: int, ahead: float, level: float, rng: np.random.Generator) -> Array:
        """Return a stratified sample of `count` values of `sizes(ahead)`, each thinned binomially by `level`."""
        sizes = np.sort(self.sizes(ahead))
        ranks = (rng.permutation(count) + rng.random()) * len(sizes) / count
        return rng.binomial(sizes[ranks.astype(np.int64)], level)

    def blended(self, runs: Array, opening: Opening, end: int, share: float, level: float, seed: int) -> Array:
        """Return an item's final forecast up to `end`: the simulated counts `runs`, with noise, mixed with past sizes.

        About `share` of the counts, or more at a long horizon, are replaced by past items' sizes or by extrapolating
        the item's own pace. `level` scales the replacements, and `seed` is the random seed.
        """
        rng = np.random.default_rng(seed)
        count = len(runs)
        ahead = end - opening.moment
        span = self.split - self.start
        modelled = runs * rng.lognormal(-(SPREAD**2) / 2, SPREAD, count)
        life_seen = max(ahead / span, 1) ** -self.exponent
        sizes = np.where(rng.random(count) < (1 - share) * life_seen, modelled, self.drawn(count, ahead, level, rng))

        log_unseen = self.exponent * np.log(max((end - self.start) / span, 1))
        age = max(opening.moment - opening.birth, _LEAST_AGE * self.watched)
        # Most of these runs grow nearly as the past items did, and some slow down.
        growth = (1 + ahead / age) ** (self.exponent * rng.random(count) ** 0.25) - 1
        at_own_pace = level * growth * rng.gamma(len(opening.users) - 1, size=count)
        sizes = np.where(rng.random(count) < _AT_OWN_PACE * -np.expm1(-log_unseen), at_own_pace, sizes)
        drift = rng.lognormal(0, min(_DRIFT * log_unseen, _MOST_DRIFT), count)
        return np.floor(sizes * drift + rng.random(count))


def share_of_past_sizes(runs: Array, past: Array, observed: Array) -> float:
    """Return the weight to give the baseline (past items' sizes) when mixing it with simulated forecasts.

    `runs` (simulated) and `past` (baseline) have a row of counts per earlier forecast, whose outcome is in `observed`.
    A mixture's CRPS is quadratic in the weight, so three scores give the minimum. That is shrunk toward USUAL_SHARE.
    """
    model, baseline, even = (crps(rows, observed[:, None]).sum() for rows in (runs, past, np.hstack([runs, past])))
    best = np.clip(0.5 + (model - baseline) / max(4 * (model + baseline - 2 * even), 1e-9), 0, 1)
    return round(float(np.clip(np.average([best, USUAL_SHARE], weights=[len(runs), PRIOR_ITEMS]), *_SHARES)), 2)
