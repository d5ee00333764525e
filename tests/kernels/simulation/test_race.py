"""Forward runs of rivals, asked for as the algorithms do."""

import dataclasses
import random

import numpy as np
import pytest

from revmax_spark.kernels.arc_tables import spread_levels
from revmax_spark.model.cascades import Experiment, Launch, RoughSpreads
from revmax_spark.model.diffusion import Diffusion, Pending
from tests.instances import arcs_with_chances, flags_of, graph_of, random_arcs, seeds_of, simulator_for
from tests.kernels.small_graphs import CASES
from tests.worlds import as_it_stands, assert_drawn_from, chances_of, exact_outcomes, one_race


def race_of(simulator, diffusions, seed_lists, runs, spreads=None, pending=None):
    launches = [
        Launch(own if isinstance(own, Diffusion) else Diffusion(own), seeds_of(seeds), (), waiting, spreads=spreads)
        for own, seeds, waiting in zip(diffusions, seed_lists, pending or [Pending()] * len(diffusions), strict=True)
    ]
    return simulator.run([Experiment(launches, True, runs, 5, ("test",), runs)])[0]


def sizes_of(race):
    return np.hstack([own.sizes for own in race])


@pytest.mark.parametrize("case", CASES)
@pytest.mark.statistical
def test_a_race_ends_as_the_possible_worlds_say(case, tmp_path):
    graph, mixture = CASES[case]
    mixtures, seed_lists = [mixture, mixture[::-1], mixture], [[1, 3], [2], []]
    with simulator_for(graph, tmp_path) as simulator:
        race = race_of(simulator, mixtures, seed_lists, 60_000)
    assert_drawn_from(sizes_of(race), exact_outcomes([as_it_stands(graph, own) for own in mixtures], seed_lists))
    assert [own.added.sum() for own in race] == pytest.approx([own.moments.x[0] / own.runs for own in race])


@pytest.mark.parametrize("chance", [0.7, 1.0])
def test_a_tie_goes_to_one_of_the_successful_tries_and_not_of_the_ads(chance, tmp_path):
    """User 3 hears the first ad twice and the second once, and passes the winner on to user 4."""
    graph = graph_of(5, [(0, 3), (1, 3), (2, 3), (3, 4)], [chance, chance, chance, 1])
    with simulator_for(graph, tmp_path) as simulator:
        means = sizes_of(race_of(simulator, [(1.0,)] * 2, [[0, 1], [2]], 100_000)).mean(axis=0)
    reached = 1 - (1 - chance) ** 3
    assert means == pytest.approx([2 + 2 * reached * 2 / 3, 1 + 2 * reached / 3], abs=0.013)


def test_the_nearer_ad_keeps_the_user_and_blocks_the_other(tmp_path):
    graph = graph_of(6, [(0, 2), (2, 3), (1, 3), (3, 4), (4, 5)], [[1, 1], [1, 1], [1, 1], [1, 1], [1, 0]])
    with simulator_for(graph, tmp_path) as simulator:
        sizes = sizes_of(race_of(simulator, [(1.0, 0.0), (0.0, 1.0)], [[0], [1]], 64))
    assert np.unique(sizes, axis=0).tolist() == [[2, 3]]


@pytest.mark.parametrize("random_seed", range(6))
def test_rivals_with_their_own_mixtures_race_on_the_graph_as_it_stands(random_seed, tmp_path):
    """One user is a seed of two ads, and one seed has engaged already."""
    rng = np.random.default_rng(random_seed)
    arcs = random_arcs(rng, 8, 24)
    graph, strength = graph_of(8, arcs, rng.choice([0, 0.2, 0.5, 0.7, 1], (len(arcs), 2))), [0.7, 1.4][random_seed % 2]
    mixtures = [(1.0, 0.0), (0.3, 0.7), (0.0, 1.0)]
    tonight = [Diffusion.of(mixture, strength, gone=flags_of([3], 8)) for mixture in mixtures]
    with simulator_for(graph, tmp_path) as simulator:
        race = race_of(
            simulator, tonight, [[0], [3, 1], [2, 0]], 60_000, RoughSpreads(spread_levels(rng.uniform(1, 40, 8)))
        )
    graphs = [as_it_stands(graph, mixture, strength, [3]) for mixture in mixtures]
    assert_drawn_from(sizes_of(race), exact_outcomes(graphs, [[0], [1], [2, 0]]))
    for own in race:
        assert abs(own.moments.c) <= 4.5 * np.sqrt(own.moments.expected_cc) + 1e-5 * own.runs
        assert own.moments.cc == pytest.approx(own.moments.expected_cc, rel=0.06, abs=1e-3)


def test_a_pending_engagement_races_too_but_loses_a_user_who_is_a_rivals_seed(tmp_path):
    (graph, mixture), waiting = CASES["uneven with a hub"], Pending(np.array([1, 6]), np.array([0.7, 0.4]))
    with simulator_for(graph, tmp_path) as simulator:
        race = race_of(simulator, [mixture] * 2, [[], [1, 3]], 60_000, pending=[waiting, Pending()])
    assert_drawn_from(sizes_of(race), exact_outcomes([graph] * 2, [[], [1, 3]], arriving=[(1, 0, 0.7), (6, 0, 0.4)]))


def test_an_open_try_has_no_head_start_on_a_new_seeds_try(tmp_path):
    graph, waiting = graph_of(3, [(0, 1), (1, 2)], [0.5, 1]), Pending(np.array([1]), np.array([0.5]))
    with simulator_for(graph, tmp_path) as simulator:
        race = race_of(simulator, [(1.0,)] * 2, [[], [0]], 20_000, pending=[waiting, Pending()])
    assert_drawn_from(sizes_of(race), {(2, 1): 3 / 8, (0, 3): 3 / 8, (0, 1): 1 / 4})


def assert_same_means(ours, theirs):
    errors = np.sqrt(ours.var(axis=0) / len(ours) + theirs.var(axis=0) / len(theirs))
    assert (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 4 * errors).all()


@pytest.mark.statistical
def test_steps_with_thousands_of_tries_agree_with_the_obvious_race(tmp_path):
    rng = np.random.default_rng(0)
    arcs = random_arcs(rng, 6000, 40_000)
    graph, mixtures = graph_of(6000, arcs, rng.random((len(arcs), 2)) ** 2), [(1.0, 0.0), (0.4, 0.6)]
    seed_lists, chances = (
        [np.arange(0, 300, 2), np.arange(1, 900, 2)],
        np.stack([chances_of(graph, m) for m in mixtures]),
    )
    obvious = np.array([list(map(len, one_race(graph, chances, seed_lists, rng))) for _ in range(150)])
    with simulator_for(graph, tmp_path) as simulator:
        assert_same_means(sizes_of(race_of(simulator, mixtures, seed_lists, 600)), obvious)


@pytest.mark.slow
def test_a_race_agrees_with_netmax(tmp_path):
    """It breaks a tie among the ads, not the tries. That is the same where nobody follows more than two users."""
    pytest.importorskip("netmax")
    from tests.outside import outside_races

    rng = np.random.default_rng(0)
    arcs = [(source, user) for user in range(40) for source in rng.choice(np.delete(np.arange(40), user), 2, False)]
    graph, seed_lists = graph_of(40, arcs, rng.uniform(0.4, 1, len(arcs))), [[0, 1, 2], [3, 4], [5, 6]]
    random.seed(0)
    outside = outside_races(arcs_with_chances(graph), seed_lists, 2000)
    with simulator_for(graph, tmp_path) as simulator:
        assert_same_means(sizes_of(race_of(simulator, [(1.0,)] * 3, seed_lists, 50_000)), outside)


@pytest.mark.statistical
@pytest.mark.parametrize("race", [False, True], ids=["cascade", "race"])
def test_jumps_to_strangers_match_a_plain_simulation_and_leave_the_control_at_zero(race, tmp_path):
    """User 7 is gone, so a jump that lands there is lost."""
    rng, lot = np.random.default_rng(0), random.Random(0)
    graph = graph_of(8, random_arcs(rng, 8, 12), constant=0.3)
    arcs, sizes = list(arcs_with_chances(graph)), []
    for _ in range(20_000):
        engaged = [0]
        for user in engaged:
            reached = {v for u, v, p in arcs if u == user and lot.random() < p}
            reached |= {lot.randrange(8)} if lot.random() < 0.4 else set()
            engaged += reached - {7, *engaged}
        sizes.append(len(engaged))
    diffusion = dataclasses.replace(Diffusion.of(gone=flags_of([7], 8)), strangers=0.4)
    launch = Launch(diffusion, seeds_of([0]), spreads=RoughSpreads(spread_levels(rng.uniform(1, 4, 8))))
    with simulator_for(graph, tmp_path) as simulator:
        ((runs,),) = simulator.run([Experiment([launch], race, 60_000, 5, ("test",), 60_000)])
    assert np.bincount(runs.sizes[:, 0].astype(int)) / runs.runs == pytest.approx(
        np.bincount(sizes) / 20_000, abs=0.012
    )
    assert runs.controls.mean() == pytest.approx(0, abs=0.08)
    assert runs.moments.expected_cc[0] == pytest.approx(runs.moments.cc[0], rel=0.05)
