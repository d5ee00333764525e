"""Sweeps, each of which sums the spreads of every user's followers, weighted by the chance of engaging them.

`estimator` repeats that to improve its spreads. It works on two independent halves of a sample, which are swept at
once.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels.compiler import in_place_kernel, routine
from revmax_spark.kernels.parallel import for_each, slices, user_pieces
from revmax_spark.kernels.primitives import prefetch
from revmax_spark.kernels.simulation.forward_arcs import ForwardChances
from revmax_spark.model.arrays import Array, frozen
from revmax_spark.model.diffusion import Diffusion

_AHEAD = 48
"""How many arcs ahead a sweep prefetches: enough to hide the wait for main memory."""
_PIECE_USERS = 1 << 18
"""Packing this many spreads takes long enough to be worth a thread."""
_LEAST_ESCAPE = 0.05
"""A floor on 1 - p q, for the chances of an arc and the arc back. At p = q = 1 the sums would be infinite."""
_RETURN_STEPS = 65535
"""The chance of an arc back only shapes a first guess, so it is held in 16 bits."""
_BITS_OF_ONE = 0x3F800000
_DROPPED_BITS = 12
"""A spread is at least 1, so 16 bits of its float32, counted from those of 1, hold it to a part in 4,000. The sweep
waits on reading the followers' spreads, and at half the size far more of them are in the cache."""


class OutArcs(NamedTuple):
    """The arcs under one diffusion, grouped by source."""

    starts: Array
    followers: Array
    chances: Array
    returns: Array
    """The chance of the arc back from the follower to the source, in steps of 1 / _RETURN_STEPS."""


class SweptSums(NamedTuple):
    """Sums over each user's arcs, with p an arc's chance, q that of the arc back, and s the follower's spread."""

    hits: Array
    """The sum of p s, with a row for each half."""
    onward: Array
    """The sum of p s / (1 - p q), with a row for each half."""
    back: Array
    """The sum of p q / (1 - p q)."""
    tries: Array
    """The sum of p."""


def out_arcs_of(arrays: Mapping[str, Array], diffusion: Diffusion) -> OutArcs:
    """Return the arcs by source, each with its chance and that of the arc back. `arrays` include `forward_arrays`."""
    forward = ForwardChances(arrays, diffusion)
    starts = frozen(arrays["starts"])
    arcs = OutArcs(starts, frozen(arrays["followers"]), np.empty(starts[-1], "f4"), np.zeros(starts[-1], np.uint16))

    def fill(users: range) -> None:
        arcs.chances[starts[users.start] : starts[users.stop]] = forward(users)
        _match_returns(arcs, forward.arcs.offsets, forward.arcs.sources, forward.inward(users), users.start, users.stop)

    for_each(fill, user_pieces(starts))
    return arcs


def sweep(arcs: OutArcs, spreads: Array, pull: float = 1.0, into: SweptSums | None = None) -> SweptSums:
    """Return each user's sums over their followers' `spreads`, which has a row for each half of the sample.

    `pull` is a factor on the user's own tries, the p in each numerator. The sums overwrite `into` if it is given.
    """
    users = spreads.shape[1]
    sums = into or SweptSums(*np.empty((2, 2, users), np.float32), *np.empty((2, users), np.float32))
    bits = np.ascontiguousarray(spreads, np.float32).view(np.uint32)
    packed = np.empty((users, 2), np.uint16)
    for_each(lambda piece: _pack(bits[0, piece], bits[1, piece], packed[piece]), slices(users, _PIECE_USERS))
    for_each(
        lambda piece: _sweep(arcs, packed, np.float32(pull), sums, piece.start, piece.stop), user_pieces(arcs.starts)
    )
    return sums


@in_place_kernel
def _match_returns(arcs: OutArcs, offsets: Array, sources: Array, inward: Array, first: int, stop: int) -> None:
    """Write the chance of the arc back for each arc out of the users from `first` to `stop`, into `arcs.returns`.

    `inward` has the chances of the arcs into them, which `offsets` and `sources` list. A user's followers and sources
    are both in ascending order, so the two lists are merged, with no branch on a value.
    """
    first_inward = np.uint64(offsets[first])
    for user in range(first, stop):
        outward_arc = np.uint64(arcs.starts[user])
        inward_arc = np.uint64(offsets[user])
        while outward_arc < np.uint64(arcs.starts[user + 1]) and inward_arc < np.uint64(offsets[user + 1]):
            follower = np.int64(arcs.followers[outward_arc])
            source = np.int64(sources[inward_arc])
            steps = np.int32(min(inward[inward_arc - first_inward], 1) * _RETURN_STEPS + 0.5)
            arcs.returns[outward_arc] = steps * (follower == source)
            outward_arc += np.uint64(follower <= source)
            inward_arc += np.uint64(source <= follower)


@routine
def _packed(bits: Any) -> Any:
    rounded = (np.int64(bits) - _BITS_OF_ONE + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS
    return min(max(rounded, 0), 0xFFFF)


@routine
def _unpacked(packed: Any) -> Any:
    return np.uint32((np.uint32(packed) << np.uint32(_DROPPED_BITS)) + np.uint32(_BITS_OF_ONE)).view(np.float32)


@in_place_kernel
def _pack(first_half: Array, second_half: Array, packed: Array) -> None:
    """Round each user's two spreads, given as the bits of float32s, to 16 bits side by side for a single read."""
    for user in range(len(packed)):
        packed[user, 0] = _packed(first_half[user])
        packed[user, 1] = _packed(second_half[user])


@in_place_kernel
def _sweep(arcs: OutArcs, spreads: Array, pull: np.float32, sums: SweptSums, first: int, stop: int) -> None:
    """Write the `sums` of the users from `first` to `stop`, given everybody's packed spreads."""
    one = np.float32(1)
    last_arc = np.uint64(max(len(arcs.followers) - 1, 0))
    for user in range(first, stop):
        hits_0 = hits_1 = onward_0 = onward_1 = back = tries = np.float32(0)
        for arc in range(np.uint64(arcs.starts[user]), np.uint64(arcs.starts[user + 1])):
            prefetch(spreads, 2 * np.int64(arcs.followers[min(arc + np.uint64(_AHEAD), last_arc)]))
            chance = min(pull * arcs.chances[arc], one)
            chance_back = np.float32(arcs.returns[arc]) * np.float32(1 / _RETURN_STEPS)
            weight = chance / max(one - min(arcs.chances[arc], one) * chance_back, np.float32(_LEAST_ESCAPE))
            spread_0 = _unpacked(spreads[arcs.followers[arc], 0])
            spread_1 = _unpacked(spreads[arcs.followers[arc], 1])
            hits_0 += chance * spread_0
            hits_1 += chance * spread_1
            onward_0 += weight * spread_0
            onward_1 += weight * spread_1
            back += weight * chance_back
            tries += chance
        sums.hits[0, user] = hits_0
        sums.hits[1, user] = hits_1
        sums.onward[0, user] = onward_0
        sums.onward[1, user] = onward_1
        sums.back[user] = back
        sums.tries[user] = tries
