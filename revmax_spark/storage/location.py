"""A file or folder on a local disk, an object store or HDFS."""

import contextlib
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TypeVar
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.fs as pafs

from revmax_spark.errors import InputError, StorageError
from revmax_spark.storage.outages import PatientFile, through_outages
from revmax_spark.storage.urls import Url, in_pyarrows_spelling, is_absolute, is_url
from revmax_spark.storage.whole_files import Bytes, partial_name, write_whole
from revmax_spark.text import without_credentials

T = TypeVar("T")

_DELETIONS_AT_ONCE = 24  # The S3 client keeps 25 connections.
_UNESCAPED_SECRET = re.compile(r"\w+://[^/\s:@?]*:[^/?#@]*(?:[/?#][^@]*@|@[^/?]*@)")
_NEEDS = {
    **dict.fromkeys(("hdfs", "viewfs"), " HDFS needs libhdfs, found through HADOOP_HOME, and Hadoop's CLASSPATH."),
    **dict.fromkeys(("abfs", "abfss"), f" Azure needs pyarrow 16 or later, and this is {pa.__version__}."),
}


@lru_cache(maxsize=32)
def _resolve(root: str) -> tuple[pafs.FileSystem, str]:
    """Open the file system that a path or URL lies on, and return it with the path within it."""
    if not is_url(root):
        return pafs.LocalFileSystem(), root
    if root.startswith("s3://") and _UNESCAPED_SECRET.match(root):  # Part of it would be taken for a bucket or a path.
        raise InputError(f"{without_credentials(root)}: percent-encode the secret key, such as / as %2F and @ as %40.")
    url = Url.of(root)
    try:
        if url.origin in ("hdfs://", "viewfs://"):  # Only the constructor asks Hadoop's settings for the host.
            return pafs.HadoopFileSystem("default", 0), unquote(url.path)
        return pafs.FileSystem.from_uri(root)
    except (pa.ArrowException, OSError) as error:
        needs = _NEEDS.get(root.partition(":")[0], "")
        # An S3 URL without a region has its bucket's looked up, and the network may be back for the next try.
        may_pass = root.startswith("s3://") and isinstance(error, OSError) and "not found" not in str(error)
        message = without_credentials(f"{root} cannot be opened: {str(error).rstrip('.')}.{needs}")
        raise (StorageError if may_pass else InputError)(message) from None


@dataclass(frozen=True, repr=False)
class Location:
    """The path or URL of a file or folder, with methods to read and write it. It prints without credentials."""

    root: str
    parts: tuple[str, ...] = ()

    @classmethod
    def of(cls, where: str | os.PathLike[str]) -> "Location":
        text = in_pyarrows_spelling(os.fspath(where))
        if text.startswith("file:"):
            text = _resolve(text)[1]
        return cls(text if is_url(text) else os.path.abspath(os.path.expanduser(text)))

    def __truediv__(self, name: str) -> "Location":
        return Location(self.root, (*self.parts, *name.split("/")))

    @property
    def parent(self) -> "Location":
        """The parent folder. The root of a disk or a bucket is its own parent."""
        if self.parts:
            return Location(self.root, self.parts[:-1])
        return Location(os.path.dirname(self.root) if self.is_local else Url.of(self.root).parent.text)

    def beside(self, path: str) -> str:
        """Resolve a relative `path` against this file's folder: "b.csv" beside /x/a.toml is "/x/b.csv"."""
        if is_absolute(path):
            return path
        place = self.parent
        for name in path.replace("\\", "/").split("/"):
            if self.is_local:
                place /= name
            elif name not in ("", "."):  # An object store takes dots for names.
                place = place.parent if name == ".." else place / unquote(name)
        return place.with_credentials

    def as_root(self) -> "Location":
        """Return this location with `parts` merged into `root`, so that its children's `parts` are relative to it."""
        return Location(self.with_credentials)

    @property
    def with_credentials(self) -> str:
        """The full path or URL, with any credentials in it. Never show or store it."""
        if not self.parts:
            return self.root
        return self.path if self.is_local else Url.of(self.root).joined(self.parts).text

    @property
    def address(self) -> str:
        """The path or URL without credentials. It is safe to store, and works for anyone with their own credentials."""
        return self.path if self.is_local else Url.of(self.with_credentials).address

    @property
    def real_address(self) -> str:
        """The `address` with local links followed and no final slash, so that two names for one place are equal."""
        return os.path.realpath(self.path) if self.is_local else self.address.rstrip("/")

    def __repr__(self) -> str:
        return "/".join([without_credentials(self.root).rstrip("/"), *self.parts])

    @property
    def filesystem(self) -> pafs.FileSystem:
        return _resolve(self.root)[0]

    @property
    def path(self) -> str:
        return "/".join([_resolve(self.root)[1].rstrip("/"), *self.parts]) or "/"

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def is_local(self) -> bool:
        return not is_url(self.root)

    @contextlib.contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        """Re-raise a file system error from the `with` block as `StorageError("Cannot <action> <path>: <reason>.")`."""
        try:
            yield
        except (OSError, pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            number = getattr(error, "errno", None)
            reason = os.strerror(number) if number else str(error).rstrip(".")
            raise StorageError(without_credentials(f"Cannot {action} {self}: {reason}.")) from None

    def _request(self, action: str, request: Callable[[], T]) -> T:
        """Return `request()`, retrying during a brief outage. An error says "Cannot <action> <path>"."""
        with self._explained(action):
            return through_outages(request)

    def info(self) -> pafs.FileInfo:
        return self._request("reach", lambda: self.filesystem.get_file_info(self.path))

    def exists(self) -> bool:
        return bool(self.info().type != pafs.FileType.NotFound)

    def is_folder(self) -> bool:
        return bool(self.info().type == pafs.FileType.Directory)

    def entries(self) -> list[pafs.FileInfo]:
        """List what this folder holds, sorted by name. A folder that does not exist holds nothing."""
        selector = pafs.FileSelector(self.path, allow_not_found=True)
        entries = self._request("list", lambda: self.filesystem.get_file_info(selector))
        return sorted(entries, key=lambda entry: entry.base_name)

    def folders(self, names: re.Pattern[str]) -> list["Location"]:
        """List the subfolders whose names match `names`, except symbolic links, which may lead to unrelated files."""
        return [
            self / entry.base_name
            for entry in self.entries()
            if entry.type == pafs.FileType.Directory
            and names.fullmatch(entry.base_name)
            and not (self.is_local and os.path.islink(entry.path))
        ]

    def open(self) -> pa.NativeFile:
        """Open the file for random-access binary reading, without decompressing it."""
        file = self._request("read", lambda: self.filesystem.open_input_file(self.path))
        return file if self.is_local else pa.PythonFile(PatientFile(file), "r")

    def read(self, start: int = 0, length: int | None = None) -> pa.Buffer | None:
        """Read the whole file, or `length` bytes from `start`. Return None if there is no such file."""

        def read_if_there() -> pa.Buffer | None:
            try:
                with self.filesystem.open_input_file(self.path) as file:
                    file.seek(start)
                    return file.read_buffer(length)
            except (FileNotFoundError, NotADirectoryError):
                return None

        return self._request("read", read_if_there)

    def write(self, *pieces: Bytes, durable: bool = False) -> None:
        """Write the concatenated `pieces` as this file, atomically.

        Pass `durable` unless readers verify a checksum. It adds an fsync on a local disk, and on S3 or GCS it stops an
        interrupted upload from leaving a truncated file.
        """
        self._request("write", lambda: write_whole(self.filesystem, self.path, pieces, durable))

    def write_stream(self, pieces: Iterable[Bytes]) -> None:
        """Write the file atomically and durably from a stream of byte chunks. Unlike `write`, this never retries."""
        with self._explained("write"):
            write_whole(self.filesystem, self.path, pieces, durable=True)

    def require_writable(self, option: str) -> None:
        """Raise an error that names the setting `option` unless this folder, which need not exist yet, is writable."""
        nearest = Location(str(self._nearest_existing())) if self.is_local else self
        if nearest.info().type == pafs.FileType.File:
            raise InputError(f"{option} is {self}, but {nearest} is a file and not a folder.")
        probe = nearest / partial_name()
        try:
            probe.write(b"-")
        except StorageError as error:
            raise StorageError(str(error).replace(f"write {probe}", f"write to {option} {self}", 1)) from None
        probe.delete()

    def delete(self) -> None:
        def delete_if_there() -> None:
            try:
                self.filesystem.delete_file(self.path)
            except OSError as error:  # Not every store's error says that the file is missing.
                if not isinstance(error, FileNotFoundError) and self.exists():
                    raise

        self._request("delete", delete_if_there)

    def delete_files(self, names: Iterable[str]) -> None:
        """Delete the named files in this folder, in parallel on an object store, where each takes three requests."""
        with ThreadPoolExecutor(1 if self.is_local else _DELETIONS_AT_ONCE) as threads:
            list(threads.map(Location.delete, [self / name for name in names]))

    def delete_if_empty(self) -> None:
        with contextlib.suppress(OSError):
            if self.is_local:
                os.rmdir(self.path)
            elif not self.entries():
                self.filesystem.delete_dir(self.path)

    def free_bytes(self) -> float:
        """Return the free bytes on this path's disk, or infinity for an object store or a mount of unknown size."""
        if not self.is_local:
            return float("inf")
        usage = shutil.disk_usage(self._nearest_existing())
        return usage.free if usage.total else float("inf")

    def _nearest_existing(self) -> Path:
        return next(path for path in (Path(self.path), *Path(self.path).parents) if os.path.exists(path))
