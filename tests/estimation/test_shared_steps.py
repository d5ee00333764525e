"""The steps that a log's fit and a feed's share, against enumeration and closed forms."""

import collections
import itertools

import numpy as np
import pytest
from scipy import stats

from revmax_spark.estimation.curves import fitted_curve
from revmax_spark.estimation.factors import Tally
from revmax_spark.estimation.strength import AdCounts, Population, estimate_strengths
from revmax_spark.estimation.ties import generations


def test_tied_users_come_in_each_order_as_often_as_the_live_arcs_that_reach_them_all():
    """Users 0 and 1 follow each other, and each may also have been persuaded from outside."""
    ties, entries = np.array([0.7, 0.2]), np.array([0.3, 0.6])
    chances, exact = -np.expm1(-np.append(ties, entries)), collections.Counter()
    for live in itertools.product([False, True], repeat=4):
        to_second, to_first, first_entered, second_entered = live
        if (first_entered or (second_entered and to_first)) and (second_entered or (first_entered and to_second)):
            exact[2 - first_entered, 2 - second_entered] += np.where(live, chances, 1 - chances).prod()
    pairs = np.arange(40_000)
    drawn = generations(pairs, pairs ^ 1, np.tile(ties, 20_000), np.tile(entries, 20_000), np.random.default_rng(1))
    seen = collections.Counter(map(tuple, drawn.reshape(-1, 2).tolist()))
    assert {order: count / 20_000 for order, count in seen.items()} == pytest.approx(
        {order: weight / exact.total() for order, weight in exact.items()}, abs=0.012
    )


def test_a_curve_follows_the_credit_where_it_was_watched_and_the_prior_beyond():
    truth, exposure = np.array([0.1, 0.4, 0.25, 0.25]), np.array([1, 0.5, 0.1, 0])
    curve = fitted_curve(1e6 * truth * exposure, exposure, np.full(4, 0.25), worth=10)
    assert curve[:3] / curve[0] == pytest.approx(truth[:3] / truth[0], rel=1e-3)
    assert curve[3] == pytest.approx(curve @ exposure / exposure.sum(), rel=1e-3)


def test_factors_differ_only_where_they_plainly_do():
    random, expected = np.random.default_rng(1), np.full(2000, 3.0)
    alike, unlike = (random.poisson(expected * factors) for factors in (1, random.gamma(2, 1 / 2, 2000)))
    assert Tally.of_counts(alike, expected).plain_shape() == np.inf
    assert Tally.of_counts(unlike, expected).plain_shape() == pytest.approx(2, rel=0.15)


def test_an_ads_strength_has_the_gamma_posterior_that_a_log_gives_an_item():
    counts, curves = AdCounts(np.array([30.0]), np.array([[20.0]]), np.ones(1), np.ones(1)), np.ones((4000, 1))
    shape = 1 / np.expm1(0.5**2)
    exact = stats.gamma(shape + 30, scale=1 / (shape / np.exp(0.5**2 / 2) + 20))
    (strength,), drawn = estimate_strengths(counts, curves[0], curves, Population(1, 0, 0.5), np.random.default_rng(1))
    assert (drawn.mean(), drawn.std()) == pytest.approx((exact.mean(), exact.std()), rel=0.01)
    assert (strength.low, strength.value, strength.high) == pytest.approx(exact.ppf([0.025, 0.5, 0.975]), rel=0.03)
