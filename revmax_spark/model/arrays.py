"""Plain arrays, as kernels take them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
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


def no_users() -> Array:
    return np.zeros(0, np.int64)


def narrowed(counts: Array) -> Array:
    """Return the counts in the smallest unsigned type that holds them."""
    return counts.astype(np.min_scalar_type(counts.max(initial=0)))
