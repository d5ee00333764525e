"""Which part of a list an early night hires."""

import numpy as np
import pytest

from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.problem import Ad, Scenarios
from tests.instances import graph_of, problem_of, seeds_of, solved

FANS = [39, 19, 9]
USERS = 3 + sum(FANS) + 200
GRAPH = graph_of(USERS, [(hub, USERS - 1 - fan) for fan, hub in enumerate(np.repeat([0, 1, 2], FANS))], constant=1.0)
"""Users 0, 1 and 2 surely engage 40, 20 and 10. The next 200 engage only themselves."""
PRICES = [1.0] * 203 + [np.nan] * sum(FANS)


def tonight(folder, budget=150, prices=PRICES, graph=GRAPH, **fields):
    problem = problem_of(graph, [Ad(Advertiser("a", budget, 1), Diffusion(), **fields)], prices)
    plan = solved(folder, graph, problem, tolerance=0.02, max_sets=1 << 16)
    return plan.measurements[0], plan.budgets_tonight[0], plan.stopped_by[0]


def test_an_early_night_spends_its_share_and_starts_with_the_largest_seeds(tmp_path):
    cheap_loners = [20.0, 10.0, 5.0] + [0.4] * 3 + [2.0] * 197 + PRICES[203:]  # The loners are the best buys.
    measured, budget, stopped_by = tonight(tmp_path, prices=cheap_loners, nights_left=3)
    assert measured.seeds.users[:2].tolist() == [0, 1]
    assert (budget, stopped_by) == (pytest.approx(0.7 * 150), "pacing")
    assert 0.95 * budget < measured.payment <= budget


def test_one_large_seed_may_stretch_tonights_budget(tmp_path):
    measured, budget, _ = tonight(tmp_path, nights_left=20)
    assert measured.seeds.users[0] == 0
    assert 41 <= measured.payment <= budget < 55


def test_a_dated_booking_hires_its_allowance_and_no_seed_that_would_take_it_far_ahead(tmp_path):
    measured, budget, _ = tonight(tmp_path, budget=100, nights_left=10, allowance=15.0)
    assert measured.seeds.users[0] == 2
    assert 13 <= measured.payment <= budget == pytest.approx(15)


def test_a_booking_that_is_ahead_of_its_pace_hires_only_its_commitments(tmp_path):
    measured, _, stopped_by = tonight(tmp_path, nights_left=10, allowance=0.0)
    assert (len(measured.seeds), stopped_by) == (0, "pacing")
    measured, _, _ = tonight(tmp_path, nights_left=10, allowance=0.0, committed=seeds_of([1], 1.0))
    assert (measured.seeds.users.tolist(), measured.certified) == ([1], True)


def test_committing_a_nights_seeds_and_planning_it_again_adds_nobody(tmp_path):
    first, _, _ = tonight(tmp_path, nights_left=3)
    again, _, _ = tonight(tmp_path, nights_left=3, committed=first.seeds)
    assert again.seeds.users.tolist() == first.seeds.users.tolist()


def test_a_roster_that_runs_out_is_hired_whole_and_named_as_the_cause(tmp_path):
    prices = [np.nan] * 3 + [1.0] * 5 + [np.nan] * (USERS - 8)
    measured, _, stopped_by = tonight(tmp_path, prices=prices, nights_left=4)
    assert (len(measured.seeds), stopped_by) == (5, "no_candidates")


def test_an_ad_that_may_be_much_stronger_hires_only_what_its_whole_budget_could_bear(tmp_path):
    """Each hub engages 1 + 20 * 0.2 users at the estimate, and 1 + 20 * 0.8 in the strong half of the scenarios."""
    graph = graph_of(1050, [(fan % 50, 50 + fan) for fan in range(1000)], constant=0.2)
    given = {"budget": 200, "prices": [0.0] * 50 + [np.nan] * 1000, "graph": graph, "nights_left": 2}
    sure, _, _ = tonight(tmp_path, **given)
    doubtful, _, _ = tonight(tmp_path, **given, scenarios=Scenarios(strength=np.array([1.0, 4.0])))
    assert len(sure.seeds) == 29
    assert 0.85 * 200 < 17 * len(doubtful.seeds) <= 200
