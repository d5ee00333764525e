"""Putting arcs in the graph's order, in place and on all cores. An arc is the 64-bit key follower * 2^32 + source.

NumPy sorts such keys with vector instructions, so nothing is compiled. Arrays are cut short by `resize`, which frees
their tail without a copy; no view of them may outlive it.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from revmax_spark.kernels.parallel import for_each, in_threads, slices, usable_cores
from revmax_spark.model.arrays import Array

SOURCE_BITS = 32
_SOURCE_MASK = (1 << SOURCE_BITS) - 1
_STEP = 1 << 16
"""Long arrays are worked through in steps of this many keys, whose temporary arrays fit the second-level cache."""
_BUCKETS = 256
"""A bucket's number then fits a byte, which NumPy sorts in one pass."""
_BIN_BITS = 16
"""Followers are counted in 2^16 bins, which is fine enough to give the buckets even sizes."""


class KeyedArcs(NamedTuple):
    """Some arcs that were read one after another."""

    first_position: int
    """How many arcs were read before them."""
    keys: Array
    probabilities: Array | None


def keys_of(sources: Array, followers: Array) -> Array:
    keys = np.left_shift(followers, SOURCE_BITS, dtype=np.int64)
    keys |= sources
    return keys


def sort_keys(keys: Array) -> None:
    """Sort in place. The keys are first split at medians into a part for each core, so that no merge is needed."""
    parts = [keys]
    while len(parts) < usable_cores() and len(parts[0]) > _STEP:
        for_each(lambda part: part.partition(len(part) // 2), parts)
        parts = [half for part in parts for half in np.split(part, [len(part) // 2])]
    for_each(np.ndarray.sort, parts)


def _are_first(keys: Array, key_before: int = -1) -> Array:
    """Flag the sorted keys that differ from the one before. `key_before` is the one before the first."""
    are_first = np.empty(len(keys), bool)
    are_first[:1] = keys[:1] != key_before
    np.not_equal(keys[1:], keys[:-1], out=are_first[1:])
    return are_first


def into_adjacency(keys: Array, users: int) -> tuple[Array, Array]:
    """Return the graph's offsets and sources for sorted keys, without repeated arcs.

    The sources are written over the keys, so `keys` must not be used again.
    """
    offsets = np.zeros(users + 1, np.int64)
    arcs = 0
    key_before = -1
    for step in slices(len(keys), _STEP):
        are_first = _are_first(keys[step], key_before)
        distinct = keys[step] if are_first.all() else keys[step][are_first]
        key_before = int(keys[step.stop - 1])
        followers = distinct >> SOURCE_BITS
        last_arcs = np.flatnonzero(np.append(followers[1:] != followers[:-1], True)[: len(followers)])
        offsets[followers[last_arcs] + 1] = arcs + last_arcs + 1
        keys.view(np.int32)[arcs : arcs + len(distinct)] = distinct.astype(np.int32)  # The low half is the source.
        arcs += len(distinct)
    np.maximum.accumulate(offsets, out=offsets)  # A user who follows nobody ends where the one before does.
    keys.resize((arcs + 1) // 2, refcheck=False)
    return offsets, keys.view(np.int32)[:arcs]


def _sorted_order(keys: Array) -> Array:
    """Return the stable order of the keys. Sorting them with their positions packed in is quicker than `argsort`."""
    positions = np.arange(len(keys))
    if not len(keys):
        return positions
    position_bits = len(keys).bit_length()
    source_bits = int((keys & _SOURCE_MASK).max()).bit_length()
    first_follower = int(keys.min()) >> SOURCE_BITS
    follower_bits = ((int(keys.max()) >> SOURCE_BITS) - first_follower).bit_length()
    if follower_bits + source_bits + position_bits < 64:
        short_keys = ((keys >> SOURCE_BITS) - first_follower) << source_bits | (keys & _SOURCE_MASK)
        packed = short_keys << position_bits | positions
        packed.sort()
        return packed & ((1 << position_bits) - 1)
    # They do not fit together, so each half of the key has a sort of its own.
    by_source = (keys << SOURCE_BITS) | positions
    by_source.sort()
    by_source &= _SOURCE_MASK
    by_follower = (keys.take(by_source) & ~_SOURCE_MASK) | positions
    by_follower.sort()
    by_follower &= _SOURCE_MASK
    return by_source.take(by_follower)


@dataclass
class Disagreement(Exception):
    """An arc that is repeated with other probabilities."""

    key: int
    positions: tuple[int, int]
    """The positions, in the order of reading, of the arc's first occurrence and of the first that differs from it."""
    rows: Array
    """The arc's row of probabilities at each of those two positions."""


class _Deal(NamedTuple):
    """Some arcs, with the room that is set aside for them in each bucket."""

    arcs: KeyedArcs
    buckets: Array
    """Each arc's bucket."""
    counts: Array
    starts: Array


class Buckets:
    """Sorts arcs together with their probabilities, in little more memory than the result takes.

    Arcs are dealt by follower into buckets, which are stretches of the final arrays, and each bucket is sorted alone. A
    bucket fills from its start, so the arrays take memory only as fast as the batches give it up. Putting each row
    straight in its place would touch every page at once.
    """

    def __init__(self, followers: Iterable[Array], users: int, topics: int) -> None:
        """Size the buckets by counting `followers`, whose arrays together hold the follower of every arc."""
        self._shift = max(users.bit_length() - _BIN_BITS, 0)
        bins = (users >> self._shift) + 1
        counts = np.zeros(bins, np.int64)
        for piece_counts in in_threads(lambda piece: np.bincount(piece >> self._shift, minlength=bins), followers):
            counts += piece_counts
        arcs = int(counts.sum())
        # Each bucket leaves huge pages part empty while it fills, and each thread copies one to sort it. A size near
        # the square root of the arcs keeps both costs small.
        bucket_arcs = max(math.isqrt(arcs * _STEP // 2), arcs // _BUCKETS + 1)
        arcs_before = np.cumsum(counts) - counts
        self._bucket_of_bin = np.minimum(arcs_before // bucket_arcs, _BUCKETS - 1).astype(np.uint8)
        sizes = np.bincount(self._bucket_of_bin, counts).astype(np.int64)
        self._bounds = np.concatenate([[0], np.cumsum(sizes)])
        self._keys = np.empty(arcs, np.int64)
        self._positions = np.empty(arcs, np.uint32)
        self._probabilities = np.empty((arcs, topics), np.float32)

    def fill(self, batches: Iterable[KeyedArcs]) -> None:
        """Copy every arc into its bucket. The batches must come in the order of reading."""
        for_each(self._deal, self._with_room(batches))

    def _with_room(self, batches: Iterable[KeyedArcs]) -> Iterator[_Deal]:
        """Yield each batch with space reserved for it in every bucket, so that threads need no locks to copy it."""
        ends = self._bounds[:-1]
        for arcs in batches:
            buckets = self._bucket_of_bin.take(arcs.keys >> (SOURCE_BITS + self._shift))
            counts = np.bincount(buckets, minlength=len(ends))
            yield _Deal(arcs, buckets, counts, ends)
            ends = ends + counts

    def _deal(self, deal: _Deal) -> None:
        first_position, keys, probabilities = deal.arcs
        assert probabilities is not None
        by_bucket = np.split(np.argsort(deal.buckets, kind="stable"), np.cumsum(deal.counts)[:-1])
        for start, rows in zip(deal.starts.tolist(), by_bucket, strict=True):
            room = slice(start, start + len(rows))
            self._positions[room] = rows + first_position
            # With the default mode, `take` would write to a copy first.
            keys.take(rows, out=self._keys[room], mode="clip")
            probabilities.take(rows, axis=0, out=self._probabilities[room], mode="clip")

    def in_order(self) -> tuple[Array, Array]:
        """Return the distinct keys in order, and their probabilities. Raise the `Disagreement` that was read first."""
        kept = 0
        disagreements = []
        rooms = [slice(start, stop) for start, stop in pairwise(self._bounds.tolist())]
        for room, outcome in zip(rooms, in_threads(self._sort, rooms), strict=True):
            if isinstance(outcome, Disagreement):
                disagreements.append(outcome)
                continue
            if kept < room.start:  # Close the gap that earlier buckets' repeats have left.
                for array in (self._keys, self._probabilities):
                    array[kept : kept + outcome] = array[room.start : room.start + outcome]
            kept += outcome
        if disagreements:
            raise min(disagreements, key=lambda disagreement: disagreement.positions[1])
        self._keys.resize(kept, refcheck=False)
        self._probabilities.resize((kept, self._probabilities.shape[1]), refcheck=False)
        return self._keys, self._probabilities

    def _sort(self, room: slice) -> int | Disagreement:
        """Sort the bucket at `room`, move its distinct arcs to its start, and return their number.

        If an arc is repeated with other probabilities, return a `Disagreement` instead.
        """
        keys = self._keys[room]
        rows = self._probabilities[room]
        order = _sorted_order(keys)
        sorted_keys = keys.take(order)
        are_first = _are_first(sorted_keys)
        distinct = order[are_first]
        if len(distinct) < len(order):
            repeats = order[~are_first]
            originals = distinct[np.cumsum(are_first)[~are_first] - 1]
            if len(differing := np.flatnonzero((rows[repeats] != rows[originals]).any(axis=1))):
                earliest = differing[np.argmin(repeats[differing])]
                pair = [originals[earliest], repeats[earliest]]
                first, second = self._positions[room][pair].tolist()
                return Disagreement(int(keys[pair[0]]), (first, second), rows[pair])
        keys[: len(distinct)] = sorted_keys[are_first]
        rows[: len(distinct)] = rows.take(distinct, axis=0)
        return len(distinct)
