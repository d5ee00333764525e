"""Nights that nobody prunes, each on a graph that has changed or been exported anew."""

import itertools
import os
import time
from datetime import UTC, datetime

import pytest

from revmax_spark.workdir import recent_runs, workspace
from tests.operations.published import assert_every_manifest_holds, summary_in

REMEMBERED = 3
DAY = 86400


@pytest.fixture
def night(tmp_path, revmax, monkeypatch):
    """A function that runs a night a day after the last. The run's id and the files' times both lie in the past."""
    monkeypatch.setattr(recent_runs, "_RUNS_REMEMBERED", REMEMBERED)
    (tmp_path / "sheet.csv").write_text("advertiser,budget,cpe\ntea,6,1\n")
    work, first_day = tmp_path / "work", time.time() - 100 * DAY
    days = itertools.count()

    def run(users, *options):
        start = first_day + DAY * next(days)
        run_id = f"{datetime.fromtimestamp(start, UTC):%Y%m%dT%H%M%S}000Z-000000"
        monkeypatch.setattr(workspace, "new_run_id", lambda: run_id)
        (tmp_path / "graph.csv").write_text("src,dst\n" + "".join(f"{n // 2},{n}\n" for n in range(1, users)))
        os.utime(tmp_path / "graph.csv", (start, start))
        inputs = ("--graph", tmp_path / "graph.csv", "--advertisers", tmp_path / "sheet.csv", "--probability", 0.3)
        result = revmax(
            "allocate",
            *inputs,
            "--max-sets",
            1,
            "--tolerance",
            0.2,
            "--out",
            tmp_path / run_id,
            "--work-dir",
            work,
            *options,
        )
        assert result.returncode == 0, result.stderr
        for file in work.rglob("*"):
            if file.stat().st_mtime > start + DAY:
                os.utime(file, (start + 1, start + 1))
        return summary_in(tmp_path / run_id)

    run.work = work
    return run


def count(work, pattern):
    return len(list(work.glob(pattern)))


def test_a_graph_that_changes_every_night_leaves_only_the_recent_snapshots(night):
    graphs = [night(users)["inputs"]["graph"] for users in range(20, 25)]
    assert {folder.name for folder in night.work.glob("graphs/*")} == set(graphs[-REMEMBERED:])
    assert count(night.work, "inputs/*") == REMEMBERED


def test_pools_of_one_night_go_and_those_that_recent_nights_used_stay(night):
    sizes = []
    for seed in range(1, 6):
        night(20, "--random-seed", seed)
        sizes.append(count(night.work, "graphs/*/samples/*"))
    assert sizes == [sizes[0] * nights for nights in (1, 2, 3, 3, 3)]
    assert count(night.work, "inputs/*") <= REMEMBERED
    assert night(20, "--random-seed", 3)["sampling"]["sets_drawn"] == 0
    assert_every_manifest_holds(night.work)
