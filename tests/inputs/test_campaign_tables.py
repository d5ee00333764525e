"""Times, ends, offers and audiences."""

import random
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from revmax_spark.commands.check import check, describe
from revmax_spark.inputs import audiences
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.inputs.side_tables import read_tables
from revmax_spark.settings.allocation import CheckOptions
from revmax_spark.settings.loader import load

FEED = "advertiser,user,incentive,time\n"
CHAIN = "src,dst\nann,bob\nbob,cy\ncy,dee\n"
SHEET = "advertiser,budget,cpe\ntea,100,2\njam,100,1\n"
MARCH = datetime(2026, 3, 1, tzinfo=UTC).timestamp()


@pytest.fixture
def options(write):
    def options(**given):
        given = {"graph": CHAIN, "advertisers": SHEET} | given
        return CheckOptions(
            **{k: write(v, f"{k}.csv") if isinstance(v, str) and "\n" in v else v for k, v in given.items()}
        )

    return options


@pytest.fixture
def tables(options):
    return lambda **given: read_tables(options(**given), read_graph(options(**given)))


def test_a_user_engages_at_the_earliest_of_their_rows(tables):
    found = tables(delivered=FEED + "tea,bob,,90\ntea,ann,5,20\ntea,bob,,30\ntea,ann,,10\ntea,ann,5,20\n")
    tea, jam = found.delivered.advertisers
    assert (tea.times.tolist(), tea.paid, jam.times.tolist(), found.delivered.now) == ([10, 30], 5, [], 90)
    assert found.warnings == []


def test_blank_times_lose_neither_money_nor_the_other_times(tables):
    found = tables(delivered=FEED + "tea,ann,5,\ntea,bob,,30\ntea,cy,,\ntea,dee,,50\n")
    tea = found.delivered.advertisers[0]
    assert (tea.times.tolist(), tea.paid, tea.engagements) == ([30, 30, 40, 50], 5, 4)
    assert "blank for 2 engagements" in " ".join(found.notes)


def test_a_time_that_cannot_be_read_is_refused(tables, refusal):
    assert "line 3: the time is 'noon'" in refusal(tables, delivered=FEED + "tea,ann,5,2026-03-01\ntea,bob,,noon\n")
    assert "1 time after --now" in refusal(tables, delivered=FEED + "tea,ann,5,2026-03-02\n", now="2026-03-01")
    assert "--now: the time is 'soon'" in refusal(tables, now="soon")


def test_seconds_since_the_campaign_began_are_not_set_against_a_date(tables, refusal):
    feed = FEED + "tea,ann,5,0\ntea,bob,,3600\n"
    assert "1970-01-01T00:00:00Z" in refusal(tables, delivered=feed, now="2026-03-01")
    assert tables(delivered=feed, now="7200").delivered.advertisers[0].times.tolist() == [0, 3600]


@pytest.mark.parametrize("column", ["time", "night"])
def test_after_the_day_of_its_end_only_an_advertisers_incentives_count(tables, column):
    rows = "tea,ann,5,2026-03-01 23:59:59.5\ntea,bob,,2026-03-02\ntea,cy,3,2026-03-02\njam,bob,,2026-03-02\n"
    sheet = "advertiser,budget,cpe,ends\ntea,100,2,2026-03-01\njam,100,1,Ongoing\n"
    found = tables(advertisers=sheet, delivered=FEED.replace("time", column) + rows)
    tea, jam = found.delivered.advertisers
    assert (tea.engagements, tea.seeds, tea.paid, jam.engagements) == (1, 2, 8, 1)
    assert (found.delivered.posts.users.tolist(), found.warnings) == ([0, 2], [])


def test_a_booking_starts_at_the_start_of_its_day_and_not_after_its_end(tables, refusal):
    sheet = "advertiser,budget,cpe,starts,ends\ntea,100,2,2026-03-01,2026-03-01\njam,100,1,,\n"
    assert [booking.starts for booking in tables(advertisers=sheet).advertisers] == [MARCH, None]
    assert "starts after it ends" in refusal(tables, advertisers=sheet.replace("2,2026-03-01", "2,2026-03-02"))


def test_an_end_cannot_be_applied_without_times(tables, refusal):
    sheet = "advertiser,budget,cpe,ends\ntea,100,2,2026-03-01 12:00\n"
    assert "line 2 has no `time`" in refusal(tables, advertisers=sheet, delivered="advertiser,user\ntea,ann\n")


def test_the_feed_gives_every_paid_post_and_the_names_that_the_sheet_lacks(tables):
    sheet = "advertiser,budget,cpe,starts\ntea,100,2,2026-03-02\n"
    rows = "tea,ann,5,2026-03-01\ntea,bob,,2026-03-01\ntea,bob,,2026-03-03\nold,ann,2,2026-03-02\nold,cy,,2026-03-04\n"
    delivered = tables(advertisers=sheet, delivered=FEED + rows).delivered
    days = ((delivered.posts.times + 1 - MARCH) / 86_400).tolist()  # A post with only a date is at that day's end.
    assert (delivered.posts.advertisers.tolist(), delivered.posts.users.tolist(), days) == (
        ["tea", "old"],
        [0, 0],
        [1, 2],
    )
    assert (delivered.strangers, delivered.latest, delivered.rows) == (
        {"old": MARCH + 3 * 86_400},
        MARCH + 3 * 86_400,
        4,
    )
    (tea,) = delivered.advertisers
    assert (tea.users.tolist(), tea.times.tolist(), tea.paid) == ([1], [MARCH + 2 * 86_400], 5)


def test_a_payment_outweighs_a_declined_offer(tables):
    declined = "advertiser,user\ntea,ann\ntea,dee\ntea,bob\ntea,bob\njam,ann\njam,gone\njam,gone\n"
    found = tables(delivered=FEED + "tea,ann,5,1\ntea,bob,,2\n", declined=declined)
    tea, jam = found.delivered.advertisers
    assert (tea.declined.tolist(), tea.paid, jam.declined.tolist(), jam.unknown_declined) == ([1, 3], 5, [0], 1)
    assert tables(declined=declined).delivered.advertisers[0].declined.tolist() == [0, 1, 3]


def test_acceptance_is_a_chance_or_a_table_of_them(tables, refusal, write):
    assert [tables(acceptance=given).acceptance for given in ("0.25", "25%", 1)] == [0.25, 0.25, 1]
    rows = tables(acceptance="user,acceptance,advertiser\nann,40%,\nbob,1,jam\n").acceptance
    assert (rows.users.tolist(), rows.advertisers.tolist(), rows.values.tolist()) == ([0, 1], [-1, 1], [0.4, 1])
    assert "not between 0 and 1" in refusal(tables, acceptance="user,acceptance\nann,40\n")
    assert "between 0 and 1" in refusal(load, CheckOptions, {"graph": "g", "acceptance": "1.5"})
    loaded = load(CheckOptions, {"graph": "g"}, write("acceptance = 0.5\nnow = 2026-03-01T02:00:00+02:00", "a.toml"))
    assert (loaded.acceptance, tables(now=loaded.now).delivered.now) == (0.5, MARCH)


def test_audiences_hold_their_users_however_the_rows_are_cut(tables, monkeypatch, write):
    monkeypatch.setattr(audiences, "_ROWS_AT_ONCE", 1)
    rng, users = random.Random(0), ["ann", "bob", "cy", "dee"]
    rows = [(rng.choice("abc"), rng.choice([*users, "gone"])) for _ in range(12)]
    for at in range(3):
        path = write("audience,user\n" + "".join(f"{a},{u}\n" for a, u in rows[at::3]), f"parts/{at}.csv")
    found = tables(advertisers="advertiser,budget,cpe,shown_to,pays_for\ntea,9,1,b,a\n", audiences=path[:-6]).audiences
    assert {name: [users[at] for at in own] for name, own in found.items()} == {
        name: sorted({user for own, user in rows if own == name} - {"gone"}) for name in "ab"
    }
    assert found["a"].dtype == np.int32


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (None, "Give --audiences"),
        ("adult,ann", "no audience 'adults'. Did you mean 'adult'?"),
        ("Adults,ann", "Did you mean 'Adults'?"),
        ("adults,ann\nADULTS,bob", "differ only by case"),
        ("adults,gone", "nobody in the audience 'adults' is in the graph"),
        ("adults,ann\nadults,bob\n,cy", "line 4: the audience is empty"),
        ("", "no audience 'adults'"),
    ],
)
def test_a_doubtful_audience_is_never_everybody(tables, refusal, rows, words):
    table = None if rows is None else f"audience,user\n{rows}\n"
    assert words in refusal(tables, advertisers="advertiser,budget,cpe,shown_to\ntea,9,1,adults\n", audiences=table)


def test_check_bills_only_the_audience_that_is_paid_for(options):
    result = check(
        options(
            advertisers="advertiser,budget,cpe,shown_to,pays_for\ntea,100,2,adults,north\n",
            audiences="audience,user\n" + "adults,ann\nadults,bob\nadults,gone\nnorth,bob\nnorth,gone\nadults,left\n",
            delivered=FEED + "tea,ann,5,1\ntea,bob,,2\ntea,cy,,3\ntea,gone,,4\ntea,left,,4\n",
        )
    )
    assert result["audiences"] == {"adults": 2, "north": 1}
    assert "delivered 2 engagements that it pays for, of 5, paid 5 to 1 seed, has 91 left" in describe(result)
    (warning,) = result["warnings"]
    assert "1 user outside 'adults', the `shown_to` of 'tea', engaged with its ad: 'cy'" in warning


def test_a_time_of_day_joins_the_date_beside_it(tables):
    found = tables(
        delivered="advertiser,user,incentive,Date,Time\ntea,ann,5,2026-03-01,1:30 PM\ntea,bob,,2026-03-02,00:00\n"
    )
    assert (found.delivered.advertisers[0].times - MARCH).tolist() == [13.5 * 3600, 24 * 3600]


def test_a_workbooks_date_includes_its_day(tables, tmp_path):
    sheet = pd.DataFrame({"advertiser": ["tea", "jam"], "budget": [9, 8], "cpe": 1})
    sheet.assign(ends=[datetime(2026, 3, 1), datetime(2026, 3, 1, 6)]).to_excel(tmp_path / "sheet.xlsx", index=False)
    ends = [each.ends - MARCH for each in tables(advertisers=tmp_path / "sheet.xlsx").advertisers]
    assert ends == pytest.approx([24 * 3600, 6 * 3600], abs=1e-5)


@pytest.mark.parametrize(
    ("column", "cell", "words"),
    [
        ("ends", "46082", "spreadsheet's days"),
        ("ends", "30", "small number"),
        ("ends", "1970-01-01 00:00:00", "Leave the cell blank"),
        ("expire_time", "2026-03-01", "'expire_time'"),
        ("audience", "a", "'shown_to'"),
        ("status", "Paused", "fill `ends`"),
    ],
)
def test_a_term_that_would_be_lost_is_refused(tables, refusal, column, cell, words):
    assert words in refusal(tables, advertisers=f"advertiser,budget,cpe,{column}\ntea,9,1,{cell}\n")


@pytest.mark.parametrize(
    ("columns", "cells", "hours"),
    [
        ("End date", "2026-03-01", 24),
        ("ends", "2026-03-08 America/Chicago", 8 * 24 + 5),
        ("starts,ends", "25.02.2026,01.03.2026", 24),
        ("ends,status", "2026-03-01,Cancelled", 24),
    ],
)
def test_a_date_with_one_reading_includes_its_day(tables, columns, cells, hours):
    (tea,) = tables(advertisers=f"advertiser,budget,cpe,{columns}\ntea,9,1,{cells}\n").advertisers
    assert tea.ends - MARCH == pytest.approx(3600 * hours, abs=1e-5)


@pytest.mark.parametrize("zone", ["GMT+8", "PST", "Z"])
def test_sparks_session_zones_and_its_year_9999_are_read(tables, tmp_path, zone):
    ends = pa.array([int(MARCH + 3600) * 10**6, 253_402_214_400 * 10**6])
    sheet = pa.table({"advertiser": ["tea", "jam"], "budget": [9, 8], "cpe": [1, 1]})
    zoned = sheet.append_column("ends", ends.view(pa.timestamp("us", zone)))
    plain = sheet.append_column("ends", ends.view(pa.timestamp("us")))
    pq.write_table(plain, tmp_path / "sheet.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    for source in (zoned, tmp_path / "sheet.parquet"):
        assert [booking.ends for booking in tables(advertisers=source).advertisers] == [MARCH + 3600, None]


def test_a_name_that_the_sheet_lacks_keeps_its_newest_time_however_it_is_spelt(tables):
    rows = "tea,ann,5,2026-03-01\n7.0,bob,2,2026-03-02\n7.0,cy,,2026-03-04\n"
    delivered = tables(advertisers="advertiser,budget,cpe\ntea,100,2\n", delivered=FEED + rows).delivered
    assert delivered.strangers == {"7": MARCH + 3 * 86_400}
