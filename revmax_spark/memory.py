"""Returning freed memory to the operating system between steps, which lowers a command's peak memory use."""

import contextlib
import ctypes
import mmap
import threading
import weakref
from collections.abc import Iterator
from typing import TypeVar

import pyarrow as pa

T = TypeVar("T")

_RELEASES = 32
"""`drained` releases memory about this many times in one list. Each release takes a few milliseconds."""
_LARGE_MAPPING_BYTES = 1 << 30
"""Only mapped files above this size are released. A smaller one is not worth the page faults of reading it again."""

_large_mappings = weakref.WeakSet[mmap.mmap]()
_large_mappings_lock = threading.Lock()


def note_mapping(mapping: mmap.mmap) -> None:
    """Register a read-only memory-mapped file, if over 1 GiB, so that `release_mappings` can evict its pages."""
    if len(mapping) > _LARGE_MAPPING_BYTES:
        with _large_mappings_lock:
            _large_mappings.add(mapping)


def release_mappings() -> None:
    """Evict the pages of large memory-mapped files from this process's resident set. They load again when read.

    A step reads only some of the graph's arrays, but a container's memory limit may count every page read so far.
    """
    with _large_mappings_lock:
        for mapping in _large_mappings:
            with contextlib.suppress(OSError, AttributeError):
                mapping.madvise(mmap.MADV_DONTNEED)


def release_memory() -> None:
    """Hand freed memory back to the system, so that the next step, or Spark's processes, can have it."""
    release_mappings()
    pa.default_memory_pool().release_unused()
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def drained(items: list[T]) -> Iterator[T]:
    """Yield the items in order while emptying the list, and now and then hand freed memory back to the system."""
    between = max(len(items) // _RELEASES, 2)
    items.reverse()
    while items:
        yield items.pop()
        if len(items) % between == 1:
            release_memory()
