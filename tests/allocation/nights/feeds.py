"""Feeds from simulated campaigns, as the estimator takes them."""

import functools

import numpy as np

from benchmarks.timed_world import DAY, Ad, TimedWorld
from benchmarks.world import World
from revmax_spark.allocation.nights.observed import Engaged, Observed
from tests.instances import graph_of, random_arcs


@functools.cache
def mutual_world(users=2000):
    """Arcs go both ways, so that who persuaded whom is often in doubt."""
    arcs = random_arcs(np.random.default_rng(0), users, 5 * users // 2)
    return World(graph_of(users, np.unique(np.concatenate([arcs, arcs[:, ::-1]]), axis=0)))


def engaged(world, users, paid, **timing):
    users = np.asarray(users, np.int64)

    def out_arcs():
        degrees = np.diff(world.starts)[users]
        arcs = np.repeat(world.starts[users] - np.cumsum(degrees) + degrees, degrees) + np.arange(degrees.sum())
        return np.repeat(np.arange(len(users), dtype=np.int32), degrees), world.followers[arcs], world.chances()[arcs]

    return Engaged(users, np.asarray(paid, bool), out_arcs, **{k: np.asarray(v) for k, v in timing.items()})


def played(world, strengths, rng, nights=1, seeds=60, rivals=False, **conditions):
    """Each night every ad hires its share of seeds among the larger creators."""
    ads = [Ad(str(a), strength, rival_group="all" if rivals else None) for a, strength in enumerate(strengths)]
    campaign, largest = TimedWorld(world, ads, rng, **conditions), np.argsort(-np.diff(world.starts), kind="stable")
    for _ in range(nights):
        hired = rng.choice(largest[: 10 * seeds], (len(ads), seeds // nights), replace=False)
        for a, users in enumerate(hired):
            campaign.offer(a, users, np.ones(len(users)))
        campaign.run(DAY)
    return campaign


def seen(campaign, timing="times", rows=None):
    """`timing` is `times`, `days` (times cut to the date), `nights` or None."""
    rows, ads = campaign.engagements() if rows is None else rows, []
    for a in range(len(campaign.ads)):
        own = rows[rows.ad == a]
        days = np.minimum(own.time // DAY, campaign.now // DAY - 1)
        when = {"times": {"times": own.time}, "days": {"times": days * DAY}, "nights": {"nights": days}, None: {}}
        ads.append(engaged(campaign.world, own.user, own.incentive.notna(), **when[timing]))
    groups = [range(len(ads))] if campaign.ads[0].rival_group else [[a] for a in range(len(ads))]
    return Observed(ads, groups, campaign.world.graph.users, campaign.now)
