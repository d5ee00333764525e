import numpy as np
import pytest

from revmax_spark.kernels.chances import arcs_under, write_chances
from revmax_spark.model.diffusion import Diffusion
from tests.instances import graph_of, random_arcs


@pytest.mark.parametrize("topics", [1, 3, 32, 33, 1000])
def test_an_arcs_chance_is_the_mixed_probability_however_many_topics_there_are(topics):
    rng = np.random.default_rng(topics)
    pairs = random_arcs(rng, 30, 100)
    graph = graph_of(30, pairs, rng.random((len(pairs), topics)))
    mixture, gone, chances = rng.dirichlet(np.ones(topics)), rng.random(30) < 0.2, np.empty(graph.arcs, np.float32)

    write_chances(arcs_under(graph.arrays(), Diffusion.of(tuple(mixture), 0.7, 1, gone, None)), chances)

    present = ~(gone[graph.sources] | np.repeat(gone, np.diff(graph.offsets)))
    assert chances == pytest.approx(0.7 * (graph.probabilities @ mixture) * present, rel=1e-5)
