"""Where the workers of one machine keep their tables: in memory for threads, and in mapped files for processes.

A *table* here is a set of large named arrays, such as a graph's arcs laid out for sampling, that tasks only read.
"""

import contextlib
import json
import math
import mmap
import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import psutil

from revmax_spark.kernels.parallel import usable_cores
from revmax_spark.model.arrays import Allocate, Array, in_memory
from revmax_spark.workdir.occupancy import Occupancy
from revmax_spark.workdir.resources import total_memory

Table = Mapping[str, Array]
Build = Callable[[Allocate], Table]
"""A function that builds a table. It gets its large arrays from the allocator passed to it, and returns them uncut."""

_KEPT_IN_PROCESS = 1 / 64
"""The share of the machine's memory that threads' tables may keep between passes. It counts toward the run's peak."""
_KEPT_IN_FILES = 1 / 16
"""The share of memory that tables in files may keep between passes. Linux starts to write them to disk near a tenth."""


class Machine(Protocol):
    """The place where workers that share one memory keep their tables, and note who uses which."""

    memory: float
    kept_bytes: float

    def worker(self) -> str:
        """Return a name for the worker that calls."""

    def occupancy(self) -> contextlib.AbstractContextManager[Occupancy]:
        """Yield the record of which worker uses which table, under a lock, for the caller to read and change."""

    def cores(self, occupancy: Occupancy) -> int:
        """Return the number of cores that all the workers have together."""

    def build(self, name: str, size: int, build: Build) -> tuple[Table, bool]:
        """Build a table. Return it, and whether it was kept for others to `load`."""

    def load(self, name: str) -> Table: ...

    def delete(self, name: str) -> None: ...


class ThreadMachine:
    """Implements `Machine` for threads of this process."""

    def __init__(self, threads: int) -> None:
        self.memory = total_memory()
        self.kept_bytes = _KEPT_IN_PROCESS * self.memory
        self._threads = threads
        self._lock = threading.Lock()
        self._occupancy = Occupancy()
        self._tables: dict[str, Table] = {}

    def worker(self) -> str:
        return str(threading.get_ident())

    @contextlib.contextmanager
    def occupancy(self) -> Iterator[Occupancy]:
        with self._lock:
            yield self._occupancy

    def cores(self, occupancy: Occupancy) -> int:
        return self._threads

    def build(self, name: str, size: int, build: Build) -> tuple[Table, bool]:
        self._tables[name] = build(in_memory)
        return self._tables[name], True

    def load(self, name: str) -> Table:
        return self._tables[name]

    def delete(self, name: str) -> None:
        self._tables.pop(name, None)

    def clear(self) -> None:
        """Let go of every table. No task may be running."""
        self._occupancy = Occupancy()
        self._tables.clear()


class ProcessMachine:
    """Implements `Machine` for processes that share a local folder. Each table is a folder of .npy files in it."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(mode=0o700, exist_ok=True)
        self.memory = total_memory()
        self.kept_bytes = min(_KEPT_IN_FILES * self.memory, shutil.disk_usage(folder).free / 4)
        self._folder = folder

    def worker(self) -> str:
        return str(os.getpid())

    @contextlib.contextmanager
    def occupancy(self) -> Iterator[Occupancy]:
        """Yield the occupancy from its file, under a lock, and save it afterwards. Dead workers are struck off."""
        import fcntl  # Windows lacks it, and uses no `ProcessMachine`.

        record = self._folder / "occupancy.json"
        with (self._folder / "lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # This sleeps until the lock is free, where `filelock` would keep asking.
            before = record.read_text() if record.exists() else "{}"
            occupancy = Occupancy(**json.loads(before))
            for worker in [worker for worker in occupancy.workers if not psutil.pid_exists(int(worker))]:
                occupancy.workers.remove(worker)
                occupancy.running.pop(worker, None)
            yield occupancy
            if (after := json.dumps(vars(occupancy))) != before:
                record.with_suffix(".new").write_text(after)
                record.with_suffix(".new").replace(record)

    def cores(self, occupancy: Occupancy) -> int:
        return min(len(occupancy.workers), usable_cores())

    def build(self, name: str, size: int, build: Build) -> tuple[Table, bool]:
        """Build a table in files. Where the disk has no room, build it in memory, for this task alone."""
        self.delete(name)
        if shutil.disk_usage(self._folder).free > 2 * size:
            try:
                unfinished = Path(tempfile.mkdtemp(prefix=name, dir=self._folder))
                table = _build_in_files(unfinished, build)
                unfinished.rename(self._folder / name)
                return table, True
            except OSError:
                self.delete(name)
        return build(in_memory), False

    def load(self, name: str) -> Table:
        return {path.stem: _mapped(path, mmap.ACCESS_READ) for path in (self._folder / name).glob("*.npy")}

    def delete(self, name: str) -> None:
        for folder in self._folder.glob(f"{name}*"):  # With what a killed worker left half built.
            shutil.rmtree(folder, ignore_errors=True)


def _build_in_files(folder: Path, build: Build) -> Table:
    """Build a table and leave it in `folder`. Its large arrays are written in place, so there is no second copy."""
    allocated: list[tuple[Array, Path]] = []

    def allocate(shape: tuple[int, ...], dtype: Any) -> Array:
        path = folder / f"{len(allocated)}.unnamed"
        with path.open("wb") as file:
            header = {"descr": np.lib.format.dtype_to_descr(np.dtype(dtype)), "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)  # It pads the header to a whole cache line.
            length = file.tell() + math.prod(shape) * np.dtype(dtype).itemsize
            file.truncate(length)
            if hasattr(
                os, "posix_fallocate"
            ):  # A full disk is then an error here, and not a crash at some later write.
                os.posix_fallocate(file.fileno(), 0, length)
        allocated.append((_mapped(path, mmap.ACCESS_WRITE), path))
        return allocated[-1][0]

    table = build(allocate)
    for name, array in table.items():
        if paths := [path for in_file, path in allocated if np.may_share_memory(array, in_file)]:
            paths[0].rename(folder / f"{name}.npy")
        else:
            np.save(folder / f"{name}.npy", np.ascontiguousarray(array), allow_pickle=False)
    return table


def _mapped(path: Path, access: int) -> Array:
    """Map a .npy file on huge pages, which spare random reads most of their look-ups. `np.load` cannot ask for them."""
    with path.open("r+b") as file:
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        data = mmap.mmap(file.fileno(), 0, access=access)
        with contextlib.suppress(OSError, AttributeError):
            data.madvise(mmap.MADV_HUGEPAGE)
        return np.frombuffer(data, dtype, offset=file.tell()).reshape(shape)
