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
    """Allocate an array in this process. NumPy asks for huge pages, which Numba's allocator would not."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + _CACHE_LINE, np.uint8)
    first = -room.ctypes.data % _CACHE_LINE
    return room[first : first + size].view(dtype).reshape(shape)


def frozen(array: Array) -> Array:
    """Return a read-only, contiguous view. Kernels compile once for it, whether the array is mapped or not."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def from_arrow(numbers: pa.Array) -> Array:
    """View an Arrow array of numbers without nulls. Its own `to_numpy` imports pandas, which takes 0.3 seconds."""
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
