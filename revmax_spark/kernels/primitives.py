"""What the kernels need and Numba lacks: random numbers with explicit state, a prefetch and a branchless choice."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from revmax_spark.kernels.compiler import INTERPRETED, routine

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
"""A random stream is a uint64 counter. Add GOLDEN to advance it, and `scramble` it for 64 random bits (SplitMix64)."""


@routine
def scramble(state: Any) -> Any:
    """Hash a uint64 counter, the random state, into 64 random bits, with SplitMix64's mixing function."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@routine
def unit(bits: Any) -> float:
    """Turn random bits into a number in [0, 1)."""
    return np.int64(bits >> np.uint64(11)) * 2.0**-53


@routine
def below(bits: Any, limit: Any) -> Any:
    """Turn random bits into a whole number in [0, limit)."""
    return np.int64(unit(bits) * limit)


@routine
def coin(salt: Any, first: Any, second: Any) -> float:
    """Hash two 32-bit numbers and a `salt` into a random number in [0, 1). The same arguments give the same number."""
    return unit(scramble(salt + (np.uint64(first) << np.uint64(32) | np.uint64(second)) * GOLDEN))


@intrinsic
def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to load element `index` of a contiguous array, counted flat. An index out of range is harmless."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        element = builder.gep(data, [context.cast(builder, arguments[1], signature.args[1], types.intp)])
        pointer = builder.bitcast(element, cgutils.voidptr_t)
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
        builder.call(function, [pointer, word(0), word(3), word(1)])  # A read of data, kept in every cache level.
        return context.get_dummy_value()

    return types.void(array, index), emit


@intrinsic
def _choose(_: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """Return one of two whole numbers without a branch, which on a random condition would often be mispredicted."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        choice = builder.select(*arguments)
        choice.set_metadata("unpredictable", builder.module.add_metadata([]))  # Or LLVM would make it a branch.
        return choice

    return types.int64(types.boolean, types.int64, types.int64), emit


choose: Any = (lambda condition, if_true, if_false: if_true if condition else if_false) if INTERPRETED else _choose
prefetch: Any = (lambda array, index: None) if INTERPRETED else _prefetch
