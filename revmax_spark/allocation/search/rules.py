"""How the greedy chooses, and how far it may spend."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from revmax_spark.kernels.selection import greedy as kernel
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Problem

DEEPER = 3
"""The factor on a depth that proved too little."""


class Order(Enum):
    RATIO = "gain / incentive, which orders as gain / (gain + incentive) does"
    GAIN = "gain"
    FIXED = "a score that never changes"


class Terms(NamedTuple):
    """One ad's part of a rule."""

    surcharge: float = 0.0
    risk_premium: float = 0.0
    largest: float = np.inf


@dataclass(frozen=True)
class Rule:
    """Its sequences have an entry for each ad, or none."""

    order: Order
    window: int | None = None
    scores: Sequence[Array] = ()
    """For each pool, under a fixed order."""
    contest: int = kernel.BY_PRIORITY
    drop: bool = True
    surcharges: Sequence[float] = ()
    """What a seed costs in the ranking besides its incentive."""
    risk_premiums: Sequence[float] = ()
    """What each engagement costs in the ranking,"""
    sure: Sequence[Array | None] = ()
    """beyond these: by user, for each pool that has a premium."""
    charge_factors: Sequence[float] = ()
    """The engagements that one of the held-out pool's is taken to be."""
    small_payments: Sequence[float] = ()
    """Given if a top-up will follow: the seeds that cost no more than this are shortlisted too, to end the list."""
    only_small: bool = False
    depth: float | tuple[float, ...] = 3.0
    """How many times over a queue's users could spend the budgets, for all pools or for each.
    Overlap seldom takes more than two thirds."""

    @property
    def queue_order(self) -> Order:
        return Order.GAIN if self.window else self.order

    def depth_of(self, pool: int) -> float:
        return self.depth[pool] if isinstance(self.depth, tuple) else self.depth

    def deeper(self, factors: Sequence[float]) -> "Rule":
        """Given a factor for each pool."""
        return replace(self, depth=tuple(self.depth_of(pool) * own for pool, own in enumerate(factors)))

    def surcharge(self, a: int) -> float:
        return self.surcharges[a] if self.surcharges else 0.0

    def terms(self, a: int) -> Terms:
        premium = self.risk_premiums[a] if self.risk_premiums else 0.0
        return Terms(
            0.0 if self.window else self.surcharge(a), premium, self.small_payments[a] if self.only_small else np.inf
        )


def open_accounts(problem: Problem) -> Array:
    """Accounts in which a pair fits exactly if the payment stays within the free budget."""
    accounts = np.zeros(len(problem.ads), kernel.ACCOUNT)
    for name in ("budget", "limit", "full"):
        accounts[name] = [ad.budget_free for ad in problem.ads]
    accounts["small"], accounts["pause"], accounts["cheapest"] = -1, -1, problem.cheapest
    no_cap = problem.users + 1
    accounts["cap"] = [no_cap if ad.seeds_left is None else min(ad.seeds_left, no_cap) for ad in problem.ads]
    accounts["status"] = [kernel.STALE if problem.can_spend(a) else kernel.FULL for a in range(len(accounts))]
    return accounts


def payments(accounts: Array) -> Array:
    return accounts["covered"] * accounts["charge"] + accounts["incentives"]
