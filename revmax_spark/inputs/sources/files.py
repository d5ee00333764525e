"""The files behind a path: finding, unpacking and hashing them. A *part* is one of the files that hold a table."""

import contextlib
import errno
import lzma
import os
import re
import time
import zipfile
import zlib
from collections.abc import Container, Iterator
from dataclasses import dataclass
from functools import reduce
from operator import truediv
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.fs as pafs
import xxhash

from revmax_spark.errors import InputError, StorageError, option, suggestion
from revmax_spark.inputs.faults import listed
from revmax_spark.inputs.sources.commits import STREAM_LOG, committed_parts, streamed_names
from revmax_spark.inputs.sources.delta_log import DELTA_LOG, THROUGH_SPARK, Partition, live_files
from revmax_spark.progress import log
from revmax_spark.storage import Location
from revmax_spark.text import printable, without_credentials

_CODECS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4", b"\xfd7zXZ\x00": "xz"}
_ZSTD_PREAMBLE = re.compile(rb"[\x50-\x5f]\x2a\x4d\x18")
"""pzstd begins its files with this frame to skip."""
_ZLIB = re.compile(rb"\x78[\x01\x9c\xda]|\x78\x5e.*[\x00-\x08\x80-\xff]", re.DOTALL)
"""This begins Hadoop's .deflate, which Arrow's gzip reads too."""
_NOT_DATA = re.compile(
    r"(?i)\..*|~\$.*|_[^.]*(\.json)?|readme(\.(md|txt|rst))?|thumbs\.db|desktop\.ini|success|schema\.json"
    r"|(.*[-_.])?manifest(\.json)?|.*(\.(crc|md5|sha\d+|metadata|done)|_\$folder\$)"
)
"""Writers and operating systems leave such files beside a table's parts. Any other file is read, or refused."""
_UNFINISHED = re.compile(r"(?i)\.(_copying_|tmp|partial|filepart|crdownload|inprogress)$|\D\.part$")
"""Dask names its finished files 0.part, 1.part and so on."""
_STORE = re.compile(r"AWS Error|google::cloud|Azure Error|HDFS \w+ failed")
_DAMAGE = re.compile(r"(?i)parquet|thrift|corrupt|truncated|compress|inflate|zlib|zstd|lz4|bz2|page|seek|end of stream")
"""This matches Arrow's messages about damaged bytes. Only the message tells them from a store's failure to send."""
_HASH_BYTES = 1 << 22
_WRITERS_PAUSE = 1.0
"""A writer that has stopped in the middle of a line is given this many seconds to go on."""
_TABLE_RECORDS = (DELTA_LOG, STREAM_LOG, ".hoodie", "metadata")

Stamp = tuple[int | None, int | None]


@dataclass(frozen=True)
class Part:
    """One file of a table."""

    location: Location
    partition: Partition = ()
    """The column and value from each folder named `column=value` that the file lies in."""
    columns: tuple[str, ...] = ()
    """The table's column names if a Delta log states them, and otherwise empty."""
    has_rows: bool = True
    """False only for the part that stands in for a Delta table with no files, and just carries its `columns`."""

    @property
    def label(self) -> str:
        return printable(str(self.location))

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Raise a damaged or forbidden file's error as an InputError, and a temporary error as a StorageError."""
        try:
            yield
        except StorageError as error:
            if self.location.is_local:
                raise InputError(str(error)) from None
            raise
        except MemoryError:
            raise
        except (OSError, EOFError, pa.ArrowException, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
            reason = printable(without_credentials(str(error)))[:200].rstrip(".")
            if self._may_pass(error):
                raise StorageError(f"Cannot read {self.label}: {reason}.") from None
            raise InputError(f"{self.label} is truncated or damaged: {reason}. Copy or export it again.") from None

    def _may_pass(self, error: BaseException) -> bool:
        """Say whether the error is the disk's or the store's, so that another try may work, and not the file's."""
        if isinstance(error, zipfile.BadZipFile) and error.__context__:  # It stands for any failure to read.
            return self._may_pass(error.__context__)
        if self.location.is_local:
            return getattr(error, "errno", None) not in (None, errno.EINVAL)
        said = str(error)
        return bool(_STORE.search(said)) or (isinstance(error, OSError) and not _DAMAGE.search(said))

    def stamp(self) -> Stamp:
        """Return the file's size and the time of its last change, in nanoseconds."""
        with self.reading():
            info = self.location.info()
        return info.size, info.mtime_ns

    def refuse_if_changed(self, stamp: Stamp, may_be_appended_to: bool) -> None:
        """Refuse a file that has changed since `stamp`, because what was read may lack rows or end within an amount.

        If it `may_be_appended_to`, was just written and ends in mid-line, its writer is first given a moment to go on.
        """
        size, changed = stamp
        age = time.time() - (changed or 0) / 1e9
        if may_be_appended_to and size and 0 <= age < _WRITERS_PAUSE:
            with self.reading(), self.location.open() as file:
                if file.read_at(1, size - 1) not in b"\r\n":
                    time.sleep(_WRITERS_PAUSE - age)
        if self.stamp() != stamp:
            raise InputError(
                f"{self.label} changed while it was read, so rows may be missing or cut short. Run again when it is "
                "complete. To add rows safely, write a new file and then rename it, or move it into a folder of parts."
            )

    def kind(self) -> str:
        """Return what the first bytes say this is: parquet, workbook, zip, a codec's name, or plain."""
        with self.reading(), self.location.open() as file:
            start = file.read(64)
            if start.startswith(b"PK\x03\x04"):
                return "workbook" if "xl/workbook.xml" in zipfile.ZipFile(file).namelist() else "zip"
        if start.startswith(b"PAR1") and not start[4:5].isalnum():
            return "parquet"
        if start.startswith(b"BZh") and start[4:10] in (b"1AY&SY", b"\x17rE8P\x90"):
            return "bz2"
        if _ZSTD_PREAMBLE.match(start) or _ZLIB.match(start):
            return "gzip" if start.startswith(b"x") else "zstd"
        return next((codec for magic, codec in _CODECS.items() if start.startswith(magic)), "plain")

    @contextlib.contextmanager
    def unpacked(self) -> Iterator[Any]:
        """Open a stream of the file's bytes, without compression."""
        kind = self.kind()
        with self.reading(), self.location.open() as file:
            if kind == "zip":
                yield self._only_member(zipfile.ZipFile(file))
            elif kind == "xz":
                with lzma.open(file) as stream:
                    yield stream
            elif kind in ("parquet", "workbook"):
                raise InputError(f"{self.label} is not text, unlike the files beside it. Keep one table in a folder.")
            else:
                yield file if kind == "plain" else pa.CompressedInputStream(file, kind)

    def _only_member(self, archive: zipfile.ZipFile) -> Any:
        names = [name for name in archive.namelist() if _is_data(name.rpartition("/")[2])]
        if len(names) != 1:
            raise InputError(f"{self.label} holds {len(names)} files ({listed(names)}). Name one, or save it as CSV.")
        try:
            return archive.open(names[0])
        except RuntimeError:
            raise InputError(f"{self.label} is encrypted, or packed in an unusual way. Unpack it first.") from None


def _is_data(name: str) -> bool:
    return bool(name) and not _NOT_DATA.fullmatch(name)


def _listed_parts(folder: Location, skipped: list[str], partition: Partition = ()) -> Iterator[Part]:
    """Yield the data files in a folder and its subfolders, obeying any Delta log, stream log or commit files there.

    `skipped` gains the names that are not data, such as `_SUCCESS`. `partition` has the `column=value` folders so far.
    """
    entries = {entry.base_name: entry for entry in folder.entries()}
    if DELTA_LOG in entries:
        yield from _delta_parts(folder, (), folder, partition)
        return
    _refuse_other_tables(folder, entries.keys())
    files = [name for name, entry in entries.items() if _is_data(name) and entry.type != pafs.FileType.Directory]
    skipped += [name for name in entries if not _is_data(name) and "=" not in name]
    if hidden := [name for name in files if name.startswith("_")]:
        raise InputError(
            f"{folder} holds {listed(hidden, 3)}, which could be data, though Spark skips such a name. Rename it "
            "without the underscore, or move it away."
        )
    if unfinished := list(filter(_UNFINISHED.search, files)):
        raise InputError(f"{folder} is still being written: it holds {listed(unfinished, 3)}. Wait, or delete that.")
    committed = set(committed_parts(folder, set(entries), files))
    parts: list[Part] = []
    for name, entry in entries.items():
        if entry.type == pafs.FileType.Directory and (_is_data(name) or ("=" in name and name[0] != ".")):
            column, equals, value = name.partition("=")
            value = "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            below = (*partition, (unquote(column), value)) if equals else partition
            parts += _listed_parts(folder / name, skipped, below)
        elif name in committed and entry.size != 0:
            parts.append(Part(folder / name, partition))
    yield from _streamed(folder, parts) if STREAM_LOG in entries else parts


def _delta_parts(root: Location, below: tuple[str, ...], place: Location, partition: Partition = ()) -> list[Part]:
    """Return a Delta table's live parts under `place`, which is `root/below` as the user named it."""
    files, columns = live_files(root, below)
    columns = () if partition else columns  # Several tables lie side by side.
    parts = [Part(reduce(truediv, path, place), partition + keys, columns) for path, keys in files]
    return parts or [Part(place, (), columns, has_rows=False)] * bool(columns and not below)


def _streamed(root: Location, parts: list[Part]) -> list[Part]:
    names = streamed_names(root)
    return [part for part in parts if part.location.name in names]


def _refuse_other_tables(folder: Location, names: Container[str]) -> None:
    is_iceberg = (
        "metadata" in names
        and (folder / "metadata").is_folder()
        and any(".metadata.json" in entry.base_name for entry in (folder / "metadata").entries())
    )
    if is_iceberg or ".hoodie" in names:
        kind = "an Iceberg" if is_iceberg else "a Hudi"
        raise InputError(f"{folder} is {kind} table, whose folders also hold deleted rows. {THROUGH_SPARK}")


def _live_parts(place: Location, parts: list[Part]) -> list[Part]:
    """Return the `parts`, unless a folder above `place` has a Delta or stream log: then return what that log counts."""
    if not any(part.location.name.endswith(".parquet") or part.location.name.startswith("part-") for part in parts):
        return parts
    if parts[0].location != place and (place / DELTA_LOG).exists():
        return parts
    folder = Location.of(os.path.realpath(place.path)) if place.is_local else place
    below: tuple[str, ...] = ()
    while (parent := folder.parent) != folder:
        below = (folder.name, *below)
        folder = parent
        try:
            names = [name for name in _TABLE_RECORDS if (folder / name).exists()]
        except StorageError as error:  # Access often ends at some folder.
            if "=" in below[0]:
                log.warning("%s If that is a Delta table, its deleted rows are read too.", error)
            break
        if DELTA_LOG in names:
            if any(part.location.name.endswith(".parquet") for part in parts):
                return _delta_parts(folder, below, place)
        elif STREAM_LOG in names and all("=" in name for name in below[:-1]):
            return _streamed(folder, parts)
        elif ".hoodie" in names or below[0] == "data":
            _refuse_other_tables(folder, names)
    return parts


def parts_of(path: str, table: str, skipped: list[str] | None = None) -> list[Part]:
    """Return the file at `path`, or the live data files under it.

    `table` is the name of the option, for messages. `skipped` gains the names that are not data.
    """
    if not path.strip():
        raise InputError(f"{option(table)} is empty. Give it a file.")
    location = Location.of(path)
    subject = f"{option(table)}: {printable(str(location))}"
    kind = location.info().type
    if kind == pafs.FileType.NotFound:
        known = ["sampled", "out-degree"] if table == "spreads" else []
        if location.is_local:
            with contextlib.suppress(OSError):
                known += os.listdir(os.path.dirname(location.path))
        hint = " For many files, name their folder." if "*" in location.name else suggestion(location.name, known)
        raise InputError(f"{subject} does not exist.{hint}")
    if kind not in (pafs.FileType.File, pafs.FileType.Directory):
        raise InputError(f"{subject} is a pipe or a device. Save its contents to a file first.")
    skipped = [] if skipped is None else skipped
    files = [Part(location)] if kind == pafs.FileType.File else list(_listed_parts(location, skipped))
    if not files:
        raise InputError(f"{subject} holds no data files.")
    if not (parts := _live_parts(location, files)):
        raise InputError(
            f"{subject} lies in a table whose log does not count it as data. "
            "Name the table's own folder, or copy this out of it to read it all the same."
        )
    return [part for part in parts if part.has_rows] or parts


def content_hash(parts: list[Part]) -> str:
    """Return a hash of every byte that reading these parts would use."""
    digest = xxhash.xxh3_128()
    for part in (part for part in parts if part.has_rows):
        with part.reading(), part.location.open() as file:
            digest.update(repr((part.partition, file.size())).encode())
            while piece := file.read_buffer(_HASH_BYTES):
                digest.update(piece)
    return digest.hexdigest()
