"""Cutting every list to its budget, and testing again until each one's last test stands."""

import itertools
from dataclasses import replace

from revmax_spark.allocation.certificates.interface import Certificate, Lists, Test
from revmax_spark.allocation.measurement import Measurement
from revmax_spark.allocation.simulations import Simulations
from revmax_spark.model.problem import Group, Seeds

_MARGINS_TO_TOP_UP = 2  # Two nights' estimates differ by less than this nearly always.
_SLACK = 0.6  # Margins cut from a racing list that failed, beyond its excess, so that the next test mostly passes.


def certify(certificate: Certificate, lists: Lists, simulations: Simulations) -> list[Measurement]:
    found: dict[int, Measurement] = {}
    groups, closer, budgets = certificate.problem.groups, set[Group](), lists.budgets_tonight
    for attempt in itertools.count():
        lists, tests = certificate.test(lists, simulations, groups, attempt, closer)
        found |= {a: _trimmed(test, budgets[a]) for a, test in tests.items()}
        seeds = [_for_next_test(found[a], budgets[a], attempt) for a in range(len(found))]
        # A cut in a race raises the rivals' payments, so the whole group is tested again.
        cut = [group for group in groups if any(len(seeds[a]) < len(found[a].seeds) for a in group)]
        # Commitments cannot be cut, and last night's fill their budgets to the margin. A narrower one settles most.
        undecided = [
            group
            for group in groups
            if group not in cut and group not in closer and any(_undecided(found[a], budgets[a]) for a in group)
        ]
        lists, groups, closer = replace(lists, seeds=seeds), sorted(cut + undecided), closer.union(undecided)
        if not groups:
            break
    return [found[a] for a in range(len(found))]


def _trimmed(test: Test, budget: float) -> Measurement:
    """Topping commitments up on every lucky night would wear the margin away, so noise alone adds no seed."""
    longest, commitments = test.longest_within(budget), test.shortest()
    return commitments if longest.payment - commitments.payment < _MARGINS_TO_TOP_UP * commitments.margin else longest


def _for_next_test(found: Measurement, budget: float, attempt: int) -> Seeds:
    if found.payment_high <= budget:
        return found.seeds
    length = min(found.length_within(budget - found.margin * (1 + _SLACK * 2**attempt)), len(found.seeds) - 1)
    return found.seeds[: max(length, len(found.ad.committed))]


def _undecided(found: Measurement, budget: float) -> bool:
    return found.payment_low <= budget < found.payment_high
