"""Small instances of the allocation problem, solved by the paper's two greedy algorithms or by brute force."""

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from revmax_spark.errors import InputError
from revmax_spark.model.advertisers import Advertiser

MAX_ALLOCATIONS = 1 << 18  # Enumerating so many takes seconds.
_ROUNDING = 1e-12
"""Numbers closer than this share of their size are equal: it decides ties, and payments that just fill a budget."""

Oracle = Callable[[Advertiser, frozenset[Any]], float]
"""Gives the spread sigma_i(S) of seeds for an advertiser. It must be monotone, submodular, and 0 for no seeds."""

Pair = tuple[Hashable, Advertiser]
Pairs = tuple[Pair, ...]


def seeds_of(advertiser: Advertiser, pairs: Iterable[Pair]) -> list[Hashable]:
    return [user for user, owner in pairs if owner is advertiser]


@dataclass(frozen=True)
class Solution:
    seeds: dict[str, list[Hashable]]
    """Each advertiser's seeds, by its name, in the order chosen."""
    revenue: float
    payments: dict[str, float]


class Instance:
    """A small allocation problem: users, advertisers, `spread(advertiser, seeds)` and `incentive(advertiser, user)`.

    Ties go to the earlier user, then to the earlier advertiser. Budgets and `max_seeds` both constrain an allocation.
    """

    def __init__(
        self,
        users: Iterable[Hashable],
        advertisers: Sequence[Advertiser],
        spread: Oracle,
        incentive: Callable[[Advertiser, Any], float],
    ) -> None:
        self.users = tuple(dict.fromkeys(users))
        self.advertisers = tuple(advertisers)
        self.pairs: Pairs = tuple((user, advertiser) for user in self.users for advertiser in self.advertisers)
        self._spread = cache(spread)
        self._incentives = {(user, owner.name): incentive(owner, user) for user, owner in self.pairs}
        if problems := self._problems():
            raise InputError(*problems)

    def _problems(self) -> list[str]:
        problems = [] if self.pairs else ["An instance needs a user and an advertiser."]
        if len({advertiser.name for advertiser in self.advertisers}) < len(self.advertisers):
            problems.append("Each advertiser needs a name of its own.")
        for advertiser in self.advertisers:
            if not (advertiser.budget >= 0 and 0 < advertiser.cpe < math.inf):
                problems.append(f"Advertiser {advertiser.name!r} needs a budget of 0 or more and a cpe above 0.")
        for (user, name), incentive in self._incentives.items():
            if not 0 <= incentive < math.inf:
                problems.append(f"The incentive of {user!r} for {name!r} is {incentive}. It must be finite, from 0 up.")
        return problems

    def revenue(self, advertiser: Advertiser, seeds: Collection[Hashable]) -> float:
        """Return the advertiser's cpe times the spread of the seeds. The paper writes it pi_i(S)."""
        return advertiser.cpe * self._spread(advertiser, frozenset(seeds))

    def payment(self, advertiser: Advertiser, seeds: Collection[Hashable]) -> float:
        """Return what the advertiser pays: the revenue plus the seeds' incentives. The paper writes it rho_i(S)."""
        return self.revenue(advertiser, seeds) + math.fsum(self._incentives[user, advertiser.name] for user in seeds)

    def admits(self, pairs: Pairs, pair: Pair) -> bool:
        """Say whether one more (user, advertiser) `pair` can join the feasible allocation `pairs`.

        The user must not be a seed yet, and the advertiser must stay within both its `max_seeds` and its budget.
        """
        user, advertiser = pair
        seeds = [*seeds_of(advertiser, pairs), user]
        return (
            all(user != taken for taken, _ in pairs)
            and (advertiser.max_seeds is None or len(seeds) <= advertiser.max_seeds)
            and self.payment(advertiser, seeds) <= advertiser.budget * (1 + _ROUNDING)
        )

    @cached_property
    def feasible(self) -> list[Pairs]:
        """Every feasible allocation, as (user, advertiser) pairs in the order of users. The paper calls this C."""
        if (len(self.advertisers) + 1) ** len(self.users) > MAX_ALLOCATIONS:
            most = int(math.log2(MAX_ALLOCATIONS) / math.log2(len(self.advertisers) + 1))
            raise InputError(
                f"There are too many allocations to enumerate: {len(self.users)} users, "
                f"where this number of advertisers allows {most}."
            )
        sets: list[Pairs] = [()]
        for pair in self.pairs:  # C is closed downward, so each member grows out of a smaller one.
            sets += [(*pairs, pair) for pairs in sets if self.admits(pairs, pair)]
        return sets

    def total_revenue(self, pairs: Pairs) -> float:
        return sum(self.revenue(advertiser, seeds_of(advertiser, pairs)) for advertiser in self.advertisers)

    def solution(self, pairs: Pairs) -> Solution:
        seeds = {advertiser.name: seeds_of(advertiser, pairs) for advertiser in self.advertisers}
        payments = {ad.name: self.payment(ad, seeds[ad.name]) for ad in self.advertisers}
        return Solution(seeds, self.total_revenue(pairs), payments)


def marginal(
    function: Callable[[Advertiser, Collection[Hashable]], float], pair: Pair, seeds: Collection[Hashable]
) -> float:
    """Return how much `function(advertiser, seeds)` grows when the pair's user is added. Rounding noise counts as 0."""
    user, advertiser = pair
    after = function(advertiser, {*seeds, user})
    before = function(advertiser, seeds)
    return after - before if after - before > _ROUNDING * after else 0.0


def _greedy(instance: Instance, key: Callable[[Pair, list[Hashable]], float]) -> Solution:
    chosen: Pairs = ()
    left = list(instance.pairs)
    # The paper tests a pair when it is the best. One that does not fit never will, so dropping it now is the same.
    while left := [pair for pair in left if instance.admits(chosen, pair)]:
        keys = [key(pair, seeds_of(pair[1], chosen)) for pair in left]
        best = max(keys) * (1 - _ROUNDING)
        chosen += (next(pair for pair, value in zip(left, keys, strict=True) if value >= best),)
    return instance.solution(chosen)


def ca_greedy(instance: Instance) -> Solution:
    """Run the cost-agnostic greedy: while a (user, advertiser) pair fits, add the one that adds the most revenue."""
    return _greedy(instance, lambda pair, seeds: marginal(instance.revenue, pair, seeds))


def cs_greedy(instance: Instance) -> Solution:
    """Run the cost-sensitive greedy: while a (user, advertiser) pair fits, add the one with the highest rate.

    The rate is marginal revenue / marginal payment, where 0 / 0 is 0.
    """

    def rate(pair: Pair, seeds: list[Hashable]) -> float:
        payment = marginal(instance.payment, pair, seeds)
        return marginal(instance.revenue, pair, seeds) / payment if payment else 0.0

    return _greedy(instance, rate)


def optimum(instance: Instance) -> Solution:
    """Return a feasible allocation of the greatest revenue."""
    return instance.solution(max(instance.feasible, key=instance.total_revenue))
