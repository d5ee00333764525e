"""A night's steps, in order: rank, search, pace, certify, bound, bill."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from revmax_spark.allocation.algorithms import OUR_ALGORITHMS, PAPER_ALGORITHMS, certificate_for, rule_of
from revmax_spark.allocation.billing import Billing, bills
from revmax_spark.allocation.bounds.alone import Bound, bounds_alone
from revmax_spark.allocation.bounds.joint import joint_bound
from revmax_spark.allocation.certificates.interface import Certificate, Lists
from revmax_spark.allocation.certificates.trimming import certify
from revmax_spark.allocation.early_nights import tonights_part
from revmax_spark.allocation.measurement import Measurement
from revmax_spark.allocation.nights.risk import with_risks
from revmax_spark.allocation.paper.schedule import PaperSchedule
from revmax_spark.allocation.search.rounds import Draft, Round, search_in_rounds
from revmax_spark.allocation.simulations import Simulations
from revmax_spark.model.cascades import Simulator
from revmax_spark.model.graph import Graph
from revmax_spark.model.incentives import Columns
from revmax_spark.model.problem import Group, Problem
from revmax_spark.model.samples import Purpose, Samples
from revmax_spark.progress import Stopwatch
from revmax_spark.settings.allocation import SelectionOptions


@dataclass(frozen=True)
class Plan:
    """Lists have an entry for each ad. Bounds are as computed, so sampling error may leave one below the revenue."""

    measurements: list[Measurement]
    budgets_tonight: Sequence[float]
    stopped_by: list[str]
    bounds: list[Bound]
    upper_bound: float
    billings: list[Billing]
    history: list[Round]
    certificate_sets: int


@dataclass(frozen=True)
class Planner:
    samples: Samples
    simulator: Simulator
    graph: Graph
    options: SelectionOptions
    stopwatch: Stopwatch

    def plan(self, problem: Problem, algorithm: str, spreads_table: Columns | None = None, billed: bool = True) -> Plan:
        stage, as_seen = self.stopwatch.stage, problem if algorithm in OUR_ALGORITHMS else _without_rivals(problem)
        certificate = self.certificate(as_seen, algorithm)
        with stage("select"):
            draft = self.search(certificate, algorithm)
            simulations = Simulations(self.simulator, as_seen, draft.sample.rough_spreads())
            draft = certificate.calibrated(draft, simulations)
            lists = certificate.fitted(tonights_part(draft, simulations), draft, simulations)
            draft.sample.queues.clear()
        with stage("certify"):
            if algorithm in PAPER_ALGORITHMS:  # As printed, they answer for their own budgets.
                _, tests = certificate.test(lists, simulations, as_seen.groups, 0, ())
                measured = [tests[a].whole() for a in sorted(tests)]
            else:
                measured = certify(certificate, lists, simulations)
        with stage("bound"):
            pools, risk = certificate.bounding_pools(lists, draft)
            bounds = bounds_alone(as_seen, measured, self.samples, pools, risk, spreads_table)
            together = joint_bound(draft.sample, as_seen, self.options, [each.revenue for each in measured], bounds)
        stopped_by, history = [_stopped_by(each, lists, a) for a, each in enumerate(measured)], draft.history
        del draft  # The bill's tables make a run's peak, and the shortlist's sets need not add to it.
        simulations = replace(simulations, problem=problem)
        if as_seen is not problem:
            with stage("certify"):  # The race lowers every payment.
                measured = self.judged(simulations, measured, problem.rival_groups)
        with stage("bill"):
            billings = bills(simulations, measured, self.graph.arcs) if billed else []
        certificate_sets = sum(pool.sets for pool in pools if pool.purpose == Purpose.CERTIFICATE)
        return Plan(measured, lists.budgets_tonight, stopped_by, bounds, together, billings, history, certificate_sets)

    def certificate(self, problem: Problem, algorithm: str = "cost-sensitive") -> Certificate:
        return certificate_for(self.samples, problem, self.options, self.graph.arcs, algorithm)

    def search(self, certificate: Certificate, algorithm: str) -> Draft:
        """For all that is free of the budgets."""
        problem, options = certificate.problem, self.options
        rule = rule_of(algorithm, options.window, self.graph, problem)
        if algorithm in PAPER_ALGORITHMS:
            certificate.opening(rule)  # Refuses a certificate that is too large before any work is done.
            return PaperSchedule(self.samples, problem, rule, options, self.graph.arcs).run()
        sample = certificate.first_sample()
        rule, accounts = certificate.opening(with_risks(rule, sample, problem, self.graph))
        return search_in_rounds(sample, certificate.ranking, problem, rule, accounts, options.tolerance)

    def judged(
        self, simulations: Simulations, claimed: Sequence[Measurement], groups: Sequence[Group]
    ) -> list[Measurement]:
        """With these groups' seeds measured afresh and uncut, as the default algorithm's certificate would."""
        budgets = [ad.budget_free for ad in simulations.problem.ads]
        lists = Lists([each.seeds for each in claimed], budgets, [each.engagements for each in claimed])
        found = self.certificate(simulations.problem).judge(lists, simulations, groups)
        return [found.get(a, each) for a, each in enumerate(claimed)]


def _without_rivals(problem: Problem) -> Problem:
    if not problem.rival_groups:
        return problem
    return replace(
        problem, ads=[replace(ad, advertiser=replace(ad.advertiser, rival_group=None)) for ad in problem.ads]
    )


def _stopped_by(kept: Measurement, lists: Lists, a: int) -> str:
    ad, count = kept.ad, len(kept.seeds)
    reason = "budget" if count < len(lists.seeds[a]) else lists.stopped_by[a]
    if ad.ended:
        return "ended"
    if ad.paced and ad.budget_free == 0 and not count:
        return "in_flight" if ad.budget_left else "budget_spent"
    if count == ad.seeds_left and kept.certified:
        return "max_seeds"
    if count and count == len(ad.committed) and (reason == "budget" or not kept.certified):
        return "commitments"
    if ad.nights_left > 1 and count:
        return "pacing"
    return "no_affordable_seed" if reason == "budget" and not count else reason
