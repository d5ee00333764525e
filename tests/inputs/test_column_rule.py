"""Every column is read, harmless or acknowledged, and a bill is right or refused."""

import os
import random
import shlex
import time
import tomllib

import pandas as pd
import pyarrow as pa
import pytest

from revmax_spark.commands.check import check
from revmax_spark.errors import InputError
from revmax_spark.inputs import delivered
from revmax_spark.inputs.text import blocks
from revmax_spark.settings.allocation import CheckOptions
from revmax_spark.settings.loader import load
from revmax_spark.settings.settlement import SettleOptions
from revmax_spark.settlement.feed import read_billable_feed

SHEET = "advertiser,budget,cpe\ntea,100,1\n"
ENDED = "advertiser,budget,cpe,ends\ntea,100,1,2026-03-14\n"
FEED = "advertiser,user,incentive\n"
TIMED = "advertiser,user,incentive,time\n"
ROWS = {
    "graph": ["src,dst", "ann,bob", "bob,cy", "cy,ann"],
    "advertisers": ["advertiser,budget,cpe", "tea,100,2", "jam,70,1", "ink,45,1.5"],
    "delivered": ["advertiser,user,incentive", "tea,ann,5", "tea,bob,", "tea,cy,"],
    "costs": ["user,incentive", "ann,1", "bob,2", "cy,4"],
    "exclude": ["user", "ann", "bob", "cy"],
    "declined": ["advertiser,user", "tea,ann", "tea,bob", "tea,cy"],
    "acceptance": ["user,acceptance", "ann,1", "bob,0.5", "cy,0.2"],
    "committed": ["advertiser,user,incentive", "tea,ann,1", "tea,bob,2", "tea,cy,4"],
    "audiences": ["audience,user", "uk,ann", "uk,bob", "uk,cy"],
}


@pytest.fixture
def checked(write):
    def checked(columns, typed=False, **options):
        """`columns` gives tables a further column: a name and three values, with bars between them."""
        tables = {name: write("\n".join(ROWS[name]) + "\n", f"{name}.csv") for name in ("graph", "advertisers")}
        for name, column in columns.items():
            text = "".join(f"{row},{cell}\n" for row, cell in zip(ROWS[name], column.split("|"), strict=True))
            tables[name] = pd.read_csv(write(text)) if typed else write(text, f"{name}.csv")
        return check(load(CheckOptions, tables | options))

    return checked


@pytest.fixture
def bills(write):
    """Reads the tables of a settlement, and gives each advertiser's billed engagements and payments."""

    def bills(feed, sheet=SHEET, **options):
        given = {"advertisers": sheet, "delivered": feed, **options}
        files = {name: write(text, f"{name}.csv") for name, text in given.items() if type(text) is str and "\n" in text}
        tables = read_billable_feed(load(SettleOptions, given | files))
        spans = map(tables.engagements.of, range(len(tables.engagements.sheet)))
        paid = tables.engagements.paid
        return [(int(tables.billed[span].sum()), sorted(paid[span][paid[span] >= 0].tolist())) for span in spans]

    return bills


def pasted(message):
    """Return the settings that a refusal offers, after checking that its flags and its TOML lines agree."""
    lines = [line.strip() for line in message.splitlines()]
    settings = tomllib.loads("\n".join(line for line in lines if line.startswith(("harmless =", "where ="))))
    flags = dict(shlex.split(line) for line in lines if line.startswith("--"))
    assert flags == {f"--{name}": ",".join(entries) for name, entries in settings.items()}
    return settings


@pytest.mark.parametrize("typed", [False, True])
def test_one_message_lists_the_unknown_columns_of_all_tables_with_a_line_that_settles_them(checked, refusal, typed):
    columns = {name: f'"Jo\'s {name}, x=1"|1|0|2' for name in ROWS}
    message = refusal(checked, columns, typed)
    assert message.count("Some columns are not read") == 1
    assert [name for name in ROWS if f"s {name}, x=1'" not in message] == []
    assert checked(columns, typed, **pasted(message))["graph"]["arcs"] == 3
    assert checked(columns, typed, harmless=[f"{name}.*" for name in ROWS])["tables"]["delivered"]["rows"] == 3


@pytest.mark.parametrize(
    ("table", "column"),
    [
        ("delivered", "cost|0.8|0.8|0.8"),
        ("delivered", "click|1|0|0"),
        ("delivered", "engager|ann|dee|eve"),
        ("delivered", "campaign|Winter|Spring|Spring"),
        ("delivered", "Statut|validé|validé|annulé"),
        ("delivered", "status|reversed|reversed|reversed"),
        ("delivered", "deleted_at|||2026-03-01"),
        ("graph", "unfollowed_at|NULL|NULL|2026-01-01"),
        ("advertisers", "Budget type|Daily|Daily|Daily"),
        ("advertisers", "Time zone|Asia/Tokyo|Asia/Tokyo|Asia/Tokyo"),
        ("costs", "sponsor|tea|jam|tea"),
        ("exclude", "opted_in|false|false|true"),
        ("declined", "status|declined|expired|accepted"),
    ],
)
def test_a_column_that_we_do_not_know_is_refused(checked, refusal, table, column):
    name, *_, value = column.split("|")
    assert f"'{value.lower()}'" in (message := refusal(checked, {table: column}))
    assert name in message


@pytest.mark.parametrize(
    ("table", "column"),
    [
        ("delivered", "Notes|call Jo||"),
        ("delivered", "Device type|ios|web|tv"),
        ("delivered", "status|approved|PAID|approved"),
        ("delivered", "deleted_at||NULL|"),
        ("delivered", "Campaign|tea|tea|tea"),
        ("delivered", "cpe|2|2.00|"),
        ("graph", "created_at|2020-01-01|2021-01-01|2022-01-01"),
        ("advertisers", "Account owner|jo|al|jo"),
        ("graph", "status|accepted|accepted|active"),
        ("advertisers", "status|Active|Eligible|"),
        ("advertisers", "status|Active|Enabled|"),
        ("costs", "E-mail|a@x.org|b@x.org|c@x.org"),
        ("exclude", "reason|fraud|deleted|asked"),
        ("declined", "status|declined|expired|never_posted"),
    ],
)
def test_a_label_a_blank_column_or_one_that_agrees_needs_no_option(checked, table, column):
    result = checked({table: column})
    assert (result["graph"]["arcs"], len(result["advertisers"]), result["warnings"]) == (3, 3, [])


def test_all_rows_decide(bills, refusal, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 500)
    rows = "".join(f"tea,{user},2.5,\n" for user in range(300))
    assert "'void'" in refusal(bills, f"advertiser,user,incentive,kind\n{rows}tea,300,,void\n")
    assert bills(f"{FEED}{rows}% Roast,7,\n", SHEET + "% Roast,9,1\n")[1] == (1, [])


def test_a_row_that_begins_like_a_comment_is_a_row(bills):
    feed = 'advertiser,user,incentive,notes\n% Roast,7,2,"Hi, Jo"\n#1,7,5,\n% a remark, in prose\n# another\n'
    assert bills(feed, "advertiser,budget,cpe\n% Roast,9,1\n#1,9,1\n") == [(1, [2]), (1, [5])]


def test_no_remedy_drops_a_status_that_may_count_or_passes_a_column_that_voids_rows(bills, checked, refusal):
    assert pasted(refusal(bills, "ad,user,status\ntea,ann,approved\ntea,bob,invoiced\n")) == {}
    assert pasted(refusal(bills, "ad,user,status\ntea,ann,approved\ntea,bob,\n")) == {}
    assert pasted(refusal(checked, {"exclude": "status|unsubscribed|complained|blocked"})) == {}
    feed = "ad,user,state\ntea,ann,approved\ntea,bob,reversed\n"
    assert bills(feed, **pasted(refusal(bills, feed))) == [(1, [])]
    later = "ad,user,status\ntea,ann,approved\ntea,bob,reversed\ntea,cy,fraud\n"
    assert "'fraud'" in refusal(bills, later, where="delivered.status!=reversed", harmless="delivered.status")


def test_exclusions_that_were_filtered_out_are_refused_once_their_advertiser_is_booked(checked, refusal):
    assert (
        checked({"exclude": "advertiser|tea|Oil|"}, where="exclude.advertiser!=Oil")["tables"]["exclude"]["rows"] == 2
    )
    assert "could be hired" in refusal(checked, {"exclude": "advertiser|tea|jam|"}, where="exclude.advertiser!=jam")


@pytest.mark.parametrize("text", ["account,target_account\nfan,star\n", "from,to,followed_at\nfan,star,2026-01-01\n"])
def test_a_record_of_follows_is_not_read_backwards(graph_of, arcs_of, refusal, text):
    assert "--reverse" in refusal(graph_of, text)
    assert list(arcs_of(graph_of(text, reverse=True))) == [("star", "fan")]


def test_the_remedy_for_a_status_is_safe_on_later_nights(bills, refusal):
    feed = "advertiser,user,incentive,status\ntea,ann,1,approved\ntea,bob,,reversed\n"
    remedy = pasted(refusal(bills, feed))
    assert list(remedy) == ["where"]
    assert bills(feed + "tea,cy,,approved\ntea,dee,,reversed\n", **remedy) == [(2, [1])]
    assert "'fraud'" in refusal(bills, feed + "tea,cy,,fraud\n", **remedy)
    assert "may cancel this one" in refusal(bills, feed + "tea,ann,1,reversed\n", **remedy)


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        ("delivered.status!=reversed", "'approved', 'fraud', 'paid'"),
        ("delivered.status=aproved|paid", "Did you mean 'approved'?"),
        ("delivered.status!=reversd|fraud|paid", "Did you mean 'reversed'?"),
        ("delivered.status=fine", "does not name"),
        ("delivered.statu=paid", "Did you mean 'status'?"),
        ("status=paid", "delivered.status=approved"),
    ],
)
def test_a_filter_that_would_miss_is_refused(bills, refusal, condition, words):
    feed = "advertiser,user,incentive,status\ntea,ann,1,paid\ntea,bob,,approved\ntea,cy,,reversed\ntea,dee,,fraud\n"
    assert words in refusal(bills, feed, where=condition)
    assert bills(feed, where="delivered.status=Approved|paid") == [(2, [1])]


def test_keeping_some_statuses_drops_only_those_that_are_known_to_be_void(bills, refusal):
    feed = "advertiser,user,state,region\ntea,ann,approved,uk\ntea,bob,reversed,fr\n"
    assert bills(feed, where="delivered.state=approved") == [(1, [])]
    assert "'invoiced'" in refusal(bills, feed + "tea,cy,invoiced,uk\n", where="delivered.state=approved")
    assert "may cancel" in refusal(bills, feed + "tea,ann,reversed,uk\n", where="delivered.state=approved")
    assert bills(feed + "tea,cy,,de\n", where="delivered.region=uk") == [(1, [])]


@pytest.mark.parametrize("name", ["is_refunded", "Storniert"])
def test_a_column_of_true_and_false_is_offered_a_filter_and_never_as_harmless(bills, refusal, name):
    feed = f"advertiser,user,{name}\ntea,ann,false\n"
    message = refusal(bills, feed)
    assert f"--where delivered.{name}=false" in message
    assert "--harmless" not in message
    assert bills(feed + "tea,bob,TRUE\n", where=f"delivered.{name}=false") == [(1, [])]
    assert "'partly'" in refusal(bills, feed + "tea,bob,partly\n", where=f"delivered.{name}=false")


MIDNIGHTS = pd.DataFrame({"advertiser": ["tea"], "budget": 9, "cpe": 1, "ends": pd.to_datetime(["2026-03-14"])})
LAST_DAYS = TIMED + "tea,ann,5,2026-03-13 09:00\ntea,bob,,2026-03-14 18:30\ntea,cy,,2026-03-15 10:00\n"
TARGETED = "advertiser,budget,cpe,pays_for\ntea,9,1,uk\n"


@pytest.mark.parametrize(
    ("feed", "sheet", "bill"),
    [
        (LAST_DAYS, MIDNIGHTS, (2, [5])),
        ("ad  user\n--- ---\ntea ann\n\n(1 row affected)\n\nCompletion time: 2026-03-01T10:00\n", SHEET, (1, [])),
        (FEED + 'tea,"Lee, Ann",$5\ntea,"Ray, Bob",\n', "Campaigns (ALL)\n\n" + SHEET, (2, [5])),
        ("Time zone: UTC\n\n" + LAST_DAYS.replace("time", "Time (UTC)"), ENDED, (2, [5])),
        ("Time zone: US/Pacific\n\n" + TIMED + "tea,ann,5,2026-03-14T23:00:00-07:00\n", ENDED, (0, [5])),
        (FEED + "tea,ann,$5.00\ntea,bob, $-  \ntea,cy,--\n(3 rows)\n", SHEET, (3, [5])),
        ("ad;user;incentive\ntea;ann;1.200,-\n", "Campaign;Lifetime budget;CPE\ntea;9'000.-;1\n", (1, [1200])),
        (LAST_DAYS, MIDNIGHTS.assign(ends=MIDNIGHTS.ends.dt.tz_localize("UTC")), (1, [5])),
        (TIMED + "tea,ann,5,3/13/2026 9:00\ntea,bob,,3/2/2026 18:30\ntea,cy,,4/1/2026\n", ENDED, (2, [5])),
        (TIMED + "tea,ann,5,13.03.2026 9:00\ntea,bob,,01.04.2026 18:30\n", ENDED, (1, [5])),
        (TIMED + "tea,ann,5,\ntea,ann,,2026-03-01\n", ENDED, (1, [5])),
        (LAST_DAYS, "advertiser,budget,cpe,starts\ntea,9,1,2026-03-13\n", (3, [5])),
        (TIMED + "tea,old,,2026-01-12\ntea,ann,5,2026-03-01\n", "ad,budget,cpe,starts\ntea,9,1,2026-03-01\n", (1, [5])),
        (FEED + "tea,ann,250.000\ntea,bob,\n", "ad,budget,cpe,currency\ntea,5.000.000,1.500,IDR\n", (2, [250_000])),
        (FEED + "tea,ann,2.50\ntea,bob,0\ntea,cy,0\n", SHEET, (3, [2.5])),
        ("advertiser,user,incentive,payment_id\ntea,ann,5,P1\ntea,ann,5,P1\n", SHEET, (1, [5])),
        ("Unnamed: 0,advertiser,user,incentive\n0,tea,ann,5\n1,tea,ann,5\n", "Monthly report\n\n" + SHEET, (1, [5])),
        ('ad,user,fee,notes\ntea,ann,5,"Hi, Jo,\nthanks, bye, Al"\nAD,USER,FEE,NOTES\ntea,NA,,\n', SHEET, (2, [5])),
        (",advertiser,user,incentive\n0,tea,ann,5\n1,tea,ann,5\n", SHEET, (1, [5])),
        (TIMED + '"tea","ann",1.125,"2025-01-01T00:00:00Z"\n', SHEET, (1, [1.125])),
    ],
)
def test_tables_with_one_reading_are_billed_so(bills, feed, sheet, bill):
    assert bills(feed, sheet) == [bill]


@pytest.mark.parametrize(
    ("feed", "sheet", "options", "words"),
    [
        (LAST_DAYS, ENDED.replace("-14", "-14 00:00:00"), {}, "a midnight"),
        (TIMED + "tea,ann,5,03/04/2026\n", SHEET, {}, "line 2: the time is '03/04/2026'"),
        (TIMED + "tea,ann,5,13/04/2026\ntea,bob,,04/13/2026\n", SHEET, {}, "the time is '13/04/2026'"),
        (TIMED + "tea,ann,5,46082.375\n", SHEET, {}, "spreadsheet's days"),
        (TIMED + "tea,ann,5,2026-03-01\ntea,bob,,\n", ENDED, {}, "line 3 has no `time`"),
        (TIMED + "tea,ann,5,2026-03-01\ntea,bob,,2137-03-01\n", ENDED, {}, "line 3: the time 2137"),
        (TIMED + "tea,ann,5,2026-03-01 09:00\ntea,ann,5,2026-03-01 17:30\n", SHEET, {}, "a second time"),
        ("advertiser,user,incentive,payment_id\ntea,ann,5,P1\ntea,ann,5,P2\n", SHEET, {}, "a second time"),
        ("ad,user,engaged_at,timestamp\ntea,ann,2026-03-01,2026-03-02\n", SHEET, {}, "'timestamp', 'engaged_at'"),
        ("advertiser,user,cpe\ntea,ann,0.5\n", SHEET, {}, "the feed's `cpe` is 0.5"),
        ("advertiser,user,fee\ntea,ann,0.8\ntea,bob,0.8\n", SHEET, {}, "every row has a 'fee'"),
        ("ad,user,date,time\ntea,ann,2026-03-10,2026-03-20 22:00\n", ENDED, {}, "days apart"),
        ("tea,bob,\n" + FEED + "tea,ann,5\n", SHEET, {}, "above the header"),
        (FEED + "tea,guest,\ntea,guest,\n", SHEET, {}, "may stand for several users"),
        (FEED + "tea,ann,5\ntea,Total,5\n", SHEET, {}, "'Total' may stand for nobody"),
        (FEED + 'tea,"ann,5\ntea,bob",\n', SHEET, {}, "runs over several rows"),
        (pa.table({"advertiser": ["tea"], "user": ["ann"], "night": [[1]]}), SHEET, {}, "the night is of type list"),
        (FEED, SHEET + "Tea,50,1\n", {}, "may be one advertiser"),
        (FEED, SHEET + "\nAll amounts are in thousands\n", {}, "another unit"),
        (FEED, "Amounts in $000\n\n" + SHEET, {}, "another unit"),
        (FEED, "Beträge in TEUR\n\n" + SHEET, {}, "another unit"),
        (FEED, SHEET.replace("budget", "Budget ($k)"), {"columns": "budget=Budget ($k)"}, "another unit"),
        ("Time zone: America/Los_Angeles\n\n" + LAST_DAYS, ENDED, {}, "states a time zone"),
        (LAST_DAYS, "Report time zone: (GMT-08:00)\n\n" + ENDED, {}, "states a time zone"),
        (LAST_DAYS.replace("time", "Time (PST)"), ENDED, {"columns": "time=Time (PST)"}, "states a time zone"),
        (FEED + "tea,ann,5\n(5 rows)\n", SHEET, {}, "rows may be missing"),
        (FEED + "tea,ann,5\n\nResults were truncated\n", SHEET, {}, "rows may be missing"),
        (FEED + "tea,ann,5\ntea,tea Total,5\n", SHEET, {}, "'tea Total' may stand for several"),
        (FEED + 'tea,"bob,cy",\n', SHEET, {}, "'bob,cy' may stand for several"),
        (FEED + "tea,bob & cy,\ntea,cy,\n", SHEET, {}, "'bob & cy' may stand for several"),
        (FEED + 'tea,"17, 18",\n', SHEET, {}, "'17, 18' may stand for several"),
        (FEED + 'tea,"Bob, Cy",\ntea,Cy,\n', SHEET, {}, "'Bob, Cy' may stand for several"),
        (FEED + 'tea,"bob,cy,dee",\n', SHEET, {}, "'bob,cy,dee' may stand for several"),
        (FEED + "tea,Instagram User,\ntea,Instagram User,\n", SHEET, {}, "may stand for several"),
        (FEED, "Daily budgets\n\n" + SHEET, {}, "a period"),
        (FEED, SHEET.replace("cpe", "CPE (¢)"), {}, "another unit"),
        (FEED + "tea,ann,250.000\n", SHEET, {}, "--decimal"),
        (FEED + "tea,ann,€5\n", SHEET.replace("100", "$100"), {}, "mixes currencies"),
        (FEED + "tea,ann,5\n", SHEET.replace("100", "¥100"), {}, "JPY or CNY"),
        (FEED + "tea,ann,5\ntea,Ann,\n", SHEET, {}, "'Ann' and 'ann'"),
        (FEED + "tea,ann,5\ntea,(not set),\n", SHEET, {}, "'(not set)'"),
        (FEED + "Tea Co,ann,5\n", SHEET, {}, "'Tea Co', which the sheet lacks"),
        (LAST_DAYS, "advertiser,budget,cpe,starts\ntea,9,1,2026-03-14\n", {}, "pays a seed before"),
        (FEED + "tea,u1,1\ntea,u2,\n", TARGETED, {"audiences": "audience,user\nuk,2\n"}, "Nobody who engaged"),
        (FEED + "tea,ann,\n", TARGETED, {"audiences": "audience,user\nuk,ann\nuk|fr,bob\n"}, "'uk|fr'"),
    ],
)
def test_tables_with_two_readings_are_refused(bills, refusal, feed, sheet, options, words):
    assert words in refusal(bills, feed, sheet, **options)


@pytest.mark.parametrize(("budget", "code", "decimals"), [("Budget (JPY)", "JPY", 0), ("budget_kwd", "KWD", 3)])
def test_a_currency_has_its_own_smallest_unit(write, budget, code, decimals):
    options = SettleOptions(advertisers=write(SHEET.replace("budget", budget)), delivered=write(FEED, "feed.csv"))
    currency = read_billable_feed(options).money
    assert (currency.code, currency.decimals) == (code, decimals)


def test_a_sheet_name_that_no_workbook_has_is_refused(tmp_path):
    MIDNIGHTS.to_excel(tmp_path / "plan.xlsx", sheet_name="April", index=False)
    with pytest.raises(InputError, match="No workbook has a sheet 'May'"):
        read_billable_feed(
            SettleOptions(
                advertisers=tmp_path / "plan.xlsx", delivered=pd.DataFrame(columns=["ad", "user"]), sheet="May"
            )
        )


def test_a_feed_that_changes_while_it_is_read_is_refused(bills, refusal, write, monkeypatch):
    path = write(FEED + "tea,ann,5\n", "moving.csv")
    gathered = delivered.gathered

    def gathered_after_an_append(batches, width):
        with open(path, "a") as file:
            file.write("tea,bob,7\n")
        return gathered(batches, width)

    monkeypatch.setattr(delivered, "gathered", gathered_after_an_append)
    assert "changed while it was read" in refusal(bills, path)


def test_a_writer_that_has_paused_within_an_amount_is_waited_for(bills, refusal, write, monkeypatch):
    path = write(FEED + "tea,ann,125.", "moving.csv")

    def finish_the_line(_seconds):
        with open(path, "a") as file:
            file.write("50\n")

    monkeypatch.setattr(time, "sleep", finish_the_line)
    monkeypatch.setattr(time, "time", lambda: os.path.getmtime(path) + 0.1)
    assert "changed while it was read" in refusal(bills, path)
    assert bills(path) == [(1, [125.5])]


EXTRA_COLUMNS = ["notes", "cost", "status", "timestamp", "campaign", "influencer", "fee", "date", "cpe", "id", "x", ""]
EXTRA_VALUES = ["", "", "0", "1", "2.5", "tea", "ann", "approved", "reversed", "2026-03-20", "# a, b"]


@pytest.mark.parametrize("seed", range(8))
def test_an_extra_column_another_order_or_a_split_into_parts_leaves_a_bill_unchanged_or_is_refused(
    bills, tmp_path, seed
):
    rng = random.Random(seed)
    names = ["tea", "% Roast", "#1 Shoes"]
    sheet = pa.table({"advertiser": names, "budget": [99] * 3, "cpe": [1] * 3, "ends": ["2026-03-14", "", ""]})
    pairs = rng.sample([(name, f"u{user}") for name in names for user in range(12)], 20)
    rows = [(*pair, rng.choice([None, None, 2.5, 40.0]), f"2026-03-{rng.randint(10, 18)} 12:00") for pair in pairs]
    expected = [
        (
            sum(row[0] == name and (name != "tea" or row[3] < "2026-03-15") for row in rows),
            sorted(row[2] for row in rows if row[0] == name and row[2]),
        )
        for name in names
    ]
    for attempt in range(6):
        frame = pd.DataFrame(rng.sample(rows, len(rows)), columns=TIMED.strip().split(","))
        if has_extra := attempt > 0:
            frame[rng.choice(EXTRA_COLUMNS)] = rng.choices(rng.sample(EXTRA_VALUES, 2), k=len(rows))
        (folder := tmp_path / str(attempt)).mkdir()
        cuts = [0, *sorted(rng.choices(range(len(rows)), k=rng.randrange(3))), len(rows)]
        for part in range(len(cuts) - 1):
            columns = rng.sample(list(frame.columns), len(frame.columns))
            frame[cuts[part] : cuts[part + 1]][columns].to_csv(folder / f"{part}.csv", index=False)
        try:
            outcome = bills(folder, sheet)
        except InputError:
            outcome = "refused"
        assert outcome == expected or (has_extra and outcome == "refused")


@pytest.mark.parametrize(("written", "meant"), [("rival_grop", "rival_group"), ("Strats", "starts")])
def test_a_misspelt_column_is_never_offered_as_harmless(checked, written, meant):
    with pytest.raises(InputError, match=f"Did you mean [^?]*'{meant}'") as refusal:
        checked({"advertisers": f"{written}|a|a|b"})
    assert f"advertisers.{written}" not in str(refusal.value)
