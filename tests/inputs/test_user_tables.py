import csv
import io
import random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.inputs.user_tables import read_user_rows
from revmax_spark.model.advertisers import EVERY_ADVERTISER as ALL
from revmax_spark.model.advertisers import Advertiser, UnmatchedRow
from revmax_spark.runs.table_files import csv_bytes, parquet_bytes
from revmax_spark.settings.inputs import GraphOptions, ReadingOptions


@pytest.fixture
def rows_of(write):
    """Reads a table as (user id, advertiser's position, value) rows, and its strangers."""

    def rows_of(source, kind, users=(0, 1, 2), names=("a", "b"), **options):
        graph = read_graph(
            GraphOptions(graph=pa.table({"src": list(users[:-1]), "dst": list(users[1:])}), exact_ids=True)
        )
        source = write(source) if isinstance(source, str | bytes) else source
        found = read_user_rows(
            source, kind, graph, [Advertiser(n, 1, 1) for n in names], ReadingOptions(graph="", **options)
        )
        assert (found.users.dtype, found.advertisers.dtype, found.values.dtype) == (np.int32, np.int32, np.float64)
        values = [None if np.isnan(value) else value for value in found.values]
        ids = graph.ids.take(found.users).to_pylist()
        return list(zip(ids, found.advertisers.tolist(), values, strict=True)), list(found.unmatched)

    return rows_of


def test_costs_keep_their_order_merge_repeats_and_set_strangers_aside(rows_of):
    rows, strangers = rows_of("User,Advertiser,Cost\n2,,$5\n1,b,0\n9,a,1\n2,,5\n8,z,2\n2.0,a,7\n", "costs")
    assert rows == [(2, ALL, 5), (1, 1, 0), (2, 0, 7)]
    assert strangers == [UnmatchedRow("a", "9", 1, True, False), UnmatchedRow("z", "8", 2, True, True)]


def test_a_user_is_the_same_in_a_typed_table_and_in_text(rows_of):
    users = ("007", "7", "Zo\u00eb", " pad")
    assert rows_of(pa.table({"user": [7], "incentive": [1]}), "costs", users)[0] == [("7", ALL, 1)]
    rows, _ = rows_of("user,incentive\n007,1\nZoe\u0308,2\n pad,3\n", "costs", users)
    assert rows == [("007", ALL, 1), ("Zo\u00eb", ALL, 2), (" pad", ALL, 3)]


@pytest.mark.parametrize(
    ("text", "kind", "words"),
    [
        ("user,incentive\n1,5\n1,6\n", "costs", "line 3: the user '1' is repeated with 6"),
        ("user,incentive\n1,-5\n", "costs", "line 2: incentive is '-5', which is negative"),
        ("user,incentive\n1,\n", "costs", "line 2: incentive is empty"),
        ("user,incentive\n", "costs", "holds no costs"),
        ("user,incentive\nu1,5\n", "costs", "cannot be found in the graph"),
        ("user,advertiser,spread\n1,z,5\n", "spreads", "no row is for an advertiser of the sheet"),
        ("user,advertizer,spread\n1,a,5\n", "spreads", "'advertizer'"),
        ("1.5 2 3\n1 1 1\n1 1 1\n", "spreads", "3 columns for 2 advertisers"),
        ("1.5 2\n1 1\n", "spreads", "cover 2 of the 3 users"),
        ("1,a\n", "exclude", "no header"),
        ("advertiser,user\n,1\n", "allocation", "the advertiser is empty"),
        ("", "allocation", "is empty"),
    ],
)
def test_bad_tables_are_refused(rows_of, refusal, text, kind, words):
    assert words in refusal(rows_of, text, kind)


def test_the_decimal_option_does_not_overrule_a_table_that_shows_its_own_mark(rows_of):
    assert rows_of("user,spread\n0,1.125\n1,2.5\n", "spreads", decimal="comma")[0] == [(0, ALL, 1.125), (1, ALL, 2.5)]
    ours = "advertiser,rank,user,incentive,engagements\na,1,0,1.125,1\n  \n"
    assert rows_of(ours, "allocation", decimal="comma")[0] == [(0, 0, 1.125)]


def test_spreads_as_a_matrix_or_as_a_bare_list(rows_of):
    rows, _ = rows_of("1.5\t2\t\n3\t4\t\n5\t0.9\t\n", "spreads")
    assert rows == [(0, 0, 1.5), (0, 1, 2), (1, 0, 3), (1, 1, 4), (2, 0, 5), (2, 1, 0.9)]
    assert rows_of("2 1.5\n0 3\n", "spreads")[0] == [(2, ALL, 1.5), (0, ALL, 3)]


@pytest.mark.parametrize(
    ("text", "users"),
    [
        ("", []),
        ("user\n", []),
        ("# nobody yet\n", []),
        ("Ann Lee\nBob Ray\n", ["Ann Lee", "Bob Ray"]),
        ("Bob Ray\n7\n7\n", ["Bob Ray", "7"]),
        ("User ID\r\n7\r\n", ["7"]),
        ("user,reason\n7,fraud\n", ["7"]),
    ],
)
def test_an_exclusion_list_may_be_bare_or_empty(rows_of, text, users):
    assert rows_of(text, "exclude", ("7", "Ann Lee", "Bob Ray")) == ([(user, ALL, None) for user in users], [])


def test_an_allocation_is_ordered_by_rank_and_keeps_repeats(rows_of):
    rows, strangers = rows_of("advertiser,user,rank\nb,0,10\na,1,1\nb,1,2\nz,2,1\nb,1,3\n", "allocation")
    assert rows == [(1, 1, None), (1, 0, None), (1, 1, None), (0, 1, None)]
    assert strangers == [UnmatchedRow("z", "2", None, False, True)]
    assert rows_of("advertiser,user\n", "allocation") == ([], [])


def test_an_allocation_is_found_in_a_run_or_through_latest(rows_of, write, tmp_path, refusal):
    write(parquet_bytes(pa.table({"advertiser": ["b"], "user": [2], "incentive": [0.5]})), "out/run/allocation.parquet")
    write("{}", "out/run/summary.json")
    write("run\n", "out/LATEST")
    assert rows_of(tmp_path / "out", "allocation") == rows_of(tmp_path / "out/run", "allocation") == ([(2, 1, 0.5)], [])
    write("gone\n", "out/LATEST")
    assert "'gone'" in refusal(rows_of, tmp_path / "out", "allocation")


PIECES = [*"=+-@'\",;#% \t\r\n\x00\x1a\\7aü\ufeff\uff1d", "\r\n", "SUM(A1)", "<script>", "//", "e\u0301", ".0", "{}"]


@pytest.mark.parametrize("seed", range(25))
def test_our_own_files_give_back_any_text_and_hold_no_formula(rows_of, seed):
    rng = random.Random(seed)
    texts = sorted(
        {"".join(rng.choices(PIECES, k=rng.randrange(1, 5))) for _ in range(rng.choice([3, 40]))} | {"x", "y"}
    )
    users = rng.sample(texts, len(texts))
    incentives = [rng.choice([1.125, 1500.0, rng.random(), 1e-9, 1e22]) for _ in texts]
    table = pa.table(
        {
            "advertiser": texts,
            "rank": [1] * len(texts),
            "user": users,
            "incentive": incentives,
            "engagements": incentives,
        }
    )
    expected = (list(zip(users, range(len(texts)), incentives, strict=True)), [])
    assert rows_of(csv_bytes(table), "allocation", users, texts) == expected
    assert pq.read_table(pa.BufferReader(parquet_bytes(table))).equals(table)
    cells = [cell for row in csv.reader(io.StringIO(csv_bytes(table).decode(), newline="")) for cell in row]
    assert len(cells) == 5 * (len(texts) + 1)
    assert not any(cell.lstrip(" ").startswith(tuple("=+-@\t\r")) for cell in cells)


def test_our_csv_still_matches_after_a_spreadsheet_has_saved_it_again(rows_of):
    text = "advertiser;rank;user;incentive;engagements\r\n'=b;1;'@ann;0,5;1\r\n"
    assert rows_of(text, "allocation", ("@ann", "bob"), ("a", "=b")) == ([("@ann", 1, 0.5)], [])
