"""Fast sorting, hashing and deduplication of columns of millions of rows, in little memory."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.inputs.table import coded, is_text
from revmax_spark.kernels.parallel import in_threads, slices
from revmax_spark.model.arrays import Array

_ROWS_AT_ONCE = 1 << 16
"""With this many rows, a step's arrays stay in the processor's cache."""
SPARSEST = 8
"""Integer ids index an array directly if none is negative and the largest is below `SPARSEST` times their count."""
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_FIRST_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)


def run_starts(column: Array) -> Array:
    """Return a mask of the rows that start a run of equal values: [5, 5, 7] gives [True, False, True]."""
    return np.append(np.ones(len(column[:1]), bool), column[1:] != column[:-1])


def sorted_order(keys: Array) -> Array:
    """Return a stable argsort of integers. Packing each small key with its row number makes it far quicker."""
    bits = len(keys).bit_length()
    if keys.min(initial=0) < 0 or int(keys.max(initial=0)).bit_length() + bits > 63:
        return np.argsort(keys, kind="stable")
    packed = keys.astype(np.int64)
    packed <<= bits
    packed |= np.arange(len(keys))
    packed.sort()
    packed &= (1 << bits) - 1
    return packed


def _hashes(texts: pa.Array) -> Array:
    _, offsets, data = texts.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(texts) + 1, 8 * texts.offset)
    padded = np.append(np.frombuffer(data, np.uint8)[bounds[0] : bounds[-1]], np.zeros(8, np.uint8))
    words: Array = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))
    starts = bounds[:-1] - bounds[0]
    lengths = np.diff(bounds)
    hashes = lengths.astype(np.uint64)
    shortest = lengths.min()
    for done in range(0, lengths.max(), 8):
        rows = slice(None) if done < shortest else np.flatnonzero(lengths > done)
        word = words[starts[rows] + done]
        if done + 8 > shortest:
            word &= _FIRST_BYTES[np.minimum(lengths[rows] - done, 8)]
        word = (word ^ hashes[rows]) * _MIXER
        hashes[rows] = (word ^ (word >> np.uint64(29))) * _MIXER
    return hashes


def hashes_of(ids: pa.Array) -> Array:
    """Hash each id's text to 64 bits. Settlements store these hashes, so they must never change."""
    pieces = (ids[rows].cast(pa.large_string()) for rows in slices(len(ids), _ROWS_AT_ONCE))
    return np.concatenate([np.zeros(0, np.uint64), *in_threads(_hashes, pieces)])


def distinct_ids(ids: pa.Array) -> tuple[pa.Array, Array]:
    """Return the distinct ids, and each row's position among them. `ids` are int64 or large_string, without nulls.

    Sorting takes far less memory here than Arrow's hash table.
    """
    keys = hashes_of(ids) if is_text(ids) else ids.to_numpy()
    if not is_text(ids) and len(keys) and 0 <= keys.min() <= keys.max() < SPARSEST * len(keys):
        is_present = np.zeros(keys.max() + 1, bool)
        is_present[keys] = True
        return pa.array(np.flatnonzero(is_present)), np.cumsum(is_present, dtype=np.int32).take(keys) - 1
    order = np.argsort(keys) if is_text(ids) else sorted_order(keys)
    is_first = run_starts(keys[order])
    del keys
    again = np.flatnonzero(~is_first & is_text(ids))
    if not all(
        ids.take(order[again[at]]) == ids.take(order[again[at] - 1]) for at in slices(len(again), _ROWS_AT_ONCE)
    ):
        return coded(ids)  # Two ids share a hash.
    is_kept = np.zeros(len(ids), bool)  # The distinct ids stay in the rows' order, which is far quicker to copy.
    is_kept[order[is_first]] = True
    places = np.cumsum(is_kept, dtype=np.int32)[order[is_first]] - 1
    codes = np.empty(len(ids), np.int32)
    codes[order] = places[np.cumsum(is_first, dtype=np.int32) - 1]
    return pc.filter(ids, is_kept), codes
