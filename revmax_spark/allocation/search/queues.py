"""Queues of candidates, in order of their priority as a first seed, and only as long as a search will need them.

A queue is cut short once its users could spend the budgets several times over, and then ends with some cheap users,
called *small* seeds, with whom a list can be filled closely.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from revmax_spark.allocation.drafts import planned_budget, planned_places
from revmax_spark.allocation.search.priority import Priority
from revmax_spark.allocation.search.ranked_sample import Queue, RankedSample
from revmax_spark.kernels.parallel import in_threads, usable_cores, using_cores
from revmax_spark.kernels.selection.window import FREE
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Problem

END_OF_LIST = 0.05
"""The last share of a budget. It is not worth a pass for a longer shortlist, so it is filled from the one at hand."""
_RELUCTANCE = 2  # A user who has declined another ad must be twice as good a buy to be asked.
_FEWEST_USERS = 16  # A list of very few seeds passes over users who do not fit, so its queue needs some to spare.
_USERS_FOR_OTHER_POOLS = 1 << 19  # All pools share these, so that memory does not grow with their number.
_MOST_THREADS = 8  # Each holds about 60 bytes a user while it makes a queue.


class Need(NamedTuple):
    """How many candidates a pool's queues must have, counted in users and in what they would cost as first seeds."""

    fewest_users: float
    most_users: float
    """The queue need not be longer than this, which follows from the seed caps of all ads together."""
    money: float
    """The queue must be able to spend this, which follows from the budgets of the pool's own ads."""
    money_of_all: float
    """The queue goes on until it could spend this, since the ads of other pools take many of the same users."""
    users_for_all: float
    """The queue does not grow past this length for the sake of `money_of_all`."""
    revenue_per_set: float
    small_payment: float
    """The best users who cost no more than this are added at the end, however low they rank, to finish lists."""

    def length(self, payments: Array) -> int:
        """Return how many of the users with these payments, best first, meet the need."""
        for_pool, for_all = np.searchsorted(np.cumsum(payments), [self.money, self.money_of_all]) + 1
        wanted = max(for_pool, min(for_all, self.users_for_all))
        return int(max(self.fewest_users, min(wanted, self.most_users)))


def queues_for(sample: RankedSample, problem: Problem, priority: Priority) -> list[Queue]:
    """Return each ad's queue. Ads with the same pool, prices and priority get the same object."""
    needs = [_need(sample, problem, priority, pool) for pool in range(len(problem.diffusions))]
    keys: list[Hashable] = []
    for a, pool in enumerate(problem.pool_of):
        prices = (priority.place_price(a), priority.risk_price(a)) if priority.queues_by_cost else None
        keys.append((pool, needs[pool], problem.terms_key(a), prices))

    def queue(key: Hashable) -> Queue:
        a = keys.index(key)
        return sample.queues.get(key) or _make_queue(sample, problem, priority, a, needs[problem.pool_of[a]])

    distinct = list(dict.fromkeys(keys))
    with using_cores(lambda: min(usable_cores(), _MOST_THREADS)):
        queues = dict(zip(distinct, in_threads(queue, distinct), strict=True))
    sample.queues.clear()
    sample.queues.update(queues)
    return [queues[key] for key in keys]


def _need(sample: RankedSample, problem: Problem, priority: Priority, pool: int) -> Need:
    depth = sample.depths[pool]
    sharing = problem.sharing(pool)
    budgets = np.array([planned_budget(ad) for ad in problem.ads])
    # A user who engages nobody must always count as small.
    small_payments = [
        max(sample.small_share * budgets[a], 1.5 * (problem.ads[a].cpe + problem.cheapest[a])) for a in sharing
    ]
    return Need(
        fewest_users=min(depth * (_FEWEST_USERS + (priority.window or 0) / 2), problem.users) + 1,
        most_users=depth * sum(planned_places(ad, problem.users) for ad in problem.ads),
        money=depth * budgets[sharing].sum(),
        money_of_all=depth * budgets.sum(),
        users_for_all=depth * _USERS_FOR_OTHER_POOLS / len(problem.diffusions),
        revenue_per_set=min(problem.ads[a].cpe for a in sharing) * sample.ranking[pool].engagements(1.0),
        small_payment=min(small_payments) if sample.small_share else -1.0,
    )


def _make_queue(sample: RankedSample, problem: Problem, priority: Priority, a: int, need: Need) -> Queue:
    """Return ad `a`'s candidates by falling priority, cut short once they meet the need, and then some cheap ones."""
    pool = problem.pool_of[a]
    prices = problem.prices(a)
    users = np.flatnonzero((sample.counts[pool] > 0) & ~np.isnan(prices))
    counts = sample.counts[pool][users]
    prices = prices[users]
    acceptance = problem.chances(a)[users]
    if priority.fixed_scores:
        divisors = np.zeros(len(users))
        priorities = priority.fixed_scores[pool][users]
    else:
        divisors = _divisors(sample, problem, priority, a, users, prices)
        priorities = counts / divisors
    payments = acceptance * (counts * need.revenue_per_set + prices)

    length, rows = _best_for(need, priorities, payments)
    left_out = None
    if length < len(users):
        left_out = length
        rows = rows[: length + 1]
        is_small = payments <= need.small_payment
        is_small[rows] = False
        small = np.flatnonzero(is_small)
        ending = need._replace(money=END_OF_LIST * need.money, money_of_all=END_OF_LIST * need.money_of_all)
        length, small_rows = _best_for(ending, priorities[small], payments[small])
        rows = np.append(rows, small[small_rows[:length]])
    return Queue(pool, users[rows], prices[rows], acceptance[rows], divisors[rows], priorities[rows], left_out)


def _divisors(sample: RankedSample, problem: Problem, priority: Priority, a: int, users: Array, prices: Array) -> Array:
    """Return what each user's gain is divided by to give their priority: the incentive and the other prices.

    An offer's chance scales its gain and its incentive alike, and cancels. A place is used up in either case.
    """
    pool = problem.pool_of[a]
    acceptance = problem.chances(a)[users]
    divisors = prices + priority.place_price(a) / acceptance + FREE if priority.queues_by_cost else 1 / acceptance
    if priority.risk_price(a) and (sure := priority.sure_engagements[pool]) is not None:
        divisors += priority.risk_price(a) * np.maximum(sample.spreads(pool, users) - sure[users], 0)
    if len(problem.reluctant):
        divisors[np.isin(users, problem.reluctant)] *= _RELUCTANCE
    return divisors


def _best_for(need: Need, priorities: Array, payments: Array) -> tuple[int, Array]:
    """Return how many of the best users meet the need, and users' positions by falling priority.

    There is at least one position more than needed, unless the users run out.
    """
    count = int(min(max(need.fewest_users, need.most_users), 1 << 16)) + 1
    while True:
        best = _largest(priorities, count)
        length = need.length(payments[best])
        if length < len(best) or len(best) == len(priorities):
            return length, best
        count = 4 * max(count, length)


def _largest(priorities: Array, count: int) -> Array:
    """Return the positions of at least the `count` largest, in a stable order, without sorting the rest."""
    if 2 * count >= len(priorities):
        return np.argsort(-priorities, kind="stable")
    chosen = np.flatnonzero(priorities >= np.partition(priorities, -count)[-count])
    return chosen[np.argsort(-priorities[chosen], kind="stable")]


def end_to_end(queues: Sequence[Queue], column: str) -> Array:
    """Join one column of all queues. Each queue then keeps a view of the result, so that it is held only once."""
    joined = np.concatenate([getattr(queue, column) for queue in queues])
    ends = np.cumsum([len(queue.users) for queue in queues])
    for queue, part in zip(queues, np.split(joined, ends[:-1]), strict=True):
        setattr(queue, column, part)
    return joined
