"""Building each ad's queue: its candidate seeds as an array of `ROW`, sorted by their priority before any pick.

A queue is truncated once its users could spend the budgets several times over. The first user left out stays as an end
marker. After the marker come some cheap users (*small* seeds), who can use up the last of a budget.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from revmax_spark.allocation.drafts import planned_budget, planned_places, smallest_payment
from revmax_spark.allocation.search.priority import Priority
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.kernels.parallel import for_all_users
from revmax_spark.kernels.selection.candidates import LEFT_OUT, ROW
from revmax_spark.kernels.selection.window import FREE
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Problem

END_OF_LIST = 0.05
"""Once only this share of a budget is left, it is filled from the users at hand, without fetching more RR sets."""
_RELUCTANCE = 2  # A user who has only declined or ignored offers must be twice as good a buy to be asked.
_FEWEST_USERS = 16  # A list of very few seeds passes over users who do not fit, so its queue needs some to spare.
_USERS_FOR_OTHER_POOLS = 1 << 19  # Divided among the pools, so that memory does not grow with their number.


class Need(NamedTuple):
    """How long a queue of candidate seeds must be: limits on its number of users, and on the money they could spend."""

    fewest_users: float
    most_users: float
    """The queue need not be longer than this, which follows from the seed caps of all ads together."""
    money: float
    """The queue must be able to spend this, which follows from the budgets of the pool's own ads."""
    money_of_all: float
    """The queue goes on until it could spend this, since the ads of other pools take many of the same users."""
    users_for_all: float
    """The queue does not grow past this length for the sake of `money_of_all`."""
    small_payment: float
    """The best users who cost no more than this are appended to the truncated queue, however low they rank."""

    def best(self, priorities: Array, payments: Array, share: float = 1.0) -> Array:
        """Return the indices of the highest `priorities`, best first: enough users for this `Need`, plus one.

        `payments` has each user's cost as the only seed. `share` scales the money that the users must be able to spend.
        """
        count = int(min(max(self.fewest_users, self.most_users), 1 << 16)) + 1
        while True:  # Sorting only the best few saves most of the time on a large graph.
            least = np.partition(priorities, -count)[-count] if 2 * count < len(priorities) else -np.inf
            best = np.flatnonzero(priorities >= least)
            best = best[np.argsort(-priorities[best], kind="stable")]
            for_pool, for_all = np.cumsum(payments[best]).searchsorted([share * self.money, share * self.money_of_all])
            wanted = max(for_pool + 1, min(for_all + 1, self.users_for_all))
            length = int(max(self.fewest_users, min(wanted, self.most_users)))
            if length < len(best) or len(best) == len(priorities):
                return best[: length + 1]
            count = 4 * max(count, length)


def queues_for(sample: RankedSample, problem: Problem, priority: Priority) -> list[Hashable]:
    """Build each ad's sorted candidates, cached in `sample.queues`. Return each ad's key, which ads may share."""
    needs = [_need(sample, problem, priority, pool) for pool in range(len(problem.diffusions))]
    keys: list[Hashable] = []
    for a, pool in enumerate(problem.pool_of):
        prices = (priority.place_price(a), priority.risk_price(a)) if priority.queues_by_cost else None
        keys.append((pool, needs[pool], problem.terms_key(a), prices))

    def queue_of(key: Hashable) -> Array:
        a = keys.index(key)
        return _queue(sample, problem, priority, a, needs[problem.pool_of[a]])

    missing = [key for key in dict.fromkeys(keys) if key not in sample.queues]
    sample.queues.update(zip(missing, for_all_users(queue_of, missing, problem.users), strict=True))
    return keys


def _need(sample: RankedSample, problem: Problem, priority: Priority, pool: int) -> Need:
    depth = sample.depths[pool]
    sharing = problem.sharing(pool)
    budgets = np.array([planned_budget(ad) for ad in problem.ads])
    ranking = sample.ranking[pool]
    small_payment = min(max(sample.small_share * budgets[a], smallest_payment(problem, a, ranking)) for a in sharing)
    return Need(
        fewest_users=min(depth * (_FEWEST_USERS + (priority.window or 0) // 2), problem.users) + 1,
        most_users=depth * sum(planned_places(ad, problem.users) for ad in problem.ads),
        money=depth * budgets[sharing].sum(),
        money_of_all=depth * budgets.sum(),
        users_for_all=depth * _USERS_FOR_OTHER_POOLS / len(problem.diffusions),
        small_payment=small_payment if sample.small_share else -1.0,
    )


def _queue(sample: RankedSample, problem: Problem, priority: Priority, a: int, need: Need) -> Array:
    """Return ad `a`'s best candidates as `ROW`s by falling priority, as many as `need` asks, then some cheap ones."""
    pool = problem.pool_of[a]
    prices = problem.prices(a)
    users = np.flatnonzero((sample.counts[pool] > 0) & ~np.isnan(prices))
    prices = prices[users]
    spreads = sample.spreads(pool, users)
    acceptance = problem.chances(a)[users]
    # An offer's chance scales its gain and its incentive alike, and cancels. A place is used up in either case.
    divisors = prices + priority.place_price(a) / acceptance + FREE if priority.queues_by_cost else 1 / acceptance
    if priority.risk_price(a):
        divisors += priority.risk_price(a) * np.maximum(spreads - priority.sure_engagements[pool][users], 0)
    divisors[np.isin(users, problem.reluctant)] *= _RELUCTANCE
    priorities = priority.fixed_scores[pool][users] if priority.fixed_scores else sample.counts[pool][users] / divisors
    payments = acceptance * (min(problem.ads[b].cpe for b in problem.sharing(pool)) * spreads + prices)

    best = need.best(priorities, payments)
    is_small = payments <= need.small_payment
    is_small[best] = False
    small = np.flatnonzero(is_small)
    chosen = np.append(best, small[need.best(priorities[small], payments[small], END_OF_LIST)])
    rows = np.zeros(len(chosen), ROW)
    rows["user"] = users[chosen]
    rows["incentive"] = prices[chosen]
    rows["acceptance"] = acceptance[chosen]
    rows["divisor"] = 0 if priority.fixed_scores else divisors[chosen]
    rows["priority"] = priorities[chosen]
    if len(best) < len(users):
        rows["slot"][len(best) - 1] = LEFT_OUT
    return rows
