import functools

import numpy as np
import pytest
from scipy import stats

from revmax_spark.kernels.rr_sets import random_roots
from revmax_spark.kernels.sampler import OwnTableSampler, Sampler, sampling_tables
from revmax_spark.model.diffusion import diffusion
from tests.instances import arcs_with_chances, exact_rr_sets, graph_of, sets_of
from tests.kernels.small_graphs import CASES
from tests.worlds import as_it_stands


def draw_with(sampler, graph, mixture, roots, mean_size=3.0):
    arrays = {"offsets": graph.offsets, "sources": graph.sources, **sampling_tables(graph)}
    if graph.probabilities is not None:
        arrays["probabilities"] = graph.probabilities
    return sampler(arrays, mixture).draw(np.asarray(roots, np.int64), 12345, mean_size)


@pytest.fixture(params=[Sampler, OwnTableSampler])
def draw(request):
    return functools.partial(draw_with, request.param)


def assert_frequencies(members, roots, graph, mixture=(1.0,)):
    starts = np.flatnonzero(members < 0)
    assert (~members[starts] == roots).all()
    masks = np.add.reduceat(1 << (members ^ (members >> 31)), starts)  # A user held twice would change the mask.
    expected = exact_rr_sets(graph, mixture).ravel() * len(roots)
    seen = np.bincount(roots << graph.users | masks, minlength=len(expected))
    assert seen[expected == 0].sum() == 0
    tails = np.minimum(stats.poisson.cdf(seen, expected), stats.poisson.sf(seen - 1, expected))
    assert tails[expected > 0].min() > 1e-6


@pytest.mark.parametrize("case", CASES)
def test_each_set_is_as_frequent_as_the_possible_worlds_say(case, draw):
    graph, mixture = CASES[case]
    roots = random_roots(graph.users, 500_000, np.uint64(7))
    assert_frequencies(draw(graph, mixture, roots), roots, graph, mixture)


@pytest.mark.parametrize("case", CASES)
def test_sets_follow_the_strength_and_pass_through_no_engaged_user(case):
    graph, mixture = CASES[case]
    roots = random_roots(graph.users, 100_000, np.uint64(7))
    for strength, engaged in [(0.7, []), (1.0, [2]), (1.6, [1, 3])]:
        members = draw_with(OwnTableSampler, graph, diffusion(mixture, strength, np.array(engaged, int)), roots)
        assert_frequencies(members, roots, as_it_stands(graph, mixture, strength, engaged))


@pytest.mark.parametrize("kind", ["weighted cascade", "constant", "uneven", "topics"])
def test_every_arc_into_a_large_hub_is_live_with_its_own_probability(kind, draw):
    followees, sets, rng = 3000, 3000, np.random.default_rng(0)
    arcs = [(user, 0) for user in range(1, followees + 1)]
    given = {"constant": {"constant": 0.3}, "uneven": {"probabilities": rng.random(followees) ** 3}}
    given["topics"] = {"probabilities": rng.random((followees, 4)) ** 6 * (rng.random((followees, 4)) < 0.7)}
    graph, mixture = graph_of(followees + 1, arcs, **given.get(kind, {})), (0.1, 0.6, 0.0, 0.3)
    mixture = mixture if kind == "topics" else (1.0,)
    members = draw(graph, mixture, np.zeros(sets), mean_size=500)
    seen = np.bincount(members[members >= 0], minlength=graph.users)[1:]
    chances = np.array([p for _, _, p in arcs_with_chances(graph, mixture)])
    assert np.minimum(stats.binom.cdf(seen, sets, chances), stats.binom.sf(seen - 1, sets, chances)).min() > 1e-7
    assert abs(seen.sum() - sets * chances.sum()) < 4.5 * np.sqrt(sets * (chances * (1 - chances)).sum())


@pytest.mark.parametrize("given", [{}, {"constant": 1.0}, {"probabilities": np.ones((50_000, 2))}])
def test_sets_as_large_as_the_graph_are_whole_even_when_small_ones_were_expected(given, draw):
    ring = [(user, (user + 1) % 50_000) for user in range(50_000)]
    sets = sets_of(draw(graph_of(50_000, ring, **given), (0.5, 0.5), [3, 49_999, 0], mean_size=1.0))
    assert [own[0] for own in sets] == [3, 49_999, 0]
    assert all(sorted(own) == list(range(50_000)) for own in sets)


@pytest.mark.parametrize("topics", [0, 10])
def test_coverage_agrees_with_cynetdiff(topics, draw):
    from tests.outside import judged_instance

    graph, mixture, seeds, outside = judged_instance(topics)
    members = draw(graph, mixture, random_roots(400, 100_000, np.uint64(1)))
    covered = np.logical_or.reduceat(np.isin(members ^ (members >> 31), seeds), np.flatnonzero(members < 0))
    error = 4.5 * np.sqrt(outside.var() / len(outside) + 400**2 * covered.var() / len(covered))
    assert 400 * covered.mean() == pytest.approx(outside.mean(), abs=error)
