"""Drawing reverse-reachable (RR) sets.

A block of sets is one int32 array of users. Each set starts with its root, stored as ~root, which is negative.
"""

from typing import Any

import numpy as np

from revmax_spark.kernels import hazards
from revmax_spark.kernels.compiler import kernel, routine, step
from revmax_spark.kernels.primitives import GOLDEN, below, prefetch, scramble
from revmax_spark.kernels.sampling.live_arcs import (
    ARC_BITS,
    ARC_MASK,
    STRIDE,
    USER_BITS,
    USER_MASK,
    EvenArcs,
    even_arcs,
    strong_arcs,
)
from revmax_spark.model.arrays import Array

FIRST_TABLE_BITS = 15
_SLOTS_PER_VISIT = 4  # A sparse table rarely needs a second probe.
_EMPTY = -1


@kernel
def random_roots(users: int, sets: int, state: Any) -> Array:
    roots = np.empty(sets, np.int64)
    for i in range(sets):
        state += GOLDEN
        roots[i] = below(scramble(state), users)
    return roots


@routine
def insert(table: Array, bits: int, visit: int) -> bool:
    """Put a visit in the first 2^bits slots of an open-addressed table, and say whether it is new."""
    slot = (np.uint64(visit) * GOLDEN) >> np.uint64(64 - bits)
    # One comparison covers "empty" and "already there", so that the common cases take no branch.
    while min(np.uint64(table[slot] ^ visit), np.uint64(table[slot] ^ _EMPTY)) != 0:
        slot = (slot + np.uint64(1)) & np.uint64((1 << bits) - 1)
    new = table[slot] == _EMPTY
    table[slot] = visit
    return new


@routine
def refill(table: Array, bits: int, found: Array, tail: int) -> None:
    for slot in range(1 << bits):
        table[slot] = _EMPTY
    for i in range(tail):
        insert(table, bits, found[i])


@routine
def _visit(
    sources: Array, offsets: Array, live: Array, count: int, table: Array, bits: int, found: Array, tail: int
) -> int:
    """Append to `found` the sources of the live arcs that their sets lack."""
    for i in range(count):
        user = np.int64(sources[np.uint64(live[i] & ARC_MASK)])
        prefetch(offsets, user)
        prefetch(offsets, user + 1)
        visit = (live[i] >> ARC_BITS << USER_BITS) | user
        found[np.uint64(tail)] = visit
        tail += insert(table, bits, visit)
    return tail


@routine
def write_sets(found: Array, tail: int, sets: int, ends: Array, members: Array, used: int) -> None:
    """A counting sort of the visits by set. The first `sets` visits are the roots."""
    for i in range(sets):
        ends[i] = 0
    for i in range(tail):
        ends[np.uint64(found[i] >> USER_BITS)] += 1
    for i in range(sets):
        members[used] = ~(found[i] & USER_MASK)
        ends[i], used = used + 1, used + ends[i]
    for i in range(sets, tail):
        which = np.uint64(found[i] >> USER_BITS)
        members[np.uint64(ends[which])] = found[i] & USER_MASK
        ends[which] += 1


@kernel
def grown(array: Array, used: int, size: int) -> Array:
    larger = np.empty(size, array.dtype)
    for i in range(used):
        larger[i] = array[i]
    return larger


@step
def with_room(table: Array, bits: int, found: Array, tail: int, more: int) -> tuple[Array, int, Array]:
    """The table, its bits and the visits, grown if `more` visits would crowd them."""
    if (tail + more) * _SLOTS_PER_VISIT > 1 << bits:
        while (tail + more) * _SLOTS_PER_VISIT > 1 << bits:
            bits += 1
        if len(table) < 1 << bits:
            table, found = np.empty(1 << bits, np.int64), grown(found, tail, (1 << bits) // 2)
        refill(table, bits, found, tail)
    return table, bits, found


@kernel
def draw_sets(even: EvenArcs, roots: Array, together: int, expected_members: int, state: Any) -> Array:
    """One RR set for each root, where probabilities follow a rule.

    The search is bound by memory latency, so `together` sets advance breadth first as one search.
    """
    room = 2 * STRIDE + 4 * len(even.events) + 256  # A user's events average under twice the in-degree.
    live = np.empty(room, np.int64)
    table = np.empty(1 << FIRST_TABLE_BITS, np.int64)
    found, ends = np.empty(len(table), np.int64), np.empty(together, np.int64)
    members, used = np.empty(expected_members, np.int32), 0
    for first in range(0, len(roots), together):
        sets = min(together, len(roots) - first)
        for i in range(sets):
            found[i] = i << USER_BITS | roots[first + i]
            prefetch(even.offsets, roots[first + i])
        head, tail, bits = 0, sets, FIRST_TABLE_BITS
        refill(table, bits, found, tail)
        while head < tail:
            if even.constant > hazards.STRONG:
                head, count, state = strong_arcs(even, found, head, tail, live, state)
            else:
                head, count, state = even_arcs(even, found, head, tail, live, state)
            table, bits, found = with_room(table, bits, found, tail, count)
            tail = _visit(even.sources, even.offsets, live, count, table, bits, found, tail)
        if used + tail > len(members):
            members = grown(members, used, 2 * (used + tail))
        write_sets(found, tail, sets, ends, members, used)
        used += tail
    return members[:used]
