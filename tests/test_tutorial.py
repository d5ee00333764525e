"""The tutorial's month as its reader runs it: in a shell, exactly as written."""

import contextlib
import io
import json
import re
import subprocess
from decimal import Decimal
from types import SimpleNamespace

import pandas as pd
import pytest

from revmax_spark.cli import main
from tests.test_docs import blocks

pytestmark = pytest.mark.slow


def run_in_a_shell(script):
    """The shell hands each `revmax` command to this process, which saves starting Python seventy times."""
    command = ["bash", "-ec", f'revmax() {{ echo "$@"; read; }}\n{script}']
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as shell:
        for line in shell.stdout:
            main(line.split())
            print(file=shell.stdin, flush=True)
    assert shell.returncode == 0


@pytest.fixture(scope="module")
def month(tmp_path_factory):
    folder = tmp_path_factory.mktemp("month")
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
        run_in_a_shell("".join(blocks("docs/tutorial.md")))

    def table(pattern):
        files = sorted(folder.glob(pattern))
        return pd.concat([pd.read_csv(file, dtype=str) for file in files], ignore_index=True)

    nights = [json.loads(file.read_text()) for file in sorted(folder.glob("runs/*/summary.json"))]
    invoices = table("bills/*/invoices.csv").set_index("advertiser").apply(lambda column: column.map(Decimal))
    return SimpleNamespace(
        table=table,
        nights=nights,
        printed=printed.getvalue(),
        sheet=table("sheet.csv").set_index("advertiser"),
        feed=table("feed/delivered.csv"),
        invoiced=invoices.groupby("advertiser").sum(),
    )


def test_the_two_invoices_add_up_to_a_count_of_the_feed(month):
    north = month.table("example/audiences.csv").query("audience == 'north'").user
    assert len(month.invoiced) == 8
    for name, terms in month.sheet.iterrows():
        rows = month.feed[month.feed.advertiser == name]
        billed = rows[rows.time.str[:10].between(terms.starts, terms.ends)]
        engagements = billed[billed.user.isin(north)].user.nunique() if name == "beer" else billed.user.nunique()
        paid = sum(map(Decimal, rows.incentive.dropna()))
        total = min(engagements * Decimal(terms.cpe) + paid, Decimal(terms.budget))
        assert list(month.invoiced.loc[name, ["engagements", "incentives", "total"]]) == [engagements, paid, total]


def test_the_budgets_are_used_and_little_is_given_away(month):
    budgets = month.sheet.budget.astype(float)
    used = month.invoiced.total.astype(float)
    assert used.sum() > 0.93 * budgets.sum()
    assert (used / budgets).min() > 0.8
    assert float(month.invoiced.given_away.sum()) < 0.06 * budgets.sum()


def test_bookings_keep_an_even_pace(month):
    distances = [
        abs(row["delivered"]["revenue"] + row["delivered"]["incentives"] - row["planned"]) / row["budget"]
        for night in month.nights
        for row in night["advertisers"]
        if row["state"] == "running"
    ]
    assert len(month.nights) == 31
    assert pd.Series(distances).quantile(0.9) < 0.15


def test_no_night_has_an_alert_but_of_a_budget_that_really_overran(month):
    for alert in (alert for night in month.nights for alert in night["alerts"]):
        assert alert["code"] in ("past-budget", "in-flight-past-budget"), alert
        assert month.invoiced.total[alert["advertiser"]] > Decimal("0.97") * Decimal(
            month.sheet.budget[alert["advertiser"]]
        )


def test_creators_come_back_but_only_after_their_rest(month):
    posts = month.feed.dropna(subset="incentive").astype({"time": "datetime64[ns, UTC]"}).sort_values("time")
    gaps = posts.groupby("user").time.diff().dropna()
    assert len(gaps) > 20
    assert gaps.min() >= pd.Timedelta(days=7)
    assert set(posts.user) <= set(month.table("example/roster.csv").user)


def test_the_dates_the_edits_and_the_audiences_take_effect(month):
    for night in month.nights:
        for row in (row for row in night["advertisers"] if row["seeds"]):
            terms = month.sheet.loc[row["advertiser"]]
            assert terms.starts <= night["tonight"][:10] <= terms.ends
    assert month.invoiced.total["shoes"] > 1500
    offers = month.table("runs/*/allocation.csv")
    adults = month.table("example/audiences.csv").query("audience == 'adults'").user
    assert set() < set(offers[offers.advertiser == "beer"].user) <= set(adults)
    assert re.search(r"user \d+ was (not )?picked", month.printed)
