import numpy as np
import pytest

from revmax_spark.kernels import parallel
from revmax_spark.kernels.chances import add_direct_hits, arcs_under, write_chances
from revmax_spark.kernels.sampling.sampler import follows_rule
from revmax_spark.kernels.simulation.forward_arcs import ForwardChances, forward_arrays, out_arcs
from revmax_spark.model.diffusion import Diffusion, factor_rows_of
from tests.instances import arcs_with_chances, graph_of, random_arcs


@pytest.mark.parametrize("topics", [1, 3, 32, 33, 1000])
def test_an_arcs_chance_is_the_mixed_probability_however_many_topics_there_are(topics):
    rng = np.random.default_rng(topics)
    pairs = random_arcs(rng, 30, 100)
    graph = graph_of(30, pairs, rng.random((len(pairs), topics)))
    mixture, gone, chances = rng.dirichlet(np.ones(topics)), rng.random(30) < 0.2, np.empty(graph.arcs, np.float32)

    write_chances(arcs_under(graph.arrays(), Diffusion.of(tuple(mixture), 0.7, 1, gone, None)), chances)

    present = ~(gone[graph.sources] | np.repeat(gone, np.diff(graph.offsets)))
    assert chances == pytest.approx(0.7 * (graph.probabilities @ mixture) * present, rel=1e-5)


@pytest.mark.parametrize("kind", ["topics", "weighted cascade", "constant"])
def test_a_creators_factor_scales_their_own_tries_wherever_chances_are_used(kind, monkeypatch):
    monkeypatch.setattr(parallel, "_PIECE_ARCS", 7)
    rng = np.random.default_rng(0)
    pairs = random_arcs(rng, 30, 100)
    mixture = (0.3, 0.7) if kind == "topics" else (1.0,)
    graph = graph_of(30, pairs, rng.random((100, 2)) if kind == "topics" else None, 0.4 if kind == "constant" else None)
    factors = rng.integers(0, 9, 30) / 4
    diffusion = Diffusion(mixture, factor_rows=factor_rows_of(factors))
    sources, followers, plain = map(np.array, zip(*arcs_with_chances(graph, mixture), strict=True))
    expected = plain * factors[sources]
    by_source = np.lexsort((followers, sources))
    arrays = graph.arrays() | forward_arrays(graph)

    chances, hits = np.empty(graph.arcs, np.float32), np.zeros(30, np.float32)
    write_chances(arcs_under(arrays, diffusion), chances)
    add_direct_hits(arcs_under(arrays, diffusion), np.ones(30, bool), hits)

    assert chances == pytest.approx(expected, rel=1e-5)
    assert hits == pytest.approx(np.bincount(sources, np.minimum(expected, 1), 30), rel=1e-5)
    assert ForwardChances(arrays, diffusion)(range(30)) == pytest.approx(expected[by_source], rel=1e-5)
    assert out_arcs(arrays, np.arange(30), diffusion)[2] == pytest.approx(np.minimum(expected[by_source], 1), rel=1e-5)
    assert not follows_rule(arrays, diffusion)
