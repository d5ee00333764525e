"""Whoever can write to an input or a shared folder must not be able to run code in the job."""

import contextlib
import io
import os
import pickle
import sys
import traceback

import numpy as np
import pytest

from revmax_spark.storage import Location
from revmax_spark.workdir.manifests import read_manifest, write_file, write_manifest

_watchers = []


def _note_unpickling(event, details):
    if event == "pickle.find_class" and _watchers:
        callers = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe())]
        # Numba unpickles its own cache, which lies in a private folder.
        if not any(f"{os.sep}numba{os.sep}" in caller for caller in callers):
            _watchers[-1].append(details)


sys.addaudithook(_note_unpickling)


@contextlib.contextmanager
def unpickled():
    """Collect each class or function that a pickle asks for, in any thread. It can run no code without one."""
    _watchers.append([])
    try:
        yield _watchers[-1]
    finally:
        _watchers.pop()


class Payload:
    def __reduce__(self):
        return os.getpid, ()


def as_npy():
    file = io.BytesIO()
    np.save(file, np.array([Payload()], object))
    return file.getvalue()


PAYLOADS = {"pickle": pickle.dumps(Payload()), "npy": as_npy()}


@pytest.fixture
def commands(third_release):
    stored = third_release
    settings, feed = ("--config", stored / "settings.toml"), ("--delivered", stored / "feed" / "delivered.csv")
    return [
        ("runs", "--out", stored / "out"),
        ("check", "--graph", stored / "learnt.parquet"),
        ("evaluate", *settings, "--allocation", stored / "out", "--spreads", stored / "spreads.parquet"),
        ("settle", *settings, *feed, "--previous", stored / "bills", "--out", stored / "next"),
        ("allocate", *settings, *feed, "--out", stored / "again", "--work-dir", stored / "out" / "_work"),
    ]


def test_the_watch_sees_a_payload_however_it_is_loaded():
    with unpickled() as names:
        pickle.loads(PAYLOADS["pickle"])
        np.load(io.BytesIO(PAYLOADS["npy"]), allow_pickle=True)
    assert [name for _, name in names].count("getpid") == 2


def test_nothing_that_a_release_stored_is_opened_by_pickle(commands, revmax):
    with unpickled() as names:
        results = [revmax(*command) for command in commands]
    assert [result.returncode for result in results] == [0] * len(commands), [result.stderr for result in results]
    assert names == []


@pytest.mark.parametrize("payload", PAYLOADS)
def test_a_pickle_in_the_place_of_a_stored_file_is_never_loaded(payload, third_release, commands, revmax):
    """In the work folder the checksums are made to match, so that the payload gets as far as it can."""
    work = third_release / "out" / "_work"
    for path in work.glob("graphs/*/**/*.json"):
        manifest = Location.of(work) / str(path.relative_to(work))
        facts = read_manifest(manifest)
        entries = facts.pop("files")
        for entry in entries.values():
            entry.update(write_file(manifest.parent, entry["name"], PAYLOADS[payload]))
        write_manifest(manifest, entries, **facts)
    for pattern in ("*.parquet", "out/*/*.*", "bills/**/*.*"):
        for file in third_release.glob(pattern):
            if work not in file.parents:
                file.write_bytes(PAYLOADS[payload])

    with unpickled() as names:
        statuses = [revmax(*command).returncode for command in commands]

    assert statuses[1:4] == [2, 2, 2]
    assert names == []
