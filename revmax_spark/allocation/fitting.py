"""The loop that brings every seed list to its budget and certifies it.

Each step measures the unsettled lists on a fresh sample, all in one job. What follows depends on the kind of check:

- After a *steering* check, a list is cut to safely below its budget and the greedy fills it up again.
- After a *test*, the longest prefix whose upper confidence limit fits the budget is final. Rivals can only be measured
  whole, so one that fails is cut, and its group is tested again, since the cut raises the others' payments.

Only tests give reported figures, and a list never changes after the test that certifies it.
"""

import bisect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from revmax_spark.allocation.certificates.interface import DOUBT, Certificate, Check, Leeway, Prefixes
from revmax_spark.allocation.drafts import Draft, Room, smallest_payment
from revmax_spark.allocation.measurement import Measurement
from revmax_spark.allocation.nights.pacing import pace_of
from revmax_spark.allocation.simulations import Simulations

Fill = Callable[[Sequence[Draft], Mapping[int, Room]], list[Draft]]
"""Adds seeds to each draft that has a `Room`, up to the payment that it allows, and returns all the drafts."""

_MARGINS_WORTH_ADDING = 2  # Two nights' estimates for the same committed seeds seldom differ by so many margins.
_CHECKS_AFTER_RESTART = 3  # Rivals' new lists need so many steering checks to settle.
_FAR_SHORT = 0.97  # A list that spends less of its budget is worth choosing again.


def fit_and_certify(
    certificate: Certificate, simulations: Simulations, drafts: Sequence[Draft], fill: Fill
) -> list[Draft]:
    """Cut or extend each ad's seed list to fit its budget, and test on a fresh sample that it does. Return the lists.

    Each one's `measurement` is from its last test. `fill` runs the greedy, to add seeds to lists with budget to spare.
    """
    drafts = list(drafts)
    checks = [certificate.first_check(group) for group in certificate.problem.groups]
    while checks:
        prefixes = certificate.measure(simulations, drafts, checks)
        rooms: dict[int, Room] = {}
        next_checks = []
        for check in checks:
            for a in check.group:
                drafts[a] = drafts[a].updated(_kept(prefixes[a], drafts[a], check, certificate.risk(check)))
            following = check.following()
            if check.steers:
                _cut(certificate, drafts, following, check.group)
                if check.number < -_CHECKS_AFTER_RESTART and any(_is_stuck(drafts[a]) for a in check.group):
                    for a in check.group:
                        drafts[a] = drafts[a].restarted()
                rooms |= _rooms(certificate, drafts, following)
                next_checks.append(following)
            elif failed := [a for a in check.group if _fails(drafts[a])]:
                _cut(certificate, drafts, following, failed, at_least=1)  # So the loop must end.
                next_checks.append(following)
            elif not check.closer and any(_is_undecided(drafts[a]) for a in check.group):
                next_checks.append(replace(following, closer=True))
        if rooms:
            drafts = fill(drafts, rooms)
        checks = next_checks
    return drafts


def first_rooms(certificate: Certificate, drafts: Sequence[Draft]) -> dict[int, Room]:
    """Return, by ad position, the spending limits for the first seed search, before any list has been measured."""
    rooms: dict[int, Room] = {}
    for group in certificate.problem.groups:
        rooms |= _rooms(certificate, drafts, certificate.first_check(group))
    return rooms


def _rooms(certificate: Certificate, drafts: Sequence[Draft], next_check: Check) -> dict[int, Room]:
    """Return, by ad position, the spending limits for extending the seed lists that `next_check` will measure."""
    leeways = certificate.leeways(drafts, next_check)
    return {
        a: _room(certificate, a, drafts[a], leeways[a], next_check)
        for a in next_check.group
        if _is_worth_filling(drafts[a])
    }


def _room(certificate: Certificate, a: int, draft: Draft, leeway: Leeway, next_check: Check) -> Room:
    """Return the spending limits for extending ad `a`'s seed list. The target is the budget less the test's margin.

    If the next check is a test of the list's prefixes, the list overshoots the target with cheap seeds, so that the
    final cut drops only cheap ones. Otherwise the list stops safely below the target.
    """
    aim = draft.budget - leeway.margin
    slack = certificate.slack(a, draft)
    if next_check.steers or certificate.problem.races(next_check.group):
        return Room(limit=aim - leeway.doubt, full=aim - leeway.doubt - slack / 4)
    held_out = certificate.held_out[certificate.problem.pool_of[a]]
    filling_noise = certificate.sizes.set_noise(a, max(aim + leeway.doubt - draft.payment, 0))
    doubt = math.hypot(leeway.doubt, DOUBT * filling_noise / math.sqrt(held_out.sets))
    small = max(leeway.margin / 2, slack / 2, smallest_payment(certificate.problem, a, held_out))
    return Room(limit=aim - doubt, full=aim + doubt, small=small, last_resort=draft.budget)


def _kept(prefixes: Prefixes, draft: Draft, check: Check, risk: float) -> Measurement:
    """Return the measurement of the prefix of a seed list to keep after `check`: the whole list, unless it is a test.

    A test keeps the longest prefix whose upper confidence limit fits the budget, or only the committed seeds if that
    prefix adds little to them. Trying many lengths needs no multiple-testing correction: limits grow with length, so a
    prefix that overspends can pass only if the shortest such prefix does.
    """
    if check.steers:
        return prefixes.at(-1, risk)
    columns = range(bisect.bisect_left(prefixes.lengths, len(draft.ad.committed)), len(prefixes.lengths))
    passing = bisect.bisect_left(
        columns, True, key=lambda column: prefixes.at(column, risk).payment_high > draft.budget
    )
    shortest = prefixes.at(columns[0], risk)
    longest = prefixes.at(columns[max(passing - 1, 0)], risk)
    # Adding to commitments on every lucky night would wear their margin away, so noise alone must add no seed.
    worth_adding = longest.payment - shortest.payment >= _MARGINS_WORTH_ADDING * shortest.margin
    return longest if worth_adding else shortest


def _fails(draft: Draft) -> bool:
    return draft.measurement.payment_high > draft.budget and len(draft.seeds) > len(draft.ad.committed)


def _is_undecided(draft: Draft) -> bool:
    """Say whether a budget test was inconclusive: the ad's free budget lies inside the payment's confidence interval.

    That happens only to a list of committed seeds, since any other list is cut until it passes.
    """
    return draft.measurement.payment_low <= draft.ad.budget_free < draft.measurement.payment_high


def _cut(
    certificate: Certificate, drafts: list[Draft], next_check: Check, ads: Sequence[int], at_least: int = 0
) -> None:
    """Shorten the seed lists of `ads`, in place in `drafts`, so that they will very likely pass the budget test.

    Each loses `at_least` seeds or more, but never a committed one.
    """
    leeways = certificate.leeways(drafts, next_check)
    for a in ads:
        draft = drafts[a]
        safe_length = draft.measurement.length_within(draft.budget - leeways[a].margin - leeways[a].doubt)
        drafts[a] = draft.cut(min(safe_length, len(draft.seeds) - at_least))


def _is_stuck(draft: Draft) -> bool:
    """Say whether a seed list on its last night is well under budget, but too near `max_seeds` to be topped up.

    RR sets credit a contested user to the rival who picked first, but simulation to the one whose cascade arrives
    first. Searching again with corrected estimates adds 2% for ten capped rivals on Epinions.
    """
    lacks_places = len(draft.seeds) > 0.9 * (draft.ad.seeds_left or math.inf)
    return lacks_places and draft.payment < _FAR_SHORT * draft.budget and pace_of(draft.ad).tonight == 1


def _is_worth_filling(draft: Draft) -> bool:
    """Say whether the greedy should try to add seeds to this list.

    It should, unless the list is measured, has a seed cap, has later nights to come, and already spends half of
    tonight's budget. Adding seeds raises the bill by 0.5% on Epinions, and by 2.4% with small budgets and topics.
    """
    if draft.measured is None or draft.ad.seeds_left is None:
        return True
    return pace_of(draft.ad).tonight == 1 or draft.payment < draft.budget / 2
