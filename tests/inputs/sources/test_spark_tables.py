import math

import pyarrow as pa
import pytest

from revmax_spark.commands.check import check
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.settings.allocation import CheckOptions
from revmax_spark.settings.inputs import GraphOptions
from revmax_spark.spark import frames
from revmax_spark.spark.frames import arrow_batches, to_spark


def test_a_table_goes_to_spark_and_back_exactly(spark):
    table = pa.table(
        {
            "a.b": [2**63 - 1, None, 0],
            "name": pa.array(["=é", None, ""], pa.large_string()),
            "x": [0.1, None, math.nan],
        }
    )
    frame = to_spark(spark, table)
    assert frame.dtypes == [("a.b", "bigint"), ("name", "string"), ("x", "double")]
    assert repr([row.asDict() for row in frame.collect()]) == repr(table.to_pylist())
    assert repr(pa.Table.from_batches(arrow_batches(frame)).to_pylist()) == repr(table.to_pylist())
    assert to_spark(spark, table.slice(0, 0)).dtypes == frame.dtypes


@pytest.mark.parametrize("fetch", ["_by_partition", "_by_hash"])
def test_one_large_partition_comes_in_pieces(spark, monkeypatch, fetch):
    monkeypatch.setattr(frames, "_by_partition", getattr(frames, fetch))  # Connect's way works on classic Spark too.
    batches = arrow_batches(spark.range(0, 100_000, numPartitions=1), piece_bytes=200_000)
    assert sorted(pa.Table.from_batches(batches)["id"].to_pylist()) == list(range(100_000))


def test_dataframes_and_catalog_tables_read_like_files(spark, arcs_of, refusal):
    frame = spark.createDataFrame([(1, "2", 0.5), (2, "3", 0.25)], "Follower int, Followee string, p_art float")
    frame.createOrReplaceTempView("follows")
    assert arcs_of(read_graph(GraphOptions(graph="table:follows"), spark)) == {(2, 1): (0.5,), (3, 2): (0.25,)}
    assert "cannot read the table 'nowhere'" in refusal(read_graph, GraphOptions(graph="table:nowhere"), spark)

    sheet = spark.sql("select 'a' advertiser, 1500.10 budget, 2 cpe, null max_seeds")
    result = check(CheckOptions(graph=pa.table({"src": [1], "dst": [2]}), advertisers=sheet), spark)
    unset = dict.fromkeys(("max_seeds", "nights_left", "rival_group", "shown_to", "pays_for", "starts", "ends"))
    assert result["advertisers"] == [{"advertiser": "a", "budget": 1500.1, "cpe": 2, "mixture": {}, **unset}]
