"""An upper bound on what each advertiser could earn with the graph to itself.

Seeds together engage at most the sum of their spreads alone. So for each advertiser, a fractional knapsack over those
spreads bounds the revenue. Leaving out that seed sets are disjoint, or an exclusion, only raises it.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from revmax_spark.allocation.certificates.confidence import chernoff_upper
from revmax_spark.allocation.measurement import Measurement
from revmax_spark.model.arrays import Array
from revmax_spark.model.incentives import Columns
from revmax_spark.model.problem import Problem
from revmax_spark.model.samples import Pool, Samples

_SETS_PER_USER_TO_TEST = 16  # Fewer could not tell a spread of 2 from one of 3.
_USER_RISK = 1e-6  # That a true table is doubted, which only loosens the bound.
_TABLE_SLACK = 1.002  # For spreads that were rounded to three digits.


@dataclass(frozen=True)
class Bound:
    revenue: float
    from_table: bool


class _Knapsack:
    def __init__(self, spreads: Array, prices: Array, most_money: float) -> None:
        self.spreads = spreads
        for_hire = np.flatnonzero(~np.isnan(prices) & (spreads > 0))
        free = prices[for_hire] == 0
        paid = for_hire[~free]
        ratios = prices[paid] / spreads[paid]
        if len(paid) and (affordable := most_money / prices[paid].min() + 1) < len(paid) / 2:
            best = np.argpartition(ratios, int(affordable))[: int(affordable) + 1]
            paid, ratios = paid[best], ratios[best]
        paid = paid[np.argsort(ratios)]
        self._for_hire = for_hire
        self._costs = np.concatenate([[0.0], np.cumsum(prices[paid])])
        self._values = spreads[for_hire[free]].sum() + np.concatenate([[0.0], np.cumsum(spreads[paid])])

    @cached_property
    def _largest(self) -> Array:
        return np.concatenate([[0.0], np.cumsum(np.sort(self.spreads[self._for_hire])[::-1])])

    def most_spread(self, money: float, seeds: int | None) -> float:
        place = int(np.searchsorted(self._costs, money))
        near = slice(max(place - 1, 0), place + 1)
        value = float(np.interp(money, self._costs[near], self._values[near]))
        return value if seeds is None else min(value, self._largest[min(max(seeds, 0), len(self._for_hire))])


def _best_revenue(problem: Problem, a: int, knapsack: _Knapsack, held: float, widen: Callable[[float], float]) -> float:
    """The largest revenue that the rest of the budget, spent on incentives, could bring. Commitments bring `held`."""
    ad = problem.ads[a]
    if not problem.can_spend(a):
        return 0.0
    budget = ad.budget_free - ad.committed.incentives.sum()
    seeds = None if ad.seeds_left is None else ad.seeds_left - len(ad.committed)
    low, high = 0.0, max(min(budget, ad.cpe * problem.users), 0.0)
    for _ in range(60):
        revenue = (low + high) / 2
        within_reach = ad.cpe * widen(held + knapsack.most_spread(budget - revenue, seeds)) >= revenue
        low, high = (revenue, high) if within_reach else (low, revenue)
    return float(high)


def table_is_credible(table: Array, counts: Array, sets: int) -> bool:
    """Whether the sample is large enough to catch a table that understates spreads, and does not."""
    users = len(counts)
    if sets < _SETS_PER_USER_TO_TEST * users or np.isnan(table).any():
        return False
    expected = np.maximum(table * _TABLE_SLACK - 1, 1e-9) * sets / users
    above = np.flatnonzero(counts > expected)
    if (special.pdtrc(counts[above] - 1.0, expected[above]) < _USER_RISK / users).any():
        return False
    # Many small errors: under a true table, squared errors above the mean average a half.
    testable = expected >= 10
    squares = np.maximum(counts[testable] - expected[testable], 0) ** 2 / expected[testable]
    return bool(squares.sum() <= 0.75 * len(squares) + 10 * math.sqrt(len(squares)))


def bounds_alone(
    problem: Problem,
    measured: Sequence[Measurement],
    samples: Samples,
    pools: Sequence[Pool],
    risk: float,
    table: Columns | None,
) -> list[Bound]:
    """From each pool's counts, or from a table of spreads that they bear out."""
    bounds: dict[int, Bound] = {}
    for number, pool in enumerate(pools):
        sharing = {a: measured[a] for a in problem.sharing(number)}
        if pool.even_sets:
            bounds |= _bounds_on(problem, sharing, pool, samples.counts([pool])[0], risk, table)
        for a in sharing:
            if not pool.even_sets or a in problem.overtakers:
                bounds[a] = Bound(problem.ads[a].budget_free * problem.can_spend(a), False)
    # Seeds that break their budget are kept all the same, and what they earn is reported.
    return [
        bounds[a] if own.certified else Bound(max(bounds[a].revenue, own.revenue), bounds[a].from_table)
        for a, own in enumerate(measured)
    ]


def _bounds_on(
    problem: Problem, measured: Mapping[int, Measurement], pool: Pool, counts: Array, risk: float, table: Columns | None
) -> dict[int, Bound]:
    """One Chernoff limit is enough: the optimal seeds are one fixed set, whatever the sample."""
    itself, per_set = pool.diffusion.roots(problem.users), pool.engagements(1.0, even=True)
    if pool.purpose.counts_roots:  # In whole passes every root comes equally often. The rest only adds to the counts.
        counts = np.maximum(counts - itself * np.int64(pool.even_sets // pool.roots), 0)
    table = table if itself.all() else None  # It is for the whole graph, and far too high for part of it.
    alike: dict[Hashable, list[int]] = {}
    for a in measured:
        alike.setdefault((problem.terms_key(a), table.key(a) if table else None), []).append(a)
    bounds = {}
    for ads in alike.values():
        given, chances = table.of(ads[0]) if table else None, problem.chances(ads[0])
        trusted = given is not None and table_is_credible(given, counts, pool.even_sets)
        trusted = given is not None and trusted and _explains(given, [measured[a] for a in ads])
        spreads = np.maximum(given, 1.0) if given is not None and trusted else itself + per_set * counts
        money = max(problem.ads[a].budget_free for a in ads)
        knapsack = _Knapsack(chances * spreads, chances * problem.prices(ads[0]), money)
        widen = float if trusted else lambda spread: per_set * chernoff_upper(spread / per_set, -math.log(risk))
        for a in ads:
            held = float(spreads[problem.ads[a].committed.users].sum())
            bounds[a] = Bound(_best_revenue(problem, a, knapsack, held, widen), trusted)
    return bounds


def _explains(spreads: Array, measured: Sequence[Measurement]) -> bool:
    return all(own.engagements_low <= spreads[own.seeds.users].sum() for own in measured)
