"""An end ahead and a fading ad, as factors, against cascades that are played with a clock."""

import numpy as np
import pandas as pd
import pytest

import revmax_spark
from revmax_spark.allocation.nights.clock import DAY
from revmax_spark.allocation.nights.horizon import Horizon, time_factors
from revmax_spark.estimation.curves import NO_DELAY, Delay

EVEN = Delay(np.array([0.0, DAY]), np.array([0.0, 1]))


def descendants(times, horizon, offspring, rng):
    """Return the mean number of users who follow in time from one who engages at each of `times`."""
    count, starters = 0, len(times)
    while len(times):
        times = np.repeat(times, rng.poisson(offspring * np.exp(-horizon.fading_per_second * times)))
        times = times + rng.uniform(0, DAY, len(times))
        times = times[times <= horizon.seconds]
        count += len(times)
    return count / starters


@pytest.mark.parametrize(("days", "fading"), [(0.5, 0), (2, 0), (np.inf, 0.2), (3, 0.2)])
def test_a_cascade_without_a_clock_has_the_size_of_one_with_it(days, fading):
    horizon, rng = Horizon(days * DAY, min(days, 4) * DAY, fading / DAY), np.random.default_rng(0)
    factors = time_factors(EVEN, horizon, 0.7, 1.0)
    of_one_user = 1 / (1 - 0.7 * factors.onward)
    after_a_seed = descendants(np.zeros(100_000), horizon, 0.7, rng)
    after_an_arrival = descendants(rng.uniform(0, horizon.organic_seconds, 100_000), horizon, 0.7, rng)
    assert 0.7 * factors.seeds * of_one_user == pytest.approx(after_a_seed, rel=0.03)
    assert factors.organic * of_one_user == pytest.approx(1 + after_an_arrival, rel=0.03)


@pytest.mark.parametrize(("delay", "days"), [(EVEN, np.inf), (EVEN, 30), (NO_DELAY, 0.01)])
def test_time_costs_nothing_where_every_cascade_can_finish(delay, days):
    assert time_factors(delay, Horizon(days * DAY, DAY, 0), 0.7, 1.0) == pytest.approx((1, 1, 1, 1))


@pytest.mark.parametrize(("ends", "shown"), [("2026-03-01 09:05", 0), ("2026-03-03 09:00", 0.5), (None, 1)])
def test_an_end_ahead_limits_the_certificate_and_the_forecast(ends, shown):
    """Four creators have ten sure fans each, of whom half come within two days."""
    fans = [(f"star{star}", f"fan{star}-{fan}", 0.999) for star in range(4) for fan in range(10)]
    sheet = pd.DataFrame({"advertiser": ["tea"], "budget": 100, "cpe": 1, "ends": ends, "nights_left": 1})
    given = {"costs": {f"star{star}": 1 for star in range(4)}, "delay": "2d", "now": "2026-03-01 09:00"}
    (row,) = revmax_spark.allocate(None, fans, sheet, **given, master="threads").summary["advertisers"]
    assert row["engagements"] == pytest.approx(4 + 40 * shown, rel=0.03)
    assert row["forecast"]["engagements"] == pytest.approx(4 + 40 * shown, rel=0.1)


def test_shortly_before_the_end_a_creator_is_worth_only_their_own_engagement():
    arcs = [("star", f"fan{fan}", 0.999) for fan in range(10)] + [("small", "friend", 0.01)]
    given = {"costs": {"star": 2, "small": 1}, "delay": "2d", "now": "2026-03-01 09:00", "max_seeds": 1}

    def hired(ends, budget):
        sheet = pd.DataFrame({"advertiser": ["tea"], "budget": budget, "cpe": 1, "ends": ends, "nights_left": 1})
        return revmax_spark.allocate(None, arcs, sheet, **given, master="threads").to_pandas().user.tolist()

    assert (hired("2027-03-01", 14), hired("2026-03-01 09:05", 2.5)) == (["star"], ["small"])
