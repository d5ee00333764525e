"""Measuring the machine's memory and disk, and refusing in advance any work that would not fit."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil

from revmax_spark.errors import InputError, StorageError, option
from revmax_spark.progress import in_words
from revmax_spark.storage import Location

_CONTROL_GROUPS = (
    ("/sys/fs/cgroup", "memory.max", "anon"),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
)
"""For each version of Linux's control groups: their folder, the file with the limit, and the statistic of use."""
_USABLE = 0.85
"""The share of the free memory that a run may plan on. The rest is for temporary arrays and other processes."""


def _container_limits() -> Iterator[tuple[int, int]]:
    """Yield this container's memory limit and the memory in use, in bytes. Yield nothing if it has no limit."""
    for folder, limit, used in _CONTROL_GROUPS:
        with contextlib.suppress(OSError, ValueError, KeyError):  # There is no such group, or it has no limit.
            usage = dict(line.split() for line in Path(folder, "memory.stat").read_text().splitlines())
            yield int(Path(folder, limit).read_text()), int(usage[used])


def total_memory() -> float:
    return float(min([psutil.virtual_memory().total, *(limit for limit, _ in _container_limits())]))


def available_memory() -> float:
    """Return the bytes that this process can still use, on the machine and within its container's limit."""
    free = min([psutil.virtual_memory().available, *(limit - used for limit, used in _container_limits())])
    return _USABLE * float(free)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise `InputError` if the driver lacks `size` bytes of memory. `what` and `remedy` go in the message."""
    if size > (available := available_memory()):
        raise InputError(
            f"{what} would take about {in_words(size)} of the driver's memory, and {in_words(available)} is usable. "
            f"{remedy}"
        )


def require_disk(folder: Location, size: float, what: str, remedy: str = "") -> None:
    """Raise `StorageError` if the folder's disk lacks `size` free bytes. `what` and `remedy` go in the message."""
    if size > (free := folder.free_bytes()):
        raise StorageError(
            f"Not enough disk space. {what} would take about {in_words(size)} in {Location(folder.root)}, which has "
            f"{in_words(free)} free. Make room with `revmax prune`, or choose another {option('work_dir')}.{remedy}"
        )
