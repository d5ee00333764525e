"""Real file systems that are full, too small or read-only."""

import os
import shutil
import subprocess

import pytest

from tests.operations.published import allocation_in, contents


@pytest.fixture
def disk(tmp_path):
    folder = tmp_path / "disk"
    folder.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64m,nr_inodes=500", "tmpfs", folder]).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def fill(disk, leaving):
    (disk / "filler").write_bytes(bytes(shutil.disk_usage(disk).free - leaving))


def make_read_only(disk):
    subprocess.run(["mount", "-o", "remount,ro", disk], check=True)


def error_of(result):
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    return result.stderr.splitlines()[-1]


@pytest.mark.parametrize("option", ["--out", "--work-dir"])
@pytest.mark.parametrize(
    ("harm", "reason"),
    [(make_read_only, "Read-only file system"), (lambda disk: fill(disk, 0), "No space left on device")],
    ids=["read-only", "full"],
)
def test_an_unwritable_folder_is_found_before_any_input_is_read(option, harm, reason, disk, tmp_path, revmax):
    harm(disk)
    folders = {"--out": tmp_path / "out", option: disk / "new"}
    result = revmax("allocate", "--graph", "absent", "--advertisers", "absent", *sum(folders.items(), ()))
    assert error_of(result) == f"Error: Cannot write to {option} {disk / 'new'}: {reason}."
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("below", ["", "below"])
def test_a_file_in_the_place_of_the_output_folder_is_bad_input(below, config, tmp_path, revmax):
    (tmp_path / "file").write_text("mine")
    result = revmax("allocate", "--config", config, "--out", tmp_path / "file" / below)
    assert result.returncode == 2
    assert f"{tmp_path / 'file'} is a file and not a folder" in result.stderr


def test_a_disk_that_fills_while_publishing_keeps_the_earlier_runs_and_no_half_run(config, out, disk, revmax):
    runs = shutil.copytree(out, disk / "runs", ignore=shutil.ignore_patterns("_work"))
    before = contents(runs), sorted(runs.iterdir())
    fill(disk, leaving=20_000)  # Room for the allocation, and not for the report.

    result = revmax("allocate", "--config", config, "--out", runs, "--work-dir", out / "_work")

    assert "Certifying" in result.stderr
    assert error_of(result).endswith("No space left on device.")
    assert (contents(runs), sorted(runs.iterdir())) == before


def test_a_work_folder_too_small_for_the_samples_is_refused_before_they_are_drawn(config, disk, revmax):
    fill(disk, leaving=500_000)
    result = revmax("allocate", "--config", config, "--out", disk, "--spreads", "out-degree")
    assert "Not enough disk space" in error_of(result)
    assert not list(disk.rglob("*.parquet"))


def test_a_disk_that_fills_under_the_executors_fails_clearly_and_is_resumed(config, reference, out, disk, revmax):
    work = shutil.copytree(out / "_work", disk / "work", ignore=shutil.ignore_patterns("block-*", "counts-*"))
    earlier, arguments = contents(out), ("allocate", "--config", config, "--out", out, "--work-dir", work)
    # Running out of inodes shows in no estimate of bytes.
    fillers = [disk / str(number) for number in range(os.statvfs(disk).f_ffree - 12)]
    for filler in fillers:
        filler.touch()

    assert error_of(revmax(*arguments)).endswith("No space left on device.")
    assert list(work.rglob("block-*.json"))
    assert contents(out) == earlier

    for filler in fillers:
        filler.unlink()
    assert revmax(*arguments).returncode == 0
    assert allocation_in(out) == reference.allocation
