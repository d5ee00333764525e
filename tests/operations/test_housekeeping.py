import json
import shutil
import time

import pytest

from revmax_spark.storage import Location
from revmax_spark.workdir.workspace import Workspace
from tests.operations.published import FIRST_RUN_FILES, age, contents, latest, pool

PARTIAL = f".{'a' * 32}.revmax-partial"
OLD = [f"2020010{day}T000000000Z-00000{day}" for day in range(1, 5)]


@pytest.fixture
def runs(first_release):
    """The latest run and four older ones, all written a month ago. The latest run used the whole work folder."""
    out = first_release / "out"
    newest = latest(out).rename(out / "20200201T000000000Z-00000f")
    (out / "LATEST").write_text(f"{newest.name}\n")
    for name in OLD:
        shutil.copytree(newest, out / name)
    age(out, days=30)
    return out


@pytest.fixture
def other_graph(runs):
    """A snapshot with samples, which the latest run did not use."""
    (graph,) = runs.glob("_work/graphs/*")
    return shutil.copytree(graph, graph.with_name("b" * 24))


@pytest.fixture
def prune(runs, revmax):
    """Returns the files that went."""

    def call(*arguments):
        before = contents(runs, without=None)
        result = revmax("prune", "--out", runs, *arguments)
        assert result.returncode == 0, result.stderr
        after = contents(runs, without=None)
        assert after.items() <= before.items()
        return {runs / path for path in before.keys() - after.keys()}

    return call


def files_in(*folders):
    return {file for folder in folders for file in folder.rglob("*") if file.is_file()}


def states(revmax, out):
    return {row["run"]: row["state"] for row in json.loads(revmax("runs", "--out", out, "--json").stdout)}


def test_runs_are_listed_with_their_states(runs, revmax):
    for name in ("summary.json", "report.html"):
        (runs / OLD[0] / name).unlink()
    (runs / OLD[1] / "summary.json").write_text('{"format_version": 2}')
    (runs / "notes").mkdir()
    with Workspace(Location.of(runs / "_work")) as workspace:
        workspace.claim("c" * 24)
        found = states(revmax, runs)
    assert list(found) == [*OLD, latest(runs).name, workspace.run]
    assert list(found.values()) == ["unfinished", "newer format", "whole", "whole", "latest", "in progress"]
    revenue = json.loads((latest(runs) / "summary.json").read_text())["revenue"]
    assert f"{revenue:,.2f}" in revmax("runs", "--out", runs).stdout.splitlines()[-1]


def test_the_oldest_runs_go(runs, prune):
    expected = files_in(runs / OLD[0], runs / OLD[1])
    assert prune("--keep-runs", 3) == expected
    assert not (runs / OLD[0]).exists()


def test_json_says_what_would_go(runs, revmax):
    said = json.loads(revmax("prune", "--out", runs, "--keep-runs", 3, "--dry-run", "--json").stdout)
    assert [each["folder"] for each in said["deleted"]] == [str(runs / name) for name in OLD[:2]]
    assert said["bytes"] == sum(file.stat().st_size for file in files_in(runs / OLD[0], runs / OLD[1])) > 0


HARMS = {
    "cut short": lambda file: file.write_bytes(file.read_bytes()[:-12]),
    "empty": lambda file: file.write_bytes(b""),
    "missing": lambda file: file.unlink(),
}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("name", sorted(FIRST_RUN_FILES))
def test_a_damaged_run_is_listed_and_kept_and_takes_no_whole_runs_place(name, harm, runs, prune, revmax):
    harmed = [OLD[0], OLD[3], latest(runs).name]
    for run in harmed:
        HARMS[harm](runs / run / name)
    age(runs, days=30)
    rows = json.loads(revmax("runs", "--out", runs, "--json").stdout)
    assert {row["run"]: row["damaged"] for row in rows if row["state"] == "damaged"} == {run: [name] for run in harmed}
    expected = files_in(runs / OLD[1])
    assert prune("--keep-runs", 1, "--keep-samples-days", 60) == expected


def test_a_run_that_a_later_one_knew_as_the_latest_is_never_unfinished(runs, prune, revmax):
    for name in ("summary.json", "report.html"):
        (runs / OLD[3] / name).unlink()
    file = latest(runs) / "summary.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"changes": {"previous_run": OLD[3]}}))
    assert states(revmax, runs)[OLD[3]] == "damaged"
    assert f"Keeping the damaged run {runs / OLD[3]}" in revmax("prune", "--out", runs).stderr
    assert (runs / OLD[3] / "allocation.parquet").exists()


@pytest.mark.parametrize("sign", [f"{OLD[0]}/{PARTIAL}", f"_work/active/{OLD[0]}/lease.json"])
def test_a_run_killed_while_it_wrote_its_summary_goes(sign, runs, prune):
    (runs / sign).parent.mkdir(parents=True, exist_ok=True)
    (runs / OLD[0] / "summary.json").rename(runs / sign)
    expected = files_in(runs / OLD[0]) | {runs / sign}
    assert prune() == expected


def test_the_latest_run_stays_even_if_it_is_the_oldest(runs, prune):
    (runs / "LATEST").write_text(f"{OLD[0]}\n")
    expected = files_in(*(runs / name for name in OLD[1:]))
    assert prune("--keep-runs", 1, "--keep-samples-days", 0) == expected


def test_a_dry_run_names_what_a_real_one_deletes_and_deletes_nothing(runs, other_graph, revmax):
    before, arguments = sorted(runs.rglob("*")), ("prune", "--out", runs, "--keep-runs", 1)
    promised = revmax(*arguments, "--dry-run").stdout
    assert sorted(runs.rglob("*")) == before
    assert str(other_graph) in promised
    assert revmax(*arguments).stdout == promised.replace("Would delete", "Deleted")


def test_files_that_we_did_not_write_stay(runs, other_graph, prune, tmp_path):
    scratch = runs / "_work" / "active" / OLD[0]
    folders = [runs, runs / OLD[0], runs / "_work" / "inputs", scratch, other_graph, *other_graph.glob("samples/*")]
    theirs = {folder / name for folder in folders for name in ("invoice.json", "notes.bin", "more/summary.json")}
    for file in theirs:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("theirs")
    kept = shutil.copytree(runs / OLD[1], runs / f"{OLD[1]}-billed")
    archived = (runs / OLD[2]).rename(tmp_path / "archived")
    (runs / OLD[2]).symlink_to(archived)
    theirs |= files_in(kept, archived)
    age(runs, days=30)

    assert runs / OLD[0] / "summary.json" in prune("--keep-runs", 1)
    assert all(file.exists() for file in theirs)
    assert files_in(other_graph) <= theirs


def test_a_run_in_progress_keeps_its_files_and_its_samples(runs, other_graph, prune):
    with Workspace(Location.of(runs / "_work")) as workspace:
        workspace.claim(other_graph.name)
        shutil.copytree(latest(runs), runs / workspace.run, ignore=shutil.ignore_patterns("summary.json", "*.html"))
        age(other_graph, days=30)
        expected = files_in(other_graph, runs / workspace.run)
        assert prune("--keep-samples-days", 0) == set()
    assert prune("--keep-samples-days", 0) == expected


def test_a_run_being_published_from_another_work_folder_stays(runs, prune):
    fresh = runs / "20200301T000000000Z-00000a"
    fresh.mkdir()
    (fresh / "allocation.parquet").write_text("so far")
    assert prune() == set()
    age(fresh, days=1)
    assert prune() == {fresh / "allocation.parquet"}


def test_samples_that_another_output_folders_run_used_lately_stay(runs, other_graph, prune):
    used, *unused = sorted(other_graph.glob("samples/*"))
    with Workspace(Location.of(runs / "_work")) as workspace:
        workspace.claim(other_graph.name)
        workspace.note_use(Location.of(used))
    expected = files_in(*unused)
    assert prune() == expected != set()


def test_samples_from_before_the_latest_run_go_and_those_that_it_used_stay(runs, prune):
    age(pool(runs, "ranking"), days=time.time() / 86400 - 1)
    expected = files_in(pool(runs, "ranking"))
    assert prune("--keep-samples-days", 0) == expected


def test_a_work_folder_that_nothing_uses_is_emptied(runs, prune):
    (runs / "LATEST").unlink()
    prune()
    assert {path.name for path in (runs / "_work").rglob("*")} <= {"revmax-work.json", "active", "graphs", "inputs"}


def test_only_old_partial_files_go(runs, prune):
    old, fresh = [runs / PARTIAL, pool(runs, "ranking") / PARTIAL], runs / "_work" / PARTIAL
    for file in (*old, fresh):
        file.write_text("half")
    for file in old:
        age(file, days=1)
    assert prune() == set(old)


@pytest.mark.parametrize("file", ["_work/revmax-work.json", "20200201T000000000Z-00000f/summary.json"])
def test_a_folder_of_a_newer_release_is_not_pruned(file, runs, revmax):
    (runs / file).write_text('{"format_version": 99}')
    before = contents(runs, without=None)
    result = revmax("prune", "--out", runs, "--keep-runs", 1)
    assert (result.returncode, "format version 99" in result.stderr) == (2, True)
    assert contents(runs, without=None) == before


@pytest.mark.parametrize("command", ["runs", "prune"])
def test_a_mistyped_folder_is_bad_input(command, runs, tmp_path, revmax):
    assert revmax(command, "--out", tmp_path / "absent").returncode == 2
    assert revmax(command, "--out", runs, "--work-dir", tmp_path / "absent").returncode == 2


def test_a_run_marks_the_samples_that_it_only_reads_as_used(config, out, revmax):
    age(out, days=30)
    stored = files_in(out / "_work" / "graphs")
    elsewhere = ("--out", out.parent / "elsewhere", "--work-dir", out / "_work")
    assert revmax("allocate", "--config", config, *elsewhere).returncode == 0
    assert revmax("prune", "--out", out).returncode == 0
    assert files_in(out / "_work" / "graphs") == stored
