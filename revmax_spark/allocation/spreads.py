"""How precisely the spreads that prices follow from are estimated.

A greedy favours the users whom an error made cheap. It ranks on counts that are far noisier than these estimates, so
what it gains by that is the square of their error over the noise of its counts. The limits here keep that near 1%.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from revmax_spark.allocation.limits import STREAMED_MEMBERS
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.samples import Pool, SpreadEstimate, SpreadEstimator

_SMALL_GRAPH, _PRECISION_IF_SMALL, _PRECISION_IF_LARGE = 250_000, 0.05, 0.1
_FAIR_ERROR, _AT_USERS, _FINEST_FAIR_ERROR = 0.008, 5_000, 0.003
"""The error that is fair on a graph of so many users. A larger one is ranked on fewer sets a user, and allows more."""
_SHARED_ERROR = 0.007  # What moves all fees together. Four standard errors stay within 3%.
_FIRST_SETS, _FIRST_MEMBERS = 1 << 18, 1 << 22  # A quarter of a second.
_ERROR_AT_ONE_SET, _LARGE_FIRST_MEMBERS = 0.022, 1 << 26
"""On the stand-in, the error is about this over the sets a user. So a large graph like it needs only one round."""
_MOST_MEMBERS = 1 << 30  # About a minute of one core.
_SPARE, _MOST_GROWTH = 1.2, 64  # A round starts afresh, so it aims a little high. Its error is a rough guide.


def default_spread_precision(users: int) -> float:
    return _PRECISION_IF_SMALL if users <= _SMALL_GRAPH else _PRECISION_IF_LARGE


def wanted_error(users: int, precision: float) -> float:
    """The root mean square over all users. The least certain kinds of users have about twice that."""
    return min(max(_FAIR_ERROR * float((users / _AT_USERS) ** 0.25), _FINEST_FAIR_ERROR), precision / 2)


def shortfall(estimate: SpreadEstimate, precision: float) -> float:
    """How many times too large its error is. At most 1 is enough."""
    error = wanted_error(estimate.pool.roots, precision)
    return max(estimate.error / error, estimate.shared_error / min(_SHARED_ERROR, precision / 2))


@dataclass(frozen=True)
class SampledSpreads:
    """Implements `Columns`."""

    estimates: Sequence[SpreadEstimate]
    """For each advertiser."""

    def key(self, advertiser: int) -> Hashable:
        return self.estimates[advertiser].pool

    def of(self, advertiser: int) -> Array:
        return self.estimates[advertiser].spreads()


def sampled_spreads(estimator: SpreadEstimator, diffusions: Sequence[Diffusion], precision: float) -> SampledSpreads:
    """Each diffusion's sample grows until its measured error is small enough, whatever the others are."""
    found: dict[Diffusion, SpreadEstimate] = {}
    pools = [_first_pool(estimator, diffusion) for diffusion in dict.fromkeys(diffusions)]
    while pools:
        estimates = estimator.estimates(pools)
        found |= {own.pool.diffusion: own for own in estimates}
        pools = [pool for own in estimates if (pool := _next_pool(estimator, own, precision))]
    return SampledSpreads([found[diffusion] for diffusion in diffusions])


def _first_pool(estimator: SpreadEstimator, diffusion: Diffusion) -> Pool:
    size = estimator.pool(diffusion, 1).mean_size
    by_users = min(estimator.users * _ERROR_AT_ONE_SET / wanted_error(estimator.users, 1), _LARGE_FIRST_MEMBERS / size)
    return estimator.pool(diffusion, max(min(_FIRST_SETS, _FIRST_MEMBERS / size), by_users))


def _next_pool(estimator: SpreadEstimator, estimate: SpreadEstimate, precision: float) -> Pool | None:
    """A finer precision than the default raises the limit in step."""
    pool, times = estimate.pool, shortfall(estimate, precision)
    most = min(_MOST_MEMBERS * max(_PRECISION_IF_SMALL / precision, 1) ** 2, STREAMED_MEMBERS) / pool.mean_size
    if times <= 1 or 2 * pool.sets > most:
        return None
    growth = min(2 ** math.ceil(math.log2(_SPARE * times**2)), _MOST_GROWTH)
    return estimator.pool(pool.diffusion, min(growth * pool.sets, most))
