"""One diffusion's table, from which a search draws a user's live arcs without looking at the dead ones.

A user gets a Poisson number of events (see `hazards`), each aimed by an alias table. The same layout serves cascades,
whose arcs end at followers, and RR sets, whose arcs end at sources.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from revmax_spark.kernels import hazards
from revmax_spark.kernels.compiler import kernel
from revmax_spark.kernels.primitives import prefetch
from revmax_spark.model.arrays import Array, frozen

_AHEAD = 32
_LEVELS_PER_DOUBLING = 12
SPREAD_AT_LEVEL = np.concatenate([[0], 2 ** (np.arange(255) / _LEVELS_PER_DOUBLING)]).astype(np.float32)
"""The control variate needs only rough spreads, so each is held in a byte. Level 0 turns it off."""

RECORD = np.dtype(
    [
        ("start", "u4"),
        ("degree", "u4"),
        ("strong_start", "u4"),
        ("strong_count", "u4"),
        ("rate", "f4"),  # The mean number of events,
        ("none", "f4"),  # and the chance of none.
        ("reach", "f4"),  # The mean of the summed spreads of the followers that are hit,
        ("variance", "f4"),  # and its variance.
    ]
)
SLOT = np.dtype([("end", "u4"), ("alias", "u4")])
"""An arc with its alias entry. Side by side they share a page, and finding the page is most of a read's cost."""
STRONG_ARC = np.dtype([("end", "u4"), ("chance", "f4")])
"""Its chance may be above 1, which says how far it can be thinned and still be certain."""


class ArcTables(NamedTuple):
    """`records`, `slots` and `levels` have a row for each diffusion."""

    records: Array
    slots: Array
    levels: Array
    strong: Array
    most_events: int


def spread_levels(spreads: Array) -> Array:
    levels = 1 + np.rint(_LEVELS_PER_DOUBLING * np.log2(np.maximum(spreads, 1), dtype=np.float32))
    return np.minimum(levels, 255).astype(np.uint8)


def _records(rows: int, users: int) -> Array:
    """Placed so that none lies across two cache lines."""
    room = np.empty((rows * users + 1) * RECORD.itemsize, np.uint8)
    first = -room.ctypes.data % RECORD.itemsize
    return room[first : first + rows * users * RECORD.itemsize].view(RECORD).reshape(rows, users)


def arc_tables(
    starts: Array, ends: Array, writers: Sequence[Callable[[Array, Array], None]], levels: Array
) -> ArcTables:
    """Each writer puts one row's probabilities into the first array that it is given, and may use the second.

    `levels` may have no columns.
    """
    starts, ends, largest = frozen(starts), frozen(ends.view(np.uint32)), int(np.diff(starts).max())
    # NumPy asks for huge pages, which Numba's allocator does not.
    records, slots = _records(len(writers), len(starts) - 1), np.empty((len(writers), len(ends)), SLOT)
    strong = np.empty(0, STRONG_ARC)
    work = np.empty(largest), np.empty(largest, np.int64), np.empty(largest, np.uint32)
    for row, write in enumerate(writers):
        # The chances lie in the row's second half, where the slots overwrite only those that have been read.
        spare, chances = np.split(slots[row].view(np.float32), 2)
        write(chances, spare)
        first, strong = len(strong), np.append(strong, np.empty(_count_strong(chances), STRONG_ARC))
        _fill_row(starts, ends, chances, levels[row], SPREAD_AT_LEVEL, records[row], slots[row], strong, first, *work)
    return ArcTables(records, slots, levels, strong, 4 * largest + 256)


@kernel
def _count_strong(chances: Array) -> int:
    count = 0
    for arc in range(len(chances)):
        count += chances[arc] > np.float32(hazards.STRONG)
    return count


@kernel
def _fill_row(
    starts: Array,
    ends: Array,
    chances: Array,
    levels: Array,
    spread_at: Array,
    records: Array,
    slots: Array,
    strong_arcs: Array,
    strong: int,
    weights: Array,
    stack: Array,
    entries: Array,
) -> None:
    for user in range(len(records)):
        record, start, degree = records[user], starts[user], starts[user + 1] - starts[user]
        record.start, record.degree, record.strong_start = start, degree, strong
        rate = reach = variance = 0.0
        for slot in range(degree):
            arc = np.uint64(start + slot)
            chance, spread = np.float64(chances[arc]), np.float64(0)
            if len(levels):
                prefetch(levels, ends[np.uint64(min(start + slot + _AHEAD, len(ends) - 1))])
                spread = np.float64(spread_at[levels[ends[arc]]])
            if chance > hazards.STRONG:
                strong_arcs[strong].end, strong_arcs[strong].chance = ends[arc], chance
                strong, weights[slot], hits = strong + 1, 0.0, min(chance, 1.0)
                varies = hits * (1 - hits)
            else:
                weights[slot] = hits = varies = np.float64(hazards.hazard(chance))
            rate, reach, variance = rate + weights[slot], reach + hits * spread, variance + varies * spread * spread
        record.strong_count, record.rate, record.none = strong - record.strong_start, rate, math.exp(-rate)
        record.reach, record.variance = reach, variance
        if rate > 0:
            hazards.fill_alias(weights, degree, rate, stack, entries)
            for slot in range(degree):
                place = np.uint64(start + slot)
                slots[place].end, slots[place].alias = ends[place], entries[slot]
