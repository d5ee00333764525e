"""Columns of millions of rows as their distinct values, and a number for each row."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.inputs.table import Where, is_text
from revmax_spark.kernels.parallel import in_threads
from revmax_spark.model.arrays import Array

_ROWS_AT_ONCE = 1 << 16
"""With this many rows, a step's arrays stay in the processor's cache."""
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_FIRST_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)


def first_places(codes: Array, where: Where) -> Where:
    """Return a function that says where the distinct value with a given code first occurs."""
    return lambda value: where(int(np.argmax(codes == value)))


def run_starts(*columns: Array) -> Array:
    """Return which rows differ from the row before."""
    differs = np.zeros(len(columns[0]), bool)
    differs[:1] = True
    for column in columns:
        differs[1:] |= column[1:] != column[:-1]
    return differs


def sorted_order(keys: Array) -> Array:
    """Return a stable argsort of non-negative integers. Packing each key with its row number makes it far quicker."""
    bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 63:
        return np.argsort(keys, kind="stable")
    packed = keys.astype(np.int64)
    packed <<= bits
    packed |= np.arange(len(keys))
    packed.sort()
    packed &= (1 << bits) - 1
    return packed


def hashes_of(texts: pa.Array) -> Array:
    """Hash each large_string to 64 bits, taking eight bytes at a step."""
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


def slices(column: pa.Array) -> list[pa.Array]:
    return [column[start : start + _ROWS_AT_ONCE] for start in range(0, len(column), _ROWS_AT_ONCE)]


def distinct_ids(ids: pa.Array) -> pa.DictionaryArray:
    """Return ids from `id_column` as distinct ids and codes. It sorts, which takes far less memory than hashing."""
    if not len(ids):
        return ids.dictionary_encode()
    keys = np.concatenate(list(in_threads(hashes_of, slices(ids)))) if is_text(ids) else ids.to_numpy()
    order = np.argsort(keys) if is_text(ids) or keys.min() < 0 else sorted_order(keys)
    first = run_starts(keys[order])
    del keys
    codes = np.empty(len(ids), np.int32)
    codes[order] = np.cumsum(first, dtype=np.int32) - 1
    if not is_text(ids):
        return pa.DictionaryArray.from_arrays(codes, ids.take(order[first]), safe=False)
    again = np.flatnonzero(~first)
    pieces = np.array_split(again, len(again) // _ROWS_AT_ONCE + 1)
    if not all(in_threads(lambda at: ids.take(order[at]).equals(ids.take(order[at - 1])), pieces)):
        return ids.dictionary_encode()  # Two ids share a hash.
    kept = np.zeros(len(ids), bool)
    kept[order[first]] = True
    places = (np.cumsum(kept, dtype=np.int32) - 1)[order[first]]  # In the rows' order, which is far quicker to copy.
    return pa.DictionaryArray.from_arrays(places[codes], pc.filter(ids, kept) if len(again) else ids, safe=False)
