"""An upper bound on what all advertisers can earn together, by Lagrangian relaxation. docs/method.md explains it.

It bounds the problem in which an advertiser earns min(cpe * spread, budget - incentives). For any m from 0 to 1 that
is at most (1 - m) * cpe * spread + m * (budget - incentives). With a linear bound on spread, every advertiser then has
a bid for every user, and no allocation does better than giving each user to the highest bidder.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from revmax_spark.allocation.bounds.alone import Bound
from revmax_spark.allocation.bounds.multipliers import Market, fit_multipliers
from revmax_spark.allocation.bounds.overlap import CoverageBound
from revmax_spark.allocation.certificates.confidence import chernoff_upper
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.kernels.selection import duals
from revmax_spark.model.arrays import Array, frozen
from revmax_spark.model.problem import Problem
from revmax_spark.model.samples import Index
from revmax_spark.settings.allocation import SelectionOptions

_SHARE_OF_RISK = 0.1  # The advertisers' own bounds take the rest.
_SIZES = 33  # The sample had a say in the size of its pool, so the risk is split among all that doubling can give.
# Any values below give a true bound. They only decide how tight it is, and what it costs.
_MOST_ROUNDS = 8
_FIRST_STEP = 2.0
_FIRST_SOFTNESS, _SOFTNESS = 0.1, 0.01
_SAMPLED_PAIRS, _FEWEST_SAMPLED_USERS, _USERS_PER_SAMPLED_USER = 1 << 16, 1 << 10, 256

# Work, in reads of one entry of the index.
_FREE_WORK, _WORK_PER_MEMBER_SAMPLED = 1 << 29, 4
_WORK_PER_SET, _WORK_PER_PAIR, _WORK_PER_SAMPLED_PAIR = 4, 2, 200


def joint_bound(
    sample: RankedSample,
    problem: Problem,
    options: SelectionOptions,
    revenues: Sequence[float],
    bounds: Sequence[Bound],
) -> float:
    """`sample` has been searched, `revenues` were certified, and `bounds` hold for each advertiser alone."""
    apart, earned, tolerance = sum(bound.revenue for bound in bounds), sum(revenues), options.tolerance
    close_enough, rounds, lowest = (1 + 2 * tolerance) * earned, affordable_rounds(sample, problem), math.inf
    if apart <= close_enough or rounds == 0 or problem.overtakers:
        return apart
    for bound in itertools.islice(Relaxation(sample, problem, options.confidence, revenues, bounds).bounds(), rounds):
        gain, lowest = lowest - bound, min(lowest, bound)
        # Each round gains about a third of what the last did, so a bound that is far above `apart` will stay there.
        if gain < tolerance / 10 * apart or lowest - 2 * gain > apart or lowest <= close_enough:
            break
    return min(lowest, apart)


def _sampled_users(users: int, advertisers: int) -> int:
    return max(_SAMPLED_PAIRS // advertisers, _FEWEST_SAMPLED_USERS, users // _USERS_PER_SAMPLED_USER)


def affordable_rounds(sample: RankedSample, problem: Problem) -> int:
    """As many as cost a small part of what sampling did. None if some pool has not had every user as a root."""
    users, advertisers, pools = problem.users, len(problem.ads), sample.ranking
    if not all(pool.even_sets for pool in pools):
        return 0
    per_advertiser = _WORK_PER_PAIR * users + _WORK_PER_SAMPLED_PAIR * min(_sampled_users(users, advertisers), users)
    work = len(sample.shortlist.index(pools).sets) + _WORK_PER_SET * sum(pool.sets for pool in pools)
    allowed = _FREE_WORK + _WORK_PER_MEMBER_SAMPLED * sum(pool.members for pool in pools)
    return min(int(allowed / (work + advertisers * per_advertiser)), _MOST_ROUNDS)


def _tangent(count: float, log_risk: float) -> tuple[float, float]:
    """The slope and intercept of a line that touches `chernoff_upper` at `count`, and so lies above it everywhere."""
    slope = 1 + math.sqrt(log_risk / (2 * count + log_risk))
    return slope, chernoff_upper(count, log_risk) - slope * count


def _usable_money(problem: Problem, advertiser: int) -> float:
    """The budget less the commitments, up to the cost of hiring everybody. Far more would only upset the search."""
    ad = problem.ads[advertiser]
    money, everybody = ad.budget_free - float(ad.committed.incentives.sum()), ad.cpe * problem.users
    return money if money <= everybody else min(money, everybody + float(np.nansum(problem.prices(advertiser))))


class Relaxation:
    """Arrays have an entry for each advertiser who can earn anything."""

    def __init__(
        self,
        sample: RankedSample,
        problem: Problem,
        confidence: float,
        revenues: Sequence[float],
        bounds: Sequence[Bound],
    ) -> None:
        index, slots = sample.shortlist.index(sample.ranking), sample.shortlist.first_slots
        self._problem, self._earners = problem, [a for a, bound in enumerate(bounds) if bound.revenue > 0]
        self._earners.sort(key=problem.pool_of.__getitem__)
        self._pool_of = np.array([problem.pool_of[a] for a in self._earners])
        self._coverage = {
            p: CoverageBound(
                sample.ranking[p],
                sample.counts[p],
                sample.shortlist.users[p],
                Index(index.starts[slots[p] : slots[p + 1] + 1], index.sets),
            )
            for p in dict.fromkeys(self._pool_of.tolist())
        }
        self._scale = np.array([bounds[a].revenue for a in self._earners])
        self._per_set, self._margin, self._money, self._places = np.zeros((4, len(self._earners)))
        for row, a in enumerate(self._earners):
            ad, pool = problem.ads[a], sample.ranking[problem.pool_of[a]]
            per_set, risk = ad.cpe * pool.engagements(1.0, even=True), _SHARE_OF_RISK * (1 - confidence) / _SIZES
            slope, intercept = _tangent(
                (revenues[a] or self._scale[row]) / per_set, -math.log(risk / len(self._earners))
            )
            self._per_set[row], self._margin[row] = per_set * slope, per_set * intercept
            # Commitments are kept even beyond the budget, and what they earn is reported.
            self._money[row] = max(_usable_money(problem, a), revenues[a])
            cap = math.inf if ad.seeds_left is None or ad.seeds_left >= problem.users else ad.seeds_left
            self._places[row] = max(cap - len(ad.committed), 0)
        self._committed = np.concatenate([seeds.users for seeds in problem.committed]).astype(np.int64)
        self._size, self._candidates = np.zeros(problem.users, np.float32), np.zeros(problem.users, np.bool_)
        for p, coverage in self._coverage.items():
            np.maximum(self._size, sample.counts[p] * np.float32(1 / coverage.sets), out=self._size)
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
            if (key := problem.terms_key(a)) != last_key:
                last_key, prices = key, problem.prices(a)
            first, end = np.searchsorted(problem.excluded_pairs, [a * problem.users, (a + 1) * problem.users])
            own = prices.copy() if end > first else prices
            if end > first:
                own[problem.excluded_pairs[first:end] % problem.users] = np.nan
            if problem.acceptance is None:
                yield row, counts, own
            else:  # An offer brings and costs its chance's share.
                chances = problem.chances(a).copy()
                chances[problem.ads[a].committed.users] = 1
                yield row, chances * counts, chances * own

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
            committed = self._problem.ads[self._earners[row]].committed.users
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
            bidder[self._problem.ads[a].committed.users] = row
        places = np.where(np.isfinite(self._places), self._places, 0)
        return float(np.sum((1 - on_money) * held + on_money * self._money + on_place * places) + highest.sum()), bidder

    def _lighten(self, multipliers: Array, bidder: Array, step: float) -> None:
        worth = (1 - multipliers[0]) * self._per_set
        for pool, coverage in self._coverage.items():
            own = np.append(np.where(self._pool_of == pool, worth, 0), 0)  # The last is for users whom nobody wins.
            if own.sum() > 0:
                coverage.lighten(own[bidder[coverage.listed]] / own.sum(), step)
