"""What release 0.1.0 stored, every later release must open.

Each archive holds `settings.toml`, its two inputs, and `out` as `revmax allocate` left it, less the pools with random
roots, which do not compress. The one with topics was stored by commit 609258e, and the other by a4d0421.
Never replace either: a new format gets an archive of its own.
"""

import json

import pytest

from tests.operations.published import (
    FIRST_RUN_FILES,
    allocation_in,
    assert_every_manifest_holds,
    latest,
    summary_in,
    unpacked,
)


@pytest.fixture(params=["release-0.1.0", "release-0.1.0-topics"])
def stored(request, tmp_path):
    return unpacked(request.param, tmp_path)


def seeds(rows):
    return {(row["advertiser"], row["user"], row["incentive"]) for row in rows}


def test_its_run_serves_as_the_previous_run_and_as_commitments(stored, revmax):
    out = stored / "out"
    name, summary, rows = latest(out).name, summary_in(out), allocation_in(out, FIRST_RUN_FILES)

    result = revmax("allocate", "--config", stored / "settings.toml", "--out", out, "--committed", out)

    assert (result.returncode, "WARNING" in result.stderr) == (0, False), result.stderr
    assert seeds(allocation_in(out)) >= seeds(rows) != set()
    changes = summary_in(out)["changes"]
    assert (changes["previous_run"], changes["previous_revenue"]) == (name, summary["revenue"])
    assert (changes["kept"], changes["dropped"]) == (len(rows), 0)
    assert summary_in(out)["inputs"]["graph"] == summary["inputs"]["graph"]


def test_its_run_is_listed_and_scores_what_it_claimed(stored, revmax):
    out, claimed = stored / "out", summary_in(stored / "out")
    (listed,) = json.loads(revmax("runs", "--out", out, "--json").stdout)
    assert (listed["state"], listed["revenue"]) == ("latest", claimed["revenue"])
    options = ["--config", stored / "settings.toml", "--allocation", out, "--work-dir", out / "_work", "--json"]
    judged = json.loads(revmax("evaluate", *options).stdout)
    assert (judged["seeds"], judged["incentives"]) == (claimed["seeds"], pytest.approx(claimed["incentives"]))
    assert judged["revenue"] == pytest.approx(claimed["revenue"], rel=0.03)


def test_its_work_folder_passes_every_check_and_its_blocks_decode(stored):
    assert_every_manifest_holds(stored / "out" / "_work")
