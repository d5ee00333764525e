"""Hits and estimated spreads against exact enumeration, and measured errors against true ones."""

import numpy as np
import pytest

from revmax_spark.kernels.pricing import estimator
from revmax_spark.kernels.pricing.estimator import estimate
from revmax_spark.kernels.pricing.sweeps import Sweeper
from revmax_spark.kernels.pricing.tallies import HitTally
from revmax_spark.kernels.sampling import sampler
from revmax_spark.kernels.simulation.forward_arcs import forward_arrays
from revmax_spark.model.diffusion import Diffusion
from tests.instances import arcs_with_chances, exact_spreads, graph_of, random_arcs


def tally_of(graph, diffusion, sets):
    rng, tally = np.random.default_rng(0), HitTally(graph.users, diffusion.seed_strength)
    roots = [rng.permutation(max(sets, graph.users))[:sets] % graph.users for _ in range(2)]
    tally.grow(sampler.Sampler(graph.arrays(), diffusion), 1, lambda half: (roots[half], 12345 + half), 4.0)
    return tally


def estimated(graph, diffusion, sets):
    sweeper = Sweeper(graph.arrays() | forward_arrays(graph), diffusion)
    return estimate(sweeper, tally_of(graph, diffusion, sets), diffusion.seed_strength)


def exact_as_seeds(graph, mixture, seed_strength):
    arcs, found = list(arcs_with_chances(graph, mixture)), []
    for user in range(graph.users):
        chances = [min(p * seed_strength, 1) if source == user else p for source, _, p in arcs]
        found.append(exact_spreads(graph_of(graph.users, [arc[:2] for arc in arcs], chances))[1 << user])
    return np.array(found)


@pytest.mark.parametrize("seed_strength", [1, 0.3, 2.5])
@pytest.mark.parametrize("kind", ["topics", "weighted cascade", "constant"])
@pytest.mark.statistical
def test_counts_hits_and_estimates_have_the_exact_means(kind, seed_strength):
    rng, sets = np.random.default_rng(len(kind)), 90_000
    arcs, mixture = random_arcs(rng, 5, 12), (0.3, 0.7) if kind == "topics" else (1.0,)
    graph = graph_of(5, arcs, rng.random((12, 2)) if kind == "topics" else None, 0.6 if kind == "constant" else None)
    diffusion, exact = Diffusion(mixture, seed_strength=seed_strength), exact_as_seeds(graph, mixture, seed_strength)
    ordinary, expected_hits = exact_as_seeds(graph, mixture, 1), np.zeros(5)
    for source, follower, chance in arcs_with_chances(graph, mixture):
        expected_hits[source] += chance * ordinary[follower]
    tally = tally_of(graph, diffusion, sets)
    memberships, repeats = (counts.mean(axis=1) * 5 / sets for counts in (tally.memberships, tally.repeats))
    assert 1 + memberships[0] == pytest.approx(ordinary, rel=0.01)
    assert memberships[0] + repeats[0] == pytest.approx(expected_hits, rel=0.02)
    assert 1 + memberships[-1] == pytest.approx(exact, rel=0.01)
    assert estimated(graph, diffusion, sets).spreads == pytest.approx(exact, rel=0.01)


def test_a_search_that_outgrows_its_room_counts_the_same(monkeypatch):
    graph = graph_of(300, random_arcs(np.random.default_rng(0), 300, 3000), constant=0.3)
    monkeypatch.setattr(sampler, "_FIRST_ROOM", 1 << 21)
    roomy = tally_of(graph, Diffusion(), 600)
    monkeypatch.setattr(sampler, "_FIRST_ROOM", 1 << 11)
    assert roomy.repeats.sum() > 20_000
    np.testing.assert_equal(vars(tally_of(graph, Diffusion(), 600)), vars(roomy))


def test_estimates_do_not_depend_on_the_size_of_the_pieces(monkeypatch):
    graph = graph_of(300, random_arcs(np.random.default_rng(0), 300, 900), constant=0.2)
    whole = estimated(graph, Diffusion(), 3000).spreads
    monkeypatch.setattr(estimator, "_PIECE_USERS", 37)
    assert np.array_equal(estimated(graph, Diffusion(), 3000).spreads, whole)


def test_a_sweep_keeps_any_spread_to_a_part_in_four_thousand():
    graph = graph_of(2000, [(user, user + 1000) for user in range(1000)], constant=1.0)
    spreads = np.tile(np.geomspace(1, 2**31, 1000, dtype=np.float32), (2, 2))
    found = Sweeper(graph.arrays() | forward_arrays(graph), Diffusion()).sweep(spreads)
    assert found.hits[:, :1000] == pytest.approx(spreads[:, 1000:], rel=1 / 4000)


def communities(size):
    """Many copies of one small graph of mutual follows, whose spreads can be enumerated."""
    ring = [(user, (user + 1) % size) for user in range(size)]
    one = [*ring, *(arc[::-1] for arc in ring)]
    copies = np.concatenate([np.array(one) + size * copy for copy in range(2000)])
    exact = exact_spreads(graph_of(size, one, constant=0.4))[1 << np.arange(size)]
    return graph_of(2000 * size, copies, constant=0.4), np.tile(exact, 2000)


@pytest.mark.parametrize("size", [3, 6])
def test_it_beats_counting_and_does_not_understate_its_error(size):
    graph, exact = communities(size)
    found = estimated(graph, Diffusion(), 2 * graph.users)
    counted = 1 + tally_of(graph, Diffusion(), 2 * graph.users).memberships[0].mean(axis=0) / 2
    error, counting_error = (np.sqrt(np.mean((own / exact - 1) ** 2)) for own in (found.spreads, counted))
    assert error < counting_error / 3
    assert found.spreads.sum() == pytest.approx(exact.sum(), rel=0.02)
    assert 0.8 * error < np.sqrt(np.mean(found.errors**2)) < counting_error / 3


def test_users_who_surely_engage_each_other_are_priced_well_from_few_sets():
    one, chances = [(0, 1), (1, 0), (1, 2), (2, 1), (2, 3)], [1.0, 0.9, 0.7, 0.8, 0.5]
    exact = np.tile(exact_spreads(graph_of(4, one, chances))[1 << np.arange(4)], 20_000)
    arcs = (np.array(one) + 4 * np.arange(20_000)[:, None, None]).reshape(-1, 2)
    found = estimated(graph_of(80_000, arcs, np.tile(chances, 20_000)), Diffusion(), 16_000)
    assert np.sqrt(np.mean((found.spreads / exact - 1) ** 2)) < 0.04
