import functools

import numpy as np
import pytest
from scipy import stats

from revmax_spark.kernels.sampling.rr_sets import random_roots
from revmax_spark.kernels.sampling.sampler import Sampler, reverse_table
from revmax_spark.model.diffusion import Diffusion, Pending
from tests.instances import arcs_with_chances, exact_rr_sets, flags_of, graph_of, sets_of
from tests.kernels.small_graphs import CASES
from tests.worlds import as_it_stands, exact_campaigns


def draw_with(sampler, graph, diffusion, roots, mean_size=3.0):
    return sampler(graph.arrays(), diffusion).draw(np.asarray(roots, np.int64), 12345, mean_size)


@pytest.fixture(params=["as a run would", "from a table"])
def draw(request):
    def sampler(arrays, mixture):
        table = reverse_table(arrays, Diffusion(mixture)) if request.param == "from a table" else None
        return Sampler(arrays, Diffusion(mixture), table)

    return functools.partial(draw_with, sampler)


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
    roots = random_roots(graph.users, 500_000, 7)
    assert_frequencies(draw(graph, mixture, roots), roots, graph, mixture)


@pytest.mark.parametrize("case", CASES)
def test_sets_follow_the_strength_and_pass_through_no_engaged_user(case):
    graph, mixture = CASES[case]
    roots = random_roots(graph.users, 100_000, 7)
    for strength, engaged in [(0.7, []), (1.0, [2]), (1.6, [1, 3])]:
        members = draw_with(Sampler, graph, Diffusion.of(mixture, strength, gone=flags_of(engaged, graph.users)), roots)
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
    mixture = (0.5, 0.5) if "probabilities" in given else (1.0,)
    sets = sets_of(draw(graph_of(50_000, ring, **given), mixture, [3, 49_999, 0], mean_size=1.0))
    assert [own[0] for own in sets] == [3, 49_999, 0]
    assert all(sorted(own) == list(range(50_000)) for own in sets)


@pytest.mark.parametrize("topics", [0, 10])
def test_coverage_agrees_with_cynetdiff(topics, draw):
    from tests.outside import judged_instance

    graph, mixture, seeds, outside = judged_instance(topics)
    members = draw(graph, mixture, random_roots(400, 100_000, 1))
    covered = np.logical_or.reduceat(np.isin(members ^ (members >> 31), seeds), np.flatnonzero(members < 0))
    error = 4.5 * np.sqrt(outside.var() / len(outside) + 400**2 * covered.var() / len(covered))
    assert 400 * covered.mean() == pytest.approx(outside.mean(), abs=error)


@pytest.mark.parametrize(
    "case", ["weighted cascade with cycles", "uneven with cycles", "mixed topics that are thinned"]
)
def test_a_stronger_or_weaker_seed_covers_what_it_adds_to_the_pending_engagements(case):
    (graph, mixture), sets, pending = CASES[case], 200_000, {3: 0.4, 2: 0.1}
    roots = random_roots(graph.users, sets, 7)
    for seed_strength, waiting in [(2.5, {}), (0.3, {}), (1.0, pending), (1.7, pending)]:
        open_tries = Pending(np.array(list(waiting), int), np.array(list(waiting.values())))
        members = draw_with(Sampler, graph, Diffusion.of(mixture, 0.6, seed_strength, pending=open_tries), roots)
        for seeds in ([1], [4, 2]):
            covered = np.logical_or.reduceat(np.isin(members ^ (members >> 31), seeds), np.flatnonzero(members < 0))
            hired, unhired = (
                exact_campaigns(graph, mixture, own, strength=0.6, seed_strength=seed_strength, pending=waiting)
                for own in (dict.fromkeys(seeds, 1), {})
            )
            added = hired.mean() - unhired.mean()
            assert graph.users * covered.sum() / sets == pytest.approx(added, abs=4.5 * graph.users / 2 / sets**0.5)
