"""Drawing RR sets only to count, for each user, the sets that hold the user and the live arcs from the user into sets.

Such an arc is a hit. Every hit on a set but the first is a repeat, and so is any hit by the set's root.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels.arc_tables import ArcTables
from revmax_spark.kernels.compiler import kernel, routine
from revmax_spark.kernels.primitives import GOLDEN, prefetch, scramble
from revmax_spark.kernels.sampling.live_arcs import STRIDE, USER_BITS, USER_MASK
from revmax_spark.kernels.sampling.sampler import reverse_table, sets_together
from revmax_spark.kernels.tries import Frontier, empty_frontier, pull_needed, take_turns
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion

SETS, HITS, SETS_AS_SEED, HITS_AS_SEED = range(4)
"""The columns of a tally. The last two are there only if a seed's tries differ from other users'."""

_FIRST_ROOM = 1 << 14
_SLOTS_PER_VISIT = 4
_AHEAD = 16
_VISIT = np.dtype(
    [
        ("key", "i8"),  # set << 32 | user
        ("slot", "u4"),
        ("last_arc", "i4"),
        ("hits", "u4"),
        ("hits_as_seed", "u4"),
        ("seen_for", "i4"),  # The last visit that a detour through this one was sought for.
    ]
)
_ARC = np.dtype([("follower", "i4"), ("previous", "i4"), ("as_seed", "i4")])
"""A live arc out of a visit. Each visit's arcs are chained."""


class _Search(NamedTuple):
    """The sets that advance together. Their roots are the first visits."""

    visits: Array
    arcs: Array
    slots: Array
    """An open-addressed table of 1 more than each visit's place, or 0."""
    queue: Array


class HitCounter:
    def __init__(self, arrays: Mapping[str, Array], diffusion: Diffusion) -> None:
        self._tables, self._seed_strength = reverse_table(arrays, diffusion), diffusion.seed_strength

    def empty_tally(self) -> Array:
        return np.zeros((self._tables.records.shape[1], 2 if self._seed_strength == 1 else 4), np.uint32)

    def add(self, tally: Array, roots: Array, stream: int, mean_size: float) -> int:
        """One set for each root. Returns the sum of their squared sizes. The same arguments always add the same."""
        together, room, state = sets_together(mean_size), _FIRST_ROOM, np.uint64(stream)
        frontier = empty_frontier(self._tables, STRIDE, np.zeros(together, np.int64))
        sizes, done = np.ones(len(roots), np.int64), 0
        while done < len(roots):
            slots, queue = np.zeros(_SLOTS_PER_VISIT * room, np.uint32), np.empty(room, np.int32)
            search, left = _Search(np.empty(room, _VISIT), np.empty(room, _ARC), slots, queue), slice(done, None)
            ad = self._tables, frontier, search, self._seed_strength
            more, after = _count(*ad, roots[left], together, tally, sizes[left], state)
            done, state, room = done + more, np.uint64(after), 2 * room
        return int(np.square(sizes).sum())


@routine
def _place_of(search: _Search, key: int, count: int) -> Any:
    """The place of a visit, which is `count` if it is new."""
    mask = np.uint64(len(search.slots) - 1)
    slot = (np.uint64(key) * GOLDEN >> np.uint64(32)) & mask
    while search.slots[slot] != 0:
        place: Any = np.int64(search.slots[slot]) - 1
        if search.visits[place].key == key:
            return place
        slot = (slot + np.uint64(1)) & mask
    search.slots[slot], new = count + 1, search.visits[count]
    new.key, new.slot, new.last_arc, new.seen_for = key, slot, -1, -1
    new.hits = new.hits_as_seed = 0
    return count


@routine
def _explore(
    tables: ArcTables, frontier: Frontier, search: _Search, seed_strength: float, sets: int, state: Any
) -> tuple[int, Any]:
    """Search on from the roots. Returns the number of visits, or -1 if there is no room for them."""
    onward, as_seed = min(1 / seed_strength, 1.0), min(seed_strength, 1.0)
    head, tail, count, arcs = 0, sets, sets, 0
    while head < tail:
        waiting = min(tail - head, STRIDE)
        for i in range(waiting):
            key = search.visits[search.queue[head + i]].key
            frontier.users[i], frontier.accounts[i] = key & USER_MASK, key >> USER_BITS
        turns, hits, state = take_turns(tables, frontier, 0, waiting, state)
        if sets + arcs + hits > len(search.arcs):
            return -1, state
        salt = scramble(~state)
        for i in range(hits):
            by, follower = frontier.hit_by[i], search.queue[head + frontier.hit_by[i]]
            place = _place_of(search, np.int64(frontier.accounts[by]) << USER_BITS | frontier.hit[i], count)
            count, visit = count + (place == count), search.visits[place]
            if _has_arc(search, visit.last_arc, follower):  # Two events on one arc.
                continue
            needed, arc = 0.0 if seed_strength == 1 else pull_needed(frontier, i, salt), search.arcs[arcs]
            arc.follower, arc.previous, arc.as_seed = follower, visit.last_arc, needed < as_seed
            visit.last_arc, arcs, search.queue[tail] = arcs, arcs + 1, place
            tail += (needed < onward) & (visit.hits == 0) & (place >= sets)
            visit.hits, visit.hits_as_seed = visit.hits + (needed < onward), visit.hits_as_seed + arc.as_seed
        head += turns
    return count, state


@routine
def _has_arc(search: _Search, last_arc: int, follower: int) -> bool:
    """A follower's events come one after another, so only the last arc can be the same."""
    return bool(last_arc >= 0 and search.arcs[last_arc].follower == follower)


@routine
def _covers_as_weak_seed(search: _Search, place: int) -> bool:
    """A weak seed's arc may end at a user who is in the set only through the seed's ordinary tries, which are not made.

    So follow live arcs from the seed's own, around the seed, to any visit that was found before it.
    """
    search.visits[place].seen_for, search.queue[0], head, tail = place, place, 0, 1
    while head < tail:
        arc = search.visits[search.queue[head]].last_arc
        while arc >= 0:
            follower = search.arcs[arc].follower
            if head or search.arcs[arc].as_seed:
                if follower < place:
                    return True
                if search.visits[follower].seen_for != place:
                    search.visits[follower].seen_for, search.queue[tail] = place, follower
                    tail += 1
            arc = search.arcs[arc].previous
        head += 1
    return False


@kernel
def _count(
    tables: ArcTables,
    frontier: Frontier,
    search: _Search,
    seed_strength: float,
    roots: Array,
    together: int,
    tally: Array,
    sizes: Array,
    state: Any,
) -> tuple[int, Any]:
    """Returns how many roots were done before the search ran out of room, and the random state at that point."""
    for first in range(0, len(roots), together):
        sets = min(together, len(roots) - first)
        for i in range(sets):
            search.queue[i] = _place_of(search, i << USER_BITS | roots[first + i], i)
        count, after = _explore(tables, frontier, search, seed_strength, sets, state)
        if count < 0:
            return first, state
        state = after
        for place in range(count):
            prefetch(tally, (search.visits[min(place + _AHEAD, count - 1)].key & USER_MASK) * tally.shape[1])
            visit = search.visits[place]
            user, search.slots[visit.slot] = visit.key & USER_MASK, 0
            member = (place >= sets) & (visit.hits > 0)
            sizes[first + (visit.key >> USER_BITS)] += member
            tally[user, SETS] += member
            tally[user, HITS] += visit.hits
            if seed_strength != 1 and visit.hits_as_seed:
                tally[user, SETS_AS_SEED] += place >= sets and (
                    seed_strength > 1 or _covers_as_weak_seed(search, place)
                )
                tally[user, HITS_AS_SEED] += visit.hits_as_seed
    return len(roots), state
