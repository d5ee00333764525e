"""The inner step of the breadth-first searches behind cascades and RR sets: sampling the live arcs of queued users.

Many searches share one queue. Each is a simulated cascade, one ad among competing ads, or an RR set, and has a number,
its *account*. A queue entry, or *visit*, is one user in one search, packed as account << 32 | user. In a user's *turn*,
all their arcs are tried, and each that turns out live is a *hit*. `hazards` explains how Poisson *events* find the
hits. A *strong* arc, with a probability above `hazards.STRONG`, gets a coin flip instead.

A turn makes three dependent reads of main memory: the user's record, a slot of their alias table, and the arc's end. So
each read is done for a few hundred users at once, and prefetches for the next one. The cache misses then overlap.
"""

from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels import hazards
from revmax_spark.kernels.arc_tables import ArcTables
from revmax_spark.kernels.compiler import routine
from revmax_spark.kernels.primitives import GOLDEN, below, coin, prefetch, scramble, unit
from revmax_spark.model.arrays import Array, frozen

USER_BITS = 32
USER_MASK = (1 << USER_BITS) - 1
_STRIDE = 384
"""One call of `take_turns` stops after about this many events, so that what it prefetches fits the fastest cache."""
_USUAL_EVENTS = 4
"""Few users get more events than this in a turn, so `_add_events` always writes this many."""


class EvenArcs(NamedTuple):
    """A graph in which all the arcs into a user have one probability, so that drawing them needs no table."""

    offsets: Array
    ends: Array
    """The source of each arc."""
    constant: float
    """The probability of every arc, or a negative number for the weighted cascade."""
    rates: Array
    """For each in-degree, the mean number of a user's events, and the chance that there is none."""
    largest_degree: int

    @classmethod
    def of(cls, offsets: Array, sources: Array, constant: float) -> "EvenArcs":
        """Build an `EvenArcs` from a CSR graph. Each arc has probability `constant` if >= 0, else 1 / in-degree."""
        degrees = np.arange(np.diff(offsets).max() + 1)
        chances = np.full(len(degrees), constant) if constant >= 0 else 1 / np.maximum(degrees, 1)
        means = -degrees * np.log1p(-chances * (chances <= hazards.STRONG))
        rates = np.column_stack([means, np.exp(-means)])
        return cls(frozen(offsets), frozen(sources.view(np.uint32)), constant, rates, len(degrees) - 1)


class Frontier(NamedTuple):
    """The queue that many breadth-first searches share, with buffers for the *hits*, the arcs just found live."""

    visits: Array
    row_of: Array
    """For each search, the row of `ArcTables` that holds its diffusion."""
    hit_by: Array
    """For each hit, the place in `visits` of the user whose arc it is."""
    hit: Array
    """For each hit, the user that the arc leads to, packed as a queue entry: search << 32 | user."""
    surplus: Array
    """For each hit, max(1, its arc's scaled probability). An arc above 1 stays certain under a factor of 1 / this."""
    coins: Array
    """For each draw by the alias method, the random bits that choose between the slot and its alias."""
    strong_by: Array
    """The places in `visits` of the users who have strong arcs to try."""


def empty_frontier(largest_degree: int, room: int, row_of: Array) -> Frontier:
    """Allocate a search queue of `room` entries. `row_of[s]` is the row of `ArcTables` (diffusion) for search s."""
    hits = 2 * _STRIDE + 4 * largest_degree + 256  # An arc's hazard is below 1.4, so its events stay far below four.
    return Frontier(
        visits=np.empty(room + 1, np.int64),
        row_of=row_of,
        hit_by=np.empty(hits, np.uint64),
        hit=np.empty(hits, np.int64),
        surplus=np.empty(hits, np.float32),
        coins=np.empty(hits, np.uint32),
        strong_by=np.empty(_STRIDE, np.uint64),
    )


@routine
def user_of(visit: int) -> Any:
    """Return the user in a queue entry, its low 32 bits. It is unsigned, so Numba skips the negative-index check."""
    return np.uint64(visit & USER_MASK)


@routine
def account_of(visit: int) -> Any:
    """Return the number of the search that a queue entry belongs to: the entry's high 32 bits, unsigned."""
    return np.uint64(visit >> USER_BITS)


@routine
def record_of(tables: ArcTables, frontier: Frontier, visit: int) -> Any:
    """Return the `RECORD` of the user in the queue entry `visit`, under the diffusion of that entry's search."""
    return tables.records[np.uint64(frontier.row_of[account_of(visit)]), user_of(visit)]


@routine
def _prefetch_record(tables: ArcTables, frontier: Frontier, visit: int) -> None:
    prefetch(tables.records, frontier.row_of[account_of(visit)] * tables.records.shape[1] + (visit & USER_MASK))


@routine
def _add_events(frontier: Frontier, count: int, place: int, events: int) -> int:
    """Append `events` copies of a user's queue index, `place`, to `frontier.hit_by[:count]`. Return the new count."""
    # Always writing the usual number avoids a loop whose length the processor cannot predict.
    for event in range(_USUAL_EVENTS):
        frontier.hit_by[np.uint64(count + event)] = place
    if events > _USUAL_EVENTS:
        events = min(events, len(frontier.hit_by) - count - _STRIDE)  # A guard: there is room for any likely number.
        for event in range(events):
            frontier.hit_by[np.uint64(count + event)] = place
    return count + events


@routine
def take_turns(tables: ArcTables, frontier: Frontier, head: int, tail: int, state: Any) -> tuple[int, int, Any]:
    """Sample the live arcs of one batch of users from the front of the queue `frontier.visits[head:tail]`.

    The arcs go into `frontier.hit_by` and `frontier.hit`, perhaps with duplicates. Return the new `head`, the number of
    arcs written and the new random state.
    """
    for place in range(np.uint64(head), np.uint64(head + _STRIDE if tail - head > _STRIDE else head)):
        _prefetch_record(tables, frontier, frontier.visits[place])  # In a long queue, earlier prefetches are evicted.
    events = strong_arcs = strong_users = 0
    while head < tail and events + strong_arcs < _STRIDE:
        record = record_of(tables, frontier, frontier.visits[np.uint64(head)])
        count, state = hazards.event_count(np.float64(record.rate), np.float64(record.none), state)
        events = _add_events(frontier, events, head, count)
        if record.strong_count:
            prefetch(tables.strong, record.strong_start)
            frontier.strong_by[np.uint64(strong_users)] = head
            strong_users += 1
            strong_arcs += record.strong_count
        head += 1
    state = _land_events(tables, frontier, events, state)
    hits, state = _toss_strong_arcs(tables, frontier, events, strong_users, state)
    return head, hits, state


@routine
def _land_events(tables: ArcTables, frontier: Frontier, events: int, state: Any) -> Any:
    """For each of the first `events` users in `frontier.hit_by`, draw one live arc by the alias method.

    Write the user that it leads to into `frontier.hit`, as a queue entry. Return the new random state.
    """
    for event in range(events):  # `hit` holds the event's slot, then its arc, and at last the visit.
        visit = frontier.visits[frontier.hit_by[event]]
        record = record_of(tables, frontier, visit)
        state += GOLDEN
        bits = scramble(state)
        slot = record.start + below(bits, record.degree)
        frontier.hit[event] = slot
        frontier.coins[event] = bits & np.uint64(USER_MASK)
        prefetch(tables.aliases, frontier.row_of[account_of(visit)] * len(tables.ends) + slot)
    for event in range(events):
        visit = frontier.visits[frontier.hit_by[event]]
        record = record_of(tables, frontier, visit)
        slot = frontier.hit[event]
        entry = np.int64(tables.aliases[np.uint64(frontier.row_of[account_of(visit)]), np.uint64(slot)])
        coin_bits = np.int64(frontier.coins[event])
        frontier.hit[event] = hazards.aliased(entry, slot, np.int64(record.start), np.int64(record.degree), coin_bits)
        prefetch(tables.ends, frontier.hit[event])
    for event in range(events):
        visit = frontier.visits[frontier.hit_by[event]]
        frontier.hit[event] = visit & ~USER_MASK | tables.ends[np.uint64(frontier.hit[event])]
        frontier.surplus[event] = 1
        _prefetch_record(tables, frontier, frontier.hit[event])  # Most users who are hit get a turn soon.
    return state


@routine
def _toss_strong_arcs(tables: ArcTables, frontier: Frontier, hits: int, users: int, state: Any) -> tuple[int, Any]:
    """Flip a coin for each high-probability arc of the first `users` users in `frontier.strong_by`.

    Append the live arcs to the `hits` already in the frontier. Return the new total and the new random state.
    """
    for nth in range(users):
        visit = frontier.visits[frontier.strong_by[nth]]
        record = record_of(tables, frontier, visit)
        for number in range(record.strong_count):
            arc = tables.strong[record.strong_start + number]
            state += GOLDEN
            frontier.hit_by[hits] = frontier.strong_by[nth]  # Writing first and counting after takes no branch.
            frontier.hit[hits] = visit & ~USER_MASK | arc.end
            frontier.surplus[hits] = max(arc.chance, 1)
            _prefetch_record(tables, frontier, frontier.hit[hits])
            hits += unit(scramble(state)) < arc.chance
    return hits, state


@routine
def take_even_turns(graph: EvenArcs, frontier: Frontier, head: int, tail: int, state: Any) -> tuple[int, int, Any]:
    """Do what `take_turns` does, with no table, for a graph in which all the arcs into a user share a probability."""
    hits = 0
    while head < tail and hits < _STRIDE:
        user = frontier.visits[np.uint64(head)] & USER_MASK
        first = graph.offsets[np.uint64(user)]
        degree = graph.offsets[np.uint64(user + 1)] - first
        if graph.constant > hazards.STRONG:
            for arc in range(first, first + degree):
                state += GOLDEN
                frontier.hit_by[hits] = head
                frontier.hit[hits] = arc
                hits += unit(scramble(state)) < graph.constant
        else:
            row = np.uint64(degree)
            count, state = hazards.event_count(graph.rates[row, 0], graph.rates[row, 1], state)
            is_certain = (graph.constant < 0) & (degree == 1)
            hits = _add_events(frontier, hits, head, count + is_certain)
        head += 1
    for event in range(hits if graph.constant <= hazards.STRONG else 0):  # Each event picks an arc uniformly.
        user = frontier.visits[frontier.hit_by[event]] & USER_MASK
        first = graph.offsets[np.uint64(user)]
        state += GOLDEN
        frontier.hit[event] = first + below(scramble(state), graph.offsets[np.uint64(user + 1)] - first)
        prefetch(graph.ends, frontier.hit[event])
    for i in range(hits):
        user = np.int64(graph.ends[np.uint64(frontier.hit[i])])
        frontier.hit[i] = frontier.visits[frontier.hit_by[i]] & ~USER_MASK | user
        prefetch(graph.offsets, user)
        prefetch(graph.offsets, user + 1)
    return head, hits, state


@routine
def pull_needed(frontier: Frontier, i: int, salt: Any) -> float:
    """Return a random threshold for the frontier's live arc `i`, to thin the live arcs down to lower probabilities.

    If probabilities are scaled by f <= 1, the arc stays live when f exceeds the threshold. Duplicates get the same one.
    """
    return coin(salt, frontier.hit_by[i], user_of(frontier.hit[i])) / frontier.surplus[i]
