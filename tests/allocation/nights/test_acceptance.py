"""The chance of an offer, learnt from answers whose true chances are known."""

import numpy as np
import pytest
from scipy import stats

from revmax_spark.allocation.nights.acceptance import Answers, as_expected, learn_acceptance
from revmax_spark.allocation.nights.offers import Habits


@pytest.mark.parametrize(("taken", "offers"), [(3, 4), (50, 100), (20, 20), (0, 10), (700, 1000)])
@pytest.mark.parametrize("expected", [1.0, 0.4])
def test_one_chance_for_all_has_the_beta_posterior(taken, offers, expected):
    accepted = np.arange(offers) < taken
    belief = learn_acceptance([Answers(accepted[::2], expected), Answers(accepted[1::2], expected)], 400, 1)
    exact, drawn = stats.beta(taken + 0.5, offers - taken + 0.5), [each.chances(1, expected) for each in belief.draws]
    assert belief.estimate.chances(0, expected) == pytest.approx(exact.mean(), abs=0.02)
    assert np.percentile(drawn, [10, 90]) == pytest.approx(exact.ppf([0.1, 0.9]), abs=0.04)


def test_without_answers_each_offer_keeps_its_chance():
    for belief in (as_expected(2, 3), learn_acceptance([Answers(np.zeros(0, bool))] * 2, 3, 1)):
        assert [each.chances(1, 0.3) for each in (belief.estimate, *belief.draws)] == [0.3] * 4


@pytest.mark.parametrize("scale", [0.6, 1.5])
def test_the_estimate_scales_a_table_up_to_certainty(scale):
    rng = np.random.default_rng(0)
    table = rng.uniform(0, 1, 3000).round(1)
    belief = learn_acceptance([Answers(rng.random(3000) < scale * table, table)], 8, 1)
    assert belief.estimate.chances(0, table) == pytest.approx(np.minimum(scale * table, 1), abs=0.04)


def test_advertisers_share_a_chance_unless_they_plainly_differ():
    rng = np.random.default_rng(0)
    alike, unlike = (
        learn_acceptance([*(Answers(rng.random(300) < p) for p in chances), Answers(np.zeros(0, bool))], 64, 1)
        for chances in ([0.5, 0.5, 0.5], [0.2, 0.5, 0.8])
    )
    assert len(set(alike.estimate.scales)) == 1
    assert unlike.estimate.scales[:3] == pytest.approx([0.2, 0.5, 0.8], abs=0.06)
    doubts = np.std([each.scales for each in unlike.draws], axis=0)
    assert doubts[3] > 4 * doubts[:3].max()


def test_size_counts_only_where_large_creators_plainly_answer_otherwise():
    rng = np.random.default_rng(0)
    sizes = np.floor(np.exp(rng.uniform(0, 7, 1500)))
    chances = np.interp(np.log(sizes), [0, 7], [0.75, 0.2])
    even, falling = (learn_acceptance([Answers(rng.random(1500) < p, 1.0, sizes)], 16, 1) for p in (0.5, chances))
    assert {each.slope for each in (even.estimate, *even.draws)} == {0}
    found = falling.estimate.chances(0, 1.0, sizes)
    assert found @ sizes == pytest.approx(chances @ sizes, rel=0.15)
    assert falling.estimate.chances(0, 1.0, 1e9) == found.min()


def test_the_smallest_creators_get_their_own_chance_where_no_power_of_the_size_fits():
    rng, sizes = np.random.default_rng(0), np.array([0, 1, 4, 9])
    asked, chances = rng.choice(4, 30_000, p=[0.15, 0.65, 0.15, 0.05]), np.array([0.7, 0.7, 0.55, 0.45])
    belief = learn_acceptance([Answers(rng.random(30_000) < chances[asked], 1.0, sizes[asked])], 4, 1)
    assert belief.estimate.chances(0, 1.0, sizes) == pytest.approx(chances, abs=0.02)


@pytest.mark.parametrize("correlation", [0.02, 0.4, 0.98])
def test_a_creators_next_answer_is_forecast_from_their_earlier_ones_as_far_as_those_tell(correlation):
    rng, weight = np.random.default_rng(0), 1 / correlation - 1
    chances = rng.beta(0.7 * weight, 0.3 * weight, 2000)
    users = np.repeat(np.arange(2000), 3)
    habits = Habits.of(users, rng.random(len(users)) < chances[users])
    forecast = habits.adjust(np.full(2000, 0.7))
    assert habits.correlation == pytest.approx(correlation, abs=0.05)
    for record in (0, 3):
        alike = habits.accepted == record
        assert forecast[alike].mean() == pytest.approx(chances[alike].mean(), abs=0.04)
