"""Handing memory back between steps. Allocators keep what is freed, and it would count toward the peak."""

import contextlib
import ctypes
from collections.abc import Iterator
from typing import TypeVar

import pyarrow as pa

T = TypeVar("T")

_RELEASES = 32
"""A drained list releases memory about this often. Each release takes a few milliseconds."""


def release_memory() -> None:
    """Hand freed memory back to the system, so that the next step, or Spark's processes, can have it."""
    pa.default_memory_pool().release_unused()
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def drained(items: list[T]) -> Iterator[T]:
    """Take each item out of the list in turn, and now and then release the memory of those before it."""
    between = max(len(items) // _RELEASES, 2)
    items.reverse()
    while items:
        yield items.pop()
        if len(items) % between == 1:
            release_memory()
