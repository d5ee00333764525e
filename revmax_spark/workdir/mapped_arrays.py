"""Memory-mapping stored arrays, so that all the processes of a machine share one copy."""

import contextlib
import mmap
import os
import shutil
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from revmax_spark.errors import StorageError
from revmax_spark.kernels.compiler import private_folder
from revmax_spark.memory import note_mapping
from revmax_spark.model.arrays import Array
from revmax_spark.storage import Location
from revmax_spark.workdir.manifests import Damaged, Entry, as_array, read_file, verify

_REMOTE_MOUNTS = ("/Volumes/", "/dbfs/", "/Workspace/")
"""Files here are copied before they are mapped. Databricks mounts object stores, where each page is a request."""
_COPY_BYTES = 1 << 26  # Each read is a request to the store, so they are large.
_COPY_LIFETIME_SECONDS = 20 * 3600  # Under a day, so tonight's download deletes last night's copy.

_mapped: dict[tuple[str, str, str], Array] = {}
"""This process's arrays, by run, name and checksum."""
_mapping = threading.Lock()


@dataclass(frozen=True)
class StoredArrays:
    """The names and checksums of some arrays in the work folder. A task carries this instead of the graph itself."""

    folder: Location
    files: Mapping[str, Entry]
    run: str

    def map(self) -> dict[str, Array]:
        """Memory-map the arrays and return them by name. A process verifies each array's checksum once in a run."""
        arrays = {}
        with _mapping:
            for key in [key for key in _mapped if key[0] != self.run]:
                del _mapped[key]
            for name, entry in self.files.items():
                key = (self.run, entry["name"], entry["xxh3"])
                if key not in _mapped:
                    _mapped[key] = _map(self.folder, entry)
                arrays[name] = _mapped[key]
        return arrays

    def verify(self) -> None:
        """Raise `Damaged` unless the files in the work folder match their checksums.

        Remote files are read even if this machine has an intact copy, since other machines will fetch the originals.
        """
        for entry in self.files.values():
            if not _is_mappable(self.folder / entry["name"]):
                read_file(self.folder, entry)
        self.map()


def unmap_all() -> None:
    """Clear this process's cache of memory-mapped arrays, so that their files close once nothing else uses them."""
    with _mapping:
        _mapped.clear()


def _is_mappable(file: Location) -> bool:
    """Tell whether a file can be memory-mapped without a local copy. One on a `direct_io` FUSE mount cannot."""
    if not file.is_local or file.path.startswith(_REMOTE_MOUNTS):
        return False
    try:
        _contents(Path(file.path))
    except OSError:
        return False
    return True


def _map(folder: Location, entry: Entry) -> Array:
    file = folder / entry["name"]
    if _is_mappable(file):
        return _verified(Path(file.path), folder, entry)
    if (copies := private_folder("snapshots")) is None:
        raise StorageError("No local folder can take a copy of the graph. Set TMPDIR to a writable one.")
    copy = copies / f"{entry['xxh3']}.bin"
    with FileLock(copies / "lock"):
        with contextlib.suppress(Damaged):
            array = _verified(copy, folder, entry)
            copy.touch()
            return array
        _download(file, copy)
        return _verified(copy, folder, entry)


def _download(source: Location, copy: Path) -> None:
    for old in copy.parent.glob("*.bin"):
        if old == copy or old.stat().st_mtime < time.time() - _COPY_LIFETIME_SECONDS:
            old.unlink()  # A process that has it mapped keeps its pages.
    if source.exists():
        try:
            with source.open() as remote, copy.open("wb") as local:
                shutil.copyfileobj(remote, local, _COPY_BYTES)
        except OSError as error:
            raise StorageError(f"Cannot copy {source} to {copy.parent}: {error.strerror or error}.") from None


def _contents(path: Path) -> mmap.mmap | bytes | None:
    with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if os.fstat(file.fileno()).st_size else b""
    return None


def _verified(path: Path, folder: Location, entry: Entry) -> Array:
    data = _contents(path)
    if isinstance(data, mmap.mmap):
        note_mapping(data)
        with contextlib.suppress(OSError, AttributeError):  # Random reads cost less with fewer pages to look up.
            data.madvise(mmap.MADV_HUGEPAGE)
    verify(folder, entry, data)
    return as_array(entry, data)
