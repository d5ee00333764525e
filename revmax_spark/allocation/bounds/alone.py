"""An upper bound on each ad's revenue, taken separately, as if no other ad competed for seeds.

A seed list's spread is at most the sum of its seeds' individual spreads, so a fractional knapsack over those bounds the
revenue. Ignoring that ads cannot share a seed, or an ad's own exclusions, only raises the bound.
"""

import bisect
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from revmax_spark.allocation.certificates.confidence import chernoff_upper
from revmax_spark.allocation.measurement import Measurement
from revmax_spark.model.arrays import Array
from revmax_spark.model.incentives import Columns
from revmax_spark.model.problem import Ad, Problem
from revmax_spark.model.samples import Pool, Samples

_SETS_PER_USER_TO_TEST = 16  # Fewer could not tell a spread of 2 from one of 3.
_RISK_OF_DOUBTING = 1e-6  # The chance that a true table is doubted, which only loosens the bound.
_TABLE_SLACK = 1.002  # Tables often round spreads to three digits.
_STEPS = 1 << 50  # A bisection over so many steps finds a revenue to a float's precision.


@dataclass(frozen=True)
class Bound:
    """An upper bound on one ad's revenue, and whether it used the input table of spreads instead of RR sets."""

    revenue: float
    from_table: bool


def bounds_alone(
    problem: Problem,
    measured: Sequence[Measurement],
    samples: Samples,
    pools: Sequence[Pool],
    risk: float,
    table: Columns | None,
) -> list[Bound]:
    """Return an upper bound on each ad's revenue, which fails with probability at most `risk`.

    Users' spreads come from `pools`, one for each diffusion, or from the given `table` of spreads if those pools agree
    with it. `measured` has each ad's chosen seeds, against which the table is checked too.
    """
    most_revenues = [min(ad.budget_free, ad.cpe * problem.users) for ad in problem.ads]
    bounds = [Bound(revenue * problem.can_spend(a), False) for a, revenue in enumerate(most_revenues)]
    for number, pool in enumerate(pools):
        if not pool.even_sets:
            continue
        (counts,) = samples.counts([pool])
        alike: dict[Hashable, list[int]] = {}
        for a in problem.sharing(number):
            if a not in problem.understated:
                alike.setdefault((problem.terms_key(a), table.key(a) if table else None), []).append(a)
        for ads in alike.values():
            given = table.of(ads[0]) if table else None
            spreads, from_table = _spreads(pool, counts, given, [measured[a] for a in ads])
            upper_limit = float if from_table else partial(_upper_limit, pool, risk)
            for a, revenue in zip(ads, _best_revenues(problem, ads, spreads, upper_limit), strict=True):
                bounds[a] = Bound(revenue * problem.can_spend(a), from_table)
    for a, measurement in enumerate(measured):
        if not measurement.certified:  # Commitments that break their budget are kept, and their revenue is reported.
            bounds[a] = Bound(max(bounds[a].revenue, measurement.revenue), bounds[a].from_table)
    return bounds


def table_is_credible(table: Array, counts: Array, sets: int) -> bool:
    """Say whether an input `table` of each user's spread has no NaN and, judging by RR sets, understates no spread.

    `counts` has how many of the `sets` RR sets contain each user. With too few sets to tell, the answer is False.
    """
    users = len(counts)
    if sets < _SETS_PER_USER_TO_TEST * users or np.isnan(table).any():
        return False
    expected = np.maximum(table * _TABLE_SLACK - 1, 1e-9) * sets / users
    above = np.flatnonzero(counts > expected)
    if (special.pdtrc(counts[above] - 1.0, expected[above]) < _RISK_OF_DOUBTING / users).any():
        return False
    # This catches many small errors. Under a true table, squared errors above the mean average a half.
    testable = expected >= 10
    squares = np.maximum(counts[testable] - expected[testable], 0) ** 2 / expected[testable]
    return bool(squares.sum() <= 0.75 * len(squares) + 10 * math.sqrt(len(squares)))


def _spreads(pool: Pool, counts: Array, table: Array | None, measured: Sequence[Measurement]) -> tuple[Array, bool]:
    """Return each user's individual spread, and whether the values come from `table` instead of RR-set `counts`.

    The table is used only if it is consistent with `counts` and with the `measured` seeds' engagements.
    """
    is_root = pool.diffusion.roots(len(counts))
    if pool.purpose.counts_roots:  # In whole passes every root comes equally often. The rest only adds to the counts.
        counts = np.maximum(counts - is_root * np.int64(pool.even_sets // pool.roots), 0)
    if table is not None and is_root.all():  # A table is for the whole graph, and far too high for part of it.
        explains_seeds = all(result.engagements_low <= table[result.seeds.users].sum() for result in measured)
        if explains_seeds and table_is_credible(table, counts, pool.even_sets):
            return np.maximum(table, 1.0), True
    return is_root + pool.engagements(counts, even=True), False


def _upper_limit(pool: Pool, risk: float, spread: float) -> float:
    """Return a Chernoff upper limit, wrong with chance `risk`, on a sum of spreads that `pool` estimates as `spread`.

    No union bound over seed lists is needed, because the optimal seeds do not depend on the sample.
    """
    per_set = pool.engagements(1.0, even=True)
    return per_set * chernoff_upper(spread / per_set, -math.log(risk))


def _best_revenues(
    problem: Problem, ads: Sequence[int], spreads: Array, upper_limit: Callable[[float], float]
) -> list[float]:
    """Return a revenue bound for each of `ads`, which share prices, by solving a fractional knapsack over users.

    The bound is the largest r that seeds costing at most budget - r can earn. `spreads` has each user's individual
    spread, and `upper_limit` turns a sum of those into its upper confidence limit.
    """
    chances = problem.chances(ads[0])
    prices = chances * problem.prices(ads[0])
    for_hire = ~np.isnan(prices) & (spreads > 0)
    prices = prices[for_hire]
    gains = (chances * spreads)[for_hire]
    # Only as many of the best buys need sorting as the largest budget could pay for.
    affordable = max(problem.ads[a].budget_free for a in ads) / prices.min(initial=np.inf, where=prices > 0) + 2
    best = np.flatnonzero(prices > 0)
    if affordable < len(best):
        best = best[np.argpartition(prices[best] / gains[best], int(affordable))[: int(affordable)]]
    best = best[np.argsort(prices[best] / gains[best])]
    summed_prices = np.append(0.0, np.cumsum(prices[best]))
    summed_gains = gains[prices == 0].sum() + np.append(0.0, np.cumsum(gains[best]))

    def best_revenue(ad: Ad) -> float:
        budget = ad.budget_free - ad.committed.incentives.sum()
        places = len(gains) if ad.seeds_left is None else max(ad.seeds_left - len(ad.committed), 0)
        most_gain = -np.partition(-gains, places)[:places].sum() if places < len(gains) else np.inf
        committed_spread = spreads[ad.committed.users].sum()
        step = max(min(budget, ad.cpe * problem.users), 0.0) / _STEPS

        def is_beyond_reach(steps: int) -> bool:
            gain = min(float(np.interp(budget - steps * step, summed_prices, summed_gains)), most_gain)
            return bool(ad.cpe * upper_limit(committed_spread + gain) < steps * step)

        return float(step * bisect.bisect_left(range(_STEPS), True, key=is_beyond_reach))

    return [best_revenue(problem.ads[a]) for a in ads]
