"""The files behind a path: finding a folder's parts, unpacking them and hashing them."""

import contextlib
import errno
import lzma
import os
import re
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

from revmax_spark.errors import InputError, StorageError, suggestion
from revmax_spark.inputs.faults import listed
from revmax_spark.inputs.sources.commits import STREAM_LOG, committed_parts, streamed_names
from revmax_spark.inputs.sources.delta_log import DELTA_LOG, THROUGH_SPARK, Partition, live_files
from revmax_spark.progress import log
from revmax_spark.storage import Location
from revmax_spark.text import printable, without_credentials

_CODECS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4", b"\xfd7zXZ\x00": "xz"}
_ZSTD_PREAMBLE = re.compile(rb"[\x50-\x5f]\x2a\x4d\x18")
"""A frame to skip, with which pzstd begins."""
_ZLIB = re.compile(rb"\x78[\x01\x9c\xda]|\x78\x5e.*[\x00-\x08\x80-\xff]", re.DOTALL)
"""Hadoop's .deflate, which Arrow's gzip reads too."""
_UNMARKED_CODECS = (".snappy", ".sz", ".lz4", ".lzo", ".lzo_deflate", ".deflate", ".br", ".brotli", ".lzma", ".z")
_HIDDEN = ("_", ".", "~$", "readme", "thumbs.db", "desktop.ini")
_SIDECAR = re.compile(r"(?i)manifest(\.\w+)?$|^(success|schema\.json)$|(\.(crc|md5|sha\d+|metadata|done)|_\$folder\$)$")
_UNFINISHED = re.compile(r"(?i)\.(_copying_|tmp|partial|filepart|crdownload|inprogress)$|\D\.part$")
"""Dask names its finished files 0.part, 1.part and so on."""
_STORE = re.compile(r"AWS Error|google::cloud|Azure Error|HDFS \w+ failed")
_DAMAGE = re.compile(r"(?i)parquet|thrift|corrupt|truncated|compress|inflate|zlib|zstd|lz4|bz2|page|seek|end of stream")
"""Arrow raises one kind of error for bytes that make no sense and for bytes that a store did not send."""
_HASH_BYTES = 1 << 22
_TABLE_RECORDS = (DELTA_LOG, STREAM_LOG, ".hoodie", "metadata")


@dataclass(frozen=True)
class Part:
    """One file of a table."""

    location: Location
    partition: Partition = ()
    """The columns that folders named `column=value` give it."""
    columns: tuple[str, ...] = ()
    """The table's columns, where a log states them."""
    has_rows: bool = True
    """A Delta table without files has one part, its folder, that gives only the columns."""

    @property
    def label(self) -> str:
        return printable(str(self.location))

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Turn the errors of a damaged or forbidden file into a refusal. A store's own failure may pass."""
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
        if isinstance(error, zipfile.BadZipFile) and error.__context__:  # It stands for any failure to read.
            return self._may_pass(error.__context__)
        if self.location.is_local:
            return getattr(error, "errno", None) not in (None, errno.EINVAL)
        said = str(error)
        return bool(_STORE.search(said)) or (isinstance(error, OSError) and not _DAMAGE.search(said))

    def kind(self) -> str:
        """What the first bytes say this is: parquet, workbook, zip, a codec's name, or plain."""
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
        codec = next((codec for magic, codec in _CODECS.items() if start.startswith(magic)), None)
        if not codec and self.location.name.lower().endswith(_UNMARKED_CODECS) and re.search(rb"[^\t-~]", start):
            raise InputError(
                f"{self.label} is compressed in a way that we cannot read. Unpack it, or use gzip or zstd."
            )
        return codec or "plain"

    @contextlib.contextmanager
    def unpacked(self) -> Iterator[Any]:
        """A stream of the file's bytes, without compression."""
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
        if "mimetype" in names:
            raise InputError(f"{self.label} is an OpenDocument file. Save it as .xlsx or CSV.")
        if len(names) != 1:
            raise InputError(f"{self.label} holds {len(names)} files ({listed(names)}). Unpack it and name one.")
        try:
            return archive.open(names[0])
        except RuntimeError:
            raise InputError(f"{self.label} is encrypted, or packed in an unusual way. Unpack it first.") from None


def _is_data(name: str) -> bool:
    return bool(name) and not name.lower().startswith(_HIDDEN)


def _listed_parts(folder: Location, partition: Partition = ()) -> Iterator[Part]:
    """A folder's parts, by the records that it and the folders in it hold."""
    entries = {entry.base_name: entry for entry in folder.entries()}
    if DELTA_LOG in entries:
        yield from _delta_parts(folder, (), folder, partition)
        return
    _refuse_other_tables(folder, entries.keys())
    files = [name for name, entry in entries.items() if _is_data(name) and entry.type != pafs.FileType.Directory]
    files = [name for name in files if not _SIDECAR.search(name)]
    if unfinished := list(filter(_UNFINISHED.search, files)):
        raise InputError(f"{folder} is still being written: it holds {listed(unfinished, 3)}. Wait, or delete that.")
    committed = set(committed_parts(folder, set(entries), files))
    parts: list[Part] = []
    for name, entry in entries.items():
        if entry.type == pafs.FileType.Directory and (_is_data(name) or ("=" in name and name[0] != ".")):
            column, equals, value = name.partition("=")
            value = "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            parts += _listed_parts(folder / name, (*partition, (unquote(column), value)) if equals else partition)
        elif name in committed and entry.size != 0:
            parts.append(Part(folder / name, partition))
    yield from _streamed(folder, parts) if STREAM_LOG in entries else parts


def _delta_parts(root: Location, below: tuple[str, ...], place: Location, partition: Partition = ()) -> list[Part]:
    """`place` is `root/below`, as the user named it."""
    files, columns = live_files(root, below)
    columns = () if partition else columns  # Several tables lie side by side.
    parts = [Part(reduce(truediv, path, place), partition + own, columns) for path, own in files]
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
    """A table's log lies in its root, which may be any folder above the place that the user named."""
    if not any(part.location.name.endswith(".parquet") or part.location.name.startswith("part-") for part in parts):
        return parts
    if parts[0].location != place and (place / DELTA_LOG).exists():
        return parts
    folder = Location.of(os.path.realpath(place.path)) if place.is_local else place
    below: tuple[str, ...] = ()
    while (parent := folder.parent) != folder:
        folder, below = parent, (folder.name, *below)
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


def parts_of(path: str, option: str) -> list[Part]:
    """The file at `path`, or the live data files under it, by name."""
    if not path.strip():
        raise InputError(f"--{option} is empty. Give it a file.")
    location = Location.of(path)
    kind = location.info().type
    if kind in (pafs.FileType.File, pafs.FileType.Directory):
        found = [Part(location)] if kind == pafs.FileType.File else list(_listed_parts(location))
        if parts := _live_parts(location, found):
            return [part for part in parts if part.has_rows] or parts
        if found:
            raise InputError(
                f"--{option}: {printable(str(location))} lies in a table whose log does not count it as data. "
                "Name the table's own folder, or copy this out of it to read it all the same."
            )
        raise InputError(f"--{option}: the folder {printable(str(location))} holds no data files.")
    if kind != pafs.FileType.NotFound:
        raise InputError(f"--{option}: {location} is a pipe or a device. Save its contents to a file first.")
    known = ["sampled", "out-degree"] if option == "spreads" else []
    if location.is_local:
        with contextlib.suppress(OSError):
            known += os.listdir(os.path.dirname(location.path))
    hint = " For many files, name their folder." if "*" in location.name else suggestion(location.name, known)
    raise InputError(f"--{option}: {printable(str(location))} does not exist.{hint}")


def content_hash(parts: list[Part]) -> str:
    """A hash of every byte that reading these parts would use."""
    digest = xxhash.xxh3_128()
    for part in (part for part in parts if part.has_rows):
        with part.reading(), part.location.open() as file:
            digest.update(repr((part.partition, file.size())).encode())
            while piece := file.read_buffer(_HASH_BYTES):
                digest.update(piece)
    return digest.hexdigest()
