"""The tutorial's week as its reader runs it: in a shell, from the installed wheel, here over Spark Connect."""

import csv
import json
import os
import re
import sys
from collections import Counter
from decimal import ROUND_HALF_UP, Decimal
from types import SimpleNamespace

import pytest

from tests.operations.processes import ROOT, environment, run

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def week(connect_server, wheel, uv, tmp_path_factory):
    folder, site = tmp_path_factory.mktemp("week"), tmp_path_factory.mktemp("site")
    uv("pip", "install", "--python", sys.executable, "--no-deps", "--target", site, wheel)
    script = "".join(re.findall(r"^```\n(.*?)^```", (ROOT / "docs" / "tutorial.md").read_text(), re.M | re.S))
    script = script.replace("tolerance = 0.02\n", "tolerance = 0.02\nmax_sets = 262144\n").replace(
        "--out backtest", "--out backtest --split 2024-12-22"
    )
    path = f"{site / 'bin'}{os.pathsep}{os.environ['PATH']}"
    client = environment(SPARK_REMOTE=connect_server, JAVA_HOME="/no-java", PYTHONPATH=site, PATH=path)
    for command in re.findall(r"^cat > .*?^EOF$|^[^\n]+", script, re.M | re.S):
        run(["bash", "-ec", command], folder, client)
    nights = [json.loads(file.read_text()) for file in sorted(folder.glob("runs/*/summary.json"))]

    def rows(name):
        with (folder / name).open() as file:
            return list(csv.DictReader(file))

    return SimpleNamespace(
        folder=folder, nights=nights, rows=rows, invoices={row["advertiser"]: row for row in rows("bills/invoices.csv")}
    )


def test_the_invoices_match_a_count_of_the_feed_to_the_cent(week):
    north = {row["user"] for row in week.rows("example/audiences.csv") if row["audience"] == "north"}
    assert len(week.invoices) == 8
    for terms in week.rows("sheet.csv"):
        own = [row for row in week.rows("feed/delivered.csv") if row["advertiser"] == terms["advertiser"]]
        in_time = [row for row in own if not terms["ends"] or row["time"][:10] <= terms["ends"]]
        count = len({row["user"] for row in in_time if not terms["pays_for"] or row["user"] in north})
        paid = sum(Decimal(row["incentive"] or 0) for row in own)
        billed = min(
            (count * Decimal(terms["cpe"])).quantize(Decimal("0.01"), ROUND_HALF_UP), Decimal(terms["budget"]) - paid
        )
        invoice = week.invoices[terms["advertiser"]]
        assert [Decimal(invoice[key]) for key in ("engagements", "incentives", "billed")] == [count, paid, billed]


def test_no_night_has_a_warning_but_of_a_budget_that_really_overran(week):
    assert len(week.nights) == 7
    for alert in (alert for night in week.nights for alert in night["alerts"]):
        assert alert["code"] in ("past-budget", "in-flight-past-budget"), alert
        assert float(week.invoices[alert["advertiser"]]["unspent"]) < 30, alert


def test_the_budgets_are_used_and_the_last_forecast_holds(week):
    running = [row for row in week.nights[-1]["advertisers"] if not row["ended"]]
    billed, paid = (
        {name: sum(float(own[key]) for key in keys) for name, own in week.invoices.items()}
        for keys in (["billed"], ["total", "given_away"])
    )
    assert sum(row["forecast"]["billable"] for row in running) == pytest.approx(
        sum(billed[row["advertiser"]] for row in running), rel=0.05
    )
    assert (
        sum(
            row["forecast"]["payment_p5"] - 0.01 <= paid[row["advertiser"]] <= row["forecast"]["payment_p95"] + 0.01
            for row in running
        )
        >= 5
    )
    assert min(paid[row["advertiser"]] / row["budget"] for row in running) > 0.8


def test_the_sheets_edits_and_the_audiences_take_effect(week):
    seeds = [Counter({row["advertiser"]: row["seeds"] for row in night["advertisers"]}) for night in week.nights]
    assert [night["games"] > 0 for night in seeds[:3]] == [False, False, True]
    assert [night["meals"] for night in seeds[4:]] == [0, 0, 0]
    adults = {row["user"] for row in week.rows("example/audiences.csv") if row["audience"] == "adults"}
    offers = [
        row for folder in week.folder.glob("runs/*Z-*") for row in week.rows(f"runs/{folder.name}/allocation.csv")
    ]
    assert set() < {row["user"] for row in offers if row["advertiser"] == "beer"} <= adults
    assert len(week.rows("feed/declined.csv")) / len(offers) == pytest.approx(0.25, abs=0.08)
