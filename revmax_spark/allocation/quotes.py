"""What a prospect's budget would buy, and what the booked campaigns would lose, for many budgets at once.

Each case is searched by itself, all on one sample. Their ads are then put side by side in one wide problem, so that
every case is fitted, certified and billed in the same few passes.
"""

import itertools
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from revmax_spark.allocation.billing import Billing, bills
from revmax_spark.allocation.certificates.fitting import Fitting
from revmax_spark.allocation.certificates.interface import Certificate, Lists
from revmax_spark.allocation.certificates.simulated import SimulatedCertificate
from revmax_spark.allocation.certificates.trimming import certify
from revmax_spark.allocation.measurement import Measurement
from revmax_spark.allocation.planner import Planner
from revmax_spark.allocation.search.greedy import Room, Selection, top_up
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.rounds import search_either_way
from revmax_spark.allocation.search.rules import Rule
from revmax_spark.allocation.simulations import Effort, Simulations, Trial
from revmax_spark.kernels.selection.greedy import BY_PRIORITY
from revmax_spark.model.incentives import RepeatedColumns
from revmax_spark.model.problem import Problem, Seeds

_LEAST_TOLERANCE = 0.01  # A quote need not fill a budget to the last half percent, which takes four times the runs.
_BYSTANDERS = Effort(1 << 18, 32, 4096)  # Only their sum matters, and it is then known to about a quarter of a percent.
_THREADS = 2  # The executors are idle meanwhile. Under caps the searches are most of a quote's time.


@dataclass(frozen=True)
class Quoted:
    measured: Measurement
    billing: Billing
    displaced: float


class _Case(NamedTuple):
    """One prospect at one budget, or none, with the booked campaigns."""

    problem: Problem
    selection: Selection
    involved: list[int]
    """The ads that race with a prospect, and the prospect. They are measured as a booking would measure them."""


def quotes(
    planner: Planner, problem: Problem, booked: int, budgets: Sequence[Sequence[float]]
) -> tuple[list[Quoted], float]:
    """The ads after the first `booked` are prospects, each with its budgets. Also gives the booked revenue alone."""
    tolerance = max(planner.options.tolerance, _LEAST_TOLERANCE)
    options = planner.options.model_copy(update={"certificate": "simulation", "tolerance": tolerance})
    planner, asked = replace(planner, options=options), [(booked + n, b) for n, own in enumerate(budgets) for b in own]
    certificate = SimulatedCertificate(planner.samples, problem, options, planner.graph.arcs)
    with planner.stopwatch.stage("select"):
        draft = planner.search(certificate, "cost-sensitive")
        simulations = Simulations(planner.simulator, problem, draft.sample.rough_spreads())
        rule = certificate.calibrated(draft, simulations).selection.rule
        rule = replace(rule, surcharges=(), contest=BY_PRIORITY)  # Each case finds its own, as a booking would.
        cases = _cases(draft.sample, certificate, rule, booked, [(None, 0.0), *asked])
    places = [(number, a) for number, case in enumerate(cases) for a in case.involved]
    with planner.stopwatch.stage("certify"):
        wide, lists = _side_by_side(cases, places)
        certificate, wide_runs = replace(certificate, problem=wide), replace(simulations, problem=wide)
        lists = _WideFitting(certificate, wide_runs, draft.sample, rule, cases, places).fitted(lists)
        measured = certify(certificate, lists, wide_runs)
        revenues = _bystanders_revenues(simulations, cases, booked)
    with planner.stopwatch.stage("bill"):
        billings = bills(wide_runs, measured, planner.graph.arcs)
    revenues |= {place: own.revenue for place, own in zip(places, measured, strict=True)}
    earned = [sum(revenues.get((n, a), revenues[0, a]) for a in range(booked)) for n in range(len(cases))]
    rows = [(at, number) for at, (number, a) in enumerate(places) if a >= booked]
    return [Quoted(measured[at], billings[at], max(earned[0] - earned[n], 0.0)) for at, n in rows], earned[0]


def _cases(
    sample: RankedSample, certificate: Certificate, rule: Rule, booked: int, asked: Sequence[tuple[int | None, float]]
) -> list[_Case]:
    def case(prospect: int | None, budget: float) -> _Case:
        own = _with_prospect(certificate.problem, booked, prospect, budget)
        selection = search_either_way(replace(sample, queues={}), own, *replace(certificate, problem=own).opening(rule))
        groups = [group for group in own.groups if prospect in group or min(group) < booked <= max(group)]
        return _Case(own, selection, [a for g in groups for a in g if a < booked or a == prospect])

    with ThreadPoolExecutor(_THREADS) as threads:  # A search only reads a shortlist that is whole.
        whole = sample.shortlist.is_whole and sample.shortlist.serves(sample.ranking)
        return list((threads.map if whole else map)(lambda each: case(*each), asked))


def _with_prospect(problem: Problem, booked: int, prospect: int | None, budget: float) -> Problem:
    """The other prospects keep their places, and so their pools, but hire nobody."""
    ads = list(problem.ads)
    for a, ad in enumerate(problem.ads[booked:], booked):
        hiring = replace(ad, advertiser=replace(ad.advertiser, budget=budget))
        ads[a] = hiring if a == prospect else replace(ad, ended=True, committed=Seeds())
    return replace(problem, ads=ads)


def _side_by_side(cases: Sequence[_Case], places: Sequence[tuple[int, int]]) -> tuple[Problem, Lists]:
    """Each place is a case and one of its ads. Ads of different cases are no rivals."""
    ads, whole, originals = [], cases[0].problem, [a for _, a in places]
    for number, a in places:
        ad = cases[number].problem.ads[a]
        group = ad.advertiser.rival_group and f"{number} {ad.advertiser.rival_group}"
        ads.append(replace(ad, advertiser=replace(ad.advertiser, rival_group=group)))
    acceptance = whole.acceptance and RepeatedColumns(whole.acceptance, originals)
    wide = Problem(
        whole.users, ads, RepeatedColumns(whole.incentives, originals), whole.excluded, acceptance=acceptance
    )
    chosen = [(cases[number].selection, a) for number, a in places]
    seeds, engagements = [each.seeds[a] for each, a in chosen], [each.engagements[a] for each, a in chosen]
    return wide, Lists(seeds, [ad.budget_free for ad in ads], engagements, [each.stopped_by[a] for each, a in chosen])


@dataclass(frozen=True)
class _WideFitting(Fitting):
    cases: Sequence[_Case]
    places: Sequence[tuple[int, int]]

    def filled(
        self, seeds: Sequence[Seeds], rooms: Mapping[int, Room], small: Sequence[float]
    ) -> dict[int, tuple[Seeds, str]]:
        """Within each case, among the users whom its other ads leave free."""
        found: dict[int, tuple[Seeds, str]] = {}
        for number, positions in itertools.groupby(range(len(self.places)), lambda at: self.places[at][0]):
            case, own = self.cases[number], {self.places[at][1]: at for at in positions}
            signed = [seeds[own[a]] if a in own else each for a, each in enumerate(case.selection.seeds)]
            if own_rooms := {a: rooms[at] for a, at in own.items() if at in rooms}:
                longer = top_up(self.sample, case.problem, case.selection.rule, signed, own_rooms)
                found |= {own[a]: (longer.seeds[a], longer.stopped_by[a]) for a in own_rooms}
        return found


def _bystanders_revenues(simulations: Simulations, cases: Sequence[_Case], booked: int) -> dict[tuple[int, int], float]:
    """By case and ad, for the booked ads that race with no prospect. They lose only the seeds that it takes.

    Their lists are near their budgets, and a booking would fit them. So the runs give only each one's revenue for the
    money, which is far less noisy than the revenue. Seeds that are as without the prospect are not run again.
    """
    first, batches = cases[0], list[list[Trial]]()
    for case in cases:
        seeds, trials = case.selection.seeds, []
        for group in simulations.problem.groups:
            changed = case is first or any(
                not np.array_equal(seeds[a].users, first.selection.seeds[a].users) for a in group
            )
            if changed and max(group) < booked:
                size = simulations.size(group, case.selection.engagements)
                trials.append(Trial(group, seeds, _BYSTANDERS.runs(group, size), size, ("bystanders",)))
        batches.append(trials)
    revenues: dict[tuple[int, int], float] = {}
    for number, (case, found) in enumerate(zip(cases, simulations.run(*batches), strict=True)):
        for a, own_runs in found.items():
            measured, budget = own_runs.at(), case.problem.ads[a].budget_free
            fitted = case.selection.stopped_by[a] == "budget" and case.selection.payments[a] > 0.95 * budget
            cut = len(measured.seeds) > len(measured.ad.committed) and (fitted or measured.payment > budget)
            revenues[number, a] = measured.revenue * (budget / measured.payment if cut and measured.payment else 1)
    return revenues
