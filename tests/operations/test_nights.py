"""Two nights in two processes that share a working folder, and the programs that come after them."""

import json
import re
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.operations.processes import REVMAX, ROOT, beyond_loopback, environment, run, submit, watched
from tests.operations.published import allocation_in, latest, summary_in

pytestmark = [pytest.mark.slow, pytest.mark.spark]


@pytest.fixture(scope="module")
def nights(config, reference, tmp_path_factory):
    folder = tmp_path_factory.mktemp("nights")
    out = shutil.copytree(reference.out, folder / "out")
    inputs = ("--graph", config.parent / "graph.txt", "--advertisers", config.parent / "advertisers.csv")
    first = [*REVMAX, "allocate", "--config", ROOT / "conf" / "local.toml", *inputs, "--probability", 0.03]
    first += [
        "--tolerance",
        0.02,
        "--max-sets",
        700_000,
        "--certificate",
        "exact",
        "--spark-conf",
        "spark.ui.enabled=true",
    ]
    runs, watches = [], []
    for command in (first, [*submit("allocate"), "--config", config]):
        watches.append(watched([*command, "--out", out, "--out-table", "picks"], folder))
        assert allocation_in(out) == reference.allocation
        runs.append(latest(out).name)
    program = [sys.executable, Path(__file__).with_name("site_program.py"), config]
    site = run(program, folder, environment(MASTER="local[2]", SPARK_LOCAL_IP="127.0.0.1"))
    return SimpleNamespace(folder=folder, runs=runs, watches=watches, site=site, seen=json.loads(site.stdout))


def test_a_third_process_finds_each_night_in_the_table_once(nights, reference):
    expected = [row | {"run": run, "user": str(row["user"])} for run in nights.runs for row in reference.allocation]
    assert len(set(nights.runs)) == 2
    assert sorted(sorted(row.items()) for row in nights.seen["rows"]) == sorted(sorted(row.items()) for row in expected)


def test_a_hive_table_keeps_its_format_and_partitions(nights):
    assert nights.seen["archive"] == [["a", 1, "7", 0.5, 2.0, "night"]]


def test_the_evaluation_job_reads_the_same_catalog(nights, config, reference):
    command = [*submit("evaluate"), "--config", config, "--allocation", "table:last_night", "--simulations", 400]
    output = run([*command, "--json"], nights.folder).stdout
    score, expected = json.loads(re.search(r"^\{$.*^\}$", output, re.M | re.S)[0]), summary_in(reference.out)
    assert score["seeds"] == expected["seeds"]
    assert score["revenue"] == pytest.approx(expected["revenue"], rel=0.03)


def test_local_runs_listen_only_on_loopback(nights):
    assert [len(addresses) >= 3 and not beyond_loopback(addresses) for _, addresses in nights.watches] == [True] * 2
    assert len(nights.watches[0][1]) >= 4


def test_the_command_logs_plain_lines(nights):
    lines = nights.watches[0][0].stderr.splitlines()
    assert [line for line in lines if not re.fullmatch(r"\d{4}-\d\d-\d\dT[\d:]{8}Z (INFO|WARNING) [ -~]+", line)] == []
    assert "Published" in lines[-1]


def test_ctrl_c_cancels_our_job_and_spares_the_programs_other_one(nights):
    assert nights.seen["ctrl_c"] == {"other": ["theirs"], "still_running": 1, "tags": [], "same_handler": True}
    assert "KeyboardInterrupt" not in nights.site.stderr
