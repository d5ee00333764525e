"""Whole algorithms with rivals on tiny instances, against the exact race."""

import functools
import itertools

import numpy as np
import pytest

from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.problem import Ad, Seeds
from revmax_spark.workdir import pilot
from tests.instances import graph_of, problem_of, random_arcs, solved
from tests.worlds import as_it_stands, exact_means

USERS, MIXTURES = 6, [(1.0, 0.0), (0.3, 0.7)]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(pilot, "_PILOT_SETS", 64)
    monkeypatch.setattr(pilot, "_BLOCK_SETS", 1 << 13)


def two_rivals(random_seed):
    """The graph, the problem, and the exact engagements of any two tuples of seeds."""
    rng = np.random.default_rng(random_seed)
    arcs = random_arcs(rng, USERS, 9)
    graph = graph_of(USERS, arcs, rng.choice([0, 0.2, 0.5, 0.9, 1], (len(arcs), 2)))
    advertisers = [
        Advertiser(name, rng.uniform(2, 7), rng.uniform(0.5, 2), MIXTURES[rng.integers(2)], cap, rival_group="g")
        for name, cap in zip("ab", rng.choice([None, None, 1, 2], 2), strict=True)
    ]
    problem = problem_of(graph, advertisers, rng.choice([0, 0.3, 1, 2, np.nan], (2, USERS)))
    graphs = [as_it_stands(graph, own.mixture) for own in advertisers]
    return graph, problem, functools.partial(exact_means, graphs)


def exact_optimum(problem, race):
    budgets, cpes, caps = np.array(
        [(own.budget, own.cpe, own.max_seeds or USERS) for own in [ad.advertiser for ad in problem.ads]]
    ).T
    best = 0.0
    for owners in itertools.product(range(3), repeat=USERS):
        lists = [np.flatnonzero(np.equal(owners, a)) for a in range(2)]
        incentives, counts = np.array([(problem.prices(a)[lists[a]].sum(), len(lists[a])) for a in range(2)]).T
        if (incentives + cpes * counts <= budgets).all() and (counts <= caps).all():
            revenues = cpes * race(lists)
            best = max(best, revenues.sum() * (revenues + incentives <= budgets).all())
    return best


def assert_sound(solution, race):
    lists = [campaign.seeds.users for campaign in solution.measurements]
    assert not set(lists[0]) & set(lists[1])
    for campaign, engagements in zip(solution.measurements, race(lists), strict=True):
        assert campaign.ad.cpe * engagements + campaign.incentives <= campaign.ad.advertiser.budget
        assert campaign.engagements_low - 1e-6 <= engagements <= campaign.engagements_high + 1e-6
        assert len(campaign.seeds) <= (campaign.ad.advertiser.max_seeds or USERS)


@pytest.mark.statistical
def test_budgets_hold_in_the_exact_race_and_the_upper_bound_is_above_its_optimum(tmp_path):
    earned, optima = [], []
    for random_seed in range(14):
        graph, problem, race = two_rivals(random_seed)
        solution = solved(tmp_path, graph, problem, tolerance=0.02)
        assert_sound(solution, race)
        assert all(campaign.certified for campaign in solution.measurements)
        earned.append(sum(campaign.revenue for campaign in solution.measurements))
        optima.append(exact_optimum(problem, race))
        assert solution.upper_bound >= optima[-1] - 1e-6
    assert sum(earned) > 0.75 * sum(optima)


@pytest.mark.parametrize("algorithm", ["cost-agnostic", "ti-csrm", "pagerank-rr"])
def test_every_algorithm_reports_the_race(algorithm, tmp_path):
    graph = graph_of(USERS, [(hub, user) for hub in (0, 1) for user in range(2, USERS)], constant=0.8)
    advertisers = [Advertiser(name, 6, 1, rival_group="g") for name in "ab"]
    problem = problem_of(graph, advertisers, [[0.1, *[np.nan] * 5], [np.nan, 0.1, *[np.nan] * 4]])
    solution = solved(tmp_path, graph, problem, algorithm, epsilon=0.3, max_sets=1 << 14)
    assert [campaign.engagements for campaign in solution.measurements] == pytest.approx(
        [1 + 4 * 0.96 / 2] * 2, rel=0.01
    )


def test_cutting_one_rival_does_not_leave_the_other_over_its_budget(tmp_path):
    """The first can afford its hub only if the second shares the crowd, and the second cannot afford even that."""
    graph = graph_of(22, [(hub, user) for hub in (0, 1) for user in range(2, 22)], constant=1.0)
    advertisers = [Advertiser("a", 15, 1, rival_group="g"), Advertiser("b", 10.5, 1, rival_group="g")]
    problem = problem_of(graph, advertisers, [[0, *[np.nan] * 21], [np.nan, 0, *[np.nan] * 20]])
    assert [len(campaign.seeds) for campaign in solved(tmp_path, graph, problem).measurements] == [0, 0]


def test_commitments_are_judged_in_the_race(tmp_path):
    graph = graph_of(22, [(hub, user) for hub in (0, 1) for user in range(2, 22)], constant=1.0)
    advertisers = [Advertiser("a", 15, 1, rival_group="g"), Advertiser("b", 10.5, 1, rival_group="g")]
    committed = [Seeds(np.array([hub]), np.zeros(1)) for hub in (0, 1)]
    solution = solved(tmp_path, graph, problem_of(graph, advertisers, [np.nan] * 22, committed))
    assert [(each.seeds.users.tolist(), each.certified) for each in solution.measurements] == [
        ([0], True),
        ([1], False),
    ]
    assert solution.stopped_by[1] == "commitments"


def test_seeds_and_figures_do_not_depend_on_how_the_work_is_split(tmp_path):
    rng = np.random.default_rng(0)
    arcs = random_arcs(rng, 300, 1500)
    graph = graph_of(300, arcs, rng.random((len(arcs), 2)) ** 6)
    advertisers = [Advertiser(f"a{a}", 60, 1, MIXTURES[a % 2], rival_group="g" if a < 2 else None) for a in range(4)]
    advertisers[3] = Ad(advertisers[3], Diffusion(MIXTURES[1]), nights_left=4)
    problem = problem_of(graph, advertisers, rng.uniform(0.1, 1, 300))
    one, seven = (
        [(each.seeds.users.tolist(), each.engagements, each.engagements_high) for each in solution.measurements]
        for solution in (
            solved(tmp_path / str(parts), graph, problem, parts=parts, max_sets=1 << 15, tolerance=0.02)
            for parts in (1, 7)
        )
    )
    assert one == seven
    assert all(seeds for seeds, _, _ in one)


@pytest.mark.parametrize("algorithm", ["ti-carm", "pagerank-gr"])
def test_the_race_of_a_baseline_allows_for_a_cascade_too_rare_to_be_seen(algorithm, tmp_path):
    """One time in a million user 0 engages 1,000 more. No run will show that, and the interval must hold it anyway."""
    graph = graph_of(1003, [(0, 2)] + [(2, user) for user in range(3, 1003)], [1e-6] + [1] * 1000)
    advertisers = [Advertiser(name, 500, 1, rival_group="g") for name in "ab"]
    problem = problem_of(graph, advertisers, [[0, *[np.nan] * 1002], [np.nan, 0, *[np.nan] * 1001]])
    first = solved(
        tmp_path, graph, problem, algorithm, epsilon=0.5, max_sets=1 << 20, refined_budget=False
    ).measurements[0]
    assert first.seeds.users.tolist() == [0]
    assert first.engagements_low <= 1.001 <= first.engagements_high
