"""PageRank weighted by an ad's arc probabilities. The paper's two baseline algorithms pick seeds in its order."""

import numpy as np

from revmax_spark.kernels.chances import arcs_under, write_chances
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.graph import Graph

DAMPING = 0.85
_TOLERANCE = 1e-7  # Once a step moves the ranks by less in all, their errors together are below a millionth.


def pagerank(graph: Graph, diffusion: Diffusion) -> Array:
    """Return each user's rank for an ad. The ranks sum to 1.

    rank(u) = 0.85 * sum over followers v of rank(v) * p(u, v) / (sum over w of p(w, v)) + an even share of the rest,
    which includes the rank of users whom nobody influences.
    """
    from scipy import sparse  # It is slow to import, and only the baselines need it.

    chances = np.empty(graph.arcs, np.float32)
    write_chances(arcs_under(graph.arrays(), diffusion), chances)
    chances = np.minimum(chances, 1, dtype=np.float64)
    influence = sparse.csc_matrix((chances, graph.sources, graph.offsets), shape=(graph.users, graph.users))
    received = np.maximum(influence.T @ np.ones(graph.users), 1e-300)
    rank = np.full(graph.users, 1 / graph.users)
    while True:
        following = DAMPING * (influence @ (rank / received))
        following += (1 - following.sum()) / graph.users
        if np.abs(following - rank).sum() < _TOLERANCE:
            return following
        rank = following
