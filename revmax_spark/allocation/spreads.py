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

_SMALL_GRAPH = 250_000
_PRECISION_IF_SMALL = 0.05
_PRECISION_IF_LARGE = 0.1
"""The default precision on a large graph. On a small one, the finer precision takes only seconds."""
_FAIR_ERROR = 0.008
_AT_USERS = 5_000
"""A relative error of `_FAIR_ERROR` is allowed on a graph of so many users. A larger graph allows more, since it is
ranked on fewer sets a user."""
_FINEST_FAIR_ERROR = 0.003
"""However small the graph, a fee that is known this well cannot be told from the rule's."""
_SHARED_ERROR = 0.007
"""The limit on the error that moves all fees together. Four standard errors stay within 3%."""
_FIRST_SETS = 1 << 18
_FIRST_MEMBERS = 1 << 22
"""A small graph's first round takes a quarter of a second."""
_ERROR_AT_ONE_SET = 0.022
"""On a generated graph of LiveJournal's size, the error is about this over the sets a user, so one round is enough."""
_LARGE_FIRST_MEMBERS = 1 << 26
"""A first round that proves too small is thrown away, so it takes a few seconds at most."""
_MOST_MEMBERS = 1 << 30
"""A sample stops growing at about a minute of one core."""
_SPARE = 1.2
_MOST_GROWTH = 64
"""A round discards the last one's sets, so it draws `_SPARE` times what seems needed. It grows by this factor at
most, since the last round's error is too rough a guide for more."""


def default_spread_precision(users: int) -> float:
    return _PRECISION_IF_SMALL if users <= _SMALL_GRAPH else _PRECISION_IF_LARGE


def wanted_error(users: int, precision: float) -> float:
    """Return the root mean square relative error allowed in users' spreads. The least certain have about twice that."""
    fair_error = max(_FAIR_ERROR * float((users / _AT_USERS) ** 0.25), _FINEST_FAIR_ERROR)
    return min(fair_error, precision / 2)


def shortfall(estimate: SpreadEstimate, precision: float) -> float:
    """Return an estimate's error over the error allowed at this `precision`. At 1 or below, it is precise enough."""
    error = wanted_error(estimate.pool.roots, precision)
    return max(estimate.error / error, estimate.shared_error / min(_SHARED_ERROR, precision / 2))


@dataclass(frozen=True)
class SampledSpreads:
    """Each advertiser's estimate of every user's spread, behind the `Columns` interface."""

    estimates: Sequence[SpreadEstimate]

    def key(self, advertiser: int) -> Hashable:
        return self.estimates[advertiser].pool

    def of(self, advertiser: int) -> Array:
        return self.estimates[advertiser].spreads()


def sampled_spreads(estimator: SpreadEstimator, diffusions: Sequence[Diffusion], precision: float) -> SampledSpreads:
    """Estimate the spreads under each diffusion. Each sample grows until its own measured error is small enough."""
    latest: dict[Diffusion, SpreadEstimate] = {}
    pools = [_first_pool(estimator, diffusion) for diffusion in dict.fromkeys(diffusions)]
    while pools:
        estimates = estimator.estimates(pools)
        latest |= {estimate.pool.diffusion: estimate for estimate in estimates}
        pools = [pool for estimate in estimates if (pool := _next_pool(estimator, estimate, precision))]
    return SampledSpreads([latest[diffusion] for diffusion in diffusions])


def first_sets(users: int, mean_size: float) -> float:
    """Return how many sets the first round draws."""
    on_small_graph = min(_FIRST_SETS, _FIRST_MEMBERS / mean_size)
    on_large_graph = min(users * _ERROR_AT_ONE_SET / wanted_error(users, 1), _LARGE_FIRST_MEMBERS / mean_size)
    return max(on_small_graph, on_large_graph)


def _first_pool(estimator: SpreadEstimator, diffusion: Diffusion) -> Pool:
    return estimator.pool(diffusion, first_sets(estimator.users, estimator.pool(diffusion, 1).mean_size))


def _next_pool(estimator: SpreadEstimator, estimate: SpreadEstimate, precision: float) -> Pool | None:
    """Return the pool for another round, or None if the error is small enough or the sample is at its limit."""
    pool = estimate.pool
    times_too_large = shortfall(estimate, precision)
    tightening = max(_PRECISION_IF_SMALL / precision, 1) ** 2  # A finer precision than the default raises the limit.
    most_sets = min(_MOST_MEMBERS * tightening, STREAMED_MEMBERS) / pool.mean_size
    if times_too_large <= 1 or 2 * pool.sets > most_sets:
        return None
    growth = min(2 ** math.ceil(math.log2(_SPARE * times_too_large**2)), _MOST_GROWTH)
    return estimator.pool(pool.diffusion, min(growth * pool.sets, most_sets))
