"""What each algorithm can do, how it ranks, and which certificate a problem gets."""

from collections.abc import Sequence
from typing import NamedTuple

from revmax_spark.allocation.certificates.exact import ExactCertificate
from revmax_spark.allocation.certificates.interface import Certificate
from revmax_spark.allocation.certificates.simulated import SimulatedCertificate
from revmax_spark.allocation.paper.pagerank import pagerank
from revmax_spark.allocation.search.rules import Order, Rule
from revmax_spark.errors import InputError
from revmax_spark.kernels.selection.greedy import BY_GAIN, IN_TURN
from revmax_spark.model.graph import Graph
from revmax_spark.model.problem import Ad, Problem, groups_of
from revmax_spark.model.samples import Purpose, Samples
from revmax_spark.settings.allocation import SelectionOptions

PAPER_ALGORITHMS = ("ti-csrm", "ti-carm")
WINDOWED_ALGORITHMS = ("cost-sensitive", "ti-csrm")
OUR_ALGORITHMS = ("cost-sensitive", "cost-agnostic")

_EXACT_MEMBERS, _EXACT_MEMBERS_PER_AD = 1 << 30, 1 << 27
"""What an exact certificate may cost: about what simulating would."""


class Demands(NamedTuple):
    """What a problem asks of an algorithm. All of it is known before any sampling."""

    caps: bool
    commitments: bool
    pacing: bool
    rivals: bool
    audiences: bool
    offers: bool
    weak_seeds: bool
    """Hiring a user then weakens their tries, which RR sets cannot show."""

    @classmethod
    def of(cls, ads: Sequence[Ad], commitments: bool, offers: bool) -> "Demands":
        sheet = [ad.advertiser for ad in ads]
        return cls(
            any(own.max_seeds is not None for own in sheet),
            commitments,
            any(ad.paced for ad in ads),
            len(groups_of(sheet)) < len(sheet),
            any(own.shown_to or own.pays_for for own in sheet),
            offers,
            any(ad.diffusion.seed_strength < 1 for ad in ads),
        )

    @property
    def need_simulation(self) -> bool:
        return self.rivals or self.pacing or self.weak_seeds


def refuse_unmet(demands: Demands, algorithm: str, certificate: str) -> None:
    ours, paper = algorithm in OUR_ALGORITHMS, algorithm in PAPER_ALGORITHMS
    unable = {
        "optimise under max_seeds": demands.caps and not ours,
        "keep --committed seeds": demands.commitments and paper,
        "pace a campaign with --nights-left or --delivered": demands.pacing and not ours,
        "keep to the audiences of shown_to and pays_for": demands.audiences and not ours,
        "plan offers that may be declined": demands.offers and not ours,
        "allow for a --seed-strength below 1": demands.weak_seeds and paper,
    }
    problems = [f"{algorithm} cannot {what}. Use cost-sensitive or cost-agnostic." for what in unable if unable[what]]
    if certificate == "exact" and demands.need_simulation:
        problems.append(
            "Rivals, paced campaigns and a --seed-strength below 1 are certified by simulation. "
            "Leave out --certificate."
        )
    if certificate == "simulation" and paper:
        problems.append(f"{algorithm} keeps its accounts on its own RR sets. Leave out --certificate.")
    if problems:
        raise InputError(*problems)


def rule_of(algorithm: str, window: int | None, graph: Graph, problem: Problem) -> Rule:
    if algorithm in WINDOWED_ALGORITHMS:
        return Rule(Order.RATIO, window=window if window and window < graph.users else None)
    if algorithm.startswith("pagerank"):
        scores = [pagerank(graph, diffusion) for diffusion in problem.diffusions]
        return Rule(Order.FIXED, scores=scores, contest=BY_GAIN if algorithm == "pagerank-gr" else IN_TURN)
    return Rule(Order.GAIN)


def certificate_for(
    samples: Samples, problem: Problem, options: SelectionOptions, arcs: int, algorithm: str
) -> Certificate:
    exact = ExactCertificate(samples, problem, options)
    if algorithm in PAPER_ALGORITHMS or options.certificate == "exact":
        return exact
    if options.certificate == "auto" and not Demands.of(problem.ads, False, False).need_simulation and _suits(exact):
        return exact
    return SimulatedCertificate(samples, problem, options, arcs)


def _suits(exact: ExactCertificate) -> bool:
    """Whether the sets that the tolerance needs are allowed, and cheaper than simulating.

    They grow with users / engagements, and with the diffusions. Simulated runs do not.
    """
    members = 0.0
    for pool in exact.pools:
        block, needed = exact.block(pool), exact.sets_for_tolerance(pool)
        if needed > exact.pool(block.diffusion, Purpose.CERTIFICATE, exact.options.max_sets or needed + 1).sets:
            return False
        members += needed * block.mean_size
    return members <= max(_EXACT_MEMBERS, _EXACT_MEMBERS_PER_AD * len(exact.problem.ads))
