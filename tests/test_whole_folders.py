"""A child process is killed at each of its writes and deletions in turn."""

import itertools
import os
import re
import stat

import pytest

from revmax_spark.errors import StorageError
from revmax_spark.storage import Location
from revmax_spark.storage.whole_folders import finish_replacing, replace_folder

OURS = re.compile(r"done|table|pages/\w+\.html")
OLD = {"done": b"old", "table": b"old", "pages/a.html": b"old", "pages/gone.html": b"old"}
NEW = {"done": b"new", "table": b"new", "pages/a.html": b"new", "pages/b.html": b"new"}
THEIRS = {"pages/letter.txt": b"theirs"}

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def contents(folder):
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def filled(folder, files):
    for name, data in files.items():
        (Location.of(folder) / name).write(data)
    return Location.of(folder)


def finishes_before_kill(out, step):
    if child := os.fork():
        return os.waitpid(child, 0)[1] == 0
    try:
        steps = itertools.count()

        def dying(method):
            return lambda *args, **keywords: os._exit(9) if next(steps) == step else method(*args, **keywords)

        Location.write, Location.delete, os.fsync = map(dying, (Location.write, Location.delete, os.fsync))
        replace_folder(out, NEW, "done", OURS)
        os._exit(0)
    finally:
        os._exit(1)


@pytest.mark.parametrize("before", [{}, OLD])
def test_on_a_disk_a_kill_leaves_all_the_old_files_or_all_the_new(tmp_path, before):
    for step in range(50):
        folder = tmp_path / str(step) / "out"
        finished = finishes_before_kill(filled(folder, before), step)
        assert contents(folder) in ([NEW] if finished else [before, NEW])
        replace_folder(Location.of(folder), OLD, "done", OURS)
        assert (contents(folder), os.listdir(folder.parent)) == (OLD, ["out"])
        if finished:
            break
    assert finished
    assert step > len(NEW)


def test_among_other_files_a_kill_leaves_no_mixture_and_the_replacement_can_be_finished(tmp_path):
    for step in range(100):
        folder = tmp_path / str(step)
        out = filled(folder, OLD | THEIRS)
        finished = finishes_before_kill(out, step)
        visible = {name: data for name, data in contents(folder).items() if OURS.fullmatch(name)}
        assert visible in (OLD, NEW) if "done" in visible else len(set(visible.values())) <= 1
        finish_replacing(out, "done", OURS)
        visible = {name: data for name, data in contents(folder).items() if not name.startswith(".")}
        assert visible in ([NEW | THEIRS] if finished else [OLD | THEIRS, NEW | THEIRS])
        replace_folder(out, OLD, "done", OURS)
        assert contents(folder) == OLD | THEIRS
        if finished:
            break
    assert finished
    assert step > 2 * len(NEW)


@pytest.mark.parametrize("others", [{}, THEIRS])
def test_a_full_disk_leaves_the_old_files(tmp_path, monkeypatch, others):
    out, write = filled(tmp_path / "out", OLD | others), Location.write

    def failing(place, *pieces, **keywords):
        if place.name == "b.html":
            raise StorageError("No space left on device.")
        write(place, *pieces, **keywords)

    monkeypatch.setattr(Location, "write", failing)
    with pytest.raises(StorageError):
        replace_folder(out, NEW, "done", OURS)
    assert (contents(tmp_path / "out"), os.listdir(tmp_path)) == (OLD | others, ["out"])


def test_the_folder_keeps_its_permissions_its_cache_its_links_and_whoever_works_in_it(tmp_path, monkeypatch):
    cache = {"_work/deep/block": b"kept"}
    filled(tmp_path / "out", OLD | cache)
    (tmp_path / "out").chmod(0o700)
    (tmp_path / "link").symlink_to("out")
    replace_folder(Location.of(tmp_path / "link"), NEW, "done", OURS, caches=["_work"])
    assert contents(tmp_path / "out") == NEW | cache
    assert stat.S_IMODE((tmp_path / "out").stat().st_mode) == 0o700
    monkeypatch.chdir(tmp_path / "out")
    replace_folder(Location.of("."), OLD, "done", OURS, caches=["_work"])
    assert sorted(os.listdir()) == ["_work", "done", "pages", "table"]
