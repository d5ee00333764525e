import networkx as nx
import numpy as np
import pyarrow as pa
import pytest

from revmax_spark.allocation.paper.pagerank import pagerank
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.graph import Graph


def graph_of(follows, **probabilities):
    """`follows[v, u]` is true where v follows u."""
    offsets = np.concatenate([[0], np.cumsum(follows.sum(axis=1))])
    return Graph(pa.array(range(len(follows))), offsets, follows.nonzero()[1].astype(np.int32), **probabilities)


def random_follows(random, users=60):
    follows = random.random((users, users)) < random.random(users) ** 3 / 5
    np.fill_diagonal(follows, False)
    follows[:5] = False  # They follow nobody.
    return follows


def networkx_ranks(follows, weights):
    flow = nx.DiGraph()
    flow.add_nodes_from(range(len(follows)))
    flow.add_weighted_edges_from(zip(*follows.nonzero(), weights, strict=True))
    return np.array(list(nx.pagerank(flow, alpha=0.85, tol=1e-13, max_iter=500).values()))


@pytest.mark.parametrize("random_seed", range(5))
@pytest.mark.parametrize("mixture", [(1.0, 0.0, 0.0), (0.1, 0.2, 0.7)])
def test_topic_ranks_agree_with_networkx(random_seed, mixture):
    random = np.random.default_rng(random_seed)
    follows = random_follows(random)
    probabilities = np.maximum(random.uniform(-1, 1, (follows.sum(), 3)), 0).astype(np.float32)
    ranks = pagerank(graph_of(follows, probabilities=probabilities, topics=("a", "b", "c")), Diffusion(mixture))
    assert np.abs(ranks - networkx_ranks(follows, probabilities @ np.array(mixture))).sum() < 1e-6


@pytest.mark.parametrize("constant", [None, 0.1])
def test_even_probabilities_give_plain_pagerank(constant):
    follows = random_follows(np.random.default_rng(0))
    ranks = pagerank(graph_of(follows, constant=constant), Diffusion())
    assert np.abs(ranks - networkx_ranks(follows, np.ones(follows.sum()))).sum() < 1e-6


def test_rank_flows_to_the_followee():
    # With t the even share: rank(1) = t and rank(0) = t + 0.85 t.
    ranks = pagerank(graph_of(np.array([[False, False], [True, False]])), Diffusion())
    assert ranks == pytest.approx([1.85 / 2.85, 1 / 2.85], abs=1e-6)


def test_without_influence_all_ranks_are_equal():
    assert pagerank(graph_of(np.zeros((4, 4), bool)), Diffusion()) == pytest.approx([0.25] * 4)
    assert pagerank(graph_of(np.tri(4, k=-1, dtype=bool), constant=0.0), Diffusion()) == pytest.approx([0.25] * 4)


def test_tiny_graphs_agree_with_networkx():
    random = np.random.default_rng(0)
    for users in [1, *random.integers(2, 7, 150)]:
        follows = (random.random((users, users)) < random.random()) & ~np.eye(users, dtype=bool)
        ranks = pagerank(graph_of(follows), Diffusion())
        assert np.abs(ranks - networkx_ranks(follows, np.ones(follows.sum()))).sum() < 1e-6
