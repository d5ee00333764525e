"""An upper bound on what all advertisers can earn together, by Lagrangian relaxation. docs/method.md explains it.

It bounds the problem in which an advertiser earns min(cpe * spread, budget - incentives). For any m from 0 to 1 that
is at most (1 - m) * cpe * spread + m * (budget - incentives). With a linear bound on spread, every advertiser then has
a bid for every user, and no allocation does better than giving each user to the highest bidder.

The *multipliers* are each advertiser's m (the shadow price of its budget) and the shadow price of its seed cap. Each
*round* improves them and the linear bound, and gives one valid upper bound.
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
from revmax_spark.settings.allocation import SelectionOptions

_SHARE_OF_RISK = 0.1  # The advertisers' own bounds take the rest.
_POOL_SIZES = 33  # The pool's size depends on the sample, so the risk is split over all sizes that it can double to.

# Any values below give a true bound. They only decide how tight it is, and what it costs.
_MOST_ROUNDS = 8
_FIRST_STEP = 2.0
_FIRST_SOFTNESS = 0.1
_SOFTNESS = 0.01
_SAMPLED_PAIRS = 1 << 16
_FEWEST_SAMPLED_USERS = 1 << 10
_USERS_PER_SAMPLED_USER = 256


def joint_bound(
    sample: RankedSample,
    problem: Problem,
    options: SelectionOptions,
    revenues: Sequence[float],
    bounds: Sequence[Bound],
) -> float:
    """Return an upper bound on all ads' total revenue: the Lagrangian bound, or the sum of their `bounds` if lower.

    `revenues` has what each ad's chosen seeds earn. The Lagrangian bound is skipped if it cannot help or is not valid.
    """
    summed_bounds = sum(bound.revenue for bound in bounds)
    close_enough = (1 + 2 * options.tolerance) * sum(revenues)
    rounds = affordable_rounds(sample, problem)
    if summed_bounds <= close_enough or rounds == 0 or problem.understated:
        return summed_bounds
    lowest = math.inf
    for bound in itertools.islice(Relaxation(sample, problem, options.confidence, revenues, bounds).bounds(), rounds):
        gain = lowest - bound
        lowest = min(lowest, bound)
        # Each round gains about a third of what the last did, so a bound far above the sum will stay there.
        is_hopeless = lowest - 2 * gain > summed_bounds
        if is_hopeless or gain < options.tolerance / 10 * summed_bounds or lowest <= close_enough:
            break
    return min(lowest, summed_bounds)


def affordable_rounds(sample: RankedSample, problem: Problem) -> int:
    """Return how many rounds may tighten the Lagrangian revenue bound, at little cost next to drawing the RR sets.

    It is 0 if a ranking pool has fewer sets than possible roots. Work is counted in reads of one RR-set index entry.
    """
    pools = sample.ranking
    if not all(pool.even_sets for pool in pools):
        return 0
    sampled_users = min(_sampled_users(problem.users, len(problem.ads)), problem.users)
    auction_work = len(problem.ads) * (2 * problem.users + 200 * sampled_users)
    weighting_work = len(sample.index.sets) + 4 * sum(pool.sets for pool in pools)
    allowed = (1 << 29) + 4 * sum(pool.members for pool in pools)
    return min(int(allowed / (auction_work + weighting_work)), _MOST_ROUNDS)


def _sampled_users(users: int, advertisers: int) -> int:
    return max(_SAMPLED_PAIRS // advertisers, _FEWEST_SAMPLED_USERS, users // _USERS_PER_SAMPLED_USER)


def _tangent(count: float, log_risk: float) -> tuple[float, float]:
    """Return the slope and intercept of the tangent to `chernoff_upper` at `count`, which lies above it everywhere."""
    slope = 1 + math.sqrt(log_risk / (2 * count + log_risk))
    return slope, chernoff_upper(count, log_risk) - slope * count


def _usable_money(problem: Problem, a: int) -> float:
    """Return an ad's free budget less its committed fees, capped at the cost of hiring and engaging everybody."""
    ad = problem.ads[a]
    money = ad.budget_free - float(ad.committed.incentives.sum())
    most_revenue = ad.cpe * problem.users
    return money if money <= most_revenue else min(money, most_revenue + float(np.nansum(problem.prices(a))))


def _open_places(problem: Problem, a: int) -> float:
    ad = problem.ads[a]
    if ad.seeds_left is None or ad.seeds_left >= problem.users:
        return math.inf
    return max(ad.seeds_left - len(ad.committed), 0)


class Relaxation:
    """The Lagrangian relaxation that bounds total revenue. Arrays have a row for each *bidder*: an ad that can earn."""

    def __init__(
        self,
        sample: RankedSample,
        problem: Problem,
        confidence: float,
        revenues: Sequence[float],
        bounds: Sequence[Bound],
    ) -> None:
        self._problem = problem
        self._bidders = [a for a, bound in enumerate(bounds) if bound.revenue > 0]
        self._bidders.sort(key=problem.pool_of.__getitem__)
        self._pool_of = np.array([problem.pool_of[a] for a in self._bidders])
        self._coverage = {pool: CoverageBound(sample, pool) for pool in dict.fromkeys(self._pool_of.tolist())}
        self._scale = np.array([bounds[a].revenue for a in self._bidders])
        # Commitments are kept even beyond the budget, and what they earn is reported.
        self._money = np.array([max(_usable_money(problem, a), revenues[a]) for a in self._bidders])
        self._places = np.array([_open_places(problem, a) for a in self._bidders], np.float64)

        # An upper confidence limit on a bidder's revenue is its margin, plus so much for each covered set.
        self._revenue_per_set = np.zeros(len(self._bidders))
        self._margin = np.zeros(len(self._bidders))
        log_risk = -math.log(_SHARE_OF_RISK * (1 - confidence) / _POOL_SIZES / len(self._bidders))
        for row, a in enumerate(self._bidders):
            per_set = problem.ads[a].cpe * sample.ranking[problem.pool_of[a]].engagements(1.0, even=True)
            slope, intercept = _tangent((revenues[a] or self._scale[row]) / per_set, log_risk)
            self._revenue_per_set[row] = per_set * slope
            self._margin[row] = per_set * intercept

        self._committed = np.concatenate([ad.committed.users for ad in problem.ads]).astype(np.int64)
        self._largest_share = np.zeros(problem.users, np.float32)
        self._is_likely_seed = np.zeros(problem.users, np.bool_)
        for pool, coverage in self._coverage.items():
            shares = sample.counts[pool] * np.float32(1 / coverage.sets)
            np.maximum(self._largest_share, shares, out=self._largest_share)
            self._is_likely_seed[coverage.listed] = True
        self._largest_share[self._committed] = 0

    def bounds(self) -> Iterator[float]:
        """Yield upper bounds on total revenue endlessly. All hold or fail together, so the lowest may be taken."""
        money_prices = np.minimum(self._scale / np.maximum(self._money, self._scale), 0.8)
        multipliers = np.stack([money_prices, np.zeros(len(money_prices))])
        for number in itertools.count(1):
            market = self._market()
            for softness in (_FIRST_SOFTNESS, _SOFTNESS) if number == 1 else (_SOFTNESS,):
                multipliers = fit_multipliers(market, multipliers, self._scale, softness)
            bound, winners = self._auction(multipliers, market.granted)
            yield bound
            self._is_likely_seed |= winners >= 0
            self._reweigh_sets(multipliers, winners, _FIRST_STEP / math.sqrt(number))

    def _terms(self) -> Iterator[tuple[int, Array, Array]]:
        """Yield (row number, counts, prices) for each ad in the relaxation. Both arrays have an entry for each user.

        `counts` is the summed weight of the RR sets that contain the user, and `prices` their incentive, or NaN if the
        ad may not hire them. Both are multiplied by the chance that the user accepts.
        """
        problem = self._problem
        for pool, rows in itertools.groupby(range(len(self._bidders)), self._pool_of.__getitem__):
            counts = self._coverage[pool].counts()
            for row in rows:
                a = self._bidders[row]
                prices = problem.prices(a)
                first, end = np.searchsorted(problem.excluded_pairs, [a * problem.users, (a + 1) * problem.users])
                if end > first:
                    prices = prices.copy()
                    prices[problem.excluded_pairs[first:end] % problem.users] = np.nan
                if problem.acceptance is None:
                    yield row, counts, prices
                else:  # An offer brings and costs its chance's share.
                    chances = problem.chances(a).copy()
                    chances[problem.ads[a].committed.users] = 1
                    yield row, chances * counts, chances * prices

    def _market(self) -> Market:
        """Return the relaxed problem on a sample of users, small enough to fit the Lagrange multipliers on.

        Users are drawn from the likely seeds, each with a chance in proportion to their spread.
        """
        likely = np.flatnonzero(self._is_likely_seed & (self._largest_share > 0))
        shares = self._largest_share[likely].astype(np.float64)
        wanted = _sampled_users(self._problem.users, len(self._bidders))
        chances = np.minimum(shares * wanted / shares.sum(), 1) if len(likely) > wanted else np.ones(len(likely))
        drawn = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
        users = likely[drawn]
        granted = self._margin.copy()
        revenues = np.zeros((len(self._bidders), len(users)))
        incentives = np.zeros_like(revenues)
        for row, counts, prices in self._terms():
            revenues[row] = self._revenue_per_set[row] * counts[users]
            incentives[row] = prices[users]
            committed = self._problem.ads[self._bidders[row]].committed.users
            granted_sets = self._coverage[self._pool_of[row]].granted + counts[committed].sum()
            granted[row] += self._revenue_per_set[row] * granted_sets
        return Market(revenues, incentives, 1 / chances[drawn], granted, self._money, self._places)

    def _auction(self, multipliers: Array, granted: Array) -> tuple[float, Array]:
        """Assign each user to the ad that values them most. Return the revenue bound, and each user's ad row or -1.

        `multipliers` has two rows: each ad's Lagrange multiplier for its budget, and for its seed cap. `granted` is the
        constant term of each ad's linear bound on revenue.
        """
        money_prices, place_prices = multipliers
        rates = np.stack([(1 - money_prices) * self._revenue_per_set, money_prices, place_prices], axis=1)
        highest_bids = np.zeros(self._problem.users)
        winners = np.full(self._problem.users, -1, np.int32)
        for row, counts, prices in self._terms():
            duals.bid(counts, frozen(prices), rates[row], row, highest_bids, winners)
        highest_bids[self._committed] = 0
        winners[self._committed] = -1
        for row, a in enumerate(self._bidders):
            winners[self._problem.ads[a].committed.users] = row
        places = np.where(np.isfinite(self._places), self._places, 0)
        before_bids = (1 - money_prices) * granted + money_prices * self._money + place_prices * places
        return float(before_bids.sum() + highest_bids.sum()), winners

    def _reweigh_sets(self, multipliers: Array, winners: Array, step: float) -> None:
        """Take a subgradient step on the RR sets' weights, lowering those of sets that several assigned users cover.

        `winners` has the row of the ad to which `_auction` assigned each user, or -1.
        """
        set_values = (1 - multipliers[0]) * self._revenue_per_set
        for pool, coverage in self._coverage.items():
            # The entry at the end is for users whom nobody wins.
            values = np.append(np.where(self._pool_of == pool, set_values, 0), 0)
            if values.sum() > 0:
                coverage.reweigh(values[winners[coverage.listed]] / values.sum(), step)
