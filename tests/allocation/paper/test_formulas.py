"""Each formula against a value worked out apart from it."""

import math

import numpy as np
import pytest
from scipy import stats

from revmax_spark.allocation.certificates.confidence import lower_limit, upper_limit
from revmax_spark.allocation.paper import tim
from revmax_spark.allocation.paper.optimum_limits import OptimumLimits
from revmax_spark.allocation.paper.schedule import PaperSchedule
from revmax_spark.allocation.search.priority import Priority
from revmax_spark.model.advertisers import Advertiser, UserRows
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.incentives import Incentives, SharedColumns, TableColumns
from tests.instances import exact_spreads, graph_of, options_of, problem_of, random_arcs, store_for


def test_sample_sizes():
    # n = 100, s = 2: ln 100 + ln 4950 + ln 2 = ln 990,000 = 13.80546.
    assert tim.sample_size(100, 2, opt=20, epsilon=0.5, ell=1) == pytest.approx(9 * 100 * 13.80546 / 5)
    # ell = 2 adds ln 100 = 4.60517, and lambda = 20 / 8 makes the first factor 21.
    assert tim.latent_sample_size(100, 2, 20, 8, epsilon=0.5, ell=2) == pytest.approx(21 * 100 * 18.41063 / 2)


def test_eta():
    # 200 / 0.6321206 = 316.39534 and ln(100) / 2 = 2.302585; the square roots are 17.852113 and 1.517427.
    assert tim.eta(100, sets=1000, covered=200, ell=1) == pytest.approx(19.36954**2 / 10)


def test_the_refined_budget_and_the_latent_sizes():
    assert tim.error_margin(cpe=2, epsilon=0.1, eta=300) == pytest.approx(30)
    assert tim.most_seeds(budget=1000, least_payment=2, margin=30) == 32
    assert tim.latent_growth(room=500, largest_incentive=10, largest_revenue=80, margin=30) == 4


def test_kpt_stops_at_the_first_step_whose_mean_is_above_its_threshold():
    asked = []

    def widths(start, stop):
        asked.append((start, stop))
        return np.full(stop - start, 10)

    # kappa = 1 - 0.9^2 = 0.19 is above 1/8 but not 1/4. A step takes 6 ln 256 + 6 ln 8 = 45.748 sets times 2^i.
    assert tim.kpt(256, arcs=100, seeds=2, ell=1, widths=widths) == pytest.approx(256 * 0.19 / 2)
    assert asked == [(0, 92), (92, 275), (275, 641)]
    assert tim.kpt(256, arcs=10**6, seeds=1, ell=1, widths=widths) == 1


def test_the_limits_enclose_the_exact_optimum(tmp_path):
    graph = graph_of(8, random_arcs(np.random.default_rng(3), 8, 10), constant=0.5)
    spreads = exact_spreads(graph)
    with store_for(graph, tmp_path) as store:
        limits = OptimumLimits(store, Diffusion(), graph.arcs, ell=3)
        for seeds in (1, 2, 4):
            optimum = max(spread for mask, spread in enumerate(spreads) if mask.bit_count() <= seeds)
            assert 0.9 * optimum < limits.lower(seeds) <= optimum <= limits.upper(seeds, None) < 1.62 * optimum


def test_many_seeds_get_the_sets_that_tims_own_bound_asks_for(tmp_path):
    """Each of 600 hubs engages 3 followers, so 600 seeds engage all 2,400 users. TIM cannot tell."""
    graph = graph_of(2400, [(user % 600, user) for user in range(600, 2400)], constant=1.0)
    problem = problem_of(graph, [Advertiser("a", 5000, 1)], np.ones(2400))
    with store_for(graph, tmp_path, parts=1) as store:
        schedule = PaperSchedule(store, problem, Priority(), options_of(), graph.arcs)
        few, many = (schedule._sets_for(0, seeds, seeds, 0.5, None) for seeds in (100, 600))
        lemma_few, lemma_many = (schedule._sets_for_lemma(0, seeds, seeds, 0.5, None) for seeds in (100, 600))
    # KPT is 2,400 * 0.75 * (1 - (1 - 1 / 1,800)^600) / 2 = 255, so the number of seeds is the better bound.
    assert many == pytest.approx(tim.sample_size(2400, 600, opt=600, epsilon=0.5, ell=1))
    assert many > 3 * lemma_many
    assert few == lemma_few


@pytest.mark.parametrize(("covered", "sets"), [(1, 10), (30, 1000), (500_000, 9_000_000)])
def test_confidence_limits_leave_exactly_the_risk_in_the_binomial_tail(covered, sets):
    assert stats.binom.cdf(covered, sets, upper_limit(covered, sets, 1e-4)) == pytest.approx(1e-4, rel=1e-4)
    assert stats.binom.sf(covered - 1, sets, lower_limit(covered, sets, 1e-4)) == pytest.approx(1e-4, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ("linear", [1, 2, 9, math.nan]),
        ("constant", [4, 4, 4, math.nan]),
        ("sublinear", [0, 0, 3.0081548, math.nan]),
        ("superlinear", [0.5, 2, 40.5, math.nan]),
    ],
)
def test_incentive_models(model, expected):
    spreads = SharedColumns([np.array([0.5, 1, 4.5, math.nan])], [0])
    assert Incentives(spreads, model, alpha=2).of(0) == pytest.approx(expected, nan_ok=True)


def test_an_advertisers_own_price_wins_and_none_is_below_the_minimum():
    rows = UserRows(np.array([0, 0, 1]), np.array([1, -1, -1]), np.array([5.0, 2.0, 0.1]))
    incentives = Incentives(TableColumns(rows, users=3), least=0.5)
    assert incentives.of(0) == pytest.approx([2, 0.5, math.nan], nan_ok=True)
    assert incentives.of(1) == pytest.approx([5, 0.5, math.nan], nan_ok=True)
