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
_RISK_OF_DOUBTING = 1e-6  # The chance that a true table is doubted, which only loosens the bound.
_TABLE_SLACK = 1.002  # Tables often round spreads to three digits.
_BISECTIONS = 60  # So many halvings use up a float's precision.


@dataclass(frozen=True)
class Bound:
    """A revenue that one advertiser cannot exceed, and whether it rests on the given table of spreads."""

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

    Users' spreads come from `pools`, one for each diffusion, or from the user's `table` if those pools agree with it.
    `measured` has each ad's chosen seeds, against which the table is checked too.
    """
    bounds = [Bound(ad.budget_free * problem.can_spend(a), False) for a, ad in enumerate(problem.ads)]
    for number, pool in enumerate(pools):
        if pool.even_sets:
            sharing = {a: measured[a] for a in problem.sharing(number) if a not in problem.overtakers}
            for a, bound in _bounds_on(problem, sharing, pool, samples.counts([pool])[0], risk, table).items():
                bounds[a] = bound
    for a, measurement in enumerate(measured):
        if not measurement.certified:  # Commitments that break their budget are kept, and their revenue is reported.
            bounds[a] = Bound(max(bounds[a].revenue, measurement.revenue), bounds[a].from_table)
    return bounds


def table_is_credible(table: Array, counts: Array, sets: int) -> bool:
    """Say whether a table of spreads can be trusted.

    It must have no gaps, the `sets` RR sets must be enough to test it, and their `counts` by user must show no
    understated spread.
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


class _Knapsack:
    """Finds the largest sum of spreads that an amount of money buys, if users may be hired in part."""

    def __init__(self, spreads: Array, prices: Array, most_money: float) -> None:
        for_hire = ~np.isnan(prices) & (spreads > 0)
        self._spreads = spreads[for_hire]
        free_spread = spreads[for_hire & (prices == 0)].sum()
        paid = np.flatnonzero(for_hire & (prices != 0))
        costs_per_spread = prices[paid] / spreads[paid]
        affordable = most_money / prices[paid].min(initial=np.inf) + 1
        if affordable < len(paid) / 2:  # Then only the best buys need sorting.
            best = np.argpartition(costs_per_spread, int(affordable))[: int(affordable) + 1]
            paid = paid[best]
            costs_per_spread = costs_per_spread[best]
        paid = paid[np.argsort(costs_per_spread)]
        self._summed_prices = np.append(0.0, np.cumsum(prices[paid]))
        self._summed_spreads = free_spread + np.append(0.0, np.cumsum(spreads[paid]))

    @cached_property
    def _summed_largest(self) -> Array:
        return np.append(0.0, np.cumsum(np.sort(self._spreads)[::-1]))

    def most_spread(self, money: float, places: int | None) -> float:
        """Return an upper bound on the summed spreads of users who cost `money` in all and number at most `places`."""
        position = int(np.searchsorted(self._summed_prices, money))
        near = slice(max(position - 1, 0), position + 1)
        spread = float(np.interp(money, self._summed_prices[near], self._summed_spreads[near]))
        if places is None:
            return spread
        return min(spread, self._summed_largest[min(max(places, 0), len(self._spreads))])


def _bounds_on(
    problem: Problem, measured: Mapping[int, Measurement], pool: Pool, counts: Array, risk: float, table: Columns | None
) -> dict[int, Bound]:
    """Return the bounds of the `measured` ads, which share a pool. `counts` has how many of its sets hold each user.

    One Chernoff limit for each ad is enough, since the optimal seeds are one fixed set whatever the sample.
    """
    is_root = pool.diffusion.roots(problem.users)
    per_set = pool.engagements(1.0, even=True)
    if pool.purpose.counts_roots:  # In whole passes every root comes equally often. The rest only adds to the counts.
        counts = np.maximum(counts - is_root * np.int64(pool.even_sets // pool.roots), 0)
    if not is_root.all():  # A table is for the whole graph, and far too high for part of it.
        table = None

    def upper_limit(spread: float) -> float:
        return per_set * chernoff_upper(spread / per_set, -math.log(risk))

    alike: dict[Hashable, list[int]] = {}
    for a in measured:
        alike.setdefault((problem.terms_key(a), table.key(a) if table else None), []).append(a)
    bounds = {}
    for ads in alike.values():
        spreads = is_root + per_set * counts
        from_table = False
        if table and _bears_out(table.of(ads[0]), counts, pool, [measured[a] for a in ads]):
            spreads = np.maximum(table.of(ads[0]), 1.0)
            from_table = True
        chances = problem.chances(ads[0])
        most_money = max(problem.ads[a].budget_free for a in ads)
        knapsack = _Knapsack(chances * spreads, chances * problem.prices(ads[0]), most_money)
        for a in ads:
            committed_spread = float(spreads[problem.ads[a].committed.users].sum())
            revenue = _best_revenue(problem, a, knapsack, committed_spread, float if from_table else upper_limit)
            bounds[a] = Bound(revenue, from_table)
    return bounds


def _bears_out(table: Array, counts: Array, pool: Pool, measured: Sequence[Measurement]) -> bool:
    """Say whether a table of spreads agrees with the pool's counts, and with what the chosen seeds really bring."""
    explains_seeds = all(result.engagements_low <= table[result.seeds.users].sum() for result in measured)
    return explains_seeds and table_is_credible(table, counts, pool.even_sets)


def _best_revenue(
    problem: Problem, a: int, knapsack: _Knapsack, committed_spread: float, upper_limit: Callable[[float], float]
) -> float:
    """Return the largest revenue r that the budget less r, spent on incentives, could still bring.

    `upper_limit` turns a summed spread into its upper confidence limit. `committed_spread` is the summed spread of the
    seeds that ad `a` has already.
    """
    ad = problem.ads[a]
    if not problem.can_spend(a):
        return 0.0
    budget = ad.budget_free - ad.committed.incentives.sum()
    places = None if ad.seeds_left is None else ad.seeds_left - len(ad.committed)
    low = 0.0
    high = max(min(budget, ad.cpe * problem.users), 0.0)
    for _ in range(_BISECTIONS):
        revenue = (low + high) / 2
        if ad.cpe * upper_limit(committed_spread + knapsack.most_spread(budget - revenue, places)) >= revenue:
            low = revenue
        else:
            high = revenue
    return float(high)
