"""Ad-specific PageRank, which orders the candidates of the two baselines."""

import numpy as np

from revmax_spark.kernels.chances import arcs_under, write_chances
from revmax_spark.kernels.selection.pagerank import pass_rank
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.graph import Graph

DAMPING = 0.85
_TOLERANCE = 5e-8  # The errors of all ranks together are then below a millionth.


def pagerank(graph: Graph, diffusion: Diffusion) -> Array:
    """Return each user's rank for an ad. The ranks sum to 1.

    rank(u) = 0.85 * sum over followers v of rank(v) * p(u, v) / (sum over w of p(w, v)) + an even share of the rest,
    which includes the rank of users whom nobody influences.
    """
    weights = np.empty(graph.arcs, np.float32)
    write_chances(arcs := arcs_under(graph.arrays(), diffusion), weights)
    np.minimum(weights, 1, out=weights)
    rank = np.zeros(graph.users)
    owed = np.full(graph.users, 1 / graph.users)
    unpaid = 1.0
    # A sweep settles at least half of what is unpaid and passes on only the damped share, so this ends.
    while unpaid > _TOLERANCE * rank.sum():
        pass_rank(arcs.offsets, arcs.sources, weights, DAMPING, unpaid / graph.users / 2, rank, owed)
        unpaid = np.abs(owed).sum()
        # Owing everyone the same only scales the ranks, so that part can be written off. It saves most sweeps.
        uneven = owed - owed.mean()
        if (less := np.abs(uneven).sum()) < unpaid:
            owed = uneven
            unpaid = less
    rank += owed
    return rank / rank.sum()
