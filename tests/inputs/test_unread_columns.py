"""Columns that change what a row means, and the two remedies."""

import io
import re

import pandas as pd
import pytest

from revmax_spark.cli import main
from revmax_spark.commands.check import check
from revmax_spark.settings.allocation import CheckOptions
from revmax_spark.settings.loader import load

ROWS = {
    "graph": ["src,dst", "ann,bob", "bob,cy", "cy,ann"],
    "advertisers": ["advertiser,budget,cpe", "tea,100,2", "jam,70,1", "ink,45,1.5"],
    "delivered": ["advertiser,user,incentive", "tea,ann,5", "tea,bob,", "tea,cy,"],
    "costs": ["user,incentive", "ann,1", "bob,2", "cy,4"],
    "exclude": ["user", "ann", "bob", "cy"],
    "declined": ["advertiser,user", "tea,ann", "tea,bob", "tea,cy"],
    "acceptance": ["user,acceptance", "ann,1", "bob,0.5", "cy,0.2"],
    "committed": ["advertiser,user,incentive", "tea,ann,1", "tea,bob,2", "tea,cy,4"],
}


@pytest.fixture
def checked(write):
    def checked(option, column, typed=False, **more):
        """`column` is a name and three values, with bars between them."""
        text = "".join(f"{row},{cell}\n" for row, cell in zip(ROWS[option], column.split("|"), strict=True))
        tables = {name: write("\n".join(ROWS[name]), f"{name}.csv") for name in ("graph", "advertisers")}
        tables[option] = pd.read_csv(io.StringIO(text)) if typed else write(text, "changed.csv")
        return check(load(CheckOptions, tables | more))

    return checked


def rows_read(result, option):
    counts = {"graph": result["graph"]["arcs"], "advertisers": len(result["advertisers"])}
    return counts.get(option) or result["tables"][option]["rows"]


@pytest.mark.parametrize("typed", [False, True])
@pytest.mark.parametrize(
    ("option", "column"),
    [
        ("delivered", "Status|APPROVED|APPROVED|REVERSED"),
        ("delivered", "state|ok|ok|Refunded"),
        ("delivered", "event_type|click|share|impression"),
        ("delivered", "_fivetran_deleted|False|False|True"),
        ("delivered", "IsDeleted|0|0|1"),
        ("delivered", "deleted_at|||2026-03-01 10:00:00"),
        ("delivered", "is_billable|Y|Y|N"),
        ("delivered", "is_test|f|f|t"),
        ("delivered", "refund_amount|0.0|0.0|2.5"),
        ("delivered", "event_name|click|click|refund"),
        ("delivered", "Op|I|I|D"),
        ("delivered", "_change_type|insert|insert|delete"),
        ("graph", "unfollowed_at|NULL|NULL|2026-01-01"),
        ("graph", "relation|follow|follow|blocked"),
        ("advertisers", "Campaign status|Enabled|Enabled|Paused"),
        ("costs", "valid_to|9999-12-31|9999-12-31|2025-12-31"),
        ("costs", "is_current|true|true|false"),
        ("exclude", "opted_out|true|true|false"),
        ("exclude", "status|opted_out|unsubscribed|opted_in"),
        ("declined", "status|declined|expired|accepted"),
        ("acceptance", "snapshot_date|2026-03-02|2026-03-02|2026-03-01"),
        ("committed", "contract|signed|signed|cancelled"),
    ],
)
def test_a_void_row_gets_a_warning_whose_remedies_work(checked, option, column, typed):
    (warning,) = checked(option, column, typed)["warnings"]
    assert f"the column '{column.partition('|')[0]}'" in warning
    for remedy, rows in (("where", 2), ("harmless", 3)):
        mended = checked(option, column, typed, **{remedy: re.search(f"--{remedy} '(.*?)'", warning)[1]})
        assert (rows_read(mended, option), mended["warnings"]) == (rows, [])


@pytest.mark.parametrize(
    ("option", "column"),
    [
        ("delivered", "Status|gebucht|gebucht|storniert"),
        ("delivered", "engagements|21|14|1"),
        ("delivered", "click_count|1|1|3"),
        ("delivered", "Qty|1|1|-1"),
        ("advertisers", "Budget type|Campaign total|Daily|Campaign total"),
        ("advertisers", "Ad set budget type|Lifetime|Lifetime|Daily"),
        ("advertisers", "budget_period|MONTH|MONTH|MONTH"),
        ("advertisers", "unit|thousands|thousands|thousands"),
        ("advertisers", "pricing_model|CPE|CPE|CPM"),
        ("costs", "sponsor|tea|jam|tea"),
        ("costs", "price_unit|cents|cents|cents"),
    ],
)
def test_a_count_a_period_a_unit_or_an_unknown_status_gets_a_warning(checked, option, column):
    (warning,) = checked(option, column)["warnings"]
    assert f"the column '{column.partition('|')[0]}'" in warning
    assert checked(option, column, harmless=column.partition("|")[0])["warnings"] == []


@pytest.mark.parametrize(
    ("option", "column"),
    [
        ("delivered", "device|ios|web|bot"),
        ("delivered", "campaign_label|Spring test|Paused plans|Daily deals"),
        ("delivered", "status|approved|PAID|"),
        ("delivered", "state|CA|OR|DE"),
        ("delivered", "event_type|click|like|share"),
        ("delivered", "is_deleted|false|false|false"),
        ("delivered", "deleted_at|||"),
        ("delivered", "is_mobile|true|false|true"),
        ("delivered", "engagements|1|1|1"),
        ("delivered", "follower_count|120|5|77"),
        ("delivered", "fraud_score|0.01|0.2|0"),
        ("delivered", "ab_group|test|control|test"),
        ("delivered", "app_version|1.2|1.3|1.3"),
        ("delivered", "loaded_at|2026-03-01|2026-03-01|2026-03-02"),
        ("graph", "created_at|2020-01-01|2021-01-01|2022-01-01"),
        ("advertisers", "Budget type|Lifetime|Campaign total|Lifetime"),
        ("advertisers", "Budget name|Daily deals|Other|Monthly box"),
        ("advertisers", "Impressions|1200|900|0"),
        ("advertisers", "Invalid clicks|12|0|3"),
        ("advertisers", "Reporting ends|2026-03-14|2026-03-14|2026-03-14"),
        ("advertisers", "spends|1|2|3"),
        ("advertisers", "billing_period|monthly|monthly|weekly"),
        ("costs", "marital_status|single|married|single"),
        ("exclude", "reason|fraud|deleted|asked"),
        ("exclude", "opted_out_at|2026-01-01|2026-01-02|2026-01-03"),
        ("declined", "status|declined|expired|never_posted"),
    ],
)
def test_a_harmless_column_gets_none(checked, option, column):
    assert checked(option, column)["warnings"] == []


@pytest.mark.parametrize("name", ["budget_micros", "Budget (cents)", "Budget ($000s)", "Daily budget"])
def test_a_name_that_gives_another_unit_gets_a_warning(write, name):
    sheet = write(f"advertiser,{name},cpe\ntea,100000000,2\n")
    given = CheckOptions(graph=write("src,dst\n1,2\n", "g.csv"), advertisers=sheet, columns=f"budget={name}")
    assert [f"the column '{name}'" in warning for warning in check(given)["warnings"]] == [True]


def test_a_title_that_gives_another_unit_gets_a_warning(write):
    sheet = write("Budgets for March (in thousands)\n\nadvertiser,budget,cpe\ntea,100,2\n")
    assert (
        "in thousands" in check(CheckOptions(graph=write("src,dst\n1,2\n", "g.csv"), advertisers=sheet))["warnings"][0]
    )


def test_a_void_row_is_found_far_below_the_first(write):
    rows = "".join(f"{user},{user + 1},{'ok' if user != 900 else 'removed'}\n" for user in range(1000))
    assert "'removed'" in check(CheckOptions(graph=write("src,dst,kind\n" + rows)))["warnings"][0]


def test_conditions_add_up_on_the_command_line(write, capsys):
    feed = "Campaign,User,Fee,Status,Site\ntea,ann,5,APPROVED,a\ntea,bob,,APPROVED,b\ntea,cy,,REVERSED,a\n"
    tables = [f"--{name}={write(chr(10).join(ROWS[name]), name)}" for name in ("graph", "advertisers")]
    conditions = ["--where", "delivered.status=approved", "--where", "delivered.site!=b|c,d"]
    main(["check", *tables, "--delivered", write(feed), *conditions])
    said = capsys.readouterr().out
    assert "delivered 1 engagement, paid 1 seed 5" in said
    assert "left out 2 of 3 rows: 'Site=b', 'Status=reversed'" in said


def test_a_condition_that_cannot_be_meant_is_not_passed_over(checked, refusal):
    column = "status|ok|ok|void"
    assert "delivered.status=approved" in refusal(checked, "delivered", column, where="status=ok")
    assert "Did you mean 'status'?" in refusal(checked, "delivered", column, where="delivered.statu=ok")
    assert "left out 3 of 3 rows" in checked("delivered", column, where="delivered.status=okay")["warnings"][0]
    assert "no arcs" in refusal(checked, "graph", column, where="graph.status=okay")
    assert "no advertisers" in refusal(checked, "advertisers", column, where="advertisers.status=okay")
    assert "no costs" in refusal(checked, "costs", column, where="costs.status=okay")
