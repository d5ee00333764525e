import io
import random

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from revmax_spark.commands.check import check, describe
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.inputs.side_tables import read_tables
from revmax_spark.settings.allocation import CheckOptions

HEADER = "advertiser,user,incentive,night\n"
USERS = ["ann", "bob", "cy", "dee"]


@pytest.fixture
def options(write):
    def options(source, **more):
        return CheckOptions(
            graph=pa.table({"src": USERS[:-1], "dst": USERS[1:]}),
            advertisers=pa.table({"advertiser": ["tea", "jam"], "budget": [100, 100], "cpe": [2, 1]}),
            delivered=write(source) if isinstance(source, str) else source,
            **more,
        )

    return options


@pytest.fixture
def tables(options):
    def tables(source, **more):
        given = options(source, **more)
        return read_tables(given, read_graph(given))

    return tables


@pytest.mark.parametrize("seed", range(10))
def test_a_random_feed_matches_a_plain_count_in_any_order_and_form(tables, seed):
    rng = random.Random(seed)
    choices = (["tea", "jam", "old"], [*USERS, "gone", "left"], ["", "", "", 0, 1.5, 4], [2, 9, 10])
    rows = [tuple(map(rng.choice, choices)) for _ in range(30)]
    first_payments = {row[:2]: row for row in reversed(rows) if row[2] != ""}
    rows = [row if row[2] == "" else first_payments[row[:2]] for row in rows]
    text = HEADER + "".join(",".join(map(str, row)) + "\n" for row in rows)
    found = tables(text)
    payments = {row for row in rows if row[2] != ""}
    for name, own in zip(["tea", "jam"], found.delivered.advertisers, strict=True):
        engaged, paid = {row[1] for row in rows if row[0] == name}, [row for row in payments if row[0] == name]
        assert [USERS[user] for user in own.users] == sorted(engaged & set(USERS))
        assert [USERS[user] for user in own.users[own.seeded]] == sorted({row[1] for row in paid} & set(USERS))
        assert (own.engagements, own.seeds) == (len(engaged), len({row[1] for row in paid}))
        assert own.paid == sum(row[2] for row in paid)
    posts = zip(found.delivered.posts.advertisers, found.delivered.posts.users, strict=True)
    assert {(name, USERS[user]) for name, user in posts} == {row[:2] for row in payments if row[1] in USERS}
    shuffled = pd.read_csv(io.StringIO(text)).sample(frac=1, random_state=seed)
    assert tables(shuffled).fingerprints == found.fingerprints != tables(text + "tea,new,77,2\n").fingerprints


@pytest.mark.parametrize("nights", [(10, 9, 10), ("2024-02-01", "2024-01-31 23:00:00", "2024-02-01 08:00:00")])
def test_nights_are_numbered_in_their_order(tables, nights):
    text = "Who,Brand,Paid,When\nann,tea,0,{}\nbob,tea,,{}\ncy,tea,,{}\n".format(*nights)
    found = tables(text, columns="user=Who,incentive=Paid,night=When")
    own = found.delivered.advertisers[0]
    assert (own.nights.tolist(), own.seeded.tolist(), found.warnings) == ([1, 0, 1], [True, False, False], [])


@pytest.mark.parametrize("source", [HEADER, "advertiser,user\n", pd.DataFrame(columns=HEADER.strip().split(","))])
def test_the_first_night_has_no_rows(tables, source):
    found = tables(source)
    assert ([own.engagements for own in found.delivered.advertisers], found.warnings) == ([0, 0], [])
    assert found.delivered.advertisers[0].users.dtype == np.int64


def test_a_creator_whom_two_bookings_paid_counts_for_both(tables):
    found = tables(HEADER + "tea,ann,2,1\njam,ann,3,1\n")
    assert ([delivery.paid for delivery in found.delivered.advertisers], found.warnings) == ([2, 3], [])


@pytest.mark.parametrize("blank", ["", "NULL", "NA"])
def test_a_blank_night_counts_as_the_last(tables, blank):
    found = tables(f"{HEADER}tea,ann,,1\ntea,bob,,{blank}\ntea,cy,,2\n")
    assert found.delivered.advertisers[0].nights.tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("tea,ann,2,1\ntea,ann,2,2", "line 3: 'tea' pays 'ann' a second time"),
        ("tea,@ann,2,1", "Did you mean 'ann'?"),
        ("tea,u1,2,1\ntea,u2,,1", "cannot be found in the graph"),
        ("tea,ann,2,1\ntea,undefined,,1", "'undefined' may stand for nobody"),
        ("Tea,ann,2,1", "Did you mean 'tea'?"),
        *[(f"{slip},ann,2,1", "Did you mean 'tea'?") for slip in ("téa", "tea.", "\uff54\uff45\uff41")],
        (",ann,2,1", "the advertiser is empty"),
        ("tea,ann,-2,1", "negative"),
        ("tea,ann,2,Monday", "the night is 'Monday'"),
        ("tea,ann,2,1\ntea,bob,,2024-01-01", "mix numbers and dates"),
    ],
)
def test_a_wrong_feed_is_refused(tables, refusal, rows, words):
    assert words in refusal(tables, HEADER + rows)


def test_a_feed_with_incentives_needs_the_header_that_its_refusal_gives(tables, refusal):
    rows = "tea,ann,2\ntea,bob,\ntea,cy,\n"
    assert "advertiser,user,incentive" in refusal(tables, rows)
    assert tables(HEADER + rows).delivered.advertisers[0].paid == 2


def test_check_reports_what_was_delivered(options):
    result = check(options(HEADER + "tea,ann,5,1\ntea,ann,,2\ntea,bob,,1\ntea,gone,1,1\n"))
    assert result["advertisers"][0]["delivered"] == {"engagements": 3, "seeds": 2, "incentives": 6, "revenue": 6}
    assert "delivered 3 engagements, paid 6 to 2 seeds, has 88 left" in describe(result)
    assert "1 user not in the graph" in describe(result)
