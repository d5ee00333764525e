"""Plain arrays, as kernels take them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def frozen(array: Array) -> Array:
    """A read-only, contiguous view. Kernels compile once for it, whether the array is mapped or not."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def no_users() -> Array:
    return np.zeros(0, np.int64)


def narrowed(counts: Array) -> Array:
    """In the smallest unsigned type that holds them."""
    return counts.astype(np.min_scalar_type(counts.max(initial=0)))
