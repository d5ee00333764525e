"""Curvature, ranks and the paper's approximation bounds, for an instance small enough to enumerate."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from revmax_spark.theory.algorithms import Instance

SetFunction = Callable[[frozenset[Any]], float]


def _last_and_first_gains(function: SetFunction, members: Collection[Hashable]) -> list[tuple[float, float]]:
    """Return (f(S) - f(S - j), f({j})) for each j in S = `members` with f({j}) > 0, where f is `function`."""
    whole = frozenset(members)
    gains = [(function(whole) - function(whole - {j}), function(frozenset([j]))) for j in members]
    return [(min(max(last, 0), first), first) for last, first in gains if first > 0]


def curvature(function: SetFunction, members: Collection[Hashable]) -> float:
    """Return the curvature of a submodular function f: 0 if it is additive, 1 if some member is wholly redundant.

    It is 1 - min over j in S = `members` of (f(S) - f(S - j)) / f({j}). With all users as S, it is the total curvature.
    """
    return 1 - min((last / first for last, first in _last_and_first_gains(function, members)), default=1.0)


def average_curvature(function: SetFunction, members: Collection[Hashable]) -> float:
    """Return 1 - sum(f(S) - f(S - j)) / sum(f({j})) over j in S = `members`: a weighted mean form of `curvature`."""
    gains = _last_and_first_gains(function, members)
    return 1 - sum(last for last, _ in gains) / sum(first for _, first in gains) if gains else 0.0


def revenue_curvature(instance: Instance) -> float:
    """Return the largest `curvature` of any advertiser's revenue, over all users. The paper calls it kappa_pi."""
    return max(curvature(partial(instance.revenue, ad), instance.users) for ad in instance.advertisers)


def payment_curvature(instance: Instance) -> float:
    """Return the largest `curvature` of any advertiser's payment, over all users. The paper calls it kappa_rho."""
    return max(curvature(partial(instance.payment, ad), instance.users) for ad in instance.advertisers)


def upper_rank(instance: Instance) -> int:
    """Return R, the most seeds that a feasible allocation has."""
    return max(map(len, instance.feasible))


def lower_rank(instance: Instance) -> int:
    """Return r, the fewest seeds in a feasible allocation to which no seed can be added."""
    extendable = {pairs[:drop] + pairs[drop + 1 :] for pairs in instance.feasible for drop in range(len(pairs))}
    return min(len(pairs) for pairs in instance.feasible if pairs not in extendable)


def free_rank(instance: Instance) -> int:
    """Return the largest k for which any k (user, advertiser) pairs that are feasible alone are feasible together."""
    by_size = Counter(map(len, instance.feasible))
    return max(size for size, count in by_size.items() if count == math.comb(by_size[1], size))


def cost_agnostic_bound(*, curvature: float, lower_rank: int, upper_rank: int) -> float:
    """Return the share of the optimum that the paper's Theorem 2 promises the cost-agnostic greedy.

    It is (1 - ((R - kappa) / R)^r) / kappa, for the curvature kappa and the ranks r <= R, or 1 if nothing is feasible.
    """
    if upper_rank == 0:
        return 1.0
    # The same thing as a geometric series, which needs no limit and loses no digits at a small kappa.
    return sum((1 - curvature / upper_rank) ** step for step in range(lower_rank)) / upper_rank


def cost_sensitive_bound(*, curvature: float, upper_rank: int, min_payment: float, max_payment: float) -> float:
    """Return the share of the optimum that the paper's Theorem 3 promises the cost-sensitive greedy.

    It is 1 - R * rho_max / (R * rho_max + (1 - kappa_rho) * rho_min), where rho is the payment for a single seed.
    """
    most = upper_rank * max_payment
    return 1 - most / (most + (1 - curvature) * min_payment) if most else 1.0


def deteriorated_bound(
    *, optimum: float, beta: float, epsilon: float, cpes: Sequence[float], best_spreads: Sequence[float]
) -> float:
    """Return the revenue that the paper guarantees when spreads are estimated from RR sets (TI-CARM and TI-CSRM).

    `beta` is the greedy's approximation ratio with exact spreads. `best_spreads` has, for each advertiser, the largest
    spread of s seeds, where s is the algorithm's last estimate of that advertiser's number of seeds.
    """
    return optimum * beta - sum(cpe * epsilon * best for cpe, best in zip(cpes, best_spreads, strict=True))


@dataclass(frozen=True)
class Guarantees:
    """The approximation ratios of the two greedy algorithms: lower bounds on their revenue / the optimal revenue."""

    cost_agnostic_as_printed: float
    """The paper's bound for CA-Greedy, with the lower rank. Some instances break it."""
    cost_agnostic: float
    """The same formula with `free_rank` in place of `lower_rank`. It always holds."""
    cost_sensitive: float
    """The paper's bound for CS-Greedy."""


def guarantees(instance: Instance) -> Guarantees:
    largest = upper_rank(instance)
    agnostic = partial(cost_agnostic_bound, curvature=revenue_curvature(instance), upper_rank=largest)
    alone = [instance.payment(advertiser, [user]) for user, advertiser in instance.pairs]
    return Guarantees(
        agnostic(lower_rank=lower_rank(instance)),
        agnostic(lower_rank=free_rank(instance)),
        cost_sensitive_bound(
            curvature=payment_curvature(instance), upper_rank=largest, min_payment=min(alone), max_payment=max(alone)
        ),
    )
