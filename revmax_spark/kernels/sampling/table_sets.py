"""Drawing RR sets from one diffusion's own table. The blocks are laid out as in `rr_sets`.

Where a seed's tries differ from other users', so do the two things that a user can be to a set: one whom the search
goes on from, and a member, who would cover it as a seed. The table is for the likelier, and the other is thinned.
"""

from typing import Any

import numpy as np

from revmax_spark.kernels.arc_tables import ArcTables
from revmax_spark.kernels.compiler import kernel, routine
from revmax_spark.kernels.primitives import GOLDEN, coin, scramble
from revmax_spark.kernels.sampling.live_arcs import STRIDE, USER_BITS, USER_MASK
from revmax_spark.kernels.sampling.rr_sets import FIRST_TABLE_BITS, grown, insert, refill, with_room, write_sets
from revmax_spark.kernels.tries import Frontier, pull_needed, take_turns
from revmax_spark.model.arrays import Array

_MEMBER = 1 << 31
"""Marks a visit as a member's, from which the search does not go on. Users' numbers leave this bit free."""


@routine
def _queue_turns(frontier: Frontier, found: Array, head: int, tail: int) -> int:
    """Puts the visits from `head` on into the frontier, as far as they fit or until a member's comes."""
    turns = 0
    while turns < min(tail - head, STRIDE) and not found[np.uint64(head + turns)] & _MEMBER:
        visit = found[np.uint64(head + turns)]
        frontier.users[turns], frontier.accounts[turns] = visit & USER_MASK, visit >> USER_BITS
        turns += 1
    return turns


@routine
def _add_hits(
    frontier: Frontier, hits: int, pull: float, salt: Any, mark: int, table: Array, bits: int, found: Array, tail: int
) -> int:
    for i in range(hits):
        if pull == 1 or pull_needed(frontier, i, salt) < pull:
            visit = np.int64(frontier.accounts[np.uint64(frontier.hit_by[i])]) << USER_BITS | frontier.hit[i] | mark
            found[np.uint64(tail)] = visit
            tail += insert(table, bits, visit)
    return tail


@routine
def _sift(found: Array, tail: int, sets: int, mark: int, pending: Array, salt: Any, numbers: Array) -> tuple[int, int]:
    """Leave each set's root and members, and drop the sets that a pending engagement covers. Returns both counts."""
    for number in range(sets):
        numbers[number] = 0
    for i in range(tail if len(pending) else 0):
        number, user = found[i] >> USER_BITS, found[i] & USER_MASK
        if not user & _MEMBER and coin(salt, number, user) < pending[user]:
            numbers[number] = -1
    left = 0
    for number in range(sets):
        if numbers[number] == 0:
            numbers[number], found[left] = left, left << USER_BITS | found[number] & USER_MASK
            left += 1
    kept = left
    for i in range(sets, tail):
        number = numbers[found[i] >> USER_BITS]
        visit = number << USER_BITS | found[i] & (_MEMBER - 1)
        if number >= 0 and found[i] & _MEMBER == mark and visit != found[number]:
            found[kept] = visit
            kept += 1
    return kept, left


@kernel
def draw_table_sets(
    tables: ArcTables,
    frontier: Frontier,
    seed_strength: float,
    pending: Array,
    roots: Array,
    together: int,
    expected_members: int,
    state: Any,
) -> Array:
    """An RR set for each root, but those that `pending`, a chance by user or empty, covers.

    `together` sets advance as one search, each on an account of its own.
    """
    table = np.empty(1 << FIRST_TABLE_BITS, np.int64)
    found, ends = np.empty(len(table), np.int64), np.empty(together, np.int64)
    members, used = np.empty(expected_members, np.int32), 0
    onward, as_seed, mark = min(1 / seed_strength, 1.0), min(seed_strength, 1.0), _MEMBER * (seed_strength != 1)
    for first in range(0, len(roots), together):
        sets = min(together, len(roots) - first)
        for i in range(sets):
            found[i] = i << USER_BITS | roots[first + i]
        head, tail, bits = 0, sets, FIRST_TABLE_BITS
        refill(table, bits, found, tail)
        while head < tail:
            turns, hits, state = take_turns(tables, frontier, 0, _queue_turns(frontier, found, head, tail), state)
            head += turns
            table, bits, found = with_room(table, bits, found, tail, 2 * hits if mark else hits)
            salt = scramble(~state)
            tail = _add_hits(frontier, hits, onward, salt, 0, table, bits, found, tail)
            tail = _add_hits(frontier, hits if mark else 0, as_seed, salt, mark, table, bits, found, tail)
            while head < tail and found[head] & _MEMBER:
                head += 1
        if mark or len(pending):
            state += GOLDEN
            tail, sets = _sift(found, tail, sets, mark, pending, scramble(state), ends)
        if used + tail > len(members):
            members = grown(members, used, 2 * (used + tail))
        write_sets(found, tail, sets, ends, members, used)
        used += tail
    return members[:used]
