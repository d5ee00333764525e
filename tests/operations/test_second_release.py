"""What commit 4f6bb25 stored, every later release must open.

The archive holds its inputs, two paced nights with rivals in `out`, their work folder less the held-out pools, the
files of the catalog table that they were added to, exported spreads and a learnt graph. Never replace it.
"""

import json

import pyarrow.parquet as pq
import pytest

from tests.operations.published import assert_every_manifest_holds, latest, unpacked


@pytest.fixture
def stored(tmp_path):
    return unpacked("release-4f6bb25", tmp_path)


def test_its_campaign_goes_on_in_its_folders_and_its_table(spark, stored, revmax):
    out, last = stored / "out", latest(stored / "out")
    before, old = (
        json.loads((last / "summary.json").read_text()),
        pq.read_table(last / "allocation.parquet").to_pylist(),
    )
    assert [run["state"] for run in json.loads(revmax("runs", "--out", out, "--json").stdout)] == ["whole", "latest"]
    spark.sql(f"CREATE TABLE second_release USING parquet LOCATION '{stored / 'warehouse' / 'allocations'}'")
    try:
        rows = spark.table("second_release").count()
        tables = "--delivered", stored / "delivered.csv", "--committed", out, "--spreads", stored / "spreads.parquet"
        result = revmax(
            "allocate", "--config", stored / "settings.toml", "--out", out, *tables, "--out-table", "second_release"
        )
        assert (result.returncode, "rebuil" in result.stderr) == (0, False), result.stderr
        summary = json.loads((latest(out) / "summary.json").read_text())
        assert spark.table("second_release").count() == rows + summary["seeds"] > len(old) + summary["seeds"]
    finally:
        spark.sql("DROP TABLE second_release")
    assert (summary["changes"]["previous_run"], summary["changes"]["kept"]) == (last.name, len(old))
    assert summary["inputs"]["graph"] == before["inputs"]["graph"]
    assert summary["revenue"] == pytest.approx(before["revenue"], rel=0.03)
    assert summary.keys() >= before.keys()
    assert all(new.keys() >= row.keys() for new, row in zip(summary["advertisers"], before["advertisers"], strict=True))


def test_its_work_folder_passes_every_check_and_its_blocks_decode(stored):
    assert_every_manifest_holds(stored / "out" / "_work")


def test_its_learnt_graph_is_read_with_no_delay_or_spread(stored, revmax):
    found = json.loads(revmax("check", "--graph", stored / "learnt.parquet", "--json").stdout)
    assert (found["graph"]["arcs"], found["traits"]) == (pq.read_table(stored / "learnt.parquet").num_rows, None)
