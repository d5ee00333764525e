"""A penalty that steers the search toward predictable seeds when no later night can correct the outcome.

A campaign aimed at its budget loses about 0.4 standard deviations of its engagements E, since a shortfall earns nothing
and an excess is not billed. Engagements beyond a seed's direct followers are *uncertain*. If each adds a variance of k,
one more loses 0.2 * sqrt(k / E). Here k is about mean(s^2) / mean(s), over the users' spreads s. Where k nears E, the
mean comes from rare cascades that overrun the budget, and the loss grows as k / E.

On a small last night, this penalty raises the bill by 5%.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from revmax_spark.allocation.search.priority import Priority
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.kernels.chances import add_direct_hits, arcs_under
from revmax_spark.kernels.parallel import for_all_users
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.graph import Graph
from revmax_spark.model.problem import Ad, Problem

# Losses are in units of cpe.
_LOSS_PER_DEVIATION = 0.2
_RARE_CASCADES_FROM = 0.3  # The k / E at which the loss starts to grow in proportion.
_LARGEST_LOSS = 2.0  # A third of an uncertain engagement is then taken to be billed.
_BOOST, _LARGEST_BOOSTED_LOSS = 15, 0.5
"""Where seeds who engage hardly anybody else are about as cheap, the loss is multiplied by `_BOOST`, up to the cap,
since the formula takes all of E as uncertain. On Epinions that adds 4% to one night's bill under linear prices, and
would cost up to 2% under others.
"""
_SURE_SPREAD = 2  # Below this, a seed's own engagement is most of what it brings.
_SAMPLED_USERS = 100_000  # Enough for a median price.
_STILL_TO_COME = 0.8  # The share of a cascade that is left after each median delay, on a near-critical graph.
_UNSEEN_IF_DELAY_UNKNOWN = 0.1
"""The result of `_unseen_share` on a first night that was told of no delay. At 0.5, Epinions bills a little more if
followers are slow, and a tenth less if the ads are strong, since sure seeds then start no cascade.
"""


def with_risk_prices(priority: Priority, sample: RankedSample, problem: Problem, graph: Graph) -> Priority:
    """Return `priority` with a cost on engagements beyond a seed's direct followers, for ads with several nights."""
    if not priority.queues_by_cost:
        return priority
    prices = list(for_all_users(partial(_risk_price, sample, problem), range(len(problem.ads)), graph.users))
    at_risk = {pool for pool, price in zip(problem.pool_of, prices, strict=True) if price}
    sure = for_all_users(lambda pool: _sure_engagements(graph, problem.diffusions[pool]), at_risk, graph.users)
    return replace(priority, risk_prices=prices, sure_engagements=dict(zip(at_risk, sure, strict=True)))


def _sure_engagements(graph: Graph, diffusion: Diffusion) -> Array:
    """Return each user's low-variance billed engagements as a seed: their own, plus their followers' expected ones."""
    billed = diffusion.roots(graph.users)
    engagements = billed.astype(np.float32)
    add_direct_hits(arcs_under(graph.arrays(), diffusion, diffusion.seed_strength), billed, engagements)
    return np.minimum(engagements, np.finfo(np.float16).max).astype(np.float16)


def _risk_price(sample: RankedSample, problem: Problem, a: int) -> float:
    ad = problem.ads[a]
    unseen_share = _unseen_share(ad)
    if not unseen_share or not ad.budget_free:
        return 0.0
    spreads = sample.spreads(problem.pool_of[a])
    if not spreads.any():
        return 0.0
    relative_variance = float(np.square(spreads).sum() / spreads.sum()) * ad.cpe / ad.budget_free  # This is k / E.
    loss = max(_LOSS_PER_DEVIATION * math.sqrt(relative_variance), relative_variance - _RARE_CASCADES_FROM)
    loss = min(loss, _LARGEST_LOSS)
    boosted = min(_BOOST * loss, _LARGEST_BOOSTED_LOSS)
    if boosted > loss and _sure_seeds_will_do(ad, spreads, problem.prices(a), ad.cpe * boosted / 2):
        loss = boosted
    return unseen_share * ad.cpe * loss


def _sure_seeds_will_do(ad: Ad, spreads: Array, prices: Array, extra_cost: float) -> bool:
    """Say whether the ad could spend its budget cheaply on *sure* seeds, whose spread is under `_SURE_SPREAD`.

    Its seed cap must allow enough of them, and their fee per engagement must be below other seeds' plus `extra_cost`.
    """
    if ad.seeds_left is not None and _SURE_SPREAD * ad.seeds_left * ad.cpe < ad.budget_free / 2:
        return False
    users = np.flatnonzero((spreads > 0) & ~np.isnan(prices))
    users = users[:: len(users) // _SAMPLED_USERS + 1]
    sure = users[spreads[users] < _SURE_SPREAD]
    others = users[spreads[users] >= _SURE_SPREAD]
    if not len(sure) or not len(others):
        return False
    return bool(np.median(prices[sure] / spreads[sure]) < prices[others].sum() / spreads[others].sum() + extra_cost)


def _unseen_share(ad: Ad) -> float:
    """Return the share of tonight's cascades that will come after the ad's last night of hiring, too late to offset."""
    if ad.nights_left == 1:
        return float(ad.paced)
    if ad.delays_a_night == math.inf and not ad.delivery.reach:
        return _UNSEEN_IF_DELAY_UNKNOWN
    return float(_STILL_TO_COME ** ((ad.nights_left - 1) * ad.delays_a_night))
