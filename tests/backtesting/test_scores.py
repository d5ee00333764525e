import itertools

import numpy as np
import pytest

from revmax_spark.backtesting import calibration
from revmax_spark.backtesting.openings import HORIZONS, Opening
from revmax_spark.backtesting.past_sizes import PastSizes, share_of_past_sizes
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


@pytest.mark.parametrize(("truth", "share"), [(0, 0.15), (0.3, 0.3), (0.6, 0.58), (1, 0.75)])
def test_past_sizes_count_as_often_as_they_were_right_but_never_for_all_or_nothing(truth, share):
    random = np.random.default_rng(1)
    runs, past = random.poisson(10, (2000, 64)), random.poisson(40, (2000, 64))
    observed = random.poisson(np.where(random.random(2000) < truth, 40, 10))
    assert share_of_past_sizes(runs, past, observed) == pytest.approx(share, abs=0.03)


@pytest.mark.parametrize(("came", "items", "level"), [(20, 300, 0.7), (38, 300, 1), (80, 300, 1), (20, 2, 1)])
def test_earlier_forecasts_that_were_plainly_too_high_lower_the_level_and_none_raise_it(came, items, level):
    observed = np.tile([0, 2 * came], items // 2)
    assert calibration.level_of(np.full(items, 40), observed) == pytest.approx(level, abs=0.01)


def test_a_forecast_widens_beyond_what_was_seen_only_if_past_items_were_still_growing():
    random, opening = np.random.default_rng(1), Opening("a", None, list(range(5)), [10**9] * 4 + [2 * 10**9])
    growth = np.tile(random.poisson(40, (200, 1)), len(HORIZONS))
    finished, growing = (
        PastSizes(growth, 0, 10**9, 1e9, exponent).blended(random.poisson(40, 4000), opening, 10**10, 0.3, 1, 1)
        for exponent in (0, 1)
    )
    assert finished.mean() == pytest.approx(40, rel=0.03)
    assert np.quantile(growing, 0.95) > 1.5 * np.quantile(finished, 0.95)


@pytest.mark.parametrize(("share", "factor"), [(0.8, 1), (0.75, 1), (0.4, 0.5), (0.1, 0.125)])
def test_onward_tries_are_weakened_to_the_share_that_the_log_shows(share, factor):
    """In a branching process where each user persuades 0.8 others, later actors bring that share of the actions."""
    totals = 10 / (1 - 0.8 * 2 ** np.linspace(-3, 0, 7))
    assert calibration.onward_factor(10, totals, share) == pytest.approx(factor, abs=0.01)
