"""Sheets and lists are read right, or refused with a remedy that works."""

import csv
import io

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from revmax_spark.commands.check import check
from revmax_spark.inputs.actions import open_log
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.inputs.side_tables import read_tables
from revmax_spark.inputs.text import blocks
from revmax_spark.model.advertisers import EVERY_ADVERTISER as ALL
from revmax_spark.runs.table_files import csv_bytes
from revmax_spark.settings.allocation import CheckOptions, EvaluateOptions
from revmax_spark.settings.learning import LearnOptions

SHEET = "advertiser,budget,cpe\n"
RIVALS = "advertiser,budget,cpe,rival_group\na,1,1,phones\nb,1,1,phones\n"
USERS = ["ann", "bob", "7", "Power User", "Ann Lee", "# 1 fan", "name"]


@pytest.fixture
def options(write):
    def options(kind=CheckOptions, columns=None, **sources):
        graph = pa.table({"src": USERS[:-1], "dst": USERS[1:]})
        sources = {"graph": graph, "advertisers": SHEET + "tea,10,1\njam,15,1\n", **sources}
        files = {name: write(text, f"{name}.csv") for name, text in sources.items() if isinstance(text, str)}
        return kind(columns=columns, **sources | files)

    return options


@pytest.fixture
def tables(options):
    def tables(**sources):
        given = options(**sources)
        return read_tables(given, read_graph(given))

    return tables


@pytest.fixture
def excluded(tables):
    def excluded(source, **more):
        rows = tables(exclude=source, **more).exclude
        return {
            (sorted(USERS)[user], advertiser) for user, advertiser in zip(rows.users, rows.advertisers, strict=True)
        }

    return excluded


@pytest.mark.parametrize(
    "text",
    [
        SHEET + "% Roast,100,1\ntea,150,1\n",
        SHEET + '"tea",100,1\n% Roast,150,1\n% budgets are in euros, net, monthly\n',
        "advertiser, budget, cpe\ntea, EUR 5, 1\n% Roast, EUR 1 500, 1\n",
        "% Roast,100,1\ntea,150,1\n",
        SHEET + "tea,100,1\nTotal Fitness,100,1\n",
        SHEET + "Total Fitness,100,1\nAll Stars,100,1\n",
        "advertiser,Budget (CAD),cpe,Currency\ntea,$100,1,CAD\njam,5,1,cad\n",
        "advertiser,budget,cpe,rival_group\ntea,100,1,group 1\njam,5,1,group 2\n",
        "advertiser,budget,cpe,max_seeds\ntea,100,1,\\N\njam,5,1,NA\n",
    ],
)
def test_an_ordinary_sheet_keeps_both_advertisers_without_a_warning(tables, text):
    found = tables(advertisers=text)
    assert (len(found.advertisers), found.warnings) == (2, [])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        *[
            (f"{SHEET}a,1500,1.5\nb,500,2\n{label},2000,2\n", "row of totals")
            for label in ("Total: Account", "Account total", "TOTAL (2 campaigns)", "All campaigns", "Gesamtsumme")
        ],
        (SHEET + "Results from 2 campaigns,2000,1\na,1500,1\nb,500,1\n", "row of totals"),
        (SHEET + "Total,2000,1\na,1500,1\nb,500,1\n", "row of totals"),
        (SHEET + "a,1500,1\nb,500,1\nSubtotal,2000,1\nc,7,1\n", "row of totals"),
        (SHEET + "a,1500,1\nb,500,2\nc,250,3\nYhteensä,2250,1.44\n", "row of totals"),
        (SHEET + "\\N,5,1\n", "marks a missing id"),
        ("advertiser,Budget (JPY),CPE (USD)\ntea,50000,1.5\n", "mixes currencies"),
        ("advertiser,budget_sek,cpe\ntea,50000,€1.5\n", "mixes currencies"),
        ("advertiser,Budget £,CPE $\ntea,50000,1.5\n", "mixes currencies"),
        ("Campaign,Currency code,Budget,CPE\nAcme,USD,1500,1.50\nBolt,JPY,50000,200\n", "mixes currencies"),
        ("advertiser,unit,budget,cpe\na,€,15,1\nb,$,50,2\n", "'unit'"),
        ("advertiser,budget,Budget currency,cpe,CPE currency\na,15,EUR,1,USD\n", "'CPE currency'"),
    ],
)
def test_totals_and_mixed_currencies_are_refused(tables, refusal, text, words):
    assert words in refusal(tables, advertisers=text)
    assert words in refusal(tables, advertisers=pd.read_csv(io.StringIO(text)))


def test_currencies_must_agree_between_tables_and_in_a_workbooks_formats(tables, refusal, tmp_path):
    assert "mixes currencies" in refusal(tables, advertisers=SHEET + "a,€5,1\n", costs="user,Fee (USD)\nann,1\n")
    book = openpyxl.Workbook()
    for row in (["advertiser", "budget", "cpe"], ["a", 5, 1], ["b", 7, 1]):
        book.active.append(row)
    book.active["B2"].number_format = book.active["C2"].number_format = "#,##0.00 [$€-407]"
    book.save(tmp_path / "plan.xlsx")
    assert len(tables(advertisers=tmp_path / "plan.xlsx").advertisers) == 2
    book.active["B3"].number_format = '"$"#,##0.00'
    book.save(tmp_path / "plan.xlsx")
    assert "mixes currencies" in refusal(tables, advertisers=tmp_path / "plan.xlsx")


@pytest.mark.parametrize(
    ("sources", "words"),
    [
        ({"advertisers": SHEET + "a,10,1\nb,20,1\nTotal Fitness,30,1\n"}, "may be a row of totals"),
        ({"advertisers": SHEET + "a,10,1\nTotal,75,1\n"}, "may be a row of totals"),
        ({"advertisers": SHEET + "a,10,1\n# 1 Shoes,5,1\n"}, "a comment or a row"),
        ({"advertisers": SHEET + "a,10,1\n#paused,5,1\n"}, "put out of use"),
        ({"advertisers": SHEET + "a,1.500,1\n"}, "--decimal"),
        ({"advertisers": "advertiser,budget,cpe,max seeds this month\na,1,1,5\n"}, "'max seeds this month'"),
        ({"advertisers": "advertiser,budget,cpe,Rivals\na,1,1,x\n"}, "'Rivals'"),
        ({"advertisers": "ad,budget,cpe,Delivery\na,1,1,active\nb,1,1,removed\n"}, "--columns status=Delivery"),
        ({"advertisers": "advertiser,budget,cpe,nights\na,1,1,3\n"}, "'nights'"),
        ({"advertisers": RIVALS + "c,1,1,phnoes\n"}, "'phones' may be one"),
        ({"advertisers": RIVALS + "c,1,1,watches; phones\n"}, "'phones' may be one"),
        ({"advertisers": "Budgets (in thousands)\n\n" + SHEET + "a,1,1\n"}, "another unit"),
        ({"advertisers": "advertiser,Daily budget,cpe\na,1,1\n", "columns": "budget=Daily budget"}, "a period"),
        ({"costs": "user,advertiser,fee\nann,,1\nann,Tea,9\n"}, "Did you mean 'tea'?"),
        ({"exclude": "user,advertiser\nann,coffee\n"}, "no advertiser 'coffee'"),
        ({"exclude": "user,old user\nann,bob\n"}, "'old user'"),
        ({"exclude": "u1\nu2\n"}, "cannot be found in the graph"),
        ({"exclude": "bob\n7\nann (asked in May)\n"}, "Did you mean 'ann'?"),
    ],
)
def test_a_table_with_two_readings_is_refused(options, refusal, sources, words):
    assert words in refusal(check, options(**sources))


@pytest.mark.parametrize(
    ("source", "users"),
    [
        ("Power User\n", ["Power User"]),
        ("Power User\nAnn Lee\n", ["Power User", "Ann Lee"]),
        ("ann\nbob\nPower User\n7\n", ["ann", "bob", "Power User", "7"]),
        ("# who asked\nann\n# 1 fan\n", ["ann", "# 1 fan"]),
        ("user,\nann,\nbob,\n", ["ann", "bob"]),
        ('May report\n""\nuser\nann\n', ["ann"]),
        ("name\nann\n", ["name", "ann"]),
        ("user reason\n7 fraud\n", ["7"]),
        ("user,advertiser\nAnn Lee\n", ["Ann Lee"]),
        ("user,advertiser\nann,\nbob,\\N\n", ["ann", "bob"]),
        ("7.000000000000000000e+00\n", ["7"]),
        (pd.read_csv(io.StringIO("ann\nbob\n")), ["ann", "bob"]),
        (pd.read_csv(io.StringIO("7\nbob\n")), ["7", "bob"]),
    ],
)
def test_an_opt_out_protects_everybody_that_it_names(excluded, source, users):
    assert excluded(source) == {(user, ALL) for user in users}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("user,advertiser\nann,Tea\n", "Did you mean 'tea'?"),
        ("bob\nANN\n", "Did you mean 'ann'?"),
        ("bob\nAnn Lée\n", "Did you mean 'Ann Lee'?"),
        ("@ann\n", "Did you mean 'ann'?"),
        ("007\n", "Did you mean '7'?"),
        ("1.29403E+18\n", "rounded"),
    ],
)
def test_an_opt_out_that_just_misses_is_refused(excluded, refusal, text, words):
    assert words in refusal(excluded, text)


def test_an_opt_out_with_two_columns_of_ids_must_say_which(excluded, refusal):
    text = "id,username\n7,seven\n"
    assert "--columns user=NAME" in refusal(excluded, text)
    assert excluded(text, columns="user=id") == {("7", ALL)}


@pytest.mark.parametrize(
    ("columns", "meant"),
    [
        ("budget=remaning", "remaining"),
        ("max_seeds=Capp", "Cap"),
        ("advertiser=Sponser", "Sponsor"),
        ("user=Handel", "Handle"),
        ("incentive=Agred", "Agreed"),
    ],
)
def test_a_mistyped_name_in_columns_is_refused_with_the_nearest(tables, refusal, columns, meant):
    sources = {
        "advertisers": "advertiser,Sponsor,budget,remaining,cpe,Cap\ntea,t,1000,40,1,3\n",
        "costs": "user,Handle,fee,Agreed\nann,bob,1,2\n",
        "exclude": "user\nann\n",
    }
    assert f"Did you mean '{meant}'?" in refusal(tables, columns=columns, **sources)
    sources["harmless"] = ["advertisers.*", "costs.*"]
    mended = tables(columns=f"{columns.partition('=')[0]}={meant}", **sources)
    assert mended.fingerprints != tables(**sources).fingerprints


def test_a_name_in_columns_may_be_for_the_allocation_or_the_log(tables, refusal, write):
    given = {"kind": EvaluateOptions, "allocation": "Sponsor,user\ntea,ann\n"}
    assert tables(columns="advertiser=Sponsor,item=Film", **given).notes[-1].startswith("Did not use 'item=Film'")
    assert "Did you mean 'Sponsor'?" in refusal(tables, columns="advertiser=Sponser", **given)
    log = LearnOptions(graph="", actions=write("user,Handle,item,time\n1,2,a,3\n"), columns="user=Handel")
    assert "Did you mean 'Handle'?" in refusal(open_log, log)


def test_one_day_above_12_gives_the_order_of_a_whole_log(write, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 100)
    rows = "".join(f"1,a,{day:02}/01/1970\n" for day in [*range(1, 13), *range(1, 14)])
    log = open_log(LearnOptions(graph="", actions=write("user,item,time\n" + rows)))
    times = pa.concat_tables(log.rows(pa.array([1])))["time"].to_numpy()
    assert (times // (86_400 * 10**6)).tolist() == [*range(12), *range(13)]


def test_an_action_on_a_missing_item_is_refused(write, refusal):
    log = open_log(LearnOptions(graph="", actions=write("user,item,time\n1,a,3\n2,\\N,4\n")))
    assert "line 3: the item is" in refusal(list, log.rows(pa.array([1, 2])))


@pytest.mark.parametrize("separator", ",;\t")
def test_no_cell_of_our_csv_is_a_formula_whatever_separates_them(separator):
    users = ["x;=1+1;", "x\t@SUM(A1)", 'x;"+1', "x\n=1", "x; -1"]
    text = csv_bytes(pa.table({"advertiser": ["tea"] * len(users), "rank": range(len(users)), "user": users})).decode()
    cells = [cell for row in csv.reader(io.StringIO(text, newline=""), delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]
