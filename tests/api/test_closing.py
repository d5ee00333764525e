"""Budgets that are passed and campaigns that have ended, from the night's run to the invoice."""

from decimal import Decimal

import pytest

import revmax_spark
from revmax_spark.cli import main

GRAPH = [{"src": f"{kind}{number}", "dst": f"fan{number}", "p": 0.5} for kind in "ab" for number in range(6)]
FILES = {
    "advertisers": "advertiser,budget,cpe,ends\npast,3,1,\nclosed,2,1,2026-03-01\nsound,9,1,\n",
    "delivered": (
        "advertiser,user,incentive,time\n"
        "past,a0,1.5,2026-03-01 09:00\npast,fan0,,2026-03-01 10:00\n"
        "closed,a1,1.5,2026-03-01 09:00\nclosed,fan1,,2026-03-02 10:00\n"
    ),
}


def alerts_of(summary):
    return [(alert["code"], alert["advertiser"]) for alert in summary["alerts"]]


def test_past_the_budget_is_a_warning_and_an_end_is_none(tmp_path):
    files = {name: tmp_path / f"{name}.csv" for name in FILES}
    for name, text in FILES.items():
        files[name].write_text(text)
    terms = {"graph": GRAPH, "spreads": "out-degree", "work_dir": tmp_path / "work", **files}

    with pytest.raises(revmax_spark.HeldBackError) as held:
        revmax_spark.allocate(None, **terms, out=tmp_path / "runs", tolerance=0.05, fail_on="past-budget")
    summary = held.value.summary
    assert not (tmp_path / "runs" / "LATEST").exists()
    assert alerts_of(summary) == [("past-budget", "past")]
    assert [(row["seeds"] > 0, row["ended"]) for row in summary["advertisers"]] == [(0, 0), (0, 1), (1, 0)]
    page = (tmp_path / held.value.path / "report.html").read_text()
    assert 'class="banner attention bad"' in page

    score = revmax_spark.evaluate(None, **terms, allocation=[("sound", "b2", 0.5)], simulations=200).summary
    assert (score["advertisers"][0]["verdict"], score["advertisers"][2]["verdict"]) == ("over", "within")
    assert alerts_of(score) == [("past-budget", "past")]

    invoices = revmax_spark.settle(None, **files).summary["invoices"]
    assert [row["billed"] for row in invoices] == [row["delivered"]["billed"] for row in summary["advertisers"]]
    assert [row["total"] for row in invoices] == [3, 2, 0]


def test_a_run_that_is_held_back_has_an_exit_status_of_its_own(monkeypatch, tmp_path):
    def held_back(options, spark):
        raise revmax_spark.HeldBackError("Held back.")

    monkeypatch.setattr("revmax_spark.commands.allocate.run_allocation", held_back)
    with pytest.raises(SystemExit, match="3"):
        main(["allocate", "--graph", "graph.csv", "--out", str(tmp_path), "--fail-on", "late-feed,input-*"])


def test_the_tables_reach_spark_as_decimals(spark):
    feed = spark.createDataFrame([("tea", 7, 0.25), ("tea", 8, None)], "advertiser string, user long, incentive double")
    settled = revmax_spark.settle(spark, [("tea", 5, 0.1)], feed)
    assert settled.invoices.first().total == Decimal("0.45")
    assert tuple(settled.payouts.first()) == (7, "tea", Decimal("0.25"))
