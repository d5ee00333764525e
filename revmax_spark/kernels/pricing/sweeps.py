"""The *sweep*: a pass over all arcs that sums, for each user, each follower's spread s times the arc's chance p.

`estimator` iterates it to improve its spreads. Two independent halves of a sample are swept at once.

If the user follows back, by an arc of chance q, part of s (the *echo*) passes through the user and must not count.
On a tree, the arc then adds p (s - q * the user's spread) / (1 - p q). In a *tight* pair, where p q is large, that
formula converges slowly. So each arc of such a pair stores what it added in the last sweep, which is the exact echo.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels.compiler import in_place_kernel, routine
from revmax_spark.kernels.parallel import for_each, in_threads, user_pieces
from revmax_spark.kernels.primitives import prefetch
from revmax_spark.kernels.simulation.forward_arcs import ForwardChances
from revmax_spark.model.arrays import Array, frozen
from revmax_spark.model.diffusion import Diffusion

_AHEAD = 48
"""How many arcs ahead a sweep prefetches: enough to hide the wait for main memory."""
_TIGHT = 0.095
"""Mutual followers are a tight pair if p q is above this. A lower limit gains nothing, and no weighted cascade has
exactly this product, so rounding never decides."""
_RETURN_UNIT = np.float32(2**-19)
"""The unit in which p q / (1 - p q) is held in 16 bits, for each arc that is not in a tight pair."""
_BITS_OF_ONE = 0x3F800000
_DROPPED_BITS = 12
"""A spread is packed as (its float32 bits - those of 1.0) >> 12. That fits 16 bits and is exact to a part in 4,000.
Reading the followers' spreads is the sweep's bottleneck, and at half the size far more of them are in the cache."""
_TINY = np.float32(1e-12)
"""Added to denominators, which are 0 for an arc or a user that engages nobody."""

_PAIR = np.dtype([("user", "u4"), ("follower", "u4"), ("chance", "f4"), ("chance_back", "f4")])


class OutArcs(NamedTuple):
    """The graph's arcs in CSR form by source user, with their chances under one diffusion."""

    starts: Array
    followers: Array
    chances: Array
    returns: Array
    """Each arc's p q / (1 - p q) in units of `_RETURN_UNIT`, or 0 in a tight pair."""


class SweptSums(NamedTuple):
    """Per-user sums over followers, with p the arc's chance, q that of the reverse arc, and s the follower's spread."""

    hits: Array
    """The sum of p s. This and `on_a_tree` have a row for each half of the sample."""
    on_a_tree: Array
    """The user's spread - 1 if the graph were a tree: the sum of p s, less what passes back through the user."""
    back: Array
    """Roughly the sum of p q: how many of the user's tries succeed and come straight back."""
    tries: Array
    """The sum of p."""


class Sweeper:
    """A calculator of each user's chance-weighted sum of followers' spreads. `arrays` must include `forward_arrays`."""

    def __init__(self, arrays: Mapping[str, Array], diffusion: Diffusion) -> None:
        self._arcs, pairs = _arcs_and_tight_pairs(arrays, diffusion)
        # Each pair gives two arcs, which lie half of these arrays apart.
        self._tight_sources = np.concatenate([pairs["user"], pairs["follower"]]).astype(np.intp)
        self._tight_chances = np.concatenate([pairs["chance"], pairs["chance_back"]])
        self._tight_shares = np.zeros((2, 2 * len(pairs)), np.float32)  # Of the source's gain, in the last sweep.
        users = len(self._arcs.starts) - 1
        self._tight_back = np.zeros(users, np.float32)
        np.add.at(self._tight_back, self._tight_sources, np.tile(pairs["chance"] * pairs["chance_back"], 2))
        self._packed = np.empty((users, 2), np.uint16)
        self._sums = SweptSums(*np.empty((2, 2, users), np.float32), *np.empty((2, users), np.float32))

    def sweep(self, spreads: Array, pull: float = 1.0) -> SweptSums:
        """Return each user's sums over their followers' `spreads`, in arrays that the next call overwrites.

        `spreads`, of shape (2, users), is the estimate from the last sweep. `pull` multiplies the user's arcs' chances.
        """
        sums = self._sums
        pieces = user_pieces(self._arcs.starts)
        bits = spreads.view(np.uint32)
        for_each(lambda users: _pack(bits, self._packed, users.start, users.stop), pieces)
        for_each(lambda users: _sweep(self._arcs, self._packed, pull, sums, users.start, users.stop), pieces)
        sources = self._tight_sources
        chances = np.minimum(np.float32(pull) * self._tight_chances, 1)
        for half, on_a_tree in enumerate(sums.on_a_tree):
            source_spreads = spreads[half].take(sources)
            follower_spreads = np.roll(source_spreads, len(sources) // 2)
            echoes = np.roll(self._tight_shares[half] * (source_spreads - 1), len(sources) // 2)
            np.subtract.at(on_a_tree, sources, chances * echoes)
            if pull == 1:
                on_a_tree -= sums.back
                on_a_tree /= 1 + sums.back
            else:
                on_a_tree -= sums.back * spreads[half]
            np.maximum(on_a_tree, sums.tries / (1 + sums.back), out=on_a_tree)
            gains = chances * (follower_spreads - echoes)
            self._tight_shares[half] = np.minimum(gains / (on_a_tree.take(sources) + _TINY), 1)
        np.add(sums.back, self._tight_back, out=sums.back)
        return sums


def _arcs_and_tight_pairs(arrays: Mapping[str, Array], diffusion: Diffusion) -> tuple[OutArcs, Array]:
    """Return the arcs by source, and the pairs of mutual followers whose two chances multiply to over `_TIGHT`."""
    forward = ForwardChances(arrays, diffusion)
    starts = frozen(arrays["starts"])
    arcs = OutArcs(starts, frozen(arrays["followers"]), np.empty(starts[-1], "f4"), np.empty(starts[-1], np.uint16))

    def fill(users: range) -> Array:
        piece = slice(starts[users.start], starts[users.stop])
        chances = np.minimum(forward(users), 1, out=arcs.chances[piece])
        back = np.zeros_like(chances)
        _match_returns(
            arcs, forward.arcs.offsets, forward.arcs.sources, forward.inward(users), users.start, users.stop, back
        )
        round_trips = chances * back
        tight = np.flatnonzero(round_trips > _TIGHT)
        round_trips[tight] = 0
        arcs.returns[piece] = np.rint(round_trips / (1 - round_trips) / _RETURN_UNIT)
        sources = users.start + np.searchsorted(starts[users.start : users.stop], piece.start + tight, "right") - 1
        pairs = np.rec.fromarrays([sources, arcs.followers[piece][tight], chances[tight], back[tight]], _PAIR)
        return pairs[sources < pairs["follower"]]

    return arcs, np.concatenate(list(in_threads(fill, user_pieces(starts))))


@in_place_kernel
def _match_returns(
    arcs: OutArcs, offsets: Array, sources: Array, inward: Array, first: int, stop: int, back: Array
) -> None:
    """Write into `back` the chance of the reverse arc v -> u, or 0, for each arc u -> v with `first` <= u < `stop`.

    `offsets` and `sources` are the graph in CSR form by follower, and `inward` has the chances of the arcs into these
    users. A user's followers and sources are both sorted, so a branch-free merge matches them.
    """
    first_outward = np.uint64(arcs.starts[first])
    first_inward = np.uint64(offsets[first])
    for user in range(first, stop):
        outward_arc = np.uint64(arcs.starts[user])
        inward_arc = np.uint64(offsets[user])
        outward_end = np.uint64(arcs.starts[user + 1])
        inward_end = np.uint64(offsets[user + 1])
        while outward_arc < outward_end and inward_arc < inward_end:
            follower = arcs.followers[outward_arc]
            source = np.uint32(sources[inward_arc])
            chance = min(inward[inward_arc - first_inward], np.float32(1))
            back[outward_arc - first_outward] = chance * np.float32(follower == source)
            outward_arc += np.uint64(follower <= source)
            inward_arc += np.uint64(source <= follower)


@in_place_kernel
def _pack(bits: Array, packed: Array, first: int, stop: int) -> None:
    """Round the spreads of users `first` to `stop` from float32 `bits[half, user]` to 16-bit `packed[user, half]`."""
    for user in range(np.uint64(first), np.uint64(stop)):
        for half in range(2):
            rounded = (np.int64(bits[half, user]) - _BITS_OF_ONE + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS
            packed[user, half] = min(max(rounded, 0), 0xFFFF)


@routine
def _unpacked(packed: Any) -> Any:
    """Decode a spread from the 16 bits that `_pack` wrote to a float32."""
    return np.uint32((np.uint32(packed) << np.uint32(_DROPPED_BITS)) + np.uint32(_BITS_OF_ONE)).view(np.float32)


@in_place_kernel
def _sweep(arcs: OutArcs, spreads: Array, pull: float, sums: SweptSums, first: int, stop: int) -> None:
    """Write into `sums` the sums over followers of users `first` to `stop`. `spreads` are in `_pack`'s 16-bit form."""
    # `on_a_tree` gets the sum of p s / (1 - p q), and `back` that of p q / (1 - p q), with q = 0 in a tight pair.
    last_arc = np.uint64(max(len(arcs.followers) - 1, 0))
    for user in range(np.uint64(first), np.uint64(stop)):
        hits_0 = hits_1 = extra_0 = extra_1 = back = tries = np.float32(0)
        for arc in range(np.uint64(arcs.starts[user]), np.uint64(arcs.starts[user + np.uint64(1)])):
            prefetch(spreads, 2 * np.int64(arcs.followers[min(arc + np.uint64(_AHEAD), last_arc)]))
            chance = min(np.float32(pull) * arcs.chances[arc], np.float32(1))
            returns = np.float32(arcs.returns[arc])
            gain_0 = chance * _unpacked(spreads[arcs.followers[arc], 0])
            gain_1 = chance * _unpacked(spreads[arcs.followers[arc], 1])
            hits_0 += gain_0
            hits_1 += gain_1
            extra_0 += gain_0 * returns
            extra_1 += gain_1 * returns
            back += returns if pull == 1 else returns * chance / (arcs.chances[arc] + _TINY)
            tries += chance
        sums.hits[0, user] = hits_0
        sums.hits[1, user] = hits_1
        sums.on_a_tree[0, user] = hits_0 + extra_0 * _RETURN_UNIT
        sums.on_a_tree[1, user] = hits_1 + extra_1 * _RETURN_UNIT
        sums.back[user] = back * _RETURN_UNIT
        sums.tries[user] = tries
