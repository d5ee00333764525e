"""One user under two spellings, or nobody under one."""

import uuid
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from revmax_spark.commands.check import check
from revmax_spark.inputs.actions import action_rows, open_log
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.inputs.side_tables import read_tables
from revmax_spark.settings.allocation import CheckOptions
from revmax_spark.settings.learning import LearnOptions

UUIDS = ["db5b5fab-8f4d-4e27-9da1-494c73cf256d", "73ab4876-7734-47c1-87fd-e805ec99108d", str(uuid.UUID(int=7**44))]
LONG = [1388204117395521547, 24617730, 801442096117338113]
TABLES = {
    "exclude": {},
    "costs": {"incentive": 1},
    "acceptance": {"acceptance": 1},
    "committed": {"advertiser": "tea", "incentive": 1},
    "declined": {"advertiser": "tea"},
    "delivered": {"advertiser": "tea", "incentive": None},
    "audiences": {"audience": "adults"},
}


def options(ids, option="exclude", users=()):
    sheet = {"advertiser": ["tea"], "budget": [9], "cpe": [1], "shown_to": ["adults" * (option == "audiences")]}
    table = pa.table({"user": users, **{name: [value] * len(users) for name, value in TABLES[option].items()}})
    graph = pa.table({"src": ids[:-1], "dst": ids[1:]})
    return CheckOptions(graph=graph, advertisers=pa.table(sheet), **{option: table})


def matched(given, option):
    graph = read_graph(given)
    tables = read_tables(given, graph)
    own = tables.delivered and tables.delivered.advertisers[0]
    users = {
        "declined": own and own.declined,
        "delivered": own and own.users,
        "audiences": tables.audiences.get("adults"),
    }
    found = users[option] if option in users else getattr(tables, option).users
    return sorted(graph.ids.take(found).to_pylist()), tables.warnings


@pytest.mark.parametrize("option", TABLES)
@pytest.mark.parametrize(
    ("ids", "users"),
    [
        (UUIDS, [UUIDS[0].replace("-", ""), UUIDS[1].upper(), f"{{{UUIDS[2]}}}"]),
        (UUIDS, pa.array([uuid.UUID(each).bytes for each in UUIDS], pa.binary(16))),
        (UUIDS, pa.array([uuid.UUID(each).bytes for each in UUIDS])),
        (LONG, [f'="{each}"' for each in LONG]),
        ([0, 4, 5], pa.array(map(Decimal, (0, 4, 5)), pa.decimal128(38, 10))),
        ([0, 4, 5], ["0E-10", "4.0000000000", "5.0000000000"]),
    ],
)
def test_a_spelling_that_loses_nothing_matches_in_every_table(ids, users, option):
    assert matched(options(ids, option, users), option) == (sorted(ids), [])


@pytest.mark.parametrize("option", TABLES)
@pytest.mark.parametrize(
    ("ids", "slip"),
    [
        (LONG, 1388204117395520000),
        (LONG, int(float(LONG[0]))),
        (LONG, 1388204117395521500),
        ([1388204117395520000, *LONG[1:]], LONG[0]),
        (LONG, f"'{LONG[0]}"),
        ([1234567, 2, 3], "1,234,567"),
        ([7, 2, 3], "7.000"),
        (["mary-jane", "bob", "cy"], "MaryJane"),
        (["ann", "bob", "cy"], "b'ann'"),
        (["ann", "bob", "cy"], "\u200eann"),
    ],
)
def test_any_other_near_miss_is_refused_in_every_table(refusal, ids, slip, option):
    given = options(ids, option, [slip, *map(type(slip), ids[1:])])
    assert f"Did you mean '{ids[0]}'?" in refusal(check, given)
    assert matched(given.model_copy(update={"exact_ids": True}), option)[0] == sorted(ids[1:])


@pytest.mark.parametrize(("ids", "gone"), [(LONG, 1388204117395530001), ([10**15 + 9, 10**15 + 11, 5], 10**15 + 10)])
def test_a_user_who_has_left_raises_no_alarm(ids, gone):
    assert check(options(ids, users=[gone, *ids[1:]]))["warnings"] == []


def test_integers_beyond_either_end_of_the_graph_are_nobody():
    assert matched(options([0, 2, 3], users=[-2, -1, 0, 1, 3, 4, 5, 2**62]), "exclude")[0] == [0, 3]


def test_an_action_log_names_a_near_miss(refusal):
    log = open_log(LearnOptions(graph=None, actions=pa.table({"user": ["Ann", "bob"], "item": [1, 1], "time": [1, 2]})))
    assert "Did you mean 'ann'?" in refusal(list, log.rows(pa.array(["ann", "bob"], pa.large_string())))


def test_an_action_log_refuses_two_spellings_of_an_item(refusal):
    log = open_log(
        LearnOptions(graph=None, actions=pa.table({"user": [1, 2], "item": ["Film", "film"], "time": [1, 2]}))
    )
    assert "'Film', 'film' may be one item" in refusal(list, log.rows(pa.array([1, 2])))


def test_an_action_log_whose_parts_order_their_dates_differently_is_refused(refusal, tmp_path):
    for name, day in (("a.csv", "25/06/2026"), ("b.csv", "06/25/2026")):
        (tmp_path / name).write_text(f"user,item,time\n1,film,{day}\n2,film,03/04/2026\n")
    log = open_log(LearnOptions(graph=None, actions=tmp_path))
    assert "others with the month first" in refusal(list, log.rows(pa.array([1, 2])))


def test_an_opt_out_in_another_form_is_refused(refusal):
    assert "'user7' protects nobody" in refusal(check, options([7, 8, 9], users=["user7", "8", "9"]))


def test_the_twin_of_an_excluded_user_is_refused_until_it_is_listed(refusal):
    ids = ["ann", "bob", "@ann"]
    assert "also has '@ann', who could still be hired" in refusal(check, options(ids, users=["ann"]))
    assert matched(options(ids, users=["ann", "@ann"]), "exclude") == (["@ann", "ann"], [])


@pytest.mark.parametrize(
    ("odd", "words"),
    [
        (str(uuid.UUID(int=0)), "may stand for nobody"),
        ("d41d8cd98f00b204e9800998ecf8427e", "may stand for nobody"),
        (UUIDS[0].upper(), "may be one user"),
        (UUIDS[0].replace("-", ""), "may be one user"),
    ],
)
def test_a_graph_with_a_doubtful_uuid_is_refused(refusal, odd, words):
    assert words in refusal(read_graph, options([*UUIDS, odd]))


@pytest.mark.skipif(not hasattr(pa, "uuid"), reason="Arrow has no type for UUIDs before 18")
def test_parquets_uuids_are_their_usual_text(tmp_path):
    ids = pa.array([uuid.UUID(each).bytes for each in UUIDS], pa.binary(16)).cast(pa.uuid())
    pq.write_table(pa.table({"src": ids[:-1], "dst": ids[1:]}), tmp_path / "follows.parquet")
    assert read_graph(CheckOptions(graph=tmp_path / "follows.parquet")).ids.to_pylist() == sorted(UUIDS)


def test_executors_check_every_row_of_a_log_for_misspelt_users(refusal):
    columns = [pa.array(["bob"] * 99 + ["Ann"]), pa.array([1] * 100), pa.array(range(100))]
    ids = pa.array(["ann", "bob"], pa.large_string())
    assert "Did you mean 'ann'?" in refusal(action_rows, columns, ids, lambda _: "the log", exact_ids=False)
    assert action_rows(columns, ids, str, exact_ids=True)["stranger"].drop_null().to_pylist() == ["Ann"]
