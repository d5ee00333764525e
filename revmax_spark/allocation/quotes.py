"""Quotes for *prospects*, advertisers who have not booked yet: what a budget would buy, and what booked ads lose.

A *case* is the booked ads plus one prospect at one budget. Each case gets its own seed search, on shared RR sets. All
cases' ads are then merged into one wide problem, so that they are certified and billed in the same few passes.
"""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from revmax_spark.allocation.billing import Billing, bills
from revmax_spark.allocation.certificates.simulated import SimulatedCertificate
from revmax_spark.allocation.drafts import Draft, Room, first_drafts
from revmax_spark.allocation.fitting import first_rooms, fit_and_certify
from revmax_spark.allocation.measurement import Measurement
from revmax_spark.allocation.planner import Planner
from revmax_spark.allocation.search.caps import fill_under_caps, refill
from revmax_spark.allocation.search.greedy import Greedy
from revmax_spark.allocation.simulations import Simulations, Trial
from revmax_spark.allocation.sizing import BYSTANDER_RUNS, Sizes
from revmax_spark.kernels.selection.greedy import BY_PRIORITY
from revmax_spark.model.incentives import RepeatedColumns
from revmax_spark.model.problem import Problem, Seeds

_LEAST_TOLERANCE = 0.01  # A quote need not fill a budget to the last half percent, which takes four times the runs.
_THREADS = 2  # The executors are idle meanwhile. Under caps the searches are most of a quote's time.
_NEARLY_SPENT = 0.95  # A list that spends this share of its budget is assumed to spend it all once fitted.


@dataclass(frozen=True)
class Quoted:
    """A quote: the seeds and the bill that a prospective advertiser would get for one budget."""

    measured: Measurement
    billing: Billing
    displaced: float
    """The revenue that the booked campaigns would lose."""


class _Case(NamedTuple):
    """The seeds chosen in one what-if case: the booked ads plus one prospective advertiser at one budget, or alone."""

    greedy: Greedy
    drafts: list[Draft]
    involved: list[int]
    """The positions of the ads that are fitted and certified: the prospect, and the booked rivals of any prospect."""


_Place = tuple[int, int]
"""The number of the case that an ad of the wide problem comes from, and its position among that case's ads."""


def quotes(
    planner: Planner, problem: Problem, booked: int, budgets: Sequence[Sequence[float]]
) -> tuple[list[Quoted], float]:
    """Return a quote for each prospective advertiser at each of its budgets, and the revenue if none of them books.

    The problem's first `booked` ads are already booked, and the rest are the prospects. `budgets` has a list for each.
    """
    options = planner.options.model_copy(update={"tolerance": max(planner.options.tolerance, _LEAST_TOLERANCE)})
    planner = replace(planner, options=options)
    sizes = Sizes(planner.samples, problem, options)
    asked = [(prospect, budget) for prospect, ladder in enumerate(budgets, booked) for budget in ladder]
    with planner.stopwatch.stage("select"):
        greedy = planner.search(SimulatedCertificate(sizes), "cost-sensitive").greedy
        simulations = Simulations(planner.simulator, problem, greedy.sample.rough_spreads(problem))
        with ThreadPoolExecutor(_THREADS if greedy.sample.shortlist.is_whole else 1) as threads:
            # Threads can share the shortlist only if it already has every candidate, so that no search extends it.
            cases = list(threads.map(partial(_search_case, greedy, sizes, booked), [(None, 0.0), *asked]))
    places = [(number, a) for number, case in enumerate(cases) for a in case.involved]
    with planner.stopwatch.stage("certify"):
        wide, drafts = _side_by_side(cases, places)
        wide_simulations = replace(simulations, problem=wide)
        certificate = SimulatedCertificate(replace(sizes, problem=wide))
        drafts = fit_and_certify(certificate, wide_simulations, drafts, partial(_fill_by_case, cases, places))
        revenues = _bystanders_revenues(simulations, cases, booked)
    with planner.stopwatch.stage("bill"):
        billings = bills(wide_simulations, [draft.measurement for draft in drafts])

    revenues |= {place: draft.revenue for place, draft in zip(places, drafts, strict=True)}
    earned = [sum(revenues.get((number, a), revenues[0, a]) for a in range(booked)) for number in range(len(cases))]
    quoted = [
        Quoted(draft.measurement, billing, displaced=max(earned[0] - earned[number], 0.0))
        for (number, a), draft, billing in zip(places, drafts, billings, strict=True)
        if a >= booked
    ]
    return quoted, earned[0]


def _search_case(greedy: Greedy, sizes: Sizes, booked: int, asked: tuple[int | None, float]) -> _Case:
    """Choose seeds for the booked ads plus one prospect. `asked` is (its ad position, its budget), or (None, 0)."""
    prospect, budget = asked
    problem = _with_prospect(greedy.problem, booked, prospect, budget)
    sample = replace(greedy.sample, queues={}, depths=list(greedy.sample.depths))
    greedy = Greedy(sample, problem, replace(greedy.priority, place_prices=(), order=BY_PRIORITY))
    drafts = first_drafts(problem)
    rooms = first_rooms(SimulatedCertificate(replace(sizes, problem=problem)), drafts)
    groups = [group for group in problem.groups if prospect in group or min(group) < booked <= max(group)]
    involved = [a for group in groups for a in group if a < booked or a == prospect]
    greedy, drafts = fill_under_caps(greedy, drafts, rooms)
    sample.queues.clear()
    return _Case(greedy, drafts, involved)


def _with_prospect(problem: Problem, booked: int, prospect: int | None, budget: float) -> Problem:
    """Return the problem in which ad `prospect` has `budget`, and the other ads after the `booked` ones hire nobody."""
    ads = list(problem.ads)
    for a, ad in enumerate(problem.ads[booked:], booked):
        hiring = replace(ad, advertiser=replace(ad.advertiser, budget=budget))
        ads[a] = hiring if a == prospect else replace(ad, ended=True, committed=Seeds())
    return replace(problem, ads=ads)


def _side_by_side(cases: Sequence[_Case], places: Sequence[_Place]) -> tuple[Problem, list[Draft]]:
    """Merge ads from several what-if cases into one problem, and return it with their drafts.

    `places` has a (case number, ad position) for each ad to include. Ads from different cases are never rivals.
    """
    drafts = []
    for number, a in places:
        draft = cases[number].drafts[a]
        advertiser = draft.ad.advertiser
        group = advertiser.rival_group and f"{number} {advertiser.rival_group}"
        drafts.append(replace(draft, ad=replace(draft.ad, advertiser=replace(advertiser, rival_group=group))))
    problem = cases[0].greedy.problem
    originals = [a for _, a in places]
    incentives = RepeatedColumns(problem.incentives, originals)
    acceptance = problem.acceptance and RepeatedColumns(problem.acceptance, originals)
    ads = [draft.ad for draft in drafts]
    return Problem(problem.users, ads, incentives, problem.excluded, acceptance=acceptance), drafts


def _fill_by_case(
    cases: Sequence[_Case], places: Sequence[_Place], drafts: Sequence[Draft], rooms: Mapping[int, Room]
) -> list[Draft]:
    """Return the `drafts` of several what-if cases, extended by each case's own greedy up to the limits in `rooms`.

    `places` has each draft's (case number, ad position). Different cases may hire the same user.
    """
    filled = list(drafts)
    for number, case in enumerate(cases):
        positions = {a: position for position, (its_case, a) in enumerate(places) if its_case == number}
        case_rooms = {a: rooms[position] for a, position in positions.items() if position in rooms}
        if case_rooms:
            case_drafts = [drafts[positions[a]] if a in positions else draft for a, draft in enumerate(case.drafts)]
            case_drafts = refill(case.greedy, case_drafts, case_rooms)
            case.greedy.sample.queues.clear()
            for a in case_rooms:
                filled[positions[a]] = case_drafts[a]
    return filled


def _bystanders_revenues(simulations: Simulations, cases: Sequence[_Case], booked: int) -> dict[_Place, float]:
    """Return the simulated revenue, by (case number, ad position), of booked ads that have no prospect as a rival.

    Case 0 has no prospect. In later cases, a group of ads whose seeds are the same as in case 0 is left out.
    """
    batches = []
    for case in cases:
        seeds = [draft.seeds for draft in case.drafts]
        trials = []
        for group in simulations.problem.groups:
            unchanged = all(np.array_equal(seeds[a].users, cases[0].drafts[a].seeds.users) for a in group)
            if max(group) < booked and (case is cases[0] or not unchanged):
                size = simulations.size(group, [draft.engagements for draft in case.drafts])
                trials.append(Trial(group, seeds, BYSTANDER_RUNS.runs(group, size), size, ("bystanders",)))
        batches.append(trials)
    return {
        (number, a): _revenue_once_fitted(cases[number].drafts[a], estimate.at())
        for number, estimates in enumerate(simulations.run(*batches))
        for a, estimate in estimates.items()
    }


def _revenue_once_fitted(draft: Draft, measured: Measurement) -> float:
    """Estimate the revenue that a list would have once it is fitted to its budget.

    If the list nearly spends its budget or exceeds it, the `measured` revenue is scaled by budget / payment. That also
    takes out most of the noise.
    """
    spends_budget = draft.stopped_by == "budget" and draft.payment > _NEARLY_SPENT * draft.budget
    can_be_fitted = len(draft.seeds) > len(draft.ad.committed) and measured.payment > 0
    if can_be_fitted and (spends_budget or measured.payment > draft.budget):
        return measured.revenue * draft.budget / measured.payment
    return measured.revenue
