"""One diffusion's table, from which a search draws a user's live arcs without looking at the dead ones.

A user gets a Poisson number of events, and an alias table aims each at an arc: `hazards` has the idea. The same layout
serves cascades, whose arcs end at followers, and RR sets, whose arcs end at sources. An arc is *live* if its try
succeeds. A *strong* arc is so likely that it gets a coin flip of its own instead.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from revmax_spark.kernels import hazards
from revmax_spark.kernels.compiler import kernel
from revmax_spark.kernels.parallel import in_threads, user_pieces
from revmax_spark.model.arrays import Allocate, Array, frozen, in_memory

_LEVELS_PER_DOUBLING = 12
SPREAD_AT_LEVEL = np.concatenate([[0], 2 ** (np.arange(255) / _LEVELS_PER_DOUBLING)]).astype(np.float32)
"""A simulation's control variate needs only rough spreads, so each is held as a level in a byte. Level 0 is none."""

RECORD = np.dtype(
    [
        ("start", "u4"),  # The user's first slot.
        ("degree", "u4"),
        ("strong_start", "u4"),  # The user's first strong arc.
        ("strong_count", "u4"),
        ("rate", "f4"),  # The mean number of events.
        ("none", "f4"),  # The chance that there is no event.
        ("reach", "f4"),  # The mean of the summed spreads of the users who are hit.
        ("variance", "f4"),  # The variance of that sum.
    ]
)
"""All that a search needs to know of one user, in half a cache line."""
SLOT = np.dtype([("end", "u4"), ("alias", "u4")])
"""An arc's far end with its alias entry. They lie side by side so that one read from memory fetches both."""
STRONG_ARC = np.dtype([("end", "u4"), ("chance", "f4")])
"""An arc whose chance is above `hazards.STRONG`."""

ChancesOf = Callable[[range], Array]
"""Gives the chances of all the arcs of some consecutive users."""


class ArcTables(NamedTuple):
    """The tables of some diffusions on one graph. `records`, `slots` and `levels` have a row for each diffusion."""

    records: Array
    slots: Array
    levels: Array
    strong: Array
    most_events: int
    """More events than any one user will ever get, which sizes a search's buffers."""

    def arrays(self) -> dict[str, Array]:
        """Return the tables as named arrays, which can be stored."""
        return self._asdict() | {"most_events": np.array([self.most_events])}

    @classmethod
    def of(cls, arrays: Mapping[str, Array]) -> "ArcTables":
        """Return the tables, given what their method `arrays` returned."""
        records, slots, levels, strong, most_events = (frozen(arrays[name]) for name in cls._fields)
        return cls(records, slots, levels, strong, int(most_events[0]))


def table_bytes(users: int, arcs: int) -> int:
    """Return the size in bytes of one diffusion's table."""
    return SLOT.itemsize * arcs + (RECORD.itemsize + 1) * users


def spread_levels(spreads: Array) -> Array:
    """Return each spread as a byte: the position of the nearest value in `SPREAD_AT_LEVEL`."""
    levels = 1 + np.rint(_LEVELS_PER_DOUBLING * np.log2(np.maximum(spreads, 1), dtype=np.float32))
    return np.minimum(levels, 255).astype(np.uint8)


def arc_tables(
    starts: Array, ends: Array, rows: Iterable[ChancesOf], levels: Array, allocate: Allocate = in_memory
) -> ArcTables:
    """Build a table for each of `rows`, which gives the arcs' chances under one diffusion.

    User u's arcs lead to `ends[starts[u] : starts[u + 1]]`. `levels` has a row for each table, with each user's
    `spread_levels`, or with no columns if no control variate is needed.
    """
    starts = frozen(starts)
    ends = frozen(ends.view(np.uint32))
    levels = frozen(levels)
    records = allocate((len(levels), len(starts) - 1), RECORD)
    slots = allocate((len(levels), len(ends)), SLOT)
    pieces = user_pieces(starts)
    strong_arcs = []
    strong_count = 0
    for row, chances_of in enumerate(rows):
        build = partial(_build_piece, starts, ends, chances_of, levels[row], records[row], slots[row])
        for users, strong in zip(pieces, in_threads(build, pieces), strict=True):
            records[row, users.start : users.stop]["strong_start"] += strong_count  # Each piece counted from 0.
            strong_arcs.append(strong)
            strong_count += len(strong)
    # An arc's hazard is below 1.4, so a user's events stay far below four for each arc.
    most_events = 4 * int(np.diff(starts).max()) + 256
    return ArcTables(frozen(records), frozen(slots), levels, frozen(np.concatenate(strong_arcs)), most_events)


def _build_piece(
    starts: Array, ends: Array, chances_of: ChancesOf, levels: Array, records: Array, slots: Array, users: range
) -> Array:
    """Fill in the records and the slots of some users, and return their arcs whose chance is above `STRONG`.

    `levels`, `records` and `slots` are one diffusion's rows of the tables. The other arguments are as for `arc_tables`.
    """
    arcs = slice(starts[users.start], starts[users.stop])
    records = records[users.start : users.stop]
    chances = chances_of(users)
    rates = hazards.hazards_of(chances)
    strong = np.empty(np.count_nonzero(chances > hazards.STRONG), STRONG_ARC)
    _fill_slots(starts[users.start : users.stop + 1], ends[arcs], rates, records, slots[arcs])
    _list_strong(ends[arcs], chances, records, strong)
    if len(levels):
        _add_reach(chances, rates, _spreads_of(ends[arcs], levels, SPREAD_AT_LEVEL), records)
    return strong


@kernel
def _fill_slots(starts: Array, ends: Array, rates: Array, records: Array, slots: Array) -> None:
    """Write each user's alias table into `slots`, and their rate of events into `records`. `rates` are hazards."""
    order = np.empty(len(ends), np.uint32)
    weights = np.empty(len(ends), np.int64)
    for user in range(len(records)):
        first = starts[user] - starts[0]
        degree = starts[user + 1] - starts[user]
        rate = 0.0
        for slot in range(degree):
            arc = np.uint64(first + slot)
            rate += rates[arc]
            slots[arc].end = ends[arc]
            slots[arc].alias = slot
        if rate > 0:
            hazards.fill_alias(rates, slots, first, degree, rate, order, weights)
        record = records[user]
        record.start = starts[user]
        record.degree = degree
        record.rate = rate
        record.none = math.exp(-rate)
        record.reach = record.variance = 0


@kernel
def _list_strong(ends: Array, chances: Array, records: Array, strong: Array) -> None:
    """Copy the strong arcs into `strong`, and note in each user's record where theirs are."""
    count = 0
    for arc in range(len(chances)):
        if chances[arc] > np.float32(hazards.STRONG):
            strong[count].end = arc  # The arc's position, until its user is known.
            strong[count].chance = chances[arc]
            count += 1
    count = 0
    stop = 0
    for user in range(len(records)):
        record = records[user]
        record.strong_start = count
        stop += record.degree
        while count < len(strong) and strong[count].end < stop:
            strong[count].end = ends[strong[count].end]
            count += 1
        record.strong_count = count - record.strong_start


@kernel
def _spreads_of(users: Array, levels: Array, spread_at: Array) -> Array:
    """Return the rough spread of each of these users, given everybody's level."""
    spreads = np.empty(len(users), np.float32)
    for i in range(len(users)):
        spreads[i] = spread_at[levels[users[i]]]
    return spreads


@kernel
def _add_reach(chances: Array, rates: Array, spreads: Array, records: Array) -> None:
    """Note in each record the mean and the variance of the summed spreads of the users whom its events hit."""
    first = np.uint64(0)
    for user in range(len(records)):
        record = records[user]
        reach = variance = 0.0
        for arc in range(first, first + record.degree):
            # A weak arc's hits are Poisson, and a strong arc's one hit is a coin.
            coin = min(chances[arc], np.float32(1)) if chances[arc] > np.float32(hazards.STRONG) else np.float32(0)
            spread = np.float64(spreads[arc])
            reach += (rates[arc] + coin) * spread
            variance += (rates[arc] + coin * (np.float32(1) - coin)) * spread * spread
        record.reach = reach
        record.variance = variance
        first += record.degree
