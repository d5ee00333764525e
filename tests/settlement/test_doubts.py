import pytest

import revmax_spark

SHEET = "advertiser,budget,cpe\ntea,100,2\nshoes,100,1\n"
FEED = "advertiser,user,incentive,night\n"
TIMED = "advertiser,user,incentive,time\n"
UUID = "3f2a9c1e-77b0-4e0d-9a55-0c1d2e3f4a5b"


@pytest.fixture
def settle(tmp_path):
    def settle(feed, sheet=SHEET, **options):
        for name, text in {"feed.csv": feed, "sheet.csv": sheet}.items():
            (tmp_path / name).write_text(text)
        return revmax_spark.settle(None, tmp_path / "sheet.csv", tmp_path / "feed.csv", out=tmp_path / "out", **options)

    return settle


@pytest.mark.parametrize(
    ("feed", "words", "remedy", "total"),
    [
        (
            "advertiser,user,incentive,Status\ntea,ann,5,approved\ntea,bob,,reversed\ntea,cy,,approved\n",
            "has 'Status'",
            {"where": "delivered.Status=approved"},
            9,
        ),
        (
            "advertiser,user,incentive,engagements\ntea,ann,5,1\ntea,bob,,30\n",
            "has 'engagements'",
            {"harmless": "delivered.engagements"},
            9,
        ),
        ("advertiser,user,payout\ntea,ann,5\ntea,bob,\n", "has 'payout'", {"columns": {"incentive": "payout"}}, 9),
        ("advertiser,user,age\ntea,ann,51\ntea,bob,\n", "has 'age'", {"harmless": "delivered.age"}, 4),
        (FEED + "tea,Ann,5,1\ntea,ann,,1\nshoes,ANN,,1\n", "'Ann' and 'ann'", {"exact_ids": True}, 10),
        (FEED + f"tea,{UUID},,1\ntea,{UUID.upper()},,1\n", "counted twice", {"exact_ids": True}, 4),
        (FEED + "tea,007,,1\ntea,7,,1\n", "'007' and '7'", {"exact_ids": True}, 4),
    ],
)
def test_a_doubt_stops_the_invoices_until_it_is_settled(settle, tmp_path, feed, words, remedy, total):
    with pytest.raises(revmax_spark.InputError, match=words):
        settle(feed)
    assert not (tmp_path / "out").exists()
    assert settle(feed, **remedy).summary["total"] == total


@pytest.mark.parametrize(
    ("feed", "sheet", "words"),
    [
        (FEED + "tea,ann,5,1\ntea,ann,5,2\n", SHEET, "line 3: 'tea' pays 'ann' a second time"),
        (FEED + "tea,ann,5,1\ntea,ann,6,1\n", SHEET, "line 3: 'tea' pays 'ann' a second time"),
        (FEED + "Tea,ann,5,1\n", SHEET, "Did you mean 'tea'"),
        (FEED + "tea,ann,5,1\n", "advertiser,budget,cpe,ends\ntea,9,1,2020-01-01\n", "has no `time`"),
        (FEED + "tea,ann,5,1\n", "advertiser,daily_budget,budget_type,budget,cpe\ntea,9,Daily,9,1\n", "'budget_type'"),
        (TIMED + "tea,ann,5,2020-01-01\n", "advertiser,budget,cpe,ends\ntea,9,1,46101\n", "spreadsheet's days"),
        (TIMED + "tea,ann,5,01/02/2020\n", "advertiser,budget,cpe,ends\ntea,9,1,2020-01-01\n", "is '01/02/2020'"),
        (FEED + "tea,ann,5,2020-01-01\n", "advertiser,budget,cpe,ends\ntea,9,1,2020-01-01 12:00\n", "has no `time`"),
        (FEED + "tea,ann,1e40,1\n", SHEET, "too large"),
    ],
)
def test_what_could_make_a_bill_wrong_is_refused(settle, feed, sheet, words):
    with pytest.raises(revmax_spark.InputError, match=words):
        settle(feed, sheet)


@pytest.mark.parametrize(
    ("feed", "sheet", "total"),
    [
        (FEED + "tea,ann,5,1\ntea,ann,5,1\ntea,ann,,2\ntea,bob,,2\n", SHEET, 9),
        (FEED + "tea,Ann,,1\nshoes,ann,,1\n", SHEET, 3),
        (FEED + "tea,7,,1\ntea,7.0,,1\ntea,bob,,1\n", SHEET, 4),
        ("advertiser,user,incentive,device\ntea,ann,5,ios\ntea,bob,,web\n", SHEET, 9),
        (FEED + "tea,ann,,2020-01-01\ntea,cy,,2020-01-02\n", "advertiser,budget,cpe,ends\ntea,9,1,2020-01-01\n", 1),
        (FEED + "tea,ann,,1\n", "advertiser,budget,cpe,ends\ntea,9,1,2999-01-01\n", 1),
    ],
)
def test_what_is_in_no_doubt_is_billed_without_a_warning(settle, feed, sheet, total):
    summary = settle(feed, sheet).summary
    assert (summary["total"], summary["warnings"]) == (total, [])


def test_the_rows_of_an_unknown_advertiser_are_refused_unless_they_are_set_apart_by_name(settle, tmp_path):
    feed = FEED + "tea,ann,5,1\nshoe,cy,,1\nshoe,bob,1.5,1\n"
    with pytest.raises(revmax_spark.InputError, match="'shoe'"):
        settle(feed)
    summary = settle(feed, set_apart=["shoe"]).summary
    assert (summary["total"], summary["payouts"]) == (7, [{"user": "ann", "advertiser": "tea", "amount": 5}])
    assert summary["set_apart"] == [{"advertiser": "shoe", "engagements": 2, "incentives": 1.5}]
    assert [(alert["code"], alert["advertiser"]) for alert in summary["alerts"]] == [("set-apart", "shoe")]
    assert (tmp_path / "out" / "set-apart.csv").read_text().splitlines()[1:] == ['"bob","shoe",1.50', '"cy","shoe",']


def test_an_audience_that_spells_an_engaged_user_otherwise_is_refused(settle):
    sheet, feed = "advertiser,budget,cpe,pays_for\ntea,100,2,north\n", FEED + "tea,ann,,1\ntea,bob,,1\n"
    with pytest.raises(revmax_spark.InputError, match="Did you mean 'ann'"):
        settle(feed, sheet, audiences=[("north", "Ann"), ("north", "bob")])
    assert settle(feed, sheet, audiences=[("north", "Ann"), ("north", "bob")], exact_ids=True).summary["total"] == 2
    summary = settle(feed, sheet, audiences=[("north", "cy"), ("north", "bob")]).summary
    assert (summary["total"], summary["notes"], summary["warnings"]) == (2, [], [])
    with pytest.raises(revmax_spark.InputError, match="Nobody who engaged"):
        settle(feed, sheet, audiences=[("north", 1)])
