"""An upper bound on what all advertisers can earn together, by Lagrangian relaxation. docs/bound.md has the method.

It bounds the problem in which an advertiser earns min(cpe * spread, budget - incentives). For any m from 0 to 1 that
is at most (1 - m) * cpe * spread + m * (budget - incentives). With a linear bound on spread, every advertiser then has
a bid for every user, and no allocation does better than giving each user to the highest bidder.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from revmax_spark.allocation.confidence import chernoff_upper
from revmax_spark.allocation.greedy import Greedy
from revmax_spark.allocation.multipliers import Market, fit_multipliers
from revmax_spark.allocation.overlap import CoverageBound, unbiased_sets
from revmax_spark.allocation.sizes import Sizes
from revmax_spark.allocation.upper_bound import Bound
from revmax_spark.kernels import duals
from revmax_spark.model.arrays import Array, frozen
from revmax_spark.model.problem import Problem
from revmax_spark.model.samples import Index

_SHARE_OF_RISK = 0.1  # The advertisers' own bounds take the rest.
_MOST_ROUNDS = 8
_FIRST_STEP = 2.0
_FIRST_SOFTNESS, _SOFTNESS = 0.1, 0.01
_SAMPLED_PAIRS, _FEWEST_SAMPLED_USERS, _USERS_PER_SAMPLED_USER = 1 << 16, 1 << 10, 256

# Work, in reads of one entry of the index.
_FREE_WORK, _WORK_PER_MEMBER_SAMPLED = 1 << 29, 4
_WORK_PER_SET, _WORK_PER_PAIR, _WORK_PER_SAMPLED_PAIR = 4, 2, 200


def joint_bound(sizes: Sizes, greedy: Greedy, revenues: Sequence[float], bounds: Sequence[Bound]) -> float:
    """`greedy` has finished its search, `revenues` were certified, and `bounds` hold for each advertiser alone."""
    apart, earned, tolerance = sum(bound.revenue for bound in bounds), sum(revenues), sizes.options.tolerance
    close_enough, rounds, lowest = (1 + 2 * tolerance) * earned, affordable_rounds(greedy), math.inf
    if apart <= close_enough or rounds == 0:
        return apart
    for bound in itertools.islice(Relaxation(sizes, greedy, revenues, bounds).bounds(), rounds):
        gain, lowest = lowest - bound, min(lowest, bound)
        # Each round gains about a third of what the last did, so a bound that is far above `apart` will stay there.
        if gain < tolerance / 10 * apart or lowest - 2 * gain > apart or lowest <= close_enough:
            break
    return max(min(lowest, apart), earned)


def _sampled_users(users: int, advertisers: int) -> int:
    return max(_SAMPLED_PAIRS // advertisers, _FEWEST_SAMPLED_USERS, users // _USERS_PER_SAMPLED_USER)


def affordable_rounds(greedy: Greedy) -> int:
    """As many as cost a small part of what sampling did. None if some pool has not had every user as a root."""
    users, advertisers, pools = greedy.problem.users, len(greedy.problem.advertisers), greedy.ranking
    if not all(unbiased_sets(pool, users) for pool in pools):
        return 0
    per_advertiser = _WORK_PER_PAIR * users + _WORK_PER_SAMPLED_PAIR * min(_sampled_users(users, advertisers), users)
    work = len(greedy.shortlist.index(pools).sets) + _WORK_PER_SET * sum(pool.sets for pool in pools)
    allowed = _FREE_WORK + _WORK_PER_MEMBER_SAMPLED * sum(pool.members for pool in pools)
    return min(int(allowed / (work + advertisers * per_advertiser)), _MOST_ROUNDS)


def _tangent(count: float, log_risk: float) -> tuple[float, float]:
    """The slope and intercept of a line that touches `chernoff_upper` at `count`, and so lies above it everywhere."""
    slope = 1 + math.sqrt(log_risk / (2 * count + log_risk))
    return slope, chernoff_upper(count, log_risk) - slope * count


def _usable_money(problem: Problem, advertiser: int) -> float:
    """The budget less the commitments, up to the cost of hiring everybody. Far more would only upset the search."""
    own = problem.advertisers[advertiser]
    money, everybody = own.budget - float(problem.committed[advertiser].incentives.sum()), own.cpe * problem.users
    return money if money <= everybody else min(money, everybody + float(np.nansum(problem.prices(advertiser))))


class Relaxation:
    """Arrays have an entry for each advertiser who can earn anything."""

    def __init__(self, sizes: Sizes, greedy: Greedy, revenues: Sequence[float], bounds: Sequence[Bound]) -> None:
        problem, index, slots = sizes.problem, greedy.shortlist.index(greedy.ranking), greedy.shortlist.first_slots
        self._problem, self._earners = problem, [a for a, bound in enumerate(bounds) if bound.revenue > 0]
        self._earners.sort(key=problem.pool_of.__getitem__)
        self._pool_of = np.array([problem.pool_of[a] for a in self._earners])
        self._coverage = {
            p: CoverageBound(
                greedy.ranking[p],
                greedy.counts[p],
                greedy.shortlist.users[p],
                Index(index.starts[slots[p] : slots[p + 1] + 1], index.sets),
            )
            for p in dict.fromkeys(self._pool_of.tolist())
        }
        self._scale = np.array([bounds[a].revenue for a in self._earners])
        self._per_set, self._margin, self._money, self._places = np.zeros((4, len(self._earners)))
        for row, a in enumerate(self._earners):
            own, committed, pool = problem.advertisers[a], problem.committed[a], problem.pool_of[a]
            # The sample had a say in the pool's size, so the risk is split among all sizes: 1 / (b (b + 1)) sums to 1.
            blocks, per_set = greedy.ranking[pool].blocks, own.cpe * problem.users / self._coverage[pool].sets
            risk = _SHARE_OF_RISK * (1 - sizes.options.confidence) / len(self._earners) / (blocks * (blocks + 1))
            slope, intercept = _tangent((revenues[a] or self._scale[row]) / per_set, -math.log(risk))
            self._per_set[row], self._margin[row] = per_set * slope, per_set * intercept
            # Commitments are kept even beyond the budget, and what they earn is reported.
            self._money[row] = max(_usable_money(problem, a), revenues[a])
            cap = math.inf if own.max_seeds is None or own.max_seeds >= problem.users else own.max_seeds
            self._places[row] = max(cap - len(committed), 0)
        self._committed = np.concatenate([seeds.users for seeds in problem.committed]).astype(np.int64)
        self._size, self._candidates = np.zeros(problem.users, np.float32), np.zeros(problem.users, np.bool_)
        for p, coverage in self._coverage.items():
            np.maximum(self._size, greedy.counts[p] * np.float32(1 / coverage.sets), out=self._size)
            self._candidates[coverage.listed] = True
        self._size[self._committed] = 0

    def bounds(self) -> Iterator[float]:
        """One bound after another, mostly falling. One event makes them all true, so the lowest may be taken."""
        on_money = np.minimum(self._scale / np.maximum(self._money, self._scale), 0.8)
        multipliers = np.stack([on_money, np.zeros(len(on_money))])
        for number in itertools.count(1):
            market = self._market()
            for softness in (_FIRST_SOFTNESS, _SOFTNESS) if number == 1 else (_SOFTNESS,):
                multipliers = fit_multipliers(market, multipliers, self._scale, softness)
            bound, bidder = self._auction(multipliers, market.held)
            yield bound
            self._candidates |= bidder >= 0
            self._lighten(multipliers, bidder, _FIRST_STEP / math.sqrt(number))

    def _columns(self) -> Iterator[tuple[int, Array, Array]]:
        """Each row with its counts and prices. Only one of each is held at a time."""
        problem, last_pool, last_key = self._problem, None, object()
        for row, a in enumerate(self._earners):
            if (pool := problem.pool_of[a]) != last_pool:
                last_pool, counts = pool, self._coverage[pool].counts()
            if (key := problem.incentives.key(a)) != last_key:
                last_key, prices = key, problem.prices(a)
            first, end = np.searchsorted(problem.excluded_pairs, [a * problem.users, (a + 1) * problem.users])
            own = prices.copy() if end > first else prices
            if end > first:
                own[problem.excluded_pairs[first:end] % problem.users] = np.nan
            yield row, counts, own

    def _market(self) -> Market:
        """On a systematic sample of the likely seeds, each drawn in proportion to its spread."""
        likely = np.flatnonzero(self._candidates & (self._size > 0))
        size, wanted = self._size[likely].astype(np.float64), _sampled_users(self._problem.users, len(self._earners))
        chances = np.minimum(size * wanted / size.sum(), 1) if len(likely) > wanted else np.ones(len(likely))
        drawn = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
        users, held = likely[drawn], self._margin.copy()
        revenues, incentives = np.zeros((2, len(held), len(users)))
        for row, counts, prices in self._columns():
            revenues[row], incentives[row] = self._per_set[row] * counts[users], prices[users]
            committed = self._problem.committed[self._earners[row]].users
            held[row] += self._per_set[row] * (self._coverage[self._pool_of[row]].granted + counts[committed].sum())
        return Market(revenues, incentives, 1 / chances[drawn], held, self._money, self._places)

    def _auction(self, multipliers: Array, held: Array) -> tuple[float, Array]:
        """The bound at these multipliers, over all users, and the row that each user goes to, or -1."""
        (on_money, on_place), users = multipliers, self._problem.users
        rates = np.stack([(1 - on_money) * self._per_set, on_money, on_place], axis=1)
        highest, bidder = np.zeros(users), np.full(users, -1, np.int32)
        for row, counts, prices in self._columns():
            duals.bid(counts, frozen(prices), rates[row], row, highest, bidder)
        highest[self._committed], bidder[self._committed] = 0, -1
        for row, a in enumerate(self._earners):
            bidder[self._problem.committed[a].users] = row
        places = np.where(np.isfinite(self._places), self._places, 0)
        return float(np.sum((1 - on_money) * held + on_money * self._money + on_place * places) + highest.sum()), bidder

    def _lighten(self, multipliers: Array, bidder: Array, step: float) -> None:
        worth = (1 - multipliers[0]) * self._per_set
        for pool, coverage in self._coverage.items():
            own = np.append(np.where(self._pool_of == pool, worth, 0), 0)  # The last is for users whom nobody wins.
            if own.sum() > 0:
                coverage.lighten(own[bidder[coverage.listed]] / own.sum(), step)
