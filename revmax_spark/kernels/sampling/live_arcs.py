"""Drawing the live arcs into many users at once, where all the arcs into a user have one probability.

A visit is one user in one set, packed as set << 32 | user. A live arc is packed as set << 40 | arc. The work is done in
short passes with few branches. Each pass prefetches what the next one reads, so that many cache misses overlap.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels import hazards
from revmax_spark.kernels.compiler import routine
from revmax_spark.kernels.primitives import GOLDEN, below, prefetch, scramble, unit
from revmax_spark.model.arrays import Array

STRIDE = 384
"""A pass stops after about this many draws of a live arc. What it prefetched then still fits the first-level cache."""
USER_BITS = 32
USER_MASK = (1 << USER_BITS) - 1
ARC_BITS = 40
ARC_MASK = (1 << ARC_BITS) - 1
_LARGEST_MEAN = 256.0
"""A Poisson count with a larger mean is summed from pieces, so that exp(-mean) cannot underflow."""
_USUAL_EVENTS = 4
"""Few users get more events (draws of a live arc, as in `hazards`) than this, so `repeat` always writes so many."""


class EvenArcs(NamedTuple):
    """A graph in which all the arcs into a user have one probability."""

    offsets: Array
    sources: Array
    events: Array
    """The table of `hazards.events_by_degree`."""
    constant: float
    """The probability of every arc, or a negative number for the weighted cascade."""


@routine
def poisson(mean: float, quantile: float, state: Any) -> tuple[int, Any]:
    """Return the Poisson count at this quantile, and the random state, which only a very large mean advances."""
    events = 0
    while True:
        piece = min(mean, _LARGEST_MEAN)
        count = 0
        mass = math.exp(-piece)
        while quantile >= mass and mass > 1e-200:  # Rounding may leave a little of the quantile for ever.
            quantile -= mass
            count += 1
            mass *= piece / count
        events += count
        mean -= piece
        if mean <= 0:
            return events, state
        state += GOLDEN
        quantile = unit(scramble(state))


@routine
def repeat(buffer: Array, count: int, value: Any, events: int) -> int:
    """Append `events` copies of the value after the buffer's first `count` entries, and return the new count."""
    # Always writing the usual number of copies avoids a loop whose length the processor cannot predict.
    for copy in range(_USUAL_EVENTS):
        buffer[np.uint64(count + copy)] = value
    events = min(events, len(buffer) - count - _USUAL_EVENTS)  # A guard: there is room for any number that is drawn.
    for copy in range(_USUAL_EVENTS, events):
        buffer[count + copy] = value
    return count + events


@routine
def _live_arc(visit: int, arc: Any) -> int:
    """Return set << 40 | arc, for an arc into the user of this visit, which is set << 32 | user."""
    return (visit >> USER_BITS << ARC_BITS) | arc


@routine
def _event_count(table: Array, degree: Any, state: Any) -> tuple[int, Any]:
    """Draw how many times a live arc is picked for a user of this in-degree. Return that and the new random state.

    `table` is from `hazards.events_by_degree`.
    """
    state += GOLDEN
    quantile = unit(scramble(state))
    events = 0
    for count in range(hazards.TABULATED_COUNTS):
        events += quantile >= table[degree, count]
    if events == hazards.TABULATED_COUNTS:
        return poisson(table[degree, hazards.TABULATED_COUNTS], quantile, state)
    return events, state


@routine
def even_arcs(graph: EvenArcs, visits: Array, head: int, tail: int, live: Array, state: Any) -> tuple[int, int, Any]:
    """Fill `live` with the live arcs into some of `visits[head:tail]`. One arc may come twice.

    Return the first visit that is left, the number of live arcs and the random state.
    """
    offsets = graph.offsets
    count = 0
    while head < tail and count < STRIDE:
        visit = visits[np.uint64(head)]
        head += 1
        user = np.uint64(visit & USER_MASK)
        events, state = _event_count(graph.events, np.uint64(offsets[user + np.uint64(1)] - offsets[user]), state)
        count = repeat(live, count, visit, events)
    for i in range(count):  # The arcs are alike, so each event lands on one of them at random.
        user = np.uint64(live[i] & USER_MASK)
        state += GOLDEN
        arc = offsets[user] + below(scramble(state), offsets[user + np.uint64(1)] - offsets[user])
        prefetch(graph.sources, arc)
        live[i] = _live_arc(live[i], arc)
    return head, count, state


@routine
def strong_arcs(graph: EvenArcs, visits: Array, head: int, tail: int, live: Array, state: Any) -> tuple[int, int, Any]:
    """List live arcs as `even_arcs` does, for a probability so high that a coin for each arc is the quicker way."""
    count = 0
    while head < tail and count < STRIDE:
        visit = visits[head]
        head += 1
        user = visit & USER_MASK
        for arc in range(graph.offsets[user], graph.offsets[user + 1]):
            state += GOLDEN
            live[count] = _live_arc(visit, arc)
            count += unit(scramble(state)) < graph.constant
    return head, count, state
