"""Forward runs of one ad, asked for as the algorithms do."""

import numpy as np
import pytest

from revmax_spark.allocation.simulations import Estimate
from revmax_spark.kernels.arc_tables import spread_levels
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.cascades import Experiment, Launch, RoughSpreads
from revmax_spark.model.diffusion import Diffusion, Pending
from revmax_spark.model.problem import Ad, Scenarios
from tests.instances import exact_spreads, flags_of, graph_of, mask_of, seeds_of, simulator_for
from tests.kernels.small_graphs import CASES
from tests.worlds import as_it_stands, assert_drawn_from, exact_campaigns, exact_outcomes

pytestmark = pytest.mark.statistical


def cascades_of(simulator, diffusion, seeds, runs, lengths=(), spreads=None):
    diffusion = diffusion if isinstance(diffusion, Diffusion) else Diffusion(diffusion)
    spreads = None if spreads is None else RoughSpreads(spread_levels(spreads))
    launch = Launch(diffusion, seeds_of(seeds), lengths[:-1], spreads=spreads)
    return simulator.run([Experiment([launch], False, runs, 5, ("test",), runs)])[0][0]


@pytest.mark.parametrize("case", CASES)
def test_every_prefix_engages_as_the_possible_worlds_say(case, tmp_path):
    (graph, mixture), seeds = CASES[case], [1, 4, 3]
    with simulator_for(graph, tmp_path) as simulator:
        found = cascades_of(simulator, mixture, seeds, 1 << 16, [0, 1, 3])
    for column, length in enumerate([0, 1, 3]):
        assert_drawn_from(found.sizes[:, [column]], exact_outcomes([as_it_stands(graph, mixture)], [seeds[:length]]))
    spreads = exact_spreads(graph, mixture)[[mask_of(seeds[:length]) for length in range(4)]]
    assert found.added == pytest.approx(np.diff(spreads), abs=0.03)
    assert (found.runs, found.moments.x.tolist()) == (len(found.sizes), found.sizes.sum(axis=0).tolist())


@pytest.mark.parametrize("case", CASES)
def test_runs_follow_the_strength_and_an_engaged_user_neither_counts_nor_tries(case, tmp_path):
    (graph, mixture), seeds = CASES[case], [1, 0]
    with simulator_for(graph, tmp_path) as simulator:
        for strength, engaged in [(0.7, []), (1.0, [2]), (1.6, [1, 3])]:
            found = cascades_of(
                simulator, Diffusion.of(mixture, strength, gone=flags_of(engaged, graph.users)), seeds, 30_000, [1, 2]
            )
            tonight = as_it_stands(graph, mixture, strength, engaged)
            for column in range(2):
                fresh = [user for user in seeds[: column + 1] if user not in engaged]
                assert_drawn_from(found.sizes[:, [column]], exact_outcomes([tonight], [fresh]))
            assert (found.added[0] == 0) == (1 in engaged)


@pytest.mark.parametrize("case", CASES)
def test_the_control_variate_has_mean_zero_and_its_stated_variance_however_wrong_the_spreads(case, tmp_path):
    graph, mixture = CASES[case]
    mixture = Diffusion.of(mixture, 0.9, gone=flags_of([4], graph.users))
    with simulator_for(graph, tmp_path) as simulator:
        found = cascades_of(
            simulator, mixture, [1, 0], 60_000, [1, 2], np.random.default_rng(0).uniform(1, 40, graph.users)
        )
    moments = found.moments
    assert (np.abs(moments.c) <= 4.5 * np.sqrt(moments.expected_cc) + 1e-5 * found.runs).all()
    assert moments.cc == pytest.approx(moments.expected_cc, rel=0.05, abs=1e-3)


def test_the_control_variate_keeps_the_mean_and_cuts_the_noise(tmp_path):
    """In a tree each spread is 1 plus the followers' own, each times its probability."""
    users = 3280
    graph, spreads = (
        graph_of(users, [((user - 1) // 3, user) for user in range(1, users)], constant=0.33),
        np.ones(users),
    )
    for user in range(users - 1, 0, -1):
        spreads[(user - 1) // 3] += 0.33 * spreads[user]
    with simulator_for(graph, tmp_path) as simulator:
        found = cascades_of(simulator, (1.0,), [0], 40_000, spreads=spreads)
    estimate = Estimate.of(Ad(Advertiser("a", 1, 1), Diffusion()), seeds_of([0]), np.array([1]), found)
    assert estimate.means[0] == pytest.approx(spreads[0], abs=4.5 * estimate.deviations[0] / found.runs**0.5)
    assert estimate.deviations[0] < 0.5 * found.sizes.std()


@pytest.mark.parametrize("chance", [0.001, 0.3, 0.74, 0.9])
def test_a_large_hub_engages_a_binomial_number_of_followers(chance, tmp_path):
    graph = graph_of(20_001, [(0, user) for user in range(1, 20_001)], constant=chance)
    with simulator_for(graph, tmp_path) as simulator:
        followers = cascades_of(simulator, (1.0,), [0], 320).sizes - 1
    variance = 20_000 * chance * (1 - chance)
    assert followers.mean() == pytest.approx(20_000 * chance, abs=4.5 * (variance / len(followers)) ** 0.5)
    assert followers.var() == pytest.approx(variance, rel=0.35)


@pytest.mark.parametrize("topics", [0, 10])
def test_the_mean_agrees_with_cynetdiff(topics, tmp_path):
    from tests.outside import judged_instance

    graph, mixture, seeds, outside = judged_instance(topics)
    with simulator_for(graph, tmp_path) as simulator:
        sizes = cascades_of(simulator, mixture, seeds, 10_000).sizes
    assert sizes.mean() == pytest.approx(outside.mean(), abs=4.5 * np.sqrt(2 * outside.var() / len(outside)))


@pytest.mark.parametrize(("race", "seed_strength"), [(False, 1), (True, 1), (True, 2.2), (True, 0.4)])
@pytest.mark.parametrize(
    "case", ["weighted cascade with cycles", "uneven with cycles", "mixed topics that are thinned"]
)
def test_offers_pending_tries_audiences_and_each_runs_scenario_are_as_the_possible_worlds_say(
    case, race, seed_strength, tmp_path
):
    (graph, mixture), offers, pending, billed = (
        CASES[case],
        {1: 0.6, 3: 1.0, 0: 0.3},
        {2: 0.05, 0: 0.5, 4: 0.3},
        [0, 2, 3, 4],
    )
    factors = np.array([[0.5, 1.5], [1.2, 0.5], [3.0, 0.5]])
    diffusion = Diffusion.of(mixture, 0.8, seed_strength, unbilled=~flags_of(billed, graph.users))
    seeds, spreads = (
        seeds_of(list(offers), [1, 2, 4], list(offers.values())),
        np.random.default_rng(0).uniform(1, 40, graph.users),
    )
    open_tries = Pending(np.array(list(pending)), np.array(list(pending.values())))
    launch = Launch(
        diffusion,
        seeds,
        () if race else [0, 1],
        open_tries,
        Scenarios(*factors),
        RoughSpreads(spread_levels(spreads), 0.5),
    )
    with simulator_for(graph, tmp_path) as simulator:
        ((found,),) = simulator.run([Experiment([launch], race, 80_000, 5, ("test",), 80_000)])
    reach = np.zeros(len(launch.columns))
    for turn, (strength, more, odds) in enumerate(factors.T):
        for column, length in enumerate(launch.columns):
            chances = {user: a * odds / (1 - a + a * odds) for user, a in list(offers.items())[:length]}
            waiting = {user: more * chance for user, chance in pending.items()}
            exact = exact_campaigns(graph, mixture, chances, 0.8 * strength, seed_strength, waiting, billed=billed)
            assert_drawn_from(found.sizes[turn::2, [column]].astype(int), exact.outcomes())
            unpaid = exact.chances @ (1 - exact.accepted) @ seeds.incentives[:length]
            assert found.unpaid[turn::2, column].mean() == pytest.approx(unpaid, abs=0.05)
            reach[column] += exact.chances @ exact.reach / 2
    assert found.moments.reach / found.runs == pytest.approx(reach, abs=0.03)
    assert (np.abs(found.moments.c) <= 4.5 * np.sqrt(found.moments.expected_cc)).all()
    # Two events on one arc are thinned together, which the stated variance leaves out.
    assert found.moments.cc == pytest.approx(found.moments.expected_cc, rel=0.25)
