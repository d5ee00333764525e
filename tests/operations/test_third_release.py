"""What commit d9172c4 stored, every later release must open.

The archive holds its inputs, two nights in `out` with their work folder less the largest pools, the feed between them,
exported spreads, a settlement, a backtest and a learnt graph. Never replace it.
"""

import json

import pyarrow.parquet as pq
import pytest

from tests.operations.published import allocation_in, assert_every_manifest_holds, contents, latest, summary_in

FILES = {"allocation.csv", "allocation.parquet", "fees.csv", "fees.parquet", "report.html", "summary.json"}


def printed(result):
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_its_campaign_goes_on_in_its_folders(third_release, revmax):
    out = third_release / "out"
    last, before, rows = latest(out), summary_in(out), allocation_in(out, FILES)
    files = contents(last)
    assert [run["state"] for run in printed(revmax("runs", "--out", out, "--json"))] == ["whole", "latest"]
    tables = ("--delivered", third_release / "feed" / "delivered.csv", "--spreads", third_release / "spreads.parquet")
    options = ("--config", third_release / "settings.toml", *tables, "--json")

    score = printed(revmax("evaluate", *options, "--allocation", out))
    result = revmax("allocate", *options, "--out", out, "--committed", last)

    assert score["seeds"] == len(rows) > 0
    summary = printed(result)
    assert "rebuil" not in result.stderr
    assert (summary["changes"]["previous_run"], summary["changes"]["kept"]) == (last.name, len(rows))
    assert summary["inputs"]["graph"] == before["inputs"]["graph"]
    assert summary.keys() >= before.keys()
    assert all(new.keys() >= old.keys() for new, old in zip(summary["advertisers"], before["advertisers"], strict=True))
    assert contents(last) == files


def test_its_work_folder_passes_every_check_and_its_blocks_decode(third_release):
    assert_every_manifest_holds(third_release / "out" / "_work")


def test_its_settlement_serves_as_the_previous_one(third_release, revmax):
    feed, bills = third_release / "feed" / "delivered.csv", third_release / "bills"
    options = ("--config", third_release / "settings.toml", "--delivered", feed, "--previous", bills)
    printed(revmax("settle", *options, "--out", third_release / "next", "--json"))
    totals = [pq.read_table(folder / "invoices.parquet")["total"] for folder in (bills, third_release / "next")]
    assert sum(totals[0].to_pylist()) > 0
    assert sum(totals[1].to_pylist()) == 0, "nothing has been delivered since"


def test_its_learnt_graph_keeps_its_probabilities_and_traits(third_release, revmax):
    table = pq.read_table(third_release / "learnt.parquet")
    stored = json.loads(table.schema.metadata[b"revmax.traits"])
    understood = printed(revmax("check", "--graph", third_release / "learnt.parquet", "--json"))
    assert understood["graph"]["arcs"] == table.num_rows
    assert {name: understood["traits"][name] for name in stored} == pytest.approx(stored)


def test_its_backtest_is_repeated_in_its_folder_with_every_entry_and_column(third_release, revmax):
    folder = third_release / "backtest"
    summary, forecasts = json.loads((folder / "summary.json").read_text()), pq.read_table(folder / "forecasts.parquet")
    log = ("--graph", third_release / "graph.txt", "--actions", third_release / "actions.csv")
    assert printed(revmax("backtest", *log, "--out", folder, "--json")).keys() >= summary.keys()
    assert set(pq.read_schema(folder / "forecasts.parquet").names) >= set(forecasts.column_names)
