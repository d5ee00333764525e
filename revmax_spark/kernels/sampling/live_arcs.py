"""Drawing the live arcs into many users at once. `hazards` explains the events.

Each function takes visits (set << 32 | user) from `found[head:tail]`, stops once it has about STRIDE events, and leaves
in `live` one entry (set << 40 | arc) for each. It works in short passes with few branches, and each pass prefetches
what the next one reads, so that many cache misses are under way together.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels import hazards
from revmax_spark.kernels.compiler import routine
from revmax_spark.kernels.primitives import GOLDEN, below, prefetch, scramble, unit
from revmax_spark.model.arrays import Array

STRIDE = 384
USER_BITS, ARC_BITS = 32, 40
USER_MASK, ARC_MASK = (1 << USER_BITS) - 1, (1 << ARC_BITS) - 1
_LARGEST_MEAN = 256.0  # exp(-mean) must not underflow.


class EvenArcs(NamedTuple):
    """A graph in which all arcs into a user have one probability."""

    offsets: Array
    sources: Array
    events: Array
    constant: float


@routine
def poisson(mean: float, chance: float, state: Any) -> tuple[int, Any]:
    """The Poisson count at quantile `chance`. A large mean is summed from pieces, with further random numbers."""
    events = 0
    while True:
        piece = min(mean, _LARGEST_MEAN)
        count, mass = 0, math.exp(-piece)
        while chance >= mass and mass > 1e-200:
            chance -= mass
            count += 1
            mass *= piece / count
        events += count
        mean -= piece
        if mean <= 0:
            return events, state
        state += GOLDEN
        chance = unit(scramble(state))


@routine
def repeat(live: Array, count: int, visit: Any, events: int) -> int:
    """Append `visit` once for each event. Writing four copies whatever the number avoids an unpredictable branch."""
    for copy in range(4):
        live[np.uint64(count + copy)] = visit
    events = min(events, len(live) - count - 4)  # The buffer has room for any number that will ever be drawn.
    for copy in range(4, events):
        live[count + copy] = visit
    return count + events


@routine
def entry_of(visit: int, arc: Any) -> int:
    return (visit >> USER_BITS << ARC_BITS) | arc


@routine
def even_arcs(graph: EvenArcs, found: Array, head: int, tail: int, live: Array, state: Any) -> tuple[int, int, Any]:
    """Returns the new head, the number of entries in `live` and the new random state."""
    offsets, table = graph.offsets, graph.events
    count = 0
    while head < tail and count < STRIDE:
        visit = found[np.uint64(head)]
        head += 1
        user = np.uint64(visit & USER_MASK)
        degree = np.uint64(offsets[user + np.uint64(1)] - offsets[user])
        state += GOLDEN
        chance = unit(scramble(state))
        events = 0
        for k in range(hazards.TABULATED_COUNTS):
            events += chance >= table[degree, k]
        if events == hazards.TABULATED_COUNTS:
            events, state = poisson(table[degree, hazards.TABULATED_COUNTS], chance, state)
        count = repeat(live, count, visit, events)
    for i in range(count):
        user = np.uint64(live[i] & USER_MASK)
        state += GOLDEN
        arc = offsets[user] + below(scramble(state), offsets[user + np.uint64(1)] - offsets[user])
        prefetch(graph.sources, arc)
        live[i] = entry_of(live[i], arc)
    return head, count, state


@routine
def strong_arcs(graph: EvenArcs, found: Array, head: int, tail: int, live: Array, state: Any) -> tuple[int, int, Any]:
    """Like `even_arcs`, for a constant so high that a coin for each arc is the quicker way."""
    count = 0
    while head < tail and count < STRIDE:
        visit = found[head]
        head += 1
        for arc in range(graph.offsets[visit & USER_MASK], graph.offsets[(visit & USER_MASK) + 1]):
            state += GOLDEN
            live[count] = entry_of(visit, arc)
            count += unit(scramble(state)) < graph.constant
    return head, count, state
