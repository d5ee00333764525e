"""From a problem to measured seeds, by any of the algorithms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from revmax_spark.allocation.campaign import Campaign
from revmax_spark.allocation.certificate import certify
from revmax_spark.allocation.greedy import Greedy, Selection
from revmax_spark.allocation.joint_bound import joint_bound
from revmax_spark.allocation.paper.pagerank import pagerank
from revmax_spark.allocation.paper.schedule import PaperSchedule
from revmax_spark.allocation.queues import Order, Rule
from revmax_spark.allocation.rounds import Schedule, accounts_for_certificate, select_in_rounds
from revmax_spark.allocation.shortlist import Shortlist
from revmax_spark.allocation.simulated.certificate import SimulatedCertificate, simulated_campaigns
from revmax_spark.allocation.simulated.selection import select_by_simulation
from revmax_spark.allocation.simulated.sizes import SimulationSizes, simulation_is_cheaper
from revmax_spark.allocation.sizes import Sizes
from revmax_spark.allocation.upper_bound import Bound, upper_bounds
from revmax_spark.errors import InputError
from revmax_spark.kernels.greedy import BY_GAIN, IN_TURN
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.cascades import Simulator
from revmax_spark.model.graph import Graph
from revmax_spark.model.incentives import Columns
from revmax_spark.model.problem import Problem
from revmax_spark.model.samples import Samples
from revmax_spark.progress import Stopwatch
from revmax_spark.settings.allocation import SelectionOptions

PAPER_ALGORITHMS = ("ti-csrm", "ti-carm")
WINDOWED_ALGORITHMS = ("cost-sensitive", "ti-csrm")
OUR_ALGORITHMS = ("cost-sensitive", "cost-agnostic")
_OURS = "Use cost-sensitive or cost-agnostic."


@dataclass(frozen=True)
class Solution:
    campaigns: list[Campaign]
    stopped_by: list[str]
    bounds: list[Bound]
    upper_bound: float
    history: list[dict[str, Any]]
    certificate_sets: int
    budgets_tonight: list[float]


def refuse_unkept_rules(algorithm: str, capped: bool, committed: bool, paced: bool = False) -> None:
    problems = []
    if capped and algorithm not in OUR_ALGORITHMS:
        problems.append(f"{algorithm} cannot optimise under max_seeds. {_OURS}")
    if committed and algorithm in PAPER_ALGORITHMS:
        problems.append(f"{algorithm} cannot keep --committed seeds. {_OURS}")
    if paced and algorithm not in OUR_ALGORITHMS:
        problems.append(f"{algorithm} cannot pace a campaign with --nights-left or --delivered. {_OURS}")
    if problems:
        raise InputError(*problems)


def rule_of(algorithm: str, window: int | None, graph: Graph, problem: Problem) -> Rule:
    if algorithm in WINDOWED_ALGORITHMS:
        return Rule(Order.RATIO, window=window if window and window < graph.users else None)
    if algorithm.startswith("pagerank"):
        scores = {mixture: pagerank(graph, mixture) for mixture in problem.mixtures}
        return Rule(Order.FIXED, scores=scores, contest=BY_GAIN if algorithm == "pagerank-gr" else IN_TURN)
    return Rule(Order.GAIN)


def sizes_for(samples: Samples, problem: Problem, algorithm: str, options: SelectionOptions) -> Sizes:
    """Their kind says how the accounts are kept."""
    exact = Sizes(samples, problem, options)
    needs_simulation = bool(problem.groups) or any(problem.paces)
    if options.certificate == "exact" and needs_simulation:
        raise InputError("Rivals and paced campaigns are certified by simulation. Leave out --certificate.")
    if algorithm in PAPER_ALGORITHMS and options.certificate == "simulation":
        raise InputError(f"{algorithm} keeps its accounts on its own RR sets. Leave out --certificate.")
    if algorithm in PAPER_ALGORITHMS or options.certificate == "exact":
        return exact
    by_choice = options.certificate == "simulation" or (options.max_sets is None and simulation_is_cheaper(exact))
    return SimulationSizes(samples, problem, options) if needs_simulation or by_choice else exact


class Solver:
    def __init__(
        self, samples: Samples, simulator: Simulator, graph: Graph, options: SelectionOptions, stopwatch: Stopwatch
    ) -> None:
        self._samples, self._simulator, self._graph = samples, simulator, graph
        self._options, self._stage = options, stopwatch.stage

    def solve(self, problem: Problem, algorithm: str, spreads_table: Columns | None = None) -> Solution:
        if problem.groups and algorithm not in OUR_ALGORITHMS:
            return self._unaware_of_rivals(problem, algorithm, spreads_table)
        sizes = sizes_for(self._samples, problem, algorithm, self._options)
        greedy = Greedy(problem, Shortlist(self._samples, sizes.small_sample))
        with self._stage("select"):
            rule = rule_of(algorithm, self._options.window, self._graph, problem)
        if isinstance(sizes, SimulationSizes):
            return self._by_simulation(sizes, greedy, rule, spreads_table)
        return self._exactly(sizes, greedy, rule, algorithm in PAPER_ALGORITHMS, spreads_table)

    def _exactly(self, sizes: Sizes, greedy: Greedy, rule: Rule, as_printed: bool, table: Columns | None) -> Solution:
        problem, pools = sizes.problem, range(len(sizes.problem.mixtures))
        for pool in pools:  # Refuses a job that is too large before any of it is done.
            sizes.certificate(pool)
        with self._stage("select"):
            if as_printed:
                schedule = PaperSchedule(greedy, rule, sizes.options, self._graph.arcs).run()
            else:
                schedule = select_in_rounds(greedy, sizes, rule, accounts_for_certificate(sizes))
        campaigns: dict[int, Campaign] = {}
        bounds: dict[int, Bound] = {}
        certificates = [sizes.certificate(pool, schedule.selection.engagements) for pool in pools]
        for certificate in certificates:
            with self._stage("certify"):
                measured, counts = certify(sizes, certificate, schedule.selection.seeds, trim=not as_printed)
            with self._stage("bound"):
                bounds |= upper_bounds(problem, measured, counts, certificate.sets, sizes.risk, table)
            campaigns |= measured
        solution = self._solution(sizes, greedy, schedule, [campaigns[a] for a in sorted(campaigns)], bounds)
        return replace(solution, certificate_sets=sum(certificate.sets for certificate in certificates))

    def _by_simulation(self, sizes: SimulationSizes, greedy: Greedy, rule: Rule, table: Columns | None) -> Solution:
        problem = sizes.problem
        with self._stage("select"):
            schedule, steering = select_by_simulation(greedy, sizes, self._simulator, rule, self._graph.arcs)
        with self._stage("certify"):
            tonight = SimulatedCertificate(steering.sizes, self._simulator, steering.seeds, steering.known).campaigns()
        campaigns = [replace(each, advertiser=own) for each, own in zip(tonight, problem.advertisers, strict=True)]
        bounds: dict[int, Bound] = {}
        with self._stage("bound"):
            for pool, (ranking, counts) in enumerate(zip(greedy.ranking, greedy.counts, strict=True)):
                # In whole passes every user is a root equally often, and the rest of a pass only adds to the counts.
                passes = ranking.sets // problem.users
                others, sets = np.maximum(counts, passes) - passes, passes * problem.users
                sharing = {a: campaigns[a] for a in problem.sharing(pool)}
                if passes:
                    risk = sizes.risk / len(schedule.history)
                    bounds |= upper_bounds(problem, sharing, others, sets, risk, table)
                else:
                    bounds |= {a: Bound(max(c.advertiser.budget, c.revenue), False) for a, c in sharing.items()}
        solution = self._solution(sizes, greedy, schedule, campaigns, bounds)
        return replace(solution, budgets_tonight=[each.advertiser.budget for each in tonight])

    def _unaware_of_rivals(self, problem: Problem, algorithm: str, table: Columns | None) -> Solution:
        """The seeds are chosen as if there were no rivals, and measured in the race, which lowers every payment."""
        apart: list[Advertiser] = [replace(own, rival_group=None) for own in problem.advertisers]
        solution = self.solve(replace(problem, advertisers=apart), algorithm, table)
        with self._stage("certify"):
            sizes = SimulationSizes(self._samples, problem, self._options)
            raced = simulated_campaigns(sizes, self._simulator, problem.groups, solution.campaigns, "race")
        campaigns = [raced.get(a, campaign) for a, campaign in enumerate(solution.campaigns)]
        return replace(solution, campaigns=campaigns)

    def _solution(
        self, sizes: Sizes, greedy: Greedy, schedule: Schedule, campaigns: Sequence[Campaign], bounds: dict[int, Bound]
    ) -> Solution:
        problem, alone = sizes.problem, [bounds[a] for a in range(len(campaigns))]
        stopped_by = [_final_reason(problem, schedule.selection, a, each) for a, each in enumerate(campaigns)]
        with self._stage("bound"):
            together = joint_bound(sizes, greedy, [campaign.revenue for campaign in campaigns], alone)
        budgets = [own.budget for own in problem.advertisers]
        return Solution(list(campaigns), stopped_by, alone, together, schedule.history, 0, budgets)


def _final_reason(problem: Problem, selection: Selection, advertiser: int, kept: Campaign) -> str:
    committed, pace = len(problem.committed[advertiser]), problem.pace(advertiser)
    reason = "budget" if len(kept.seeds) < len(selection.seeds[advertiser]) else selection.stopped_by[advertiser]
    if pace and kept.advertiser.budget == 0 and not committed:
        return "budget_spent"
    if len(kept.seeds) == kept.advertiser.max_seeds and kept.certified:
        return "max_seeds"
    if committed and len(kept.seeds) == committed and (reason == "budget" or not kept.certified):
        return "commitments"
    if pace and pace.early and len(kept.seeds):
        return "pacing"
    return "no_affordable_seed" if reason == "budget" and len(kept.seeds) == 0 else reason
