"""What an uncertain engagement costs. Seeds whose outcome no later night will see should be sure ones.

A campaign aimed at its budget loses about 0.4 standard deviations of its engagements E to the cap. A seed's own
engagement and its followers' hardly vary. With a variance of k for each one further out, one more of those loses
0.2 * sqrt(k / E). A cascade that reaches a user grows by that user's spread s, so k is about mean(s^2) / mean(s).
Where k nears E, a rare cascade carries the mean and most of it is given away: the loss then grows as k / E.
"""

import math
from dataclasses import replace

import numpy as np

from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.rules import Order, Rule
from revmax_spark.kernels.chances import add_direct_hits, arcs_under
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.graph import Graph
from revmax_spark.model.problem import Ad, Problem

_PREMIUM, _RARE_FROM, _LARGEST_PREMIUM = 0.2, 0.3, 2.0  # In cpe. At the largest, a third of an engagement is billed.
_WHERE_SURE_SEEDS_SERVE, _AT_MOST_THEN = 15, 0.5
"""A factor on the premium. The formula takes all of E for uncertain, and a greedy overrates users with noisy counts.
On Epinions it adds about 4% to one night's bill under linear prices, and would cost up to 2% under others."""
_SURE_SPREAD = 2  # Below it, a seed's own engagement is most of what it brings.
_ONWARD = 0.8  # The share of a cascade that is still to come after one more median delay, on a near-critical graph.
_UNKNOWN_DELAY = 0.1
"""The share that is taken to be unsettled on a first night that has been told of no delay. At 0.5, Epinions bills a
little more if followers are slow, and a tenth less if the ads are strong, since sure seeds then start no cascade."""


def with_risks(rule: Rule, sample: RankedSample, problem: Problem, graph: Graph) -> Rule:
    """On a small last night the premiums add 5% to the bill."""
    if rule.queue_order != Order.RATIO:
        return rule
    premiums = [_premium(sample, problem, a) for a in range(len(problem.ads))]
    wanted = {ad.diffusion for ad, premium in zip(problem.ads, premiums, strict=True) if premium}
    sure = [_sure_engagements(graph, own) if own in wanted else None for own in problem.diffusions]
    return replace(rule, risk_premiums=premiums, sure=sure)


def _sure_engagements(graph: Graph, diffusion: Diffusion) -> Array:
    """For each user as a seed: their own, and those expected of their followers."""
    billed = diffusion.roots(graph.users)
    found = billed.astype(np.float32)
    add_direct_hits(arcs_under(graph.arrays(), diffusion, diffusion.seed_strength), billed, found)
    return np.minimum(found, np.finfo(np.float16).max).astype(np.float16)


def _premium(sample: RankedSample, problem: Problem, a: int) -> float:
    ad = problem.ads[a]
    if not ((unsettled := _unsettled(ad)) and ad.budget_free and (spreads := sample.spreads(problem.pool_of[a])).any()):
        return 0.0
    variance = float(np.square(spreads).sum() / spreads.sum()) * ad.cpe / ad.budget_free
    premium = min(max(_PREMIUM * math.sqrt(variance), variance - _RARE_FROM), _LARGEST_PREMIUM)
    larger = min(_WHERE_SURE_SEEDS_SERVE * premium, _AT_MOST_THEN)
    serve = larger > premium and _sure_seeds_serve(ad, spreads, problem.prices(a), ad.cpe * larger / 2)
    return unsettled * ad.cpe * (larger if serve else premium)


def _sure_seeds_serve(ad: Ad, spreads: Array, prices: Array, allowance: float) -> bool:
    """Whether the cap allows enough of them, and an engagement of theirs usually costs less than `allowance` more."""
    if ad.seeds_left is not None and _SURE_SPREAD * ad.seeds_left * ad.cpe < ad.budget_free / 2:
        return False
    some = np.flatnonzero((spreads > 0) & ~np.isnan(prices))
    some = some[:: len(some) // 100_000 + 1]
    costs, sure = prices[some] / spreads[some], spreads[some] < _SURE_SPREAD
    if sure.all() or not sure.any():
        return False
    return bool(np.median(costs[sure]) < prices[some][~sure].sum() / spreads[some][~sure].sum() + allowance)


def _unsettled(ad: Ad) -> float:
    """The share of tonight's cascades that no later night will see, and so cannot make up for."""
    if ad.nights_left == 1:
        return float(ad.paced)
    if ad.delays_a_night == math.inf and not ad.delivery.reach:
        return _UNKNOWN_DELAY
    return float(_ONWARD ** ((ad.nights_left - 1) * ad.delays_a_night))
