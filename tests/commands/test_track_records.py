"""What a night learns from ended bookings and earlier runs, as a user sees it."""

import numpy as np
import pandas as pd
import pytest

import revmax_spark

DAY, START, STARS, FANS = 86_400, 1_735_689_600, 12, 100
GRAPH = pd.DataFrame(
    [(star, STARS + FANS * star + fan, 0.2) for star in range(STARS) for fan in range(FANS)],
    columns=["src", "dst", "p"],
)
QUICK = {"max_sets": 1 << 18, "tolerance": 0.02, "costs": dict.fromkeys(range(STARS), 5)}


def posts(advertiser, time, successes):
    """Each of these stars is paid, and so many of their fans follow at once."""
    rows = [(advertiser, star, 5, time) for star in successes]
    rows += [
        (advertiser, STARS + FANS * star + fan, np.nan, time) for star in successes for fan in range(successes[star])
    ]
    return pd.DataFrame(rows, columns=["advertiser", "user", "incentive", "time"])


def test_creators_who_delivered_nothing_are_passed_over_and_an_untried_one_gets_a_chance(tmp_path):
    """Stars 0 to 4 have bought their followers, 5 to 10 have not, and 11 was never hired."""
    delivered = dict.fromkeys(range(5), 2) | dict.fromkeys(range(5, 11), 20)
    feed = pd.concat(posts(f"past{day}", START + day * DAY, delivered) for day in range(3))
    sheet = pd.DataFrame(
        [(f"past{day}", 500, 1, START + (day + 1) * DAY) for day in range(3)] + [("new", 500, 1, None)],
        columns=["advertiser", "budget", "cpe", "ends"],
    ).astype({"ends": "Int64"})
    run = revmax_spark.allocate(
        None, GRAPH, sheet, **QUICK, delivered=feed, now=START + 5 * DAY, max_seeds=7, out=tmp_path
    )
    assert set(run.to_pandas().user) == set(range(5, 12))
    assert run.summary["revenue"] == pytest.approx(7 + 6 * 20 + 12, rel=0.06)
    assert set(run.to_pandas().incentive) == {5}
    records = pd.read_parquet(tmp_path / run.summary["run"] / "track_records.parquet").set_index("user")
    assert records.index.tolist() == list(range(11))
    assert records.factor_high[:5].max() < 0.5 < 1 < records.factor_low[5:].min()
    assert (records.bookings == 3).all()
    assert records.successes.tolist() == pytest.approx([3 * count for count in delivered.values()], rel=0.03)


def test_seeds_whose_followers_are_not_loaded_free_no_money():
    """Six posts will bring 120 engagements, which is all that the budget has left."""
    feed = posts("tea", START, dict.fromkeys(range(6), 0))
    run = revmax_spark.allocate(None, GRAPH, [("tea", 158, 1)], **QUICK, delivered=feed, now=START + DAY, delay="10m")
    (row,) = run.summary["advertisers"]
    assert (row["seeds"], row["strength"], row["in_flight"]["engagements"]) == (0, 1, pytest.approx(120, rel=0.03))


def test_a_night_says_whether_the_last_nights_range_held(tmp_path):
    given = QUICK | {"out": tmp_path, "delay": "0"}
    first = revmax_spark.allocate(None, GRAPH, [("tea", 150, 1)], **given, nights_left=2, now=START)
    for fans, inside in ((20, 1), (8, 0)):
        feed = posts("tea", START + 60, dict.fromkeys(first.to_pandas().user, fans))
        second = revmax_spark.allocate(None, GRAPH, [("tea", 150, 1)], **given, delivered=feed, now=START + DAY)
        assert second.summary["forecast_record"] == {"forecasts": 1, "inside_90": inside, "shift": 0, "spread": 0}
