"""Handing memory back between steps. Allocators keep what is freed, and it would count toward the peak."""

import contextlib
import ctypes
from collections.abc import Iterator
from typing import TypeVar

import pyarrow as pa

T = TypeVar("T")

_RELEASES = 32
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4  # The options of glibc's `mallopt`.
_KEEPING = {_TRIM_THRESHOLD: -1, _MMAP_MAX: 0}
_USUAL = {_TRIM_THRESHOLD: 1 << 26, _MMAP_THRESHOLD: 1 << 25, _MMAP_MAX: 1 << 16}
"""What glibc tunes itself toward, which it stops doing once any option is set."""

_keeping = False


def release_memory() -> None:
    """Hand freed memory back to the system, so that the next step, or Spark's processes, can have it."""
    pa.default_memory_pool().release_unused()
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def keep_freed_memory(keep: bool) -> None:
    """Whether freed arrays' pages are kept for the next ones. Fresh pages are a fifth of a table's cost."""
    global _keeping
    if keep == _keeping:
        return
    _keeping = keep
    with contextlib.suppress(OSError, AttributeError, TypeError):
        for option, value in (_KEEPING if keep else _USUAL).items():
            ctypes.CDLL(None).mallopt(option, value)
    if not keep:
        release_memory()


def drained(items: list[T]) -> Iterator[T]:
    """Takes each item out of the list in turn, and now and then releases the memory of those before it."""
    between = max(len(items) // _RELEASES, 2)
    items.reverse()
    while items:
        yield items.pop()
        if len(items) % between == 1:
            release_memory()
