"""Tonight's part of a budget, from the nights that are left or from two dates."""

import numpy as np
import pytest

from revmax_spark.allocation.nights.pacing import evenly_paced, pace_of, rationed
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.dates import Phase, Schedule
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.problem import Ad

DAY = 86_400.0


def nightly_hires(days, every=DAY, delay=0.0, missed=(), luck=1.0):
    """Each run's hire for a budget of 1,000, where a hire turns out to cost `luck` times what was meant."""
    advertiser, promised, hires = Advertiser("tea", 1000, 1, starts=0.0, ends=days * DAY), 0.0, []
    for night, now in enumerate(np.arange(0, days * DAY, every)):
        tonight = Schedule(now, every)
        ad = Ad(advertiser, Diffusion(), nights_left=tonight.nights_until_end(advertiser), in_flight=promised)
        pace = pace_of(evenly_paced(ad, 1000, tonight, delay))
        assert 0 <= pace.tonight <= pace.planned <= 1
        hires.append(0.0 if night in missed else pace.tonight * ad.budget_free)
        promised += luck * hires[-1]
    return np.array(hires)


@pytest.mark.parametrize("days", [1, 2, 7, 30, 365])
@pytest.mark.parametrize("every", [DAY / 4, DAY])
@pytest.mark.parametrize("delay", [0, DAY / 2, 30 * DAY])
def test_dates_keep_promises_on_the_even_line_or_a_little_ahead(days, every, delay):
    promised = nightly_hires(days, every, delay).cumsum()
    ahead = promised - np.linspace(0, 1000, len(promised) + 1)[1:]
    assert promised[-1] == pytest.approx(1000)
    assert -1e-9 <= ahead.min() <= ahead.max() <= (150 if delay else 30) + 1e-9


def test_a_missed_night_is_made_up_for_on_the_next():
    assert nightly_hires(10, missed=[3]).cumsum()[4:] == pytest.approx(nightly_hires(10).cumsum()[4:])


def test_a_booking_that_is_ahead_waits():
    hires = nightly_hires(10, luck=3)
    assert (hires[0] > 0, hires[1], hires[2]) == (True, 0, 0)


@pytest.mark.parametrize("nights", [1, 2, 3, 4, 10, 100])
def test_a_count_of_nights_spends_everything_and_least_on_the_last(nights):
    left, hires = 1.0, []
    for nights_left in range(nights, 0, -1):
        hires.append(left * pace_of(Ad(Advertiser("tea", 1, 1), Diffusion(), nights_left=nights_left)).tonight)
        left -= hires[-1]
    assert (sum(hires), min(hires)) == (pytest.approx(1), hires[-1])


@pytest.mark.parametrize(
    ("now", "phase", "nights"),
    [
        (-5, Phase.NOT_STARTED, 7),
        (0, Phase.RUNNING, 7),
        (0.9, Phase.RUNNING, 7),
        (6.999, Phase.RUNNING, 1),
        (7, Phase.ENDED, 1),
    ],
)
def test_the_nights_that_are_left_follow_from_the_dates(now, phase, nights):
    week, tonight = Advertiser("tea", 1, 1, starts=0.0, ends=7 * DAY), Schedule(now * DAY, DAY)
    assert (tonight.phase(week), tonight.nights_until_end(week)) == (phase, nights)


@pytest.mark.parametrize(
    ("supply", "served"),
    [(400, [100, 100, 100]), (260, [100, 90, 70]), (140, [100, 40, 0]), (50, [50, 0, 0]), (0, [0] * 3)],
)
def test_a_shortage_falls_on_the_bookings_that_have_most_time_to_catch_up(supply, served):
    assert rationed(np.full(3, 100.0), np.array([0, 200, 600.0]), supply) == pytest.approx(served, abs=0.1)
