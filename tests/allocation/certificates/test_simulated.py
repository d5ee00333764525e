"""The certificate by simulation, against exact spreads on graphs whose cascades are rarely huge."""

import numpy as np
import pytest
from scipy import stats

from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.simulations import Simulations, Trial
from revmax_spark.kernels.arc_tables import spread_levels
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.cascades import RoughSpreads
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.problem import Seeds
from revmax_spark.workdir import pilot
from tests.instances import graph_of, problem_of, simulator_for, solved

FOR_HIRE, CROWD = 12, 1000


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(pilot, "_PILOT_SETS", 64)
    monkeypatch.setattr(pilot, "_BLOCK_SETS", 1 << 13)


def long_shots(first, *onward):
    """Each user for hire may reach a chain of gates, whose last engages a crowd. Also the spread of any n of them."""
    last = FOR_HIRE + len(onward)
    arcs = [(user, FOR_HIRE) for user in range(FOR_HIRE)] + [(gate, gate + 1) for gate in range(FOR_HIRE, last)]
    arcs += [(last, last + 1 + user) for user in range(CROWD)]
    graph = graph_of(last + 1 + CROWD, arcs, [first] * FOR_HIRE + list(onward) + [1] * CROWD)
    beyond = 1 + sum(np.cumprod(onward)) + CROWD * np.prod(onward)
    return graph, lambda seeds: seeds + (1 - (1 - first) ** seeds) * beyond


def failures(folder, chances, trials, **options):
    """How often ten seeds are hired on a budget just short of their true payment. Also the fewest hired."""
    graph, spread = long_shots(*chances)
    prices = [0.0] * FOR_HIRE + [np.nan] * (graph.users - FOR_HIRE)
    problem = problem_of(graph, [Advertiser("a", spread(10) * (1 - 1e-6), 1)], prices)
    found = (solved(folder, graph, problem, random_seed=n, certificate="simulation", **options) for n in range(trials))
    hired = np.array([len(solution.measurements[0].seeds) for solution in found])
    return int((hired >= 10).sum()), int(hired.min())


SHAPES = [(2e-5,), (1e-2, 1e-2), (3e-5, 0.3), (0.1, 1e-3), (0.01, 0.05, 0.05)]
LOOSE = {"confidence": 0.8, "tolerance": 0.2}


@pytest.mark.statistical
def test_budgets_hold_at_the_default_confidence_and_cost_at_most_two_seeds(tmp_path):
    found = np.array([failures(tmp_path, chances, 3, tolerance=0.2) for chances in SHAPES])
    assert (found[:, 0].sum(), found[:, 1].min() >= 8) == (0, True)


@pytest.mark.parametrize("chances", [(3e-4, 0.3), (3e-4, 0.7)])
def test_the_limit_holds_where_the_runs_see_only_one_or_two_huge_cascades(chances, tmp_path):
    (graph, spread), seeds = long_shots(*chances), [Seeds(np.arange(10), np.zeros(10))]
    problem = problem_of(graph, [Advertiser("a", 1, 1)], np.zeros(graph.users))
    spreads = np.ones(graph.users)
    spreads[[FOR_HIRE, FOR_HIRE + 1]] = 1 + chances[1] * (1 + CROWD), 1 + CROWD
    with simulator_for(graph, tmp_path) as simulator:
        simulations = Simulations(simulator, problem, {Diffusion(): RoughSpreads(spread_levels(spreads))})
        found = [each[0] for each in simulations.run(*([Trial((0,), seeds, 1024, 10, (n,))] for n in range(150)))]
    assert sum(each.at(risk=0.001).engagements_high < spread(10) for each in found) <= 1


@pytest.mark.slow
def test_budgets_fail_no_more_often_than_the_confidence_allows(tmp_path):
    failed = sum(failures(tmp_path, chances, 40, **LOOSE)[0] for chances in SHAPES)
    assert 0 < failed <= stats.binom.isf(0.005, 40 * len(SHAPES), 0.2)


@pytest.mark.statistical
def test_an_interval_from_the_runs_alone_would_fail_where_the_cascade_is_too_rare_to_be_seen(tmp_path, monkeypatch):
    assert failures(tmp_path, (1e-6,), 10, **LOOSE)[0] == 0
    monkeypatch.setattr(RankedSample, "rough_spreads", lambda *_: {})
    assert failures(tmp_path, (1e-6,), 10, **LOOSE)[0] >= 4
