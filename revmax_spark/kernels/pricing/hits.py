"""Drawing RR sets only to count, for each user, the sets that hold the user and the live arcs from the user into sets.

Such an arc is a hit. Every hit on a set but the first is a repeat, and so is any hit by the set's root.
"""

from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels.arc_tables import ArcTables
from revmax_spark.kernels.compiler import kernel, routine
from revmax_spark.kernels.primitives import GOLDEN, add_atomically, prefetch, scramble
from revmax_spark.kernels.sampling.live_arcs import STRIDE, USER_BITS, USER_MASK
from revmax_spark.kernels.sampling.sampler import sets_together
from revmax_spark.kernels.tries import Frontier, empty_frontier, pull_needed, take_turns
from revmax_spark.model.arrays import Array

SETS, HITS, SETS_AS_SEED, HITS_AS_SEED = range(4)
"""The columns of a tally. The last two are there only if a seed's tries differ from other users'."""

_FIRST_ROOM = 1 << 14
"""A search starts with room for this many visits, three times what it should need, and doubles it when it runs out."""
_SLOTS_PER_VISIT = 4
"""A hash table this sparse rarely needs a second probe."""
_AHEAD = 16
"""How many visits ahead the tally is prefetched."""
_NONE = -1

_VISIT = np.dtype(
    [
        ("key", "i8"),  # set << 32 | user
        ("slot", "u4"),  # Its slot in the hash table, kept so that only used slots need emptying.
        ("last_arc", "i4"),
        ("hits", "u4"),
        ("hits_as_seed", "u4"),
        ("seen_for", "i4"),  # The visit for which `_covers_as_weak_seed` last passed through this one.
    ]
)
"""One user in one set."""
_LIVE_ARC = np.dtype([("follower", "i4"), ("previous", "i4"), ("as_seed", "i4")])
"""A live arc from one visit to another, its follower. A visit's arcs are chained from its `last_arc`."""


class _HitSearch(NamedTuple):
    """The working arrays for RR sets that are drawn together. A *visit* is one user in one set.

    A visit's *place* is its position in `visits`, where the roots come first.
    """

    visits: Array
    arcs: Array
    slots: Array
    """An open-addressed hash table, with 1 more than each visit's place, and 0 where it is empty."""
    queue: Array
    """The places of the visits whose incoming arcs are to be drawn, in order."""


def _empty_search(room: int) -> _HitSearch:
    slots = np.zeros(_SLOTS_PER_VISIT * room, np.uint32)
    return _HitSearch(np.empty(room, _VISIT), np.empty(room, _LIVE_ARC), slots, np.empty(room, np.int32))


class HitCounter:
    """Counts each user's RR sets, and live arcs into sets, from a `reverse_table`. Threads may share it and a tally."""

    def __init__(self, table: ArcTables, seed_strength: float) -> None:
        self._table = table
        self._seed_strength = float(seed_strength)

    def empty_tally(self) -> Array:
        """Return zeros with a row for each user, and the columns `SETS`, `HITS` and so on."""
        return np.zeros((self._table.records.shape[1], 2 if self._seed_strength == 1 else 4), np.uint32)

    def add(self, tally: Array, roots: Array, stream: int, mean_size: float) -> int:
        """Add one RR set for each root to the tally, and return the sum of the sets' squared sizes.

        `stream` seeds the random numbers, and `mean_size` is the expected size of a set.
        """
        together = sets_together(mean_size)
        frontier = empty_frontier(self._table, STRIDE, np.zeros(together, np.int64))
        sizes = np.ones(len(roots), np.int64)
        state = stream
        room = _FIRST_ROOM
        done = 0
        while done < len(roots):
            search = self._table, frontier, _empty_search(room), self._seed_strength
            more, state = _count(*search, roots[done:], together, tally, sizes[done:], np.uint64(state))
            done += more
            room *= 2
        return int(np.square(sizes).sum())


@kernel
def _count(
    tables: ArcTables,
    frontier: Frontier,
    search: _HitSearch,
    seed_strength: float,
    roots: Array,
    together: int,
    tally: Array,
    sizes: Array,
    state: Any,
) -> tuple[int, Any]:
    """Tally an RR set for each root, `together` at a time, and add each set's other members to `sizes`.

    Return how many roots were done before `search` ran out of room, and the random state at that point.
    """
    for first in range(0, len(roots), together):
        sets = min(together, len(roots) - first)
        for number in range(sets):
            search.queue[number] = _place_of(search, number << USER_BITS | roots[first + number], number)
        visits, state_after = _explore(tables, frontier, search, seed_strength, sets, state)
        if visits == _NONE:
            return first, state
        state = state_after
        _tally_visits(search, seed_strength, sets, visits, tally, sizes[first:])
    return len(roots), state


@routine
def _place_of(search: _HitSearch, key: int, visits: int) -> Any:
    """Return the position in `search.visits` of the visit with this key. A new one is put at position `visits`."""
    mask = np.uint64(len(search.slots) - 1)
    slot = (np.uint64(key) * GOLDEN >> np.uint64(32)) & mask
    while search.slots[slot] != 0:
        place: Any = np.int64(search.slots[slot]) - 1
        if search.visits[place].key == key:
            return place
        slot = (slot + np.uint64(1)) & mask
    search.slots[slot] = visits + 1
    visit = search.visits[visits]
    visit.key = key
    visit.slot = slot
    visit.last_arc = visit.seen_for = _NONE
    visit.hits = visit.hits_as_seed = 0
    return visits


@routine
def _explore(
    tables: ArcTables, frontier: Frontier, search: _HitSearch, seed_strength: float, sets: int, state: Any
) -> tuple[int, Any]:
    """Find all the visits and live arcs of the sets whose roots are queued.

    Return the number of visits, or `_NONE` if `search` has no room for them, and the random state.
    """
    # The table is for the likelier of a seed's tries and other users'. The other kind keeps this share of its hits.
    unpaid_pull = min(1 / seed_strength, 1.0)
    seed_pull = min(seed_strength, 1.0)
    head = arcs = 0
    tail = visits = sets
    while head < tail:
        waiting = min(tail - head, STRIDE)
        for turn in range(waiting):
            key = search.visits[search.queue[head + turn]].key
            frontier.users[turn] = key & USER_MASK
            frontier.accounts[turn] = key >> USER_BITS
        turns, hits, state = take_turns(tables, frontier, 0, waiting, state)
        if sets + arcs + hits > len(search.arcs):
            return _NONE, state
        salt = scramble(~state)
        for i in range(hits):
            turn = frontier.hit_by[i]
            follower = search.queue[head + turn]
            place = _place_of(search, np.int64(frontier.accounts[turn]) << USER_BITS | frontier.hit[i], visits)
            visits += place == visits
            visit = search.visits[place]
            # A follower's events come one after another, so a second event on an arc can only repeat the last arc.
            if visit.last_arc != _NONE and search.arcs[visit.last_arc].follower == follower:
                continue
            needed = 0.0 if seed_strength == 1 else pull_needed(frontier, i, salt)
            _link(search, place, arcs, follower, needed < seed_pull)
            arcs += 1
            # The user takes a turn after their first unpaid hit. Writing before counting needs no branch.
            search.queue[tail] = place
            tail += (needed < unpaid_pull) & (visit.hits == 0) & (place >= sets)
            visit.hits += needed < unpaid_pull
        head += turns
    return visits, state


@routine
def _link(search: _HitSearch, place: int, number: int, follower: int, as_seed: bool) -> None:
    """Store a live arc from the visit at `place` to the one at `follower`, as arc `number` of the search.

    `as_seed` says that the arc would also be live if its user were a paid seed.
    """
    visit = search.visits[place]
    arc = search.arcs[number]
    arc.follower = follower
    arc.previous = visit.last_arc
    arc.as_seed = as_seed
    visit.last_arc = number
    visit.hits_as_seed += as_seed


@routine
def _tally_visits(search: _HitSearch, seed_strength: float, sets: int, visits: int, tally: Array, sizes: Array) -> None:
    """Add a finished search to the tally and to its sets' sizes, and empty its hash table."""
    columns = tally.shape[1]
    for place in range(visits):
        prefetch(tally, (search.visits[min(place + _AHEAD, visits - 1)].key & USER_MASK) * columns)
        visit = search.visits[place]
        search.slots[visit.slot] = 0
        row = (visit.key & USER_MASK) * columns
        is_member = (place >= sets) & (visit.hits > 0)
        sizes[visit.key >> USER_BITS] += is_member
        add_atomically(tally, row + SETS, is_member)
        add_atomically(tally, row + HITS, visit.hits)
        if seed_strength != 1 and visit.hits_as_seed:
            covers = place >= sets and (seed_strength > 1 or _covers_as_weak_seed(search, place))
            add_atomically(tally, row + SETS_AS_SEED, covers)
            add_atomically(tally, row + HITS_AS_SEED, visit.hits_as_seed)


@routine
def _covers_as_weak_seed(search: _HitSearch, place: int) -> bool:
    """Say whether a visit's user would reach the root as a seed whose tries are weaker than other users'.

    One of the seed's arcs may end at a user who is in the set only through the seed's unpaid tries, which a seed does
    not make. So follow live arcs from the seed's own, around the seed, to any visit that was found before it.
    """
    search.visits[place].seen_for = place
    search.queue[0] = place
    head = 0
    tail = 1
    while head < tail:
        arc = search.visits[search.queue[head]].last_arc
        while arc != _NONE:
            follower = search.arcs[arc].follower
            if head > 0 or search.arcs[arc].as_seed:
                if follower < place:
                    return True
                if search.visits[follower].seen_for != place:
                    search.visits[follower].seen_for = place
                    search.queue[tail] = follower
                    tail += 1
            arc = search.arcs[arc].previous
        head += 1
    return False
