"""Listing, decompressing and hashing the files that hold a table. Each such file is called a *part*."""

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
from functools import cached_property, partial
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.fs as pafs
import xxhash

from revmax_spark.errors import InputError, StorageError, option, suggestion
from revmax_spark.inputs import limits
from revmax_spark.inputs.faults import listed
from revmax_spark.inputs.sources import table_logs
from revmax_spark.inputs.sources.table_logs import DELTA_LOG, STREAM_LOG, Partition
from revmax_spark.kernels.parallel import in_threads, slices
from revmax_spark.progress import log
from revmax_spark.storage import Location
from revmax_spark.text import printable, without_credentials

_FIRST_BYTES = {
    "parquet": rb"PAR1\W",
    "zip": rb"PK\x03\x04",
    "gzip": rb"\x1f\x8b|\x78[\x01\x9c\xda]|\x78\x5e.*[\x00-\x08\x80-\xff]",  # Arrow's gzip reads Hadoop's .deflate too.
    "bz2": rb"BZh.(1AY&SY|\x17rE8P\x90)",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "lz4": rb"\x04\x22\x4d\x18",
    "xz": rb"\xfd7zXZ\x00",
    "plain": rb"",
}
"""How each kind of file begins. Names cannot tell, since engines write parts without an extension."""
_NOT_DATA = re.compile(
    r"(?i)|\..*|~\$.*|_[^.]*(\.json)?|readme(\.(md|txt|rst))?|thumbs\.db|desktop\.ini|success|schema\.json"
    r"|(.*[-_.])?manifest(\.json)?|.*(\.(crc|md5|sha\d+|metadata|done)|_\$folder\$)"
)
"""Writers and operating systems leave such files beside a table's parts. Any other file is read, or refused."""
_UNFINISHED = re.compile(r"(?i)^[^.~].*\.(_copying_|tmp|partial|filepart|crdownload|inprogress)$|\D\.part$")
"""A writer that is still at work uses such a name. Dask names its finished files 0.part, 1.part and so on."""
_STORE = re.compile(r"AWS Error|google::cloud|Azure Error|HDFS \w+ failed")
_DAMAGE = re.compile(r"(?i)parquet|thrift|corrupt|truncated|compress|inflate|zlib|zstd|lz4|bz2|page|seek|end of stream")
"""This matches Arrow's messages about damaged bytes. Only the message tells them from a store's failure to send."""
_HASHED_BYTES = 1 << 24  # A thread reads and hashes this much of a file at a time.
_WRITERS_PAUSE = 1.0
"""A writer that has stopped in the middle of a line is given this many seconds to go on."""

Stamp = tuple[int | None, int | None]


@dataclass(frozen=True)
class Part:
    """One file of a table."""

    location: Location
    partition: Partition = ()
    columns: tuple[str, ...] = ()
    """The table's column names if a Delta log states them, and otherwise empty."""
    has_rows: bool = True
    """False only for the part that stands in for a Delta table with no files, and just carries its `columns`."""

    @property
    def label(self) -> str:
        return printable(str(self.location))

    @contextlib.contextmanager
    def open(self) -> Iterator[pa.NativeFile]:
        """Open the file. Raise InputError if it is damaged or will not open locally, or StorageError on bad I/O."""
        try:
            with self.location.open() as file:
                yield file
        except StorageError as error:
            raise InputError(str(error)) if self.location.is_local else error from None
        except MemoryError:
            raise
        except (OSError, EOFError, pa.ArrowException, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
            reason = printable(without_credentials(str(error)))[:200].rstrip(".")
            if self._may_pass(error):
                raise StorageError(f"Cannot read {self.label}: {reason}.") from None
            raise InputError(f"{self.label} is truncated or damaged: {reason}. Copy or export it again.") from None

    def _may_pass(self, error: BaseException) -> bool:
        """Say whether a read error may be transient: a failure of the disk or object store, and not a corrupt file."""
        if isinstance(error, zipfile.BadZipFile) and error.__context__:  # It stands for any failure to read.
            return self._may_pass(error.__context__)
        if self.location.is_local:
            return getattr(error, "errno", None) not in (None, errno.EINVAL)
        return bool(_STORE.search(str(error))) or (isinstance(error, OSError) and not _DAMAGE.search(str(error)))

    def stamp(self) -> Stamp:
        """Return the file's size and the time of its last change, in nanoseconds."""
        info = self.location.info()
        return info.size, info.mtime_ns

    def wait_for_writer(self, stamp: Stamp) -> None:
        """Wait up to a second if the file was just written and ends in mid-line, so that a running writer is noticed.

        `stamp` is the file's size and time of change. The caller compares it with a new one after reading.
        """
        size, changed = stamp
        if size and 0 <= (age := time.time() - (changed or 0) / 1e9) < _WRITERS_PAUSE and self.kind == "plain":
            with self.open() as file:
                if file.read_at(1, size - 1) not in b"\r\n":
                    time.sleep(_WRITERS_PAUSE - age)

    @cached_property
    def kind(self) -> str:
        """The file's format, detected from its bytes: "parquet", "workbook", "plain", or a compression like "gzip"."""
        with self.open() as file:
            start = file.read(64)
            kind = next(kind for kind, pattern in _FIRST_BYTES.items() if re.match(pattern, start, re.DOTALL))
            return "workbook" if kind == "zip" and "xl/workbook.xml" in zipfile.ZipFile(file).namelist() else kind

    @contextlib.contextmanager
    def unpacked(self, share: tuple[int, int] | None) -> Iterator[Any]:
        """Open a decompressed stream. `share=(i, n)` reads only the i-th of n line ranges of an uncompressed file."""
        with self.open() as file:
            if self.kind == "zip":
                yield self._only_member(zipfile.ZipFile(file))
            elif self.kind != "plain":
                with lzma.open(file) if self.kind == "xz" else pa.CompressedInputStream(file, self.kind) as stream:
                    yield stream
            elif share is None or share[1] == 1:
                yield file
            else:
                start, stop = (self._line_start(file, file.size() * at // share[1]) for at in (share[0], share[0] + 1))
                yield file.get_stream(start, stop - start)

    def _line_start(self, file: pa.NativeFile, offset: int) -> int:
        """Return the byte offset just past the next newline from `offset`, or `offset` if it is the start or end."""
        if offset in (0, file.size()):
            return offset
        following = file.read_at(limits.LINE_BYTES, offset)
        if b"\n" not in following or b"\0" in following:
            raise InputError(f"{self.label} cannot be cut into lines by its bytes, so it must be read whole.")
        return offset + int(following.index(b"\n")) + 1

    def _only_member(self, archive: zipfile.ZipFile) -> Any:
        names = [name for name in archive.namelist() if not _NOT_DATA.fullmatch(name.rpartition("/")[2])]
        if len(names) != 1:
            raise InputError(f"{self.label} holds {len(names)} files ({listed(names)}). Name one, or save it as CSV.")
        try:
            return archive.open(names[0])
        except RuntimeError:
            raise InputError(f"{self.label} is encrypted, or packed in an unusual way. Unpack it first.") from None


def _listed_parts(folder: Location, skipped: list[str], partition: Partition = ()) -> list[Part]:
    """Return the data files under `folder`, recursively. Any Delta, streaming or commit log says which are current.

    Names that are not data, such as `_SUCCESS`, are appended to `skipped`. `partition` has the `column=value` parents.
    """
    entries = {entry.base_name: entry for entry in folder.entries()}
    if DELTA_LOG in entries:
        return _delta_parts(folder, (), folder, partition)
    _refuse_other_tables(folder, entries)
    if unfinished := [name for name in entries if name == "_temporary" or _UNFINISHED.search(name)]:
        raise InputError(f"{folder} is still being written: it holds {listed(unfinished, 3)}. Wait, or delete that.")
    others = [name for name in entries if _NOT_DATA.fullmatch(name) and not re.match(r"_[^.]*=", name)]
    skipped += others
    files = [name for name, entry in entries.items() if name not in others and entry.type != pafs.FileType.Directory]
    if hidden := [name for name in files if name.startswith("_")]:
        raise InputError(
            f"{folder} holds {listed(hidden, 3)}, which could be data, though Spark skips such a name. Rename it "
            "without the underscore, or move it away."
        )
    committed = set(table_logs.committed_parts(folder, list(entries), files))
    parts: list[Part] = []
    for name, entry in entries.items():
        if entry.type == pafs.FileType.Directory and name not in others:
            column, equals, value = name.partition("=")
            key = unquote(column), "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            parts += _listed_parts(folder / name, skipped, (*partition, key) if equals else partition)
        elif name in committed and entry.size != 0:
            parts.append(Part(folder / name, partition))
    return _streamed(folder, parts) if STREAM_LOG in entries else parts


def _delta_parts(root: Location, below: tuple[str, ...], place: Location, partition: Partition = ()) -> list[Part]:
    """Return the current files of the Delta table at `root` that lie under the subfolders `below`.

    `place` is `root/below` as the user named it. `partition` has the `column=value` folders above the table.
    """
    files, columns = table_logs.delta_files(root, below)
    columns = () if partition else columns  # Several tables lie side by side.
    parts = [Part(place / path if path else place, partition + keys, columns) for path, keys in files.items()]
    return parts or [Part(place, (), columns, has_rows=False)] * bool(columns and not below)


def _streamed(root: Location, parts: list[Part]) -> list[Part]:
    names = table_logs.streamed_names(root)
    return [part for part in parts if part.location.name in names]


def _refuse_other_tables(folder: Location, names: Container[str]) -> None:
    records = (folder / "metadata").entries() if "metadata" in names and (folder / "metadata").is_folder() else []
    if ".hoodie" in names or any(".metadata.json" in entry.base_name for entry in records):
        kind = "a Hudi" if ".hoodie" in names else "an Iceberg"
        raise InputError(f"{folder} is {kind} table, whose folders also hold deleted rows. {table_logs.THROUGH_SPARK}")


def _live_parts(place: Location, parts: list[Part]) -> list[Part]:
    """Return the current files under `place` if a parent folder has a Delta or streaming log, and otherwise `parts`."""
    are_parquet = any(part.location.name.endswith(".parquet") for part in parts)
    if parts[0].columns or not (are_parquet or any(part.location.name.startswith("part-") for part in parts)):
        return parts
    folder = Location.of(os.path.realpath(place.path)) if place.is_local else place
    below: tuple[str, ...] = ()
    while folder.parent != folder:
        below = (folder.name, *below)
        folder = folder.parent
        try:
            names = [name for name in (DELTA_LOG, STREAM_LOG, ".hoodie", "metadata") if (folder / name).exists()]
        except StorageError as error:  # Access often ends at some folder.
            if "=" in below[0]:
                log.warning("%s If that is a Delta table, its deleted rows are read too.", error)
            break
        if DELTA_LOG in names and are_parquet:
            return _delta_parts(folder, below, place)
        if STREAM_LOG in names and all("=" in name for name in below[:-1]):
            return _streamed(folder, parts)
        if ".hoodie" in names or below[0] == "data":
            _refuse_other_tables(folder, names)
    return parts


def parts_of(path: str, table: str, skipped: list[str] | None = None) -> list[Part]:
    """Return the file at `path`, or the files under it that hold the table's current rows.

    `table` is the option that gave the path, for errors. Names of ignored files, like `_SUCCESS`, go into `skipped`.
    """
    if not path.strip():
        raise InputError(f"{option(table)} is empty. Give it a file.")
    location = Location.of(path)
    subject = f"{option(table)}: {printable(str(location))}"
    kind = location.info().type
    if kind == pafs.FileType.NotFound:
        known = ["sampled", "out-degree"] if table == "spreads" else []
        with contextlib.suppress(OSError):
            known += os.listdir(os.path.dirname(location.path)) if location.is_local else []
        hint = " For many files, name their folder." if "*" in location.name else suggestion(location.name, known)
        raise InputError(f"{subject} does not exist.{hint}")
    if kind not in (pafs.FileType.File, pafs.FileType.Directory):
        raise InputError(f"{subject} is a pipe or a device. Save its contents to a file first.")
    skipped = [] if skipped is None else skipped
    files = [Part(location)] if kind == pafs.FileType.File else _listed_parts(location, skipped)
    if not files:
        raise InputError(f"{subject} holds no data files.")
    if not (parts := _live_parts(location, files)):
        raise InputError(
            f"{subject} lies in a table whose log does not count it as data. "
            "Name the table's own folder, or copy this out of it to read it all the same."
        )
    return [part for part in parts if part.has_rows] or parts


def content_hash(parts: list[Part]) -> str:
    """Return a hex digest of the files' bytes, and of the columns and values that their folders or log give them."""
    digest = xxhash.xxh3_128()
    for part in (part for part in parts if part.has_rows):
        with part.open() as file:
            size = file.size()
            digest.update(repr((part.partition, part.columns, size)).encode())
            for piece in in_threads(partial(_hash_of_range, file), slices(size, _HASHED_BYTES)):
                digest.update(piece)
    return digest.hexdigest()


def _hash_of_range(file: pa.NativeFile, span: slice) -> bytes:
    return xxhash.xxh3_128_digest(file.read_at(span.stop - span.start, span.start))
