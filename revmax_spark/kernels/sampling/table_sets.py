"""Drawing RR sets from one diffusion's own table. The search and its blocks are as in `rr_sets`.

Where a seed's tries differ from other users', a user can be two different things to a set. One whose unpaid try reaches
the set is searched on from. One whose try as a seed would reach it is a member. The table is for the likelier of the
two kinds of try, and the other kind keeps only a share of its hits.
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

_AS_SEED = 1 << 31
"""Marks the visit of a member, from which the search does not go on. Users' numbers leave this bit free."""
_DROPPED = -1


@routine
def _queue_turns(frontier: Frontier, visits: Array, head: int, tail: int) -> int:
    """Copy the visits from `head` on into the frontier, to have their arcs drawn, and return how many were copied.

    It stops at `tail`, after `STRIDE` visits, or at one marked `_AS_SEED`.
    """
    turns = 0
    while turns < min(tail - head, STRIDE) and not visits[np.uint64(head + turns)] & _AS_SEED:
        visit = visits[np.uint64(head + turns)]
        frontier.users[turns] = visit & USER_MASK
        frontier.accounts[turns] = visit >> USER_BITS
        turns += 1
    return turns


@routine
def _visit_hits(
    frontier: Frontier, hits: int, pull: float, salt: Any, mark: int, table: Array, bits: int, visits: Array, tail: int
) -> int:
    """Queue a visit to each user hit, unless it was made before, and return the queue's new length.

    Only hits that survive the factor `pull` on the table's chances count. `mark` is `_AS_SEED` or 0.
    """
    for i in range(hits):
        if pull == 1 or pull_needed(frontier, i, salt) < pull:
            its_set = np.int64(frontier.accounts[np.uint64(frontier.hit_by[i])])
            visit = its_set << USER_BITS | frontier.hit[i] | mark
            visits[np.uint64(tail)] = visit
            tail += insert(table, bits, visit)
    return tail


@routine
def _number_open_sets(visits: Array, count: int, sets: int, pending: Array, salt: Any, new_numbers: Array) -> int:
    """Renumber the sets that no pending engagement covers, into `new_numbers`, and return how many they are.

    Each user of a set engages anyway with their chance in `pending`. The set then gets `_DROPPED`.
    """
    for number in range(sets):
        new_numbers[number] = 0
    for i in range(count if len(pending) else 0):
        number = visits[i] >> USER_BITS
        user = visits[i] & USER_MASK
        if not user & _AS_SEED and coin(salt, number, user) < pending[user]:
            new_numbers[number] = _DROPPED
    open_sets = 0
    for number in range(sets):
        if new_numbers[number] != _DROPPED:
            new_numbers[number] = open_sets
            open_sets += 1
    return open_sets


@routine
def _keep_members(visits: Array, count: int, sets: int, member_mark: int, new_numbers: Array) -> int:
    """Compact `visits` to the roots and members of the sets that were not dropped, and return how many are left.

    A member's visit is one that has `member_mark`.
    """
    kept = 0
    for i in range(count):
        number = new_numbers[visits[i] >> USER_BITS]
        visit = number << USER_BITS | visits[i] & (_AS_SEED - 1)
        # The roots come first, so by the time that a member comes, `visits[number]` is its set's root.
        if number != _DROPPED and (i < sets or (visits[i] & _AS_SEED == member_mark and visit != visits[number])):
            visits[kept] = visit
            kept += 1
    return kept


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
    """Return an RR set for each root, laid out as in `rr_sets`, less the sets in which some user engages anyway.

    `pending` has each user's chance of engaging anyway, or is empty. `together` sets are searched at a time, each with
    its own entry in the frontier's accounts.
    """
    table = np.empty(1 << FIRST_TABLE_BITS, np.int64)
    visits = np.empty(len(table), np.int64)
    by_set = np.empty(together, np.int64)
    members = np.empty(expected_members, np.int32)
    used = 0
    unpaid_pull = min(1 / seed_strength, 1.0)
    seed_pull = min(seed_strength, 1.0)
    member_mark = _AS_SEED * (seed_strength != 1)
    for first in range(0, len(roots), together):
        sets = min(together, len(roots) - first)
        for number in range(sets):
            visits[number] = number << USER_BITS | roots[first + number]
        head = 0
        tail = sets
        bits = FIRST_TABLE_BITS
        refill(table, bits, visits, tail)
        while head < tail:
            turns, hits, state = take_turns(tables, frontier, 0, _queue_turns(frontier, visits, head, tail), state)
            head += turns
            seed_hits = hits if member_mark else 0
            table, bits, visits = with_room(table, bits, visits, tail, hits + seed_hits)
            salt = scramble(~state)
            tail = _visit_hits(frontier, hits, unpaid_pull, salt, 0, table, bits, visits, tail)
            tail = _visit_hits(frontier, seed_hits, seed_pull, salt, member_mark, table, bits, visits, tail)
            while head < tail and visits[head] & _AS_SEED:
                head += 1
        if member_mark or len(pending):
            state += GOLDEN
            open_sets = _number_open_sets(visits, tail, sets, pending, scramble(state), by_set)
            tail = _keep_members(visits, tail, sets, member_mark, by_set)
            sets = open_sets
        if used + tail > len(members):
            members = grown(members, used, 2 * (used + tail))
        write_sets(visits, tail, sets, by_set, members, used)
        used += tail
    return members[:used]
