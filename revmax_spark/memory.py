"""Handing memory back between steps. Allocators keep what is freed, and it would count toward the peak."""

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
    """Register a read-only mapped file, if it is large, so that `release_mappings` drops its pages."""
    if len(mapping) > _LARGE_MAPPING_BYTES:
        with _large_mappings_lock:
            _large_mappings.add(mapping)


def release_mappings() -> None:
    """Take large mapped files out of this process's resident set until it reads them again.

    A pass reads only some of a snapshot's arrays, but a container's limit may count all that were ever read.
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
