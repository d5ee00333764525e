"""Sums over each user's followers, for two columns of spreads at once."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels.chances import arcs_under, write_chances
from revmax_spark.kernels.compiler import kernel, step
from revmax_spark.kernels.primitives import prefetch
from revmax_spark.kernels.simulation.forward_arcs import write_forward_chances
from revmax_spark.model.arrays import Array, frozen
from revmax_spark.model.diffusion import Diffusion

_AHEAD = 48
_LEAST_ESCAPE = 0.05  # Between two users who are certain to engage each other, the sums would be infinite.
_RETURN_STEPS = 65535
_ONE, _DROPPED_BITS = 0x3F800000, 12
"""A spread is at least 1, so 16 bits of its float32, counted from those of 1, hold it to a part in 4,000. The sweep
waits on reading the followers' spreads, and at half the size far more of them are in the cache."""


class OutArcs(NamedTuple):
    starts: Array
    followers: Array
    chances: Array
    returns: Array
    """The chance of the arc back, in steps of 1 / 65535. It only shapes a first guess."""


class Sums(NamedTuple):
    """Over the arcs out of a user, with p an arc's chance, q that of the arc back, and s the follower's spread."""

    hits: Array
    """p s, with a row for each column of spreads."""
    onward: Array
    """p s / (1 - p q), likewise."""
    back: Array
    """p q / (1 - p q)."""
    tries: Array
    """p."""


def out_arcs_of(arrays: Mapping[str, Array], diffusion: Diffusion) -> OutArcs:
    starts, followers = frozen(arrays["starts"]), frozen(arrays["followers"])
    chances, inward = np.empty(len(followers), np.float32), np.empty(len(followers), np.float32)
    write_forward_chances(arrays, diffusion, 1.0, chances, inward)
    if not len(arrays["rows"]):
        write_chances(arcs_under(arrays, diffusion), inward)
    arcs = OutArcs(starts, followers, chances, np.zeros(len(followers), np.uint16))
    _match_returns(arcs, frozen(arrays["offsets"]), frozen(arrays["sources"]), inward)
    return arcs


def sweep(arcs: OutArcs, spreads: Array, pull: float = 1.0, into: Sums | None = None) -> Sums:
    """`spreads` has two rows. A user's own tries, in the numerators, are `pull` times as likely, up to certainty."""
    sums = into or Sums(*np.empty((2, *spreads.shape), np.float32), *np.empty(spreads.shape, np.float32))
    packed = np.empty(spreads.shape[::-1], np.uint16)
    _pack(np.ascontiguousarray(spreads, np.float32).view(np.uint32), packed)
    _sweep(arcs, packed, np.float32(pull), sums)
    return sums


@kernel
def _match_returns(arcs: OutArcs, offsets: Array, sources: Array, inward: Array) -> None:
    """A user's followers and sources are both in order, so they are merged, with no branch on their values."""
    for user in range(len(offsets) - 1):
        out, into = np.uint64(arcs.starts[user]), np.uint64(offsets[user])
        while out < np.uint64(arcs.starts[user + 1]) and into < np.uint64(offsets[user + 1]):
            follower, source = np.int64(arcs.followers[out]), np.int64(sources[into])
            arcs.returns[out] = np.int32(min(inward[into], 1) * _RETURN_STEPS + 0.5) * (follower == source)
            out, into = out + np.uint64(follower <= source), into + np.uint64(source <= follower)


@kernel
def _pack(bits: Array, packed: Array) -> None:
    for user in range(len(packed)):
        for column in range(2):
            rounded = (np.int64(bits[column, user]) - _ONE + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS
            packed[user, column] = min(max(rounded, 0), 0xFFFF)


@step
def _unpacked(packed: Any) -> Any:
    return np.uint32((np.uint32(packed) << np.uint32(_DROPPED_BITS)) + np.uint32(_ONE)).view(np.float32)


@kernel
def _sweep(arcs: OutArcs, spreads: Array, pull: np.float32, sums: Sums) -> None:
    one, last = np.float32(1), np.uint64(max(len(arcs.followers) - 1, 0))
    for user in range(len(spreads)):
        hits_0 = hits_1 = onward_0 = onward_1 = back = tries = np.float32(0)
        for arc in range(np.uint64(arcs.starts[user]), np.uint64(arcs.starts[user + 1])):
            prefetch(spreads, 2 * np.int64(arcs.followers[min(arc + np.uint64(_AHEAD), last)]))
            chance, returns = min(pull * arcs.chances[arc], one), arcs.returns[arc] * np.float32(1 / _RETURN_STEPS)
            weight = chance / max(one - min(arcs.chances[arc], one) * returns, np.float32(_LEAST_ESCAPE))
            first, second = _unpacked(spreads[arcs.followers[arc], 0]), _unpacked(spreads[arcs.followers[arc], 1])
            hits_0, hits_1 = hits_0 + chance * first, hits_1 + chance * second
            onward_0, onward_1 = onward_0 + weight * first, onward_1 + weight * second
            back, tries = back + weight * returns, tries + chance
        sums.hits[0, user], sums.hits[1, user] = hits_0, hits_1
        sums.onward[0, user], sums.onward[1, user] = onward_0, onward_1
        sums.back[user], sums.tries[user] = back, tries
