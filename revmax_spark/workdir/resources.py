"""What the machine has, and refusing work that it cannot hold before that work starts."""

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
"""The rest of the free memory is left for temporary arrays and for other processes."""


def _container_limits() -> Iterator[tuple[int, int]]:
    """Yield the limit on this container's memory with how much of it is used, if there is one."""
    for folder, limit, used in _CONTROL_GROUPS:
        with contextlib.suppress(OSError, ValueError, KeyError):  # There is no such group, or it has no limit.
            usage = dict(line.split() for line in Path(folder, "memory.stat").read_text().splitlines())
            yield int(Path(folder, limit).read_text()), int(usage[used])


def total_memory() -> float:
    """Return the machine's memory, or the container's limit if that is less."""
    return float(min([psutil.virtual_memory().total, *(limit for limit, _ in _container_limits())]))


def available_memory() -> float:
    """Return the bytes that this process can still use, on the machine and within its container's limit."""
    free = min([psutil.virtual_memory().available, *(limit - used for limit, used in _container_limits())])
    return _USABLE * float(free)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse if the driver cannot hold `size` more bytes."""
    if size > (available := available_memory()):
        raise InputError(
            f"{what} would take about {in_words(size)} of the driver's memory, and {in_words(available)} is usable. "
            f"{remedy}"
        )


def require_disk(folder: Location, size: float, what: str, remedy: str = "") -> None:
    """Refuse if the work folder's disk cannot take `size` more bytes."""
    if size > (free := folder.free_bytes()):
        raise StorageError(
            f"Not enough disk space. {what} would take about {in_words(size)} in {Location(folder.root)}, which has "
            f"{in_words(free)} free. Make room with `revmax prune`, or choose another {option('work_dir')}.{remedy}"
        )
