"""The ledger, as it is stored and as it is made from the runs of earlier releases."""

import tarfile
from pathlib import Path

import pandas as pd
import pytest

from revmax_spark.runs.ledger import NightMark, read_ledger
from revmax_spark.settings.allocation import AllocateOptions
from revmax_spark.storage import Location

DAY = 86_400
ARCHIVES = sorted((Path(__file__).parents[1] / "operations").glob("release-*.tar.xz"))


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.name)
def test_an_earlier_releases_latest_offers_are_in_the_ledger(archive, tmp_path):
    with tarfile.open(archive) as files:
        files.extractall(tmp_path, filter="data")
    pointers = list(tmp_path.rglob("LATEST"))
    assert pointers
    for pointer in pointers:
        ledger = read_ledger(Location.of(pointer.parent), AllocateOptions(graph="unread", delivered="unread"))
        published = pd.read_parquet(pointer.parent / pointer.read_text().strip() / "allocation.parquet")
        offers = ledger.newest_offers
        assert list(zip(offers.advertiser, offers.user, offers.incentive, strict=True)) == list(
            zip(published.advertiser, published.user.astype(str), published.incentive, strict=True)
        )


def mark(time=0, given=True, rows=10, nights=None):
    return NightMark(time, given, rows, {"tea": nights} if nights else {}, one_off=rows is None and not nights)


@pytest.mark.parametrize(
    ("earlier", "tonight", "repeats"),
    [
        (mark(), mark(), True),
        (mark(), mark(rows=12), True),
        (mark(), mark(3600), False),
        (mark(), mark(-DAY), False),
        (mark(nights=3), mark(nights=2), False),
        (mark(given=False), mark(3600, given=False), True),
        (mark(given=False), mark(DAY, given=False), False),
        (mark(given=False), mark(60, given=False, rows=12), False),
        (mark(given=False, rows=None), mark(60, given=False, rows=0), False),
        (mark(rows=None), mark(DAY, rows=None), True),
        (mark(rows=None, nights=2), mark(rows=None), False),
    ],
)
def test_a_run_repeats_a_night_only_if_nothing_says_that_time_has_passed(earlier, tonight, repeats):
    assert tonight.repeats(earlier, DAY) == repeats
