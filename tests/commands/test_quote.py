"""Quotes against booking the client."""

import numpy as np
import pandas as pd
import pytest

import revmax_spark
from revmax_spark.workdir import pilot
from tests.instances import random_arcs

USERS = 1500
BOOKED = pd.DataFrame({"advertiser": ["tea", "shoes"], "budget": [500, 700], "cpe": [1, 1.5]})
PROSPECT = pd.DataFrame({"advertiser": ["<b>coffee"], "budget": [400], "cpe": [2]})


@pytest.fixture
def given(tmp_path, monkeypatch):
    monkeypatch.setattr(pilot, "_BLOCK_SETS", 1 << 15)
    arcs = pd.DataFrame(random_arcs(np.random.default_rng(0), USERS, 6000), columns=["src", "dst"])
    return {
        "graph": arcs,
        "probability": 0.08,
        "spreads": "out-degree",
        "work_dir": tmp_path / "work",
        "max_sets": 1 << 17,
        "tolerance": 0.01,
    }


@pytest.mark.parametrize("kind", ["capped", "rivals with an audience and a feed"])
@pytest.mark.statistical
def test_a_quote_agrees_with_booking_the_client(given, kind):
    booked, prospect = BOOKED, PROSPECT
    if kind == "capped":
        given |= {"max_seeds": 60, "committed": [("tea", 3, 1.0)]}
    else:
        booked, prospect = (
            booked.assign(rival_group=["drinks", None]),
            prospect.assign(rival_group="drinks", pays_for="even"),
        )
        feed = pd.DataFrame({"advertiser": "tea", "user": range(100, 140), "incentive": [1.0] + [None] * 39})
        given |= {"audiences": {"even": range(0, USERS, 2)}, "delivered": feed, "strength": 1}
    quoted = revmax_spark.quote(None, advertisers=booked, prospects=prospect, budgets=[600, 200], **given).to_pandas()
    alone = revmax_spark.allocate(None, advertisers=booked, **given).summary["revenue"]
    assert quoted.budget.tolist() == [200, 600]
    for row in quoted.itertuples():
        *others, own = revmax_spark.allocate(
            None, advertisers=pd.concat([booked, prospect.assign(budget=row.budget)]), **given
        ).summary["advertisers"]
        assert (row.revenue, row.billable) == pytest.approx((own["revenue"], own["billable"]), rel=0.03)
        assert row.displaced == pytest.approx(alone - sum(each["revenue"] for each in others), abs=0.01 * alone)
        assert row.engagements_p5 < row.engagements < row.engagements_p95
        assert row.revenue + row.incentives <= row.budget
    assert quoted.displaced.iloc[-1] > 0.015 * alone


def test_the_page_shows_where_money_stops_buying_and_nothing_of_other_clients(given, tmp_path):
    prospects = pd.concat([PROSPECT.assign(budget=2000), PROSPECT.assign(advertiser="cocoa", budget=50)])
    quoted = revmax_spark.quote(
        None, advertisers=BOOKED, prospects=prospects, out=tmp_path / "out", **given | {"tolerance": 0.03}
    )
    rows, summary = pd.read_csv(tmp_path / "out" / "quotes.csv"), quoted.summary
    assert (rows.budget[:8] / 2000).tolist() == [0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4]
    assert summary["saturation"]["cocoa"] is None
    assert 1500 <= summary["saturation"]["<b>coffee"] <= 4000
    page = (tmp_path / "out" / summary["pages"]["<b>coffee"]).read_text()
    assert "&lt;b&gt;coffee" in page
    assert "more money buys less" in page
    assert [word for word in ("<b>coffee", "shoes", "cocoa", "displaced") if word in page] == []
    assert not (tmp_path / "out" / "LATEST").exists()


def test_nobody_need_be_booked_but_a_prospect_may_not_be(given):
    (row,) = revmax_spark.quote(None, prospects=[("coffee", 100, 1)], budgets=100, **given).summary["quotes"]
    assert (row["displaced"], row["revenue"] + row["incentives"]) == (0, pytest.approx(100, rel=0.04))
    with pytest.raises(revmax_spark.InputError, match="'tea' is repeated from `advertisers`"):
        revmax_spark.quote(None, advertisers=BOOKED, prospects=[("tea", 100, 1)], **given)


def test_a_narrow_prospect_takes_turns_with_the_booked_ads_whatever_its_sheets_budget():
    """By ratio alone the booked ad takes all of the north. At the sheet's budget no seed fits either way."""
    graph, booked = [*((user, user) for user in range(400)), (398, 399)], [("all", 130, 2)]
    prospect = pd.DataFrame({"advertiser": ["few"], "budget": [1], "cpe": [1], "pays_for": ["north"]})
    given = {"audiences": {"north": range(40)}, "max_sets": 1 << 20, "tolerance": 0.02}
    given["costs"] = {user: 0.1 + 0.01 * (user >= 40) for user in range(400)}
    (row,) = revmax_spark.quote(None, graph, booked, prospects=prospect, budgets=[22.5], **given).summary["quotes"]
    assert row["revenue"] == pytest.approx(19.5, abs=1)


def test_a_budget_below_the_commitments_is_warned_of_and_limits_the_invoice(tmp_path):
    given = {"prospects": [("tea", 5, 1)], "committed": [("tea", 0, 8.0)], "budgets": [5, 20], "out": tmp_path}
    summary = revmax_spark.quote(None, [(0, 1, 0.5)], **given, spreads="out-degree", max_sets=1 << 14).summary
    assert [alert["code"] for alert in summary["alerts"]] == ["budget-exceeded"]
    assert "<td>8.00<td>5.00" in (tmp_path / summary["pages"]["tea"]).read_text()
