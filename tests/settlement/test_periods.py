import json
import os
import random
import subprocess
import sys
import tarfile
from collections import Counter, defaultdict
from fractions import Fraction
from pathlib import Path

import pytest

import revmax_spark
from revmax_spark.cli import main
from tests.settlement.test_folder import words
from tests.settlement.test_invoices import cents, contents

JANUARY = [("tea", "ann", 10, "2026-01-05 09:00"), *(("tea", f"jan{n}", None, "2026-01-31 23:30") for n in range(59))]
FEBRUARY = [("tea", "bob", 5, "2026-02-01 00:00"), *(("tea", f"feb{n}", None, "2026-02-09 10:00") for n in range(79))]
FIGURES = ("engagements", "billed", "incentives", "total", "given_away", "unspent")


@pytest.fixture
def settle(tmp_path):
    def settle(feed, out, previous=None, through=None, **terms):
        sheet = [{"advertiser": "tea", "budget": 100, "cpe": 1, **terms}]
        previous = previous and tmp_path / previous
        return revmax_spark.settle(None, sheet, feed, out=tmp_path / out, previous=previous, through=through).summary

    return settle


def figures(summary):
    return tuple(summary[name] for name in FIGURES)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ({}, (80, 25, 5, 30, 55, 0)),
        ({"budget": 300, "cpe": 2}, (80, 160, 5, 165, 0, 65)),
        ({"budget": 50}, (80, 0, 5, 0, 80, 0)),
        ({"ends": "2026-01-20"}, (0, 0, 5, 5, 0, 25)),
    ],
)
def test_february_is_billed_on_its_own_terms_and_january_stands(settle, terms, expected):
    january = settle(JANUARY + FEBRUARY, "jan", through="2026-01-31")
    assert figures(january) == (60, 60, 10, 70, 0, 30)
    february = settle(JANUARY + FEBRUARY, "feb", "jan", "2026-02-28", **terms)
    assert figures(february) == expected
    assert february["payouts"] == [{"user": "bob", "advertiser": "tea", "amount": 5}]
    assert (february["since"], february["through"]) == ("2026-01-31T23:59:59Z", "2026-02-28T23:59:59Z")


def test_a_top_up_does_not_bill_what_was_given_away(settle):
    assert figures(settle(JANUARY, "jan", budget=50)) == (60, 40, 10, 50, 20, 0)
    assert figures(settle(JANUARY, "again", "jan", budget=500)) == (0, 0, 0, 0, 0, 450)


def test_a_statement_shows_its_period_its_late_rows_and_carried_rounding(settle, tmp_path):
    settle(JANUARY[:1], "jan", through="2026-01-31", cpe=0.125)
    summary = settle(JANUARY[:2], "feb", "jan", "2026-02-28", cpe=0.125)
    text = words(tmp_path / "feb" / summary["statements"]["tea"]).replace("\N{MINUS SIGN}", "-")
    assert "Period: after 2026-01-31 23:59 UTC, through 2026-02-28 23:59 UTC" in text
    assert "1 engagement at 0.125 each 0.13 Rounding carried over from earlier statements -0.01" in text
    assert "Total due 0.12 of a budget of 100.00" in text
    assert "after 10.13 on earlier statements" in text
    assert "includes 1 engagement from before this period that no earlier statement had. Nothing" in text


def test_a_user_who_also_came_before_the_start_is_not_called_late(settle, tmp_path):
    times = {"2026-01-05 09:00": None, "2026-02-05 09:00": 1}
    feed = [{"advertiser": "tea", "user": "ann", "incentive": paid, "time": time} for time, paid in times.items()]
    assert settle(feed, "jan", through="2026-01-31", starts="2026-02-01")["engagements"] == 0
    summary = settle(feed, "feb", "jan", starts="2026-02-01")
    assert summary["engagements"] == 1
    assert "before this period" not in words(tmp_path / "feb" / summary["statements"]["tea"])


def test_a_payment_that_was_raised_is_paid_its_rest_even_when_the_ids_turn_to_text(settle):
    settle([("tea", 7, 10, "2026-01-05")], "jan")
    feed = [("tea", "7", 12.5, "2026-01-05"), ("tea", "ann", 0, "2026-02-05"), ("tea", "cy", None, "2026-02-06")]
    due = settle(feed, "feb", "jan")["payouts"]
    assert [(row["user"], row["amount"]) for row in due] == [("7", 2.5), ("ann", 0)]
    assert settle(feed, "mar", "feb")["payouts"] == []


@pytest.mark.parametrize("folders", [("feb", "jan"), ("jan",)], ids=["as the previous one", "to be replaced"])
@pytest.mark.parametrize(
    ("feed", "loss"),
    [
        (JANUARY[:-1], "had 60 engagements through 2026-01-31T23:59:59Z, and now has 59"),
        (JANUARY[:30] + FEBRUARY, "and now has 30"),
        ([("tea", "ann", None, "2026-01-05 09:00"), *JANUARY[1:], *FEBRUARY], "'ann' 10.00, and the feed now has no"),
        ([("tea", "ann", 1, "2026-01-05 09:00"), *JANUARY[1:]], "'ann' 10.00, and the feed now has 1.00"),
        ([*JANUARY[:-1], ("tea", "late", None, "2026-01-20 08:00")], "now lacks the rows of 1 of those users"),
        ([], "and now has 0"),
    ],
)
def test_a_feed_that_has_lost_rows_is_refused(settle, tmp_path, folders, feed, loss):
    settle(JANUARY, "jan")
    before = contents(tmp_path)
    with pytest.raises(revmax_spark.InputError, match=loss):
        settle(feed, *folders)
    assert contents(tmp_path) == before


def test_a_settlement_may_be_replaced_with_an_earlier_end_or_other_dates(settle):
    settle(JANUARY + FEBRUARY, "jan")
    with pytest.raises(revmax_spark.InputError, match="lost rows"):
        settle(JANUARY[:-1] + FEBRUARY, "jan", through="2026-01-31")
    assert settle(JANUARY + FEBRUARY, "jan", through="2026-01-31")["engagements"] == 60
    assert settle(JANUARY, "jan", ends="2026-01-20")["engagements"] == 1


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ({"out": "mar", "previous": "feb", "through": "2026-02-27"}, "is before the end of `previous`"),
        ({"out": "feb", "previous": "feb"}, "last period's invoices would be lost"),
        ({"out": "jan", "previous": "feb"}, "holds the invoices of a period before"),
        ({"out": "mar", "previous": "fbe"}, "has no settlement.json"),
        ({"out": "feb", "previous": "jan", "starts": "2026-02-01"}, "now admit only 0|before"),
    ],
)
def test_periods_out_of_order_are_refused(settle, tmp_path, call, cause):
    settle(JANUARY + FEBRUARY, "jan", through="2026-01-31")
    settle(JANUARY + FEBRUARY, "feb", "jan", "2026-02-28")
    before = contents(tmp_path)
    with pytest.raises(revmax_spark.InputError, match=cause):
        settle(JANUARY + FEBRUARY, **call)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:-40], "damaged"),
        (lambda text: json.dumps(json.loads(text) | {"payouts": []}), "damaged"),
        (lambda text: json.dumps(json.loads(text) | {"format_version": 2}), "a later release"),
    ],
)
def test_a_previous_settlement_that_cannot_be_trusted_is_refused(settle, tmp_path, damage, cause):
    settle(JANUARY, "jan")
    file = tmp_path / "jan" / "settlement.json"
    file.write_text(damage(file.read_text()))
    with pytest.raises(revmax_spark.InputError, match=cause):
        settle(JANUARY, "feb", "jan")


def test_a_period_ends_after_every_row_that_it_billed_even_one_that_has_only_a_date(settle):
    feed = [
        {"advertiser": "tea", "user": "ann", "incentive": 1, "night": "2026-06-29", "time": "2026-06-29 22:00"},
        {"advertiser": "tea", "user": "bob", "incentive": None, "night": "2026-06-30", "time": None},
    ]
    june = settle(feed, "june")
    assert (june["engagements"], june["through"]) == (2, "2026-06-30T23:59:59Z")
    assert settle(feed, "june") == june
    feed[1]["time"] = "2026-06-30 18:00"
    assert settle(feed, "july", "june")["engagements"] == 0


def test_a_row_without_a_time_cannot_be_put_in_a_period(settle):
    with pytest.raises(revmax_spark.InputError, match="time"):
        settle([*JANUARY, ("tea", "zed", None, None)], "jan", through="2026-01-20")


def test_nothing_is_billed_before_the_start(settle):
    assert figures(settle(JANUARY[1:] + FEBRUARY, "all", starts="2026-02-01")) == (80, 80, 5, 85, 0, 15)


def test_a_creator_whom_two_bookings_paid_at_once_is_billed_and_paid():
    feed = [("tea", "ann", 2, "2026-01-05"), ("jam", "ann", 3, "2026-01-05")]
    summary = revmax_spark.settle(None, [("tea", 9, 1), ("jam", 9, 1)], feed).summary
    assert [row["total"] for row in summary["invoices"]] == [3, 4]
    assert [row["amount"] for row in summary["payouts"]] == [2, 3]


def test_a_statement_is_written_whatever_the_locale(tmp_path):
    (tmp_path / "sheet.csv").write_text("advertiser,budget,cpe\nCafé 茶,9,1\n", "utf-8")
    (tmp_path / "feed.csv").write_text("advertiser,user,incentive\nCafé 茶,ann,1\nCafé 茶,bob,\n", "utf-8")
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    files = [f"--advertisers={tmp_path}/sheet.csv", f"--delivered={tmp_path}/feed.csv", f"--out={tmp_path}/bills"]
    subprocess.run([sys.executable, "-m", "revmax_spark", "settle", *files], env=os.environ | plain, check=True)
    (page,) = (tmp_path / "bills" / "statements").iterdir()
    assert "Statement for Café 茶" in words(page)


def test_a_settlement_of_the_first_format_serves_as_the_previous_one(tmp_path, monkeypatch, capsys):
    with tarfile.open(Path(__file__).with_name("release-d9172c4-settlement.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    stored = contents(tmp_path / "january")
    with open("feed.csv", "a") as feed:
        feed.write("tea,dee,1,2026-01-30 08:00\ntea,eve,,2026-02-02 08:00\ntea,fay,,2026-02-03 08:00\n")
    command = ["settle", "--advertisers", "sheet.csv", "--delivered", "feed.csv", "--decimal", "point", "--json"]
    main([*command, "--previous", "january", "--out", "february"])
    february = json.loads(capsys.readouterr().out)
    assert [figures(row) for row in february["invoices"]] == [(3, 1, 1, 2, 0, 14.31), (0, 0, 0, 0, 0, 0)]
    assert february["payouts"] == [{"user": "dee", "advertiser": "tea", "amount": 1}]
    assert contents(tmp_path / "january") == stored
    main([*command, "--out", "january"])
    assert json.loads(capsys.readouterr().out)["total"] == 9.69
    assert len(list((tmp_path / "january" / "statements").iterdir())) == 2


class SlowLedger:
    """One booking's account, which remembers every user whom it has billed or paid."""

    def __init__(self):
        self.billed_users, self.paid_users, self.invoiced, self.charged = set(), set(), 0, 0

    def settle(self, rows, terms):
        in_dates = {row["user"] for row in rows if terms["starts"] <= row["time"][:10] <= terms["ends"]}
        fresh = in_dates - self.billed_users
        due = {row["user"]: cents(row["incentive"]) for row in rows if row["incentive"]}
        due = {user: amount for user, amount in due.items() if user not in self.paid_users}
        cpe = Fraction(terms["cpe"])
        rate_is_unchanged = cents(cpe * len(self.billed_users)) == self.charged
        charge = cents(cpe * len(in_dates)) - self.charged if rate_is_unchanged else cents(cpe * len(fresh))
        assert abs(charge - cpe * len(fresh)) <= Fraction(1, 100)
        room, incentives = max(Fraction(terms["budget"]) - self.invoiced, 0), sum(due.values())
        total = min(charge + incentives, room)
        billed = max(total - incentives, 0)
        self.billed_users |= fresh
        self.paid_users |= set(due)
        self.invoiced += total
        self.charged += charge
        return (len(fresh), billed, incentives, total, charge - billed, room - total), due


def random_rows(draw, names):
    """Each row has the month in which it reaches the feed. Some come late, and some users engage again or are paid."""
    rows = []
    for name in names:
        for user in draw.sample(range(40), 30):
            for turn in range(draw.choice([1, 1, 2])):
                month, is_paid = draw.randint(1, 4), not turn and draw.random() < 0.25
                time = (
                    f"2026-0{month}-{draw.choice([15, 28] if is_paid else [1, 15, 28]):02} {draw.choice([0, 23]):02}:00"
                )
                incentive = f"{draw.randint(0, 30000) / 10000:.4f}" if is_paid else ""
                arrives = min(month + draw.choice([-1, 0, 0, 0, 1, 2]), 4)
                rows.append((arrives, {"advertiser": name, "user": f"u{user}", "incentive": incentive, "time": time}))
    return rows


@pytest.mark.parametrize("seed", range(12))
def test_random_months_are_settled_as_by_a_slow_ledger_and_add_up_to_the_whole(tmp_path, seed):
    draw = random.Random(seed)

    def terms():
        return {"budget": str(draw.choice([8, 25, 40, 900])), "cpe": f"{draw.randint(1, 15000) / 10000:.4f}"}

    dates = {"starts": "2026-01-10", "ends": draw.choice(["2026-03-15", "2026-12-31"])}
    sheet = [{"advertiser": name, **dates, **terms()} for name in ("steady", "also steady", "changing")]
    rows = random_rows(draw, [row["advertiser"] for row in sheet])
    ledgers, sums, previous = defaultdict(SlowLedger), Counter(), None
    for month in range(1, 5):
        sheet[2] |= dict(draw.sample(sorted(terms().items()), draw.randint(1, 2)))
        feed, through = [row for arrives, row in rows if arrives <= month], f"2026-0{month}-28"
        settled = revmax_spark.settle(
            None, sheet, feed, through=through, previous=previous, out=tmp_path / through, decimal="point"
        )
        previous, payouts = settled.path, settled.to_pandas("payouts")
        for booking, invoice in zip(sheet, settled.to_pandas().to_dict("records"), strict=True):
            name = booking["advertiser"]
            in_time = [row for row in feed if row["advertiser"] == name and row["time"][:10] <= through]
            expected, due = ledgers[name].settle(in_time, booking)
            assert tuple(map(Fraction, figures(invoice))) == expected
            assert {row.user: Fraction(row.amount) for row in payouts.itertuples() if row.advertiser == name} == due
            sums.update({(name, key): value for key, value in invoice.items() if key != "advertiser"})
    whole = revmax_spark.settle(None, sheet, feed, decimal="point").to_pandas().to_dict("records")
    for invoice in whole:
        name = invoice["advertiser"]
        additive = ["engagements", "seed_engagements", "incentives"] + ["total"] * (name != "changing")
        assert [sums[name, key] for key in additive] == [invoice[key] for key in additive]
