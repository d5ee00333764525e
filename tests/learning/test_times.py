import random
from datetime import UTC, date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import pyarrow as pa
import pytest

from revmax_spark import InputError
from revmax_spark.inputs.values.times import time_column
from revmax_spark.model.actions import TimeForm

MIDNIGHT = datetime(2024, 1, 31, tzinfo=UTC)
SECONDS = int(MIDNIGHT.timestamp())


def read(column):
    return time_column(pa.array(column), lambda row: f"log.csv, line {row + 2}")


@pytest.mark.parametrize(
    "column",
    [
        [SECONDS],
        [SECONDS * 1000],
        [float(SECONDS)],
        [Decimal(SECONDS)],
        [f" {SECONDS}.0"],
        [f"{SECONDS}000"],
        ["2024-01-31"],
        ["2024/01/31"],
        ["2024-01-31 00:00"],
        ["2024-01-31T00:00:00.000000000Z"],
        ["2024-01-31 00:00:00 UTC"],
        ["2024-01-31T02:00:00+02:00"],
        ["2024-01-30 19:00:00 -0500"],
        [SECONDS * 10**6],
        [f"{SECONDS}000000000"],
        ["1.7066592E9"],
        [20240131],
        ["2024013100"],
        ["202401310000"],
        [20240131000000],
        ["20240131000000000"],
        ["20240131T010000+0100"],
        ["2024-1-31"],
        ["2024.01.31 0:00"],
        ["2024-01-31 00:00:00.000 Z"],
        ["2024-01-31 05:30:00+05:30"],
        ["2024-01-31 01:00:00+01"],
        ["2024-01-31 00:00:00,000"],
        ["2024-01-31-00.00.00.000000"],
        ["2024-01-31 01:00:00.0000000 +01:00"],
        ["2024-01-30 19:00:00.000 America/New_York"],
        ["2024-01-31T01:00+01:00[Europe/Paris]"],
        ["2024-01-31T00:00Z[UTC]"],
        ["2024-01-30 16:00:00 PST"],
        ["2024-01-31 00:00:00 +0000 UTC"],
        ["Wed Jan 31 00:00:00 +0000 2024"],
        ["Wed Jan 31 00:00:00 2024"],
        ["Wed Jan 31 01:00:00 CET 2024"],
        ["Wed, 31 Jan 2024 00:00:00 GMT"],
        ["Wed Jan 31 2024 01:00:00 GMT+0100 (Central European Standard Time)"],
        ["31/Jan/2024:00:00:00 +0000"],
        ["31-JAN-2024 12.00.00.000000 AM"],
        ["Jan 30 2024 11:00PM -01:00"],
        ["January 31, 2024 at 12:00 AM"],
        ["31 January 2024"],
        ["31.01.2024"],
        ["1/31/2024 12:00 AM"],
        ["31JAN2024:00:00:00"],
        [date(2024, 1, 31)],
        [datetime(2024, 1, 31)],
        pa.array([MIDNIGHT], pa.timestamp("ns", "Asia/Tokyo")),
    ],
    ids=str,
)
def test_every_way_to_write_a_moment_gives_that_moment(column):
    assert read(column)[0].tolist() == [SECONDS * 10**6]


def test_forms_may_be_mixed_and_keep_their_fractions():
    times, forms = read([f"{SECONDS}.25", "2024-01-31 00:00:00.5", f"{SECONDS}001", "2024-01-31T00:00:01Z"])
    assert (times - SECONDS * 10**6).tolist() == [250_000, 500_000, 1000, 1_000_000]
    assert forms.tolist() == [TimeForm.SECONDS, TimeForm.DATE, TimeForm.MILLISECONDS, TimeForm.DATE]


@pytest.mark.parametrize(
    "bad",
    [
        *("01/02/2024", "01.02.2024", "01-FEB-24", "2024-02-30", "2024-13-01", "2024-01-31T25:00:00Z", "March 2024"),
        *("soon", "18:30:00", f"{SECONDS}000000000000", "1.71E+12", "2024-01-31 13:00 PM", "2024-01-31 10:00 CST"),
        *("2024-11-03 01:30:00 America/New_York", "2024-03-10 02:30:00 America/New_York", "2024-01-31 10:00 Mars/Base"),
    ],
)
def test_a_time_that_is_ambiguous_or_impossible_is_refused_by_line(bad):
    with pytest.raises(InputError) as refusal:
        read(["2024-01-31", "5", "2024-01-31T01:00Z", bad, "2024-01-31", "2024-01-31T01:00Z"])
    assert f"line 5: the time is '{bad}'" in str(refusal.value)


@pytest.mark.parametrize("column", [["1", ""], [1, None], [1.0, float("nan")], [date(2024, 1, 1), None]])
def test_a_missing_time_is_refused(column):
    with pytest.raises(InputError, match="line 3: the time is"):
        read(column)


@pytest.mark.parametrize(
    "form", ["%Y%m%d%H%M%S", "%d %b %Y %I:%M:%S %p", "%a %b %d %H:%M:%S %z %Y", "%Y-%m-%d %H:%M:%S Asia/Kolkata"]
)
def test_random_moments_come_back_as_python_wrote_them(form):
    seconds = random.Random(0).sample(range(10**9, 2 * 10**9), 300)
    zone = ZoneInfo("Asia/Kolkata" if "Asia" in form else "America/St_Johns" if "%z" in form else "UTC")
    texts = [datetime.fromtimestamp(second, zone).strftime(form) for second in seconds]
    assert (read(texts)[0] // 10**6).tolist() == seconds


@pytest.mark.parametrize("first", [20_240_101, 2_000_000_000, 2_024_010_100])
def test_seconds_that_are_dates_only_here_and_there_stay_seconds(first):
    seconds = list(range(first, first + 50_000, 97))
    assert (read(seconds)[0] // 10**6).tolist() == seconds
