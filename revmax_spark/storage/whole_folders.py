"""Replacing a set of related files, such as a settlement's, so that a crash never leaves a mixture of old and new.

On a Linux disk the new files are written beside their folder, and the two folders are exchanged in one step. Elsewhere,
or if the folder also holds somebody else's files, the new files go to a hidden subfolder and are then copied out.
One file, the *marker*, is removed before the copying and copied last, so a folder that has its marker is whole. If the
copying is cut short, `finish_replacing` completes it.
"""

import contextlib
import ctypes
import os
import re
import shutil
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path

import pyarrow.fs as pafs

from revmax_spark.errors import StorageError
from revmax_spark.storage.location import Location
from revmax_spark.storage.whole_files import PARTIAL_FILE, PARTIAL_SUFFIX, Bytes

_INCOMING = ".revmax-incoming"
_AT_FDCWD = -100
_RENAME_EXCHANGE = 2
"""These two are constants of Linux's `renameat2`, which Python's `os` does not wrap."""


def replace_folder(
    out: Location, files: Mapping[str, bytes], marker: str, ours: re.Pattern[str], caches: Collection[str] = ()
) -> None:
    """Replace a set of files in the folder `out` with `files`, so that a crash never mixes old and new ones.

    `ours` matches the relative paths of the old files. `marker` names one of `files`, present only if all the rest are.
    Other files are kept, though a crash may lose the subfolders named in `caches`.
    """
    finish_replacing(out, marker, ours)
    _discard_incoming(out, marker)
    may_exchange = out.is_local and all(ours.fullmatch(name) for name in _files_in(out, caches))
    if may_exchange and _exchange_for(Path(out.path).resolve(), files, caches):
        return
    try:
        _write_all(out / _INCOMING, files, marker)
    except StorageError:
        _discard_incoming(out, marker)
        raise
    _put_in_place(out, files, marker, ours)


def finish_replacing(out: Location, marker: str, ours: re.Pattern[str]) -> None:
    """Complete an interrupted `replace_folder` of `out`, if it had staged all its new files. Otherwise do nothing.

    `marker` names the file that is written last, and `ours` matches the relative paths of the files to be replaced.
    """
    incoming = out / _INCOMING
    if (incoming / marker).exists():
        files = {name: (incoming / name).read() or b"" for name in _files_in(incoming) if ours.fullmatch(name)}
        _put_in_place(out, files, marker, ours)


def _write_all(folder: Location, files: Mapping[str, Bytes], marker: str) -> None:
    for name in sorted(files, key=lambda name: name == marker):
        (folder / name).write(files[name], durable=True)


def _put_in_place(out: Location, files: Mapping[str, Bytes], marker: str, ours: re.Pattern[str]) -> None:
    (out / marker).delete()
    for name in _files_beside(out, files):
        if ours.fullmatch(name) or PARTIAL_FILE.fullmatch(name.rpartition("/")[2]):
            (out / name).delete()
    _write_all(out, files, marker)
    _discard_incoming(out, marker)


def _discard_incoming(out: Location, marker: str) -> None:
    incoming = out / _INCOMING
    if incoming.is_folder():
        (incoming / marker).delete()
        with contextlib.suppress(OSError):  # Without its marker, whatever is left here is never put in place.
            incoming.filesystem.delete_dir(incoming.path)


def _files_in(folder: Location, skipped: Collection[str] = ()) -> Iterator[str]:
    """Yield the relative path of each file under a folder, lazily as it may be huge. Omit top-level `skipped` names."""
    for entry in folder.entries():
        name = entry.base_name
        if name in skipped:
            continue
        if entry.type == pafs.FileType.Directory and not (folder.is_local and os.path.islink(entry.path)):
            yield from (f"{name}/{inner}" for inner in _files_in(folder / name))
        else:
            yield name


def _files_beside(out: Location, names: Iterable[str]) -> Iterator[str]:
    """Yield each file in the folders that contain the paths `names`. All paths are relative to `out`."""
    for prefix in {name[: name.rfind("/") + 1] for name in names}:
        folder = out / prefix.rstrip("/") if prefix else out
        yield from (prefix + entry.base_name for entry in folder.entries() if entry.is_file)


def _exchange_for(folder: Path, files: Mapping[str, bytes], caches: Collection[str]) -> bool:
    """Swap the folder in one step for a new one that holds `files`, and move the subfolders `caches` across.

    Return whether that worked. If it did not, the folder's files are unchanged.
    """
    if sys.platform != "linux" or Path.cwd().is_relative_to(folder):
        return False
    import fcntl  # Windows has no such module.

    staged = folder.with_name(f".{folder.name}{PARTIAL_SUFFIX}")
    with contextlib.ExitStack() as cleanup:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            parent = os.open(folder.parent, os.O_RDONLY)
            cleanup.callback(os.close, parent)
            fcntl.flock(parent, fcntl.LOCK_EX)  # Writers take turns, so anything staged already is a dead writer's.
            shutil.rmtree(staged, ignore_errors=True)
            staged.mkdir()
            cleanup.callback(shutil.rmtree, staged, ignore_errors=True)
            os.chown(staged, folder.stat().st_uid, folder.stat().st_gid)
            shutil.copystat(folder, staged)
            for name, data in files.items():
                (Location(str(staged)) / name).write(data, durable=True)
            paths = _AT_FDCWD, bytes(staged), _AT_FDCWD, bytes(folder)
            if ctypes.CDLL(None).renameat2(*paths, _RENAME_EXCHANGE) != 0:
                return False
        except (OSError, AttributeError):  # The parent is not ours to write in, or the C library is too old.
            return False
        for name in caches:
            with contextlib.suppress(OSError):
                (staged / name).rename(folder / name)
        with contextlib.suppress(OSError):
            os.fsync(parent)
        return True
