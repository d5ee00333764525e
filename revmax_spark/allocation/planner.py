"""Planning one night: choose seeds, keep tonight's share, certify the budgets, bound the revenue, forecast bills."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from revmax_spark.allocation.algorithms import OUR_ALGORITHMS, PAPER_ALGORITHMS, needs_simulation, priority_of
from revmax_spark.allocation.billing import Billing, bills
from revmax_spark.allocation.bounds.alone import Bound, bounds_alone
from revmax_spark.allocation.bounds.joint import joint_bound
from revmax_spark.allocation.certificates.exact import ExactCertificate
from revmax_spark.allocation.certificates.interface import Certificate, Check
from revmax_spark.allocation.certificates.simulated import SimulatedCertificate
from revmax_spark.allocation.drafts import Draft, first_drafts
from revmax_spark.allocation.early_nights import tonights_part
from revmax_spark.allocation.fitting import first_rooms, fit_and_certify
from revmax_spark.allocation.measurement import Basis, Measurement
from revmax_spark.allocation.nights.pacing import pace_of
from revmax_spark.allocation.nights.risk import with_risk_prices
from revmax_spark.allocation.paper.schedule import PaperSchedule
from revmax_spark.allocation.search.caps import refill
from revmax_spark.allocation.search.greedy import Greedy
from revmax_spark.allocation.search.rounds import Round, SearchResult, search_in_rounds
from revmax_spark.allocation.simulations import Simulations
from revmax_spark.allocation.sizing import Sizes
from revmax_spark.model.arrays import Array
from revmax_spark.model.cascades import Simulator
from revmax_spark.model.graph import Graph
from revmax_spark.model.incentives import Columns
from revmax_spark.model.problem import Group, Problem
from revmax_spark.model.samples import Pool, Samples
from revmax_spark.progress import Stopwatch
from revmax_spark.settings.allocation import SelectionOptions


@dataclass(frozen=True)
class Plan:
    """Tonight's seeds and their figures. Each sequence but `history` has an entry for each ad."""

    measurements: list[Measurement]
    budgets_tonight: Sequence[float]
    stopped_by: list[str]
    bounds: list[Bound]
    upper_bound: float
    """No allocation earns more. Sampling error may leave this, or one of `bounds`, a little below the revenue."""
    billings: list[Billing]
    history: list[Round]
    certificate_sets: int
    ranking: Sequence[tuple[Pool, Array]]
    """For each ad, the RR sets that ranked its candidates, and how many of them hold each user."""

    def solo_engagements(self, a: int) -> Array:
        """Return each user's estimated spread as ad `a`'s only seed. Selection bias inflates it for those chosen."""
        pool, counts = self.ranking[a]
        return pool.engagements(counts.astype(np.float32))


@dataclass(frozen=True)
class Planner:
    """Turns one night's `Problem` into a `Plan`. It reaches the executors only through `samples` and `simulator`."""

    samples: Samples
    simulator: Simulator
    graph: Graph
    options: SelectionOptions
    stopwatch: Stopwatch

    def plan(
        self,
        problem: Problem,
        algorithm: str,
        spreads_table: Columns | None = None,
        billed: bool = True,
        as_printed: bool = False,
    ) -> Plan:
        """Choose tonight's seeds, certify them, bound the best revenue, and estimate the bills if `billed`.

        `spreads_table` has users' spreads as given in the inputs, which may tighten the bounds. With `as_printed`, the
        paper's algorithms keep their whole lists, even over budget.
        """
        stage = self.stopwatch.stage
        as_searched = problem if algorithm in OUR_ALGORITHMS else _without_rivals(problem)
        certificate = self.certificate(as_searched, algorithm)
        with stage("select"):
            drafts, greedy, history = self.search(certificate, algorithm)
            simulations = Simulations(self.simulator, as_searched, greedy.sample.rough_spreads(problem))
            drafts = tonights_part(drafts, greedy.sample, simulations)
        if as_printed and algorithm in PAPER_ALGORITHMS:
            drafts = [replace(draft, budget=np.inf) for draft in drafts]
        test_pools = certificate.first_test_pools(drafts)
        with stage("certify"):
            drafts = fit_and_certify(certificate, simulations, drafts, partial(refill, greedy))
        measured = [draft.measurement for draft in drafts]
        with stage("bound"):
            # The search chose among its rounds' pools, so a bound on one of those must hold for them all.
            risk = certificate.first_risk / (1 if test_pools else len(history))
            pools = test_pools or greedy.sample.ranking
            bounds = bounds_alone(as_searched, measured, self.samples, pools, risk, spreads_table)
            revenues = [draft.revenue for draft in drafts]
            upper_bound = joint_bound(greedy.sample, as_searched, self.options, revenues, bounds)
        ranking = [(greedy.sample.ranking[pool], greedy.sample.counts[pool]) for pool in problem.pool_of]
        del greedy  # The bill's tables make a run's peak of memory, and the shortlist need not add to it.
        simulations = replace(simulations, problem=problem)
        if as_searched is not problem:
            with stage("certify"):  # The race only lowers payments, so the budgets still hold.
                measured = self.judged(simulations, measured, problem.rival_groups)
        with stage("bill"):
            billings = bills(simulations, measured) if billed else []
        return Plan(
            measurements=measured,
            budgets_tonight=[min(max(draft.budget, draft.payment), draft.ad.budget_free) for draft in drafts],
            stopped_by=[_stopped_by(draft) for draft in drafts],
            bounds=bounds,
            upper_bound=upper_bound,
            billings=billings,
            history=history,
            certificate_sets=sum(pool.sets for pool in test_pools),
            ranking=ranking,
        )

    def certificate(self, problem: Problem, algorithm: str = "cost-sensitive") -> Certificate:
        """Return the method that will test budgets: exact (on RR sets) or by simulation, as the options say.

        Under `auto` it is the exact one if that applies and is cheap. The paper's algorithms always get the exact one.
        """
        exact = ExactCertificate(Sizes(self.samples, problem, self.options))
        if algorithm in PAPER_ALGORITHMS or self.options.certificate == "exact":
            return exact
        may_be_exact = self.options.certificate == "auto" and not needs_simulation(problem.ads)
        return (
            exact if may_be_exact and exact.sizes.sets_will_do(exact.first_risk) else SimulatedCertificate(exact.sizes)
        )

    def search(self, certificate: Certificate, algorithm: str) -> SearchResult:
        """Run `algorithm` to choose each ad's seeds within its `planned_budget`. The lists are not yet certified."""
        problem = certificate.problem
        drafts = first_drafts(problem)
        rooms = first_rooms(certificate, drafts)  # This refuses a certificate that is too large, before any work.
        priority = priority_of(algorithm, self.options.window, self.graph, problem)
        if algorithm in PAPER_ALGORITHMS:
            return PaperSchedule(self.samples, problem, priority, self.options, self.graph.arcs).run()
        sample = certificate.first_sample()
        greedy = Greedy(sample, problem, with_risk_prices(priority, sample, problem, self.graph))
        return search_in_rounds(greedy, certificate.sizes, drafts, rooms)

    def judged(
        self, simulations: Simulations, claimed: Sequence[Measurement], groups: Sequence[Group]
    ) -> list[Measurement]:
        """Return every ad's measurement, with the ads in `groups` measured again on an independent sample.

        `claimed` has each ad's seeds and current measurement. Ads outside `groups` keep theirs.
        """
        ads = simulations.problem.ads
        drafts = [Draft(ad, claimed[a].seeds, ad.budget_free, claimed[a].engagements) for a, ad in enumerate(ads)]
        judge = replace(self.certificate(simulations.problem), is_judge=True)
        judged = list(claimed)
        for number in (-1, 0) if judge.basis == Basis.SIMULATION else (0,):  # Steering tells how many runs are needed.
            for a, prefixes in judge.measure(simulations, drafts, [Check(group, number) for group in groups]).items():
                judged[a] = prefixes.at(-1, judge.first_risk)
                drafts[a] = drafts[a].updated(judged[a])
        return judged


def _without_rivals(problem: Problem) -> Problem:
    """Return the problem without its rival groups, which the paper's algorithms and its baselines know nothing of."""
    if not problem.rival_groups:
        return problem
    ads = [replace(ad, advertiser=replace(ad.advertiser, rival_group=None)) for ad in problem.ads]
    return replace(problem, ads=ads)


def _stopped_by(draft: Draft) -> str:
    """Return the run summary's reason why an ad's final list has no more seeds, such as "budget" or "max_seeds"."""
    ad = draft.ad
    hired = len(draft.seeds)
    certified = draft.measurement.certified
    if ad.ended:
        return "ended"
    if ad.paced and ad.budget_free == 0 and not hired:
        return "in_flight" if ad.budget_left else "budget_spent"
    if hired == ad.seeds_left and certified:
        return "max_seeds"
    if hired and hired == len(ad.committed) and (draft.stopped_by == "budget" or not certified):
        return "commitments"
    share_tonight = pace_of(ad).tonight
    if share_tonight == 0 or (share_tonight < 1 and hired and draft.stopped_by != "no_candidates"):
        return "pacing"
    return "no_affordable_seed" if draft.stopped_by == "budget" and not hired else draft.stopped_by
