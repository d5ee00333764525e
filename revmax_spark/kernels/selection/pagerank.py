"""One sweep of PageRank over arcs grouped by follower."""

from revmax_spark.kernels.compiler import kernel
from revmax_spark.kernels.primitives import prefetch
from revmax_spark.model.arrays import Array

_LOOKAHEAD = 16  # Arcs between a prefetch and its use, which is about one trip to main memory.


@kernel
def pass_rank(
    offsets: Array, sources: Array, weights: Array, damping: float, least: float, rank: Array, owed: Array
) -> None:
    """Add each user's pending amount `owed` to their rank, and pass `damping` of it on to those whom they follow.

    An amount may be negative. One smaller than `least` waits for a later sweep.
    """
    last_arc = len(sources) - 1
    for follower in range(len(rank)):
        amount = owed[follower]
        if abs(amount) < least:
            continue
        rank[follower] += amount
        owed[follower] = 0
        total = 0.0
        for arc in range(offsets[follower], offsets[follower + 1]):
            total += weights[arc]
        if total == 0:
            continue
        share = damping * amount / total
        for arc in range(offsets[follower], offsets[follower + 1]):
            prefetch(owed, sources[min(arc + _LOOKAHEAD, last_arc)])  # Followees lie all over memory.
            owed[sources[arc]] += share * weights[arc]
