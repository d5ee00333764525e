"""Sampling the spreads that prices follow from."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from revmax_spark.allocation.limits import HOPELESS_MEMBERS, too_large
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.samples import Pool, Purpose, Samples

_PRECISION_UP_TO_USERS = ((250_000, 0.05), (400_000, 0.1), (1_500_000, 0.2), (math.inf, 0.35))


def default_spread_precision(users: int) -> float:
    """It moves in steps, so that a graph that grows a little keeps its precision."""
    return next(precision for most, precision in _PRECISION_UP_TO_USERS if users <= most)


def spreads_pool(samples: Samples, diffusion: Diffusion, precision: float) -> Pool:
    """A spread s = 1 + x has a variance of at most x * users / sets, so its relative error is largest at s = 2."""
    pool = samples.pool(diffusion, Purpose.SPREADS, samples.users / (2 * precision) ** 2)
    if pool.members > HOPELESS_MEMBERS:
        raise too_large(pool, samples.users, "sampled spreads", "raise --spread-precision, or give --spreads")
    return pool


@dataclass(frozen=True)
class SampledSpreads:
    """Implements `Columns`. A user engages itself for certain, so only the rest is sampled."""

    counts: Sequence[Array]
    pools: Sequence[Pool]
    chosen: Sequence[int]

    def key(self, advertiser: int) -> Hashable:
        return self.chosen[advertiser]

    def of(self, advertiser: int) -> Array:
        return 1 + self.pools[self.chosen[advertiser]].engagements(self.counts[self.chosen[advertiser]])
