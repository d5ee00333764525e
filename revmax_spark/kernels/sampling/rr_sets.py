"""Drawing reverse-reachable (RR) sets.

A block of sets is one int32 array of users. Each set starts with its root, stored as ~root, which is negative.

A search waits mostly on memory, so many sets advance as one breadth-first search. Its queue lists the visits
(set << 32 | user) in the order of their discovery, and a hash table says which visits have been made.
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
"""A search starts with a hash table of 2^15 slots, which fits the second-level cache, and doubles it as it needs."""
_SLOTS_PER_VISIT = 4
"""A hash table this sparse rarely needs a second probe."""
_EMPTY = -1


@kernel
def random_roots(users: int, sets: int, state: Any) -> Array:
    """Return a random user, below `users`, as the root of each set."""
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
    is_new = table[slot] == _EMPTY
    table[slot] = visit
    return is_new


@routine
def refill(table: Array, bits: int, visits: Array, count: int) -> None:
    """Empty the hash table's first 2^bits slots, and insert the first `count` visits."""
    for slot in range(1 << bits):
        table[slot] = _EMPTY
    for i in range(count):
        insert(table, bits, visits[i])


@routine
def _visit_sources(graph: EvenArcs, live: Array, count: int, table: Array, bits: int, visits: Array, tail: int) -> int:
    """Queue the source of each live arc, unless its set has that user already. Return the queue's new length.

    `live[:count]` are the arcs, `visits[:tail]` is the queue, and `table` is its hash table of 2^bits slots.
    """
    for i in range(count):
        user = np.int64(graph.sources[np.uint64(live[i] & ARC_MASK)])
        prefetch(graph.offsets, user)
        prefetch(graph.offsets, user + 1)
        visit = (live[i] >> ARC_BITS << USER_BITS) | user
        visits[np.uint64(tail)] = visit  # Writing first, and counting only if it is new, takes no branch.
        tail += insert(table, bits, visit)
    return tail


@routine
def write_sets(visits: Array, count: int, sets: int, ends: Array, members: Array, used: int) -> None:
    """Write the first `count` visits into `members` as RR sets, from `used` on. The first `sets` visits are the roots.

    This is a counting sort by set, and `ends` is room for its counts.
    """
    for number in range(sets):
        ends[number] = 0
    for i in range(count):
        ends[np.uint64(visits[i] >> USER_BITS)] += 1
    for number in range(sets):
        members[used] = ~(visits[number] & USER_MASK)
        size = ends[number]
        ends[number] = used + 1
        used += size
    for i in range(sets, count):
        its_set = np.uint64(visits[i] >> USER_BITS)
        members[np.uint64(ends[its_set])] = visits[i] & USER_MASK
        ends[its_set] += 1


@kernel
def grown(array: Array, used: int, size: int) -> Array:
    """Return a larger array that starts with the same `used` entries."""
    larger = np.empty(size, array.dtype)
    for i in range(used):  # A loop compiles much sooner than an assignment to a slice.
        larger[i] = array[i]
    return larger


@step
def with_room(table: Array, bits: int, visits: Array, tail: int, more: int) -> tuple[Array, int, Array]:
    """Return the hash table, the log2 of its size and the queue, grown if `more` new visits would crowd them."""
    if (tail + more) * _SLOTS_PER_VISIT > 1 << bits:
        while (tail + more) * _SLOTS_PER_VISIT > 1 << bits:
            bits += 1
        if len(table) < 1 << bits:
            table = np.empty(1 << bits, np.int64)
            visits = grown(visits, tail, (1 << bits) // 2)
        refill(table, bits, visits, tail)
    return table, bits, visits


@kernel
def draw_sets(graph: EvenArcs, roots: Array, together: int, expected_members: int, state: Any) -> Array:
    """Return one RR set for each root, end to end in one array, each starting with ~root.

    It searches for `together` sets at a time. `expected_members` is the array's first size, and `state` seeds the
    draws.
    """
    live = np.empty(2 * STRIDE + 4 * len(graph.events) + 256, np.int64)  # A user's events stay far below four an arc.
    table = np.empty(1 << FIRST_TABLE_BITS, np.int64)
    visits = np.empty(len(table), np.int64)
    ends = np.empty(together, np.int64)
    members = np.empty(expected_members, np.int32)
    used = 0
    for first in range(0, len(roots), together):
        sets = min(together, len(roots) - first)
        for number in range(sets):
            visits[number] = number << USER_BITS | roots[first + number]
            prefetch(graph.offsets, roots[first + number])
        head = 0
        tail = sets
        bits = FIRST_TABLE_BITS
        refill(table, bits, visits, tail)
        while head < tail:
            if graph.constant > hazards.STRONG:
                head, count, state = strong_arcs(graph, visits, head, tail, live, state)
            else:
                head, count, state = even_arcs(graph, visits, head, tail, live, state)
            table, bits, visits = with_room(table, bits, visits, tail, count)
            tail = _visit_sources(graph, live, count, table, bits, visits, tail)
        if used + tail > len(members):
            members = grown(members, used, 2 * (used + tail))
        write_sets(visits, tail, sets, ends, members, used)
        used += tail
    return members[:used]
