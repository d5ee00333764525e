"""Queues: the candidates of ads that share a pool and prices, best first, as far as they will be needed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from revmax_spark.allocation.search.rules import Order, Terms
from revmax_spark.kernels.selection.window import FREE
from revmax_spark.model.arrays import Array
from revmax_spark.model.samples import Pool

_RELUCTANCE = 2  # A user who has declined another ad must be twice as good a buy to be asked.


@dataclass
class Queue:
    pool: int
    users: Array
    incentives: Array
    acceptance: Array
    divisors: Array
    priorities: Array
    whole: bool
    """If not, the last user is only the best of those left out."""

    @property
    def listed(self) -> Array:
        return self.users if self.whole else self.users[:-1]


@dataclass(frozen=True)
class Need:
    """A queue is long enough with `at_least` users, and either `seeds` users or `money` in payments alone.

    It goes on to `for_all` in payments, for users whom other ads may take, but not past `most_for_all` users.
    """

    at_least: int
    seeds: float
    money: float
    money_per_set: float
    for_all: float = 0.0
    most_for_all: float = 0.0


@dataclass(frozen=True)
class Candidates:
    """Arrays by user. A price of NaN is not for hire."""

    pool: int
    ranking: Pool
    counts: Array
    prices: Array
    acceptance: Array
    scores: Array | None = None
    sure: Array | None = None
    reluctant: Array | None = None


def make_queue(everybody: Candidates, order: Order, terms: Terms, need: Need) -> Queue:
    """An offer's chance scales its gain and its price alike, so it counts only against what is paid regardless."""
    counts, prices = everybody.counts, everybody.prices
    small = counts * need.money_per_set + prices <= terms.largest if terms.largest < np.inf else ~np.isnan(prices)
    users = np.flatnonzero((counts > 0) & small)
    counts, prices, acceptance = counts[users], prices[users], everybody.acceptance[users]
    if everybody.scores is not None:
        divisors, priority = np.zeros(len(users)), everybody.scores[users]
    else:
        sure = 0 if everybody.sure is None else everybody.sure[users]
        premium = terms.risk_premium and terms.risk_premium * (everybody.ranking.engagements(counts) - sure).clip(0)
        divisors = prices + (terms.surcharge / acceptance + premium) + FREE if order == Order.RATIO else 1 / acceptance
        if everybody.reluctant is not None and len(everybody.reluctant):
            divisors = divisors * np.where(np.isin(users, everybody.reluctant), _RELUCTANCE, 1)
        priority = counts / divisors
    looked = int(min(1 << 16, max(need.at_least, need.seeds) + 1))
    while True:
        best = _best(priority, looked)
        payments = np.cumsum(acceptance[best] * (counts[best] * need.money_per_set + prices[best]))
        own, for_all = np.searchsorted(payments, [need.money, need.for_all]) + 1
        length = int(max(need.at_least, min(max(own, min(for_all, need.most_for_all)), need.seeds)))
        if length < len(best) or len(best) == len(priority):
            break
        looked = 4 * max(looked, length)
    # The small seeds that end a list are not worth a longer shortlist, so the best of those listed will do.
    final = terms.largest < np.inf
    best, whole = best[: length + (not final)], final or length >= len(priority)
    return Queue(everybody.pool, users[best], prices[best], acceptance[best], divisors[best], priority[best], whole)


def end_to_end(queues: Sequence[Queue], name: str) -> Array:
    """One array of every queue, joined. Each queue keeps a view of it in place of its own, so that it is held once."""
    joined = np.concatenate([getattr(queue, name) for queue in queues])
    for queue, part in zip(queues, np.split(joined, np.cumsum([len(q.users) for q in queues])[:-1]), strict=True):
        setattr(queue, name, part)
    return joined


def _best(priority: Array, count: int) -> Array:
    """The positions of at least the `count` largest, in order. Ties go to the earlier position."""
    if 2 * count >= len(priority):
        return np.argsort(-priority, kind="stable")
    chosen = np.flatnonzero(priority >= np.partition(priority, -count)[-count])
    return chosen[np.argsort(-priority[chosen], kind="stable")]
