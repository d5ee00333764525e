"""Plain arrays, as kernels take them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Array = NDArray[Any]

_CACHE_LINE = 64

Allocate = Callable[[tuple[int, ...], Any], Array]
"""Makes an empty array of a shape and a type, which starts on a cache line. It may lie in a file that others map."""


def in_memory(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return an empty array in this process's memory, aligned to a cache line. Unlike Numba, NumPy uses huge pages."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + _CACHE_LINE, np.uint8)
    first = -room.ctypes.data % _CACHE_LINE
    return room[first : first + size].view(dtype).reshape(shape)


def frozen(array: Array) -> Array:
    """Return the array read-only and contiguous, so that one compiled kernel serves it and mapped files alike."""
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
