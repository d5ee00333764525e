"""Writing a file so that it appears whole or not at all, on each kind of file system."""

import contextlib
import errno
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

import pyarrow as pa
import pyarrow.fs as pafs

PARTIAL_SUFFIX = ".revmax-partial"
PARTIAL_FILE = re.compile(rf"\.[0-9a-f]{{32}}{re.escape(PARTIAL_SUFFIX)}")
_WRITE_BYTES = 1 << 26  # Some systems refuse one write of 2 GB, and an interrupt is seen between writes.
_LARGEST_S3_COPY = 5 * 10**9
"""The most bytes that S3 copies in one request, which is how PyArrow renames. A larger file is uploaded again."""
_UNSUPPORTED = (errno.ENOSYS, errno.EOPNOTSUPP, errno.EPERM, errno.EXDEV, errno.EINVAL)
_SHOWN_WHEN_CLOSED = ("s3", "gcs")
"""The stores on which a new file is visible only once closed. On Azure and HDFS it exists, empty, once opened."""

Bytes: TypeAlias = bytes | memoryview | pa.Buffer


def partial_name() -> str:
    """Return a unique name for a file that is still being written. `revmax prune` deletes abandoned ones."""
    return f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}"


def write_whole(store: pafs.FileSystem, path: str, pieces: Iterable[Bytes], durable: bool) -> None:
    """Write the concatenated `pieces` to `path` atomically.

    `durable` adds an fsync on a local disk. On S3 or GCS, only `durable` stops an interrupt leaving a truncated file.
    """
    if store.type_name == "local":
        _write_local(Path(path), pieces, durable)
    # PyArrow cannot abandon an upload: an interrupt closes it, which shows whatever was written by then.
    elif pieces == () or (store.type_name in _SHOWN_WHEN_CLOSED and not durable):
        _upload(store, path, pieces)
    else:
        _upload_and_rename(store, path, pieces)


def _upload(store: pafs.FileSystem, path: str, pieces: Iterable[Bytes]) -> int:
    with store.open_output_stream(path, compression=None) as stream:
        return sum(map(stream.write, _slices(pieces)))


def _copy_through_here(store: pafs.FileSystem, partial: str, path: str) -> None:
    with store.open_input_stream(partial, compression=None) as whole:
        stream = store.open_output_stream(path, compression=None)
        try:
            with stream:
                shutil.copyfileobj(whole, stream, _WRITE_BYTES)
        except BaseException:  # Closing the stream has shown a part of the file.
            with contextlib.suppress(OSError):
                store.delete_file(path)
            raise


def _upload_and_rename(store: pafs.FileSystem, path: str, pieces: Iterable[Bytes]) -> None:
    partial = f"{path.rpartition('/')[0]}/{partial_name()}"
    renamed = False
    try:
        if _upload(store, partial, pieces) > _LARGEST_S3_COPY and store.type_name == "s3":
            _copy_through_here(store, partial, path)
            return
        try:
            store.move(partial, path)
            renamed = True
        except NotImplementedError:  # Azure without a hierarchical namespace. The service itself makes the copy.
            store.copy_file(partial, path)
    finally:
        if not renamed:
            with contextlib.suppress(OSError):
                store.delete_file(partial)


def _wait_for_disk(path: Path) -> None:
    """Call fsync on a file or folder. Do nothing if the file system does not support or permit that."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (*_UNSUPPORTED, errno.EACCES, errno.EBADF):
            raise


def _slices(pieces: Iterable[Bytes]) -> Iterator[memoryview]:
    for piece in pieces:
        view = memoryview(piece)
        if view.nbytes:
            view = view.cast("B")
            yield from (view[start : start + _WRITE_BYTES] for start in range(0, len(view), _WRITE_BYTES))


def _write_local(path: Path, pieces: Iterable[Bytes], durable: bool) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(partial_name())
    try:
        with partial.open("wb") as file:
            file.writelines(_slices(pieces))
        if durable:
            _wait_for_disk(partial)
        try:
            partial.replace(path)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            # A mount without rename stands on an object store, where a file appears whole when it is closed.
            with partial.open("rb") as whole, path.open("wb") as file:
                shutil.copyfileobj(whole, file, _WRITE_BYTES)
            if durable:
                _wait_for_disk(path)
        if durable:
            _wait_for_disk(path.parent)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
