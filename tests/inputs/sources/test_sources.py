import gzip
import os
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from revmax_spark.inputs.column_rule import Rows
from revmax_spark.inputs.columns import ExpectedColumns
from revmax_spark.inputs.graph.reader import graph_fingerprint, read_graph
from revmax_spark.inputs.sources.any_source import open_table
from revmax_spark.inputs.values.ids import UNKNOWN, id_column, user_numbers
from revmax_spark.settings.inputs import GraphOptions


def read(source, **options):
    return read_graph(GraphOptions(graph=source, **options))


@pytest.mark.parametrize(
    "src",
    [
        pa.array([1, 2], pa.int8()),
        pa.array([1, 2], pa.uint64()),
        pa.array([1.0, 2.0]),
        pa.array(["1", "2"]),
        pa.array([b"1", b"2"]),
        pa.array(["1", "2"]).dictionary_encode(),
        pa.array([Decimal("1.00"), Decimal("2.00")]),
    ],
    ids=lambda array: str(array.type),
)
def test_one_user_is_the_same_whatever_the_type_of_its_column(tmp_path, arcs_of, src):
    pq.write_table(pa.table({"src": src, "dst": [2, 3], "p_Art": [0.5, 0.25]}), tmp_path / "graph", row_group_size=1)
    graph = read(tmp_path / "graph")
    assert (graph.topics, arcs_of(graph)) == (("Art",), {(1, 2): (0.5,), (2, 3): (0.25,)})


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"src": [1, None]}, "row 2: the id in 'src' is empty"),
        ({"src": [1.0, float("nan")]}, "row 2: the id in 'src' is empty"),
        ({"src": [1.0, 2.0**60]}, "no exact id"),
        ({"src": [True, False]}, "of type bool"),
        ({"p": [0.5, None]}, "row 2: the probability in 'p' is empty"),
        ({"p": [0.5, float("nan")]}, "'nan', which is not a number"),
        ({"p": [1, 5]}, "'5', which is not between 0 and 1"),
    ],
)
def test_bad_typed_values_are_refused_by_row(refusal, columns, words):
    assert words in refusal(read, pa.table({"src": [1, 2], "dst": [2, 3], **columns}))


def test_pandas_frames_with_an_index_mixed_types_or_no_names(arcs_of):
    mixed = pd.DataFrame({"src": [1, "a"], "dst": [2**70, 1]}).set_index("src")
    assert set(arcs_of(read(mixed))) == {("1", str(2**70)), ("a", "1")}
    assert set(arcs_of(read(pd.DataFrame([[1, 2], [2, 3]])))) == {(1, 2), (2, 3)}


def test_a_folder_of_text_parts(write, tmp_path, arcs_of, refusal):
    for name, text in {"part-0": "", "part-1": "src,dst\n", "part-2": "src,dst\n1,2", "part-3": "2,3\n"}.items():
        write(text, f"graph/{name}.csv")
    write("junk", "graph/_SUCCESS")
    write("junk", "graph/.part-2.csv.crc")
    assert set(arcs_of(read(tmp_path / "graph"))) == {(1, 2), (2, 3)}
    write("dst,src\n5,6\n", "graph/part-4.csv")
    assert set(arcs_of(read(tmp_path / "graph"))) == {(1, 2), (2, 3), (6, 5)}
    write("follower,followee\n5,6\n", "graph/part-4.csv")
    assert "another part has 'follower'" in refusal(read, tmp_path / "graph")


def test_a_partitioned_parquet_folder_keeps_the_column_in_its_folder_names(tmp_path, arcs_of):
    pq.write_to_dataset(pa.table({"src": ["a b", "c"], "dst": ["c", "d"]}), tmp_path / "graph", partition_cols=["src"])
    assert set(arcs_of(read(tmp_path / "graph"))) == {("a b", "c"), ("c", "d")}


@pytest.mark.parametrize(
    ("name", "words"), [("_delta_log/0.json", "table:NAME"), ("_started_1", "still being written")]
)
def test_a_folder_whose_listing_would_mislead_is_refused(write, tmp_path, refusal, name, words):
    write("1 2\n", "graph/part-0")
    write("{}", f"graph/{name}")
    assert words in refusal(read, tmp_path / "graph")


def test_missing_and_damaged_sources(write, tmp_path, refusal):
    pq.write_table(pa.table({"src": [1], "dst": [2]}), tmp_path / "graph.parquet")
    assert "Did you mean 'graph.parquet'" in refusal(read, tmp_path / "graph.parqet")
    assert "truncated" in refusal(read, write((tmp_path / "graph.parquet").read_bytes()[:-20]))
    assert "needs Spark" in refusal(read, "table:follows")
    assert "not list" in refusal(read, [(1, 2)])


def test_the_fingerprint_follows_the_bytes_and_the_options_and_nothing_else(write):
    def fingerprint(path, **options):
        return graph_fingerprint(GraphOptions(graph=path, **options))

    path = write("1 2\n", "a")
    before, times = fingerprint(path), os.stat(path)
    assert fingerprint(write("1 2\n", "b")) == before
    options = [{"undirected": True}, {"reverse": True}, {"probability": 0.1}, {"header": False}, {"encoding": "gbk"}]
    assert len({before, *(fingerprint(path, **each) for each in options)}) == 6
    os.utime(write("1 3\n", "a"), ns=(times.st_atime_ns, times.st_mtime_ns))
    assert fingerprint(path) != before
    assert fingerprint("table:follows") is fingerprint(pa.table({"src": [1]})) is None


def test_an_action_log_streams_through_the_same_reader(write, graph_of):
    graph = graph_of("5 7\n")
    shape = ExpectedColumns("actions", ("user", "item", "time"), ("topic",))
    table = open_table(write("Timestamp;Item ID;User\n1;a;7\n2;b;6\n"), shape)
    (batch,) = table.batches(list(shape.locate(table).values()))
    assert user_numbers(graph.ids, id_column(batch.columns[0], "user", batch.where)).tolist() == [1, UNKNOWN]
    assert [column.to_pylist() for column in batch.columns[1:]] == [["a", "b"], ["1", "2"]]


@pytest.mark.parametrize("piece_bytes", [90, 700, 10**6])
@pytest.mark.parametrize("name", ["plain.csv", "groups.parquet", "folder"])
def test_pieces_give_exactly_the_rows_of_the_whole(write, tmp_path, refusal, name, piece_bytes):
    text = "# Follows\r\nsrc,dst,note\r\n" + "".join(f"{user},{user**2},a\r\n" for user in range(200))
    write(text, "plain.csv")
    write(text, "folder/a.csv")
    write(gzip.compress(b"dst,src\n1,2\n"), "folder/b.csv.gz")
    pq.write_table(pa.table({"src": range(200), "dst": range(200)}), tmp_path / "groups.parquet", row_group_size=30)
    expected = ExpectedColumns("graph", ("src", "dst"))
    rows = Rows(table := open_table(tmp_path / name, expected), expected, expected.locate(table))

    def cells(batches):
        return [row for batch in batches for row in zip(*(map(str, column) for column in batch.columns), strict=True)]

    pieces = rows.pieces(piece_bytes)
    assert cells(batch for piece in pieces for batch in piece()) == cells(rows.batches())
    os.utime(tmp_path / name if name != "folder" else tmp_path / "folder/a.csv", (1, 1))
    assert "changed while it was read" in refusal(cells, pieces[0]())
