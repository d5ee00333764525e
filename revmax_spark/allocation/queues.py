"""Queues: the candidates of advertisers who share a pool and prices, best first, as far as they will be needed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import numpy as np

from revmax_spark.kernels import greedy
from revmax_spark.kernels.window import FREE
from revmax_spark.model.advertisers import Mixture
from revmax_spark.model.arrays import Array


class Order(Enum):
    RATIO = "gain / incentive, which orders as gain / (gain + incentive) does"
    GAIN = "gain"
    FIXED = "a score that never changes"


@dataclass(frozen=True)
class Rule:
    """How the greedy chooses."""

    order: Order
    window: int | None = None
    surcharges: Sequence[float] = ()
    """For each advertiser, what a seed costs in the ranking besides its incentive."""
    scores: Mapping[Mixture, Array] = field(default_factory=dict)
    contest: int = greedy.BY_MERIT
    drop: bool = True
    cautions: Sequence[float] = ()
    """For each advertiser, what each engagement beyond a seed's own costs in the ranking."""
    largest: Sequence[float] = ()
    """For each advertiser, the largest payment that a candidate may have alone."""

    @property
    def queue_order(self) -> Order:
        return Order.GAIN if self.window else self.order

    def surcharge(self, advertiser: int) -> float:
        return self.surcharges[advertiser] if self.surcharges else 0.0

    def terms(self, advertiser: int) -> "Terms":
        surcharge = 0.0 if self.window else self.surcharge(advertiser)
        caution = self.cautions[advertiser] if self.cautions else 0.0
        return Terms(surcharge, caution, self.largest[advertiser] if self.largest else np.inf)


class Terms(NamedTuple):
    """One advertiser's part of a rule."""

    surcharge: float = 0.0
    caution: float = 0.0
    largest: float = np.inf


@dataclass
class Queue:
    pool: int
    users: Array
    incentives: Array
    divisors: Array
    merits: Array
    whole: bool
    """If not, the last user is only the best of those left out."""

    @property
    def listed(self) -> Array:
        return self.users if self.whole else self.users[:-1]


@dataclass(frozen=True)
class Need:
    """A queue is long enough with `at_least` users, and either `seeds` users or `money` in payments alone."""

    at_least: int
    seeds: float
    money: float
    money_per_set: float
    users_per_set: float


def make_queue(
    pool: int, counts: Array, prices: Array, rule: Rule, terms: Terms, score: Array | None, need: Need
) -> Queue:
    small = counts * need.money_per_set + prices <= terms.largest if terms.largest < np.inf else ~np.isnan(prices)
    candidates = np.flatnonzero((counts > 0) & small)
    counts, prices = counts[candidates], prices[candidates]
    surcharge = terms.surcharge + (terms.caution and terms.caution * np.maximum(counts * need.users_per_set - 1, 0))
    if score is not None:
        divisors, merit = np.zeros(len(candidates)), score[candidates]
    else:
        divisors = prices + surcharge + FREE if rule.queue_order == Order.RATIO else np.ones(len(candidates))
        merit = counts / divisors
    looked = 1 << 16
    while True:
        best = _best(merit, looked)
        payments = np.cumsum(counts[best] * need.money_per_set + prices[best])
        length = int(max(need.at_least, min(int(np.searchsorted(payments, need.money)) + 1, need.seeds)))
        if length < len(best) or len(best) == len(merit):
            break
        looked = 4 * max(looked, length)
    # The small seeds that end a list are not worth a longer shortlist, so the best of those listed will do.
    final = terms.largest < np.inf
    best = best[: length + (not final)]
    return Queue(pool, candidates[best], prices[best], divisors[best], merit[best], final or length >= len(merit))


def end_to_end(queues: Sequence[Queue], name: str) -> Array:
    """One array of every queue, joined. Each queue keeps a view of it in place of its own, so that it is held once."""
    joined = np.concatenate([getattr(queue, name) for queue in queues])
    for queue, part in zip(queues, np.split(joined, np.cumsum([len(q.users) for q in queues])[:-1]), strict=True):
        setattr(queue, name, part)
    return joined


def _best(merit: Array, count: int) -> Array:
    """The positions of at least the `count` largest, in order. Ties go to the earlier position."""
    if 2 * count >= len(merit):
        return np.argsort(-merit, kind="stable")
    chosen = np.flatnonzero(merit >= np.partition(merit, -count)[-count])
    return chosen[np.argsort(-merit[chosen], kind="stable")]
