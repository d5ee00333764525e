"""What each algorithm can do, and how it ranks candidates."""

from collections.abc import Sequence
from typing import NamedTuple

from revmax_spark.allocation.paper.pagerank import pagerank
from revmax_spark.allocation.search.priority import Priority
from revmax_spark.errors import InputError, option
from revmax_spark.kernels.selection.greedy import BY_GAIN, IN_TURN
from revmax_spark.model.graph import Graph
from revmax_spark.model.problem import Ad, Problem, groups_of

PAPER_ALGORITHMS = ("ti-csrm", "ti-carm")
WINDOWED_ALGORITHMS = ("cost-sensitive", "ti-csrm")
OUR_ALGORITHMS = ("cost-sensitive", "cost-agnostic")


class Demands(NamedTuple):
    """Which optional features a problem uses, such as seed caps. Not every algorithm or certificate supports them."""

    caps: bool
    commitments: bool
    pacing: bool
    audiences: bool
    offers: bool
    weak_seeds: bool
    """Whether any ad has a seed strength below 1, so that a paid post spreads less well than an unpaid one."""
    need_simulation: bool
    """Whether only the certificate by simulation can measure the ads."""

    @classmethod
    def of(cls, ads: Sequence[Ad], commitments: bool, offers: bool) -> "Demands":
        sheet = [ad.advertiser for ad in ads]
        return cls(
            caps=any(row.max_seeds is not None for row in sheet),
            commitments=commitments,
            pacing=any(ad.paced for ad in ads),
            audiences=any(row.shown_to or row.pays_for for row in sheet),
            offers=offers,
            weak_seeds=any(ad.diffusion.seed_strength < 1 for ad in ads),
            need_simulation=needs_simulation(ads),
        )


def needs_simulation(ads: Sequence[Ad]) -> bool:
    """Say whether any ad has a feature that RR sets cannot model, so that certifying it needs simulated cascades.

    Those are rivals, pacing, a seed strength below 1, pending engagements, and spreading to random non-followers.
    """
    has_rivals = len(groups_of([ad.advertiser for ad in ads])) < len(ads)
    return has_rivals or any(
        ad.paced or ad.diffusion.seed_strength < 1 or ad.pending or ad.diffusion.strangers for ad in ads
    )


def refuse_unmet(demands: Demands, algorithm: str, certificate: str) -> None:
    """Raise an `InputError` that lists each feature in `demands` which the algorithm or certificate cannot handle."""
    is_ours = algorithm in OUR_ALGORITHMS
    is_papers = algorithm in PAPER_ALGORITHMS
    unable = {
        "keep to a cap on seeds (max_seeds)": demands.caps and not is_ours,
        f"keep {option('committed')} seeds": demands.commitments and is_papers,
        f"pace a campaign with {option('nights_left')} or {option('delivered')}": demands.pacing and not is_ours,
        "keep to the audiences of shown_to and pays_for": demands.audiences and not is_ours,
        "plan offers that may be declined": demands.offers and not is_ours,
        f"allow for a {option('seed_strength')} below 1": demands.weak_seeds and is_papers,
    }
    problems = [f"{algorithm} cannot {what}. Use cost-sensitive or cost-agnostic." for what in unable if unable[what]]
    if certificate == "exact" and (demands.need_simulation or demands.pacing):
        problems.append(
            f"Rivals, paced campaigns and a {option('seed_strength')} below 1 are certified by simulation. "
            f"Leave out {option('certificate')}."
        )
    if demands.pacing and (certificate == "exact" or not is_ours):
        problems[-1] += f" An `ends` ahead paces a booking too, unless you pass {option('nights_left', 1)}."
    if certificate == "simulation" and is_papers:
        problems.append(f"{algorithm} is certified on RR sets. Leave out {option('certificate')}.")
    if problems:
        raise InputError(*problems)


def priority_of(algorithm: str, window: int | None, graph: Graph, problem: Problem) -> Priority:
    """Return the rule by which an algorithm ranks candidate seeds, without the penalties for seed caps and risk.

    With a `window` of w, the cost-sensitive algorithms consider only the w users who would add the most revenue.
    """
    if algorithm in WINDOWED_ALGORITHMS:
        return Priority(window=window if window and window < graph.users else None)
    if algorithm.startswith("pagerank"):
        scores = [pagerank(graph, diffusion) for diffusion in problem.diffusions]
        order = IN_TURN if algorithm == "pagerank-rr" else BY_GAIN
        return Priority(cost_sensitive=False, fixed_scores=scores, order=order)
    return Priority(cost_sensitive=False)
