import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from revmax_spark.backtesting import calibration
from revmax_spark.backtesting.openings import HORIZONS
from revmax_spark.backtesting.past_sizes import CANDIDATES, Blend, PastSizes, blends_from
from revmax_spark.backtesting.scores import Judged, crps, judged


def test_crps_is_its_definition_over_pairs_of_runs():
    runs = np.random.default_rng(1).poisson(4, 30)
    spread = np.mean([abs(a - b) for a, b in itertools.permutations(runs, 2)])
    assert crps(runs, 7) == pytest.approx(np.abs(runs - 7).mean() - spread / 2)


@pytest.mark.parametrize("mean", [0.2, 3, 500])
def test_a_true_forecasts_ranges_hold_as_often_as_they_say_however_many_ties_there_are(mean):
    runs = np.random.default_rng(1).poisson(mean, 400)
    forecasts = Judged(*np.transpose([judged(runs, each) for each in runs]))
    assert [forecasts.inside(share).mean() for share in (0.5, 0.9)] == pytest.approx([0.5, 0.9])


def test_an_outcome_beyond_every_run_is_outside_and_one_between_runs_may_be_inside():
    forecasts = Judged(*np.transpose([judged(np.array([2, 4]), each) for each in (0, 3, 9)]))
    assert forecasts.inside(0.9).tolist() == [0, 1, 0]


def test_scores_choose_a_clear_winner_and_mix_blends_that_the_items_cannot_tell_apart():
    scores = np.full((300, len(CANDIDATES)), 5.0)
    scores[:, 7] = np.tile([0, 2], 150)
    assert blends_from(scores) == [CANDIDATES[7]] * 12 + [Blend()] * 4
    scores[:, 9] = np.tile([2, 0], 150)
    assert set(blends_from(scores)) == {CANDIDATES[7], CANDIDATES[9], Blend()}
    assert set(blends_from(scores[:0])) == {Blend()}


@pytest.mark.parametrize(("came", "expected"), [(20, 25), (40, 40), (80, 40)])
def test_earlier_forecasts_that_were_too_high_lower_the_level_and_none_raise_it(came, expected):
    """The model and the past items both say 40. Three quarters of the sets follow the 300 earlier forecasts."""
    random = np.random.default_rng(1)
    past = PastSizes(np.tile(random.poisson(40, (200, 1)), len(HORIZONS)), span=1e9, watched=1e9, exponent=0)
    outlooks = [
        SimpleNamespace(seed=seed, later_actions=lambda adjustments: random.poisson(40, (len(adjustments), 64)))
        for seed in range(300)
    ]
    blends = blends_from(np.array([past.scores(outlook, 1, 1e9, random.poisson(came)) for outlook in outlooks]))
    assert past.forecast(outlooks[0], 1, blends, 1e9).mean() == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(("share", "factor"), [(0.8, 1), (0.75, 1), (0.4, 0.5), (0.1, 0.125)])
def test_onward_tries_are_weakened_to_the_share_that_the_log_shows(share, factor):
    """In a branching process where each user persuades 0.8 others, later actors bring that share of the actions."""
    totals = 10 / (1 - 0.8 * 2 ** np.linspace(-3, 0, 7))
    assert calibration.onward_factor(10, totals, share) == pytest.approx(factor, abs=0.01)
