"""Spark's executors build the graph that the driver builds, and leave to it whatever they cannot read."""

import gzip
import logging

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from revmax_spark.commands import setup
from revmax_spark.errors import InputError
from revmax_spark.inputs.graph import builder, shards
from revmax_spark.settings.influence import MaximizeOptions
from revmax_spark.storage import Location

SRC, DST = np.random.default_rng(0).integers(0, 300, (2, 2000)).tolist()
LINES = [f"{src},{dst}\n" for src, dst in zip(SRC, DST, strict=True)]


@pytest.fixture(autouse=True)
def any_graph_is_large(monkeypatch, caplog):
    monkeypatch.setattr(setup, "_FEWEST_BYTES_FOR_EXECUTORS", 0)
    monkeypatch.setattr(setup, "_FEWEST_SLOTS_FOR_EACH_CORE", 0)
    monkeypatch.setattr(builder, "_PIECE_BYTES", 6000)
    monkeypatch.setattr(shards, "_SHARD_CELLS", 2000)
    caplog.set_level(logging.INFO, "revmax_spark")


def snapshot_of(graph, spark, work):
    options = MaximizeOptions(graph=graph, k=1, master=None if spark else "threads")
    with setup.open_setup(options, spark) as opened:
        snapshot = opened.snapshot(options, Location.of(work))
        assert {entry.base_name for entry in snapshot.workspace.scratch.entries()} == {"lease.json"}
        return snapshot.content_hash, snapshot.graph.counts(), snapshot.graph.understood


def plain_text(path):
    path.write_text("".join(LINES))


def counted_text(path):
    path.write_text("".join(["300,2000\n", *LINES]))


def parquet_with_topics(path):
    chances = (np.add(SRC, DST) % 7 / 10).astype(np.float32)
    table = pa.table({"src": [f"u{src}" for src in SRC], "dst": [f"u{dst}" for dst in DST], "p_a": chances})
    pq.write_table(table.append_column("p_b", [chances / 2]), path, row_group_size=500)


def packed_parts(path):
    path.mkdir()
    for part in range(2):
        (path / f"{part}.csv.gz").write_bytes(gzip.compress("".join(["src,dst\n", *LINES[part::2]]).encode()))


def commented_text(path):
    path.write_text("".join([*LINES[:1500], "# The rest came later.\n", *LINES[1500:]]))


@pytest.mark.parametrize("write", [plain_text, counted_text, parquet_with_topics, packed_parts, commented_text])
def test_the_snapshot_does_not_depend_on_who_built_it(spark, write, tmp_path, caplog):
    write(tmp_path / "graph")
    on_executors = snapshot_of(tmp_path / "graph", spark, tmp_path / "one")
    assert "Reading the graph" in caplog.text
    assert ("The driver reads the graph itself" in caplog.text) == (write is commented_text)
    assert on_executors == snapshot_of(tmp_path / "graph", None, tmp_path / "other")


@pytest.mark.parametrize(
    ("line", "words"),
    [("7,,0.5\n", "line 1502: the id in 'dst' is empty"), (f"{LINES[0][:-1]},0.25\n", r"line 2\).*line 1502\)")],
)
def test_a_bad_row_in_a_later_piece_is_refused_with_its_true_line(spark, line, words, tmp_path):
    lines = [f"{line[:-1]},0.5\n" for line in LINES]
    (tmp_path / "graph.csv").write_text("".join(["src,dst,p\n", *lines[:1500], line, *lines[1500:]]))
    with pytest.raises(InputError, match=words):
        snapshot_of(tmp_path / "graph.csv", spark, tmp_path / "work")
    assert not list(tmp_path.glob("work/active/*"))


def test_a_file_that_only_the_driver_has_is_read_by_the_driver(spark, tmp_path, monkeypatch, caplog):
    plain_text(tmp_path / "graph")
    monkeypatch.chdir(tmp_path)
    # This path leads somewhere else for each process, as a local disk's does on each machine.
    on_executors = snapshot_of("/proc/self/cwd/graph", spark, tmp_path / "one")
    assert "The driver reads the graph itself" in caplog.text
    assert on_executors == snapshot_of(tmp_path / "graph", None, tmp_path / "other")
