"""Helpers that allocate NumPy arrays for the compiled kernels, and convert arrays to and from Arrow."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Array = NDArray[Any]

_CACHE_LINE = 64

Allocate = Callable[[tuple[int, ...], Any], Array]
"""A function from a shape and dtype to an uninitialized, cache-line-aligned array, perhaps in a shared mapped file."""


def in_memory(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return an uninitialized, cache-line-aligned array in RAM. NumPy allocates it, since Numba uses no huge pages."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + _CACHE_LINE, np.uint8)
    first = -room.ctypes.data % _CACHE_LINE
    return room[first : first + size].view(dtype).reshape(shape)


def frozen(array: Array) -> Array:
    """Return a read-only, contiguous view or copy. Numba types it like a mapped file, so a kernel compiles once."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def from_arrow(numbers: pa.Array) -> Array:
    """View Arrow numbers that have no nulls as a NumPy array. `to_numpy` would import pandas, which takes 0.3 s."""
    kind = np.dtype("float32" if numbers.type == pa.float32() else str(numbers.type))
    return np.frombuffer(numbers.buffers()[1] or b"", kind, len(numbers), numbers.offset * kind.itemsize)


def to_arrow(numbers: Array) -> pa.Array:
    """View a NumPy array of numbers in Arrow, without the import of pandas that `pa.array` makes."""
    data = pa.py_buffer(np.ascontiguousarray(numbers))
    return pa.Array.from_buffers(pa.from_numpy_dtype(numbers.dtype), len(numbers), [None, data])


def no_users() -> Array:
    return np.zeros(0, np.int64)


def narrowed(counts: Array) -> Array:
    """Return the counts in the smallest unsigned type that holds them."""
    return counts.astype(np.min_scalar_type(counts.max(initial=0)))
