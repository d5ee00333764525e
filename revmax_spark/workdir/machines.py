"""A cache of tables for each machine: in memory if its workers are threads, and in mapped files if they are processes.

A *table* here is a set of large named arrays, such as a graph's arcs laid out for sampling, that tasks only read.
"""

import contextlib
import json
import mmap
import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from revmax_spark.kernels.parallel import usable_cores
from revmax_spark.model.arrays import Allocate, Array, in_memory
from revmax_spark.workdir.resources import total_memory

Table = Mapping[str, Array]
Build = Callable[[Allocate], Table]
"""A function that builds a table. It makes its large arrays with the allocator that it gets, and returns them whole."""

_KEPT_IN_PROCESS = 1 / 64
"""The share of the machine's memory up to which threads keep idle tables for reuse. They add to the run's peak."""
_KEPT_IN_FILES = 1 / 3
"""The share of memory up to which idle tables are kept in files. The system can take their pages back at any time."""


@dataclass
class Occupancy:
    """A record of which cached table each worker of a machine is using. Processes share it as JSON."""

    workers: list[int] = field(default_factory=list)
    """The ids of the threads or processes that run tasks here, whether or not they are busy. Each stands for a core."""
    running: dict[str, str | None] = field(default_factory=dict)
    """Maps the id of each busy worker, as text, to the name of its table or None. Waiting workers are left out."""
    sizes: dict[str, int] = field(default_factory=dict)
    """The bytes of each table that is built or being built, with the most recently requested last."""

    @property
    def in_use(self) -> set[str]:
        return {table for table in self.running.values() if table}


class Machine:
    """An in-memory cache of tables (large read-only arrays) for this process's threads, and a record of its use."""

    worker = staticmethod(threading.get_ident)

    def __init__(self, cores: int) -> None:
        self.memory = total_memory()
        self.kept_bytes = _KEPT_IN_PROCESS * self.memory
        self.cores = cores
        self._lock = threading.Lock()
        self._occupancy = Occupancy()
        self._tables: dict[str, Table] = {}

    @contextlib.contextmanager
    def occupancy(self) -> Iterator[Occupancy]:
        """Yield the record of which worker uses which table, under a lock, for the caller to read and change."""
        with self._lock:
            yield self._occupancy

    def has(self, name: str) -> bool:
        return name in self._tables

    def table(self, name: str, size: int, build: Build) -> Table:
        """Return the cached table with this name, building it first if need be. `size` is its size in bytes."""
        if not self.has(name):
            self._tables[name] = build(in_memory)
        return self._tables[name]

    def delete(self, name: str) -> None:
        self._tables.pop(name, None)


class ProcessMachine(Machine):
    """A cache of tables (large read-only arrays) that a machine's processes share, as .npy files in a local folder."""

    worker = staticmethod(os.getpid)

    def __init__(self, folder: Path) -> None:
        super().__init__(cores=1)
        folder.mkdir(mode=0o700, exist_ok=True)
        self.kept_bytes = min(_KEPT_IN_FILES * self.memory, shutil.disk_usage(folder).free / 4)
        self._folder = folder

    @contextlib.contextmanager
    def occupancy(self) -> Iterator[Occupancy]:
        """Lock and yield the record of which process uses which table, without dead processes. Then save any change."""
        import fcntl  # Windows lacks it, and uses no `ProcessMachine`.

        record = self._folder / "occupancy.json"
        with (self._folder / "lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # This sleeps until the lock is free, where `filelock` would keep asking.
            before = record.read_text() if record.exists() else "{}"
            occupancy = Occupancy(**json.loads(before))
            for worker in [worker for worker in occupancy.workers if not psutil.pid_exists(worker)]:
                occupancy.workers.remove(worker)
                occupancy.running.pop(str(worker), None)
            self.cores = min(len(occupancy.workers), usable_cores())
            yield occupancy
            if (after := json.dumps(vars(occupancy))) != before:
                record.with_suffix(".new").write_text(after)
                record.with_suffix(".new").replace(record)

    def has(self, name: str) -> bool:
        return (self._folder / name).exists()

    def table(self, name: str, size: int, build: Build) -> Table:
        """Memory-map the cached table, building it first if need be. If the disk is full, build it in memory."""
        if self.has(name):
            return {path.stem: _on_huge_pages(np.load(path, "r")) for path in (self._folder / name).glob("*.npy")}
        self.delete(name)
        if shutil.disk_usage(self._folder).free > 2 * size:
            try:
                unfinished = Path(tempfile.mkdtemp(prefix=name, dir=self._folder))
                table = _build_in_files(unfinished, build)
                unfinished.rename(self._folder / name)
                return table
            except OSError:
                self.delete(name)
        return build(in_memory)

    def delete(self, name: str) -> None:
        for folder in self._folder.glob(f"{name}*"):  # The glob also finds a killed worker's half-built copy.
            shutil.rmtree(folder, ignore_errors=True)


def _build_in_files(folder: Path, build: Build) -> Table:
    """Build and return a table, saved as .npy files in `folder`. Large arrays are built in place, to avoid a copy."""
    allocated: dict[Path, Array] = {}

    def allocate(shape: tuple[int, ...], dtype: Any) -> Array:
        path = folder / f"{len(allocated)}.unnamed"
        allocated[path] = _on_huge_pages(np.lib.format.open_memmap(path, "w+", dtype, shape))
        # With its room reserved, a full disk is an error here, and not a crash at some later write.
        with path.open("r+b") as file, contextlib.suppress(AttributeError):
            os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
        return allocated[path]

    table = build(allocate)
    for name, array in table.items():
        if paths := [path for path, in_file in allocated.items() if np.may_share_memory(array, in_file)]:
            paths[0].rename(folder / f"{name}.npy")
        else:
            np.save(folder / f"{name}.npy", np.ascontiguousarray(array), allow_pickle=False)
    return table


def _on_huge_pages(mapped: Any) -> Array:
    """Return a `np.memmap` as a plain array, on huge pages if possible. Those make random reads quicker."""
    with contextlib.suppress(OSError, AttributeError):
        mapped.base.madvise(mmap.MADV_HUGEPAGE)
    return np.asarray(mapped)
