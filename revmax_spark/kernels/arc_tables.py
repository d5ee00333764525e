"""Precomputed tables for sampling which of a user's arcs are *live* (pass the ad on), without a coin flip for each arc.

For each diffusion and user, they hold a Poisson mean and an alias table over the user's arcs, as `hazards` explains.
*Strong* arcs, with a probability above `hazards.STRONG`, are listed apart and do get a coin flip each. The same layout
serves cascades, which follow outgoing arcs, and RR sets, which follow incoming ones.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels import hazards
from revmax_spark.kernels.compiler import in_place_kernel, routine
from revmax_spark.kernels.parallel import in_threads, user_pieces
from revmax_spark.model.arrays import Allocate, Array, frozen, in_memory

_LEVELS_PER_DOUBLING = 12
SPREAD_AT_LEVEL = np.concatenate([[0], 2 ** (np.arange(255) / _LEVELS_PER_DOUBLING)]).astype(np.float32)
"""Decodes a *level*, a spread stored in one byte. Rough spreads are enough for a simulation's control variate."""

RECORD = np.dtype(
    [
        ("start", "u4"),  # The user's first arc.
        ("degree", "u4"),
        ("strong_start", "u4"),  # The user's first strong arc.
        ("strong_count", "u4"),
        ("rate", "f4"),  # The mean number of events.
        ("none", "f4"),  # The chance that there is no event.
        ("reach", "f4"),  # The mean of the summed spreads of the users who are hit.
        ("variance", "f4"),  # The variance of that sum.
    ]
)
"""One user's entry in a table for sampling live arcs. It takes half a cache line."""
STRONG_ARC = np.dtype([("end", "u4"), ("chance", "f4")])
"""An arc whose chance is above `hazards.STRONG`."""

ChancesOf = Callable[[range], Array]
"""A function that takes a range of users and returns the probabilities of all their arcs."""


class ArcTables(NamedTuple):
    """Tables for sampling a graph's live arcs. `records`, `aliases` and `levels` have a row for each diffusion."""

    ends: Array
    """The user at each arc's far end. This is the graph's own array, and no copy."""
    records: Array
    aliases: Array
    levels: Array
    strong: Array
    largest_degree: int

    def arrays(self) -> dict[str, Array]:
        """Return the arrays that were built for these tables, by name, so that they can be stored."""
        built = {"records": self.records, "aliases": self.aliases, "levels": self.levels, "strong": self.strong}
        return built | {"largest_degree": np.array([self.largest_degree])}

    @classmethod
    def of(cls, ends: Array, built: Mapping[str, Array]) -> "ArcTables":
        """Rebuild stored tables. `built` is what `arrays()` returned, and `ends` the graph's CSR neighbour array."""
        arrays = {name: frozen(built[name]) for name in ("records", "aliases", "levels", "strong")}
        return cls(frozen(ends.view(np.uint32)), largest_degree=int(built["largest_degree"][0]), **arrays)


def table_bytes(users: int, arcs: int) -> int:
    return 4 * arcs + (RECORD.itemsize + 1) * users


def spread_levels(spreads: Array) -> Array:
    """Quantize each user's spread to one byte on a log scale. `SPREAD_AT_LEVEL[byte]` decodes it, approximately."""
    levels = 1 + np.rint(_LEVELS_PER_DOUBLING * np.log2(np.maximum(spreads, 1), dtype=np.float32))
    return np.minimum(levels, 255).astype(np.uint8)


def arc_tables(
    starts: Array, ends: Array, rows: Iterable[ChancesOf], levels: Array, allocate: Allocate = in_memory
) -> ArcTables:
    """Build the tables for sampling live arcs, with one row for each diffusion.

    `starts` and `ends` are the graph in CSR form. Each function in `rows` gives one diffusion's arc probabilities.
    `levels[row, user]` is a spread coded by `spread_levels`, for a simulation's control variate. It may be empty.
    """
    starts = frozen(starts)
    ends = frozen(ends.view(np.uint32))
    levels = frozen(levels)
    records = allocate((len(levels), len(starts) - 1), RECORD)
    aliases = allocate((len(levels), len(ends)), np.uint32)

    nonzero_levels = [row if row.any() else row[:0] for row in levels]  # Looking levels up takes a tenth of the time.

    def build_piece(row: int, chances_of: ChancesOf, users: range) -> Array:
        """Fill in the records and alias entries of some users, and return their strong arcs."""
        arcs = slice(starts[users.start], starts[users.stop])
        chances = chances_of(users)
        strong = np.empty(np.count_nonzero(chances > hazards.STRONG), STRONG_ARC)
        piece = starts[users.start : users.stop + 1], ends[arcs], chances, nonzero_levels[row]
        room = np.empty_like(chances), np.empty(len(chances), np.uint32), np.empty(len(chances), np.int64)
        _fill(*piece, records[row, users.start : users.stop], aliases[row, arcs], strong, *room)
        return strong

    pieces = user_pieces(starts)
    strong_arcs = []
    strong_count = 0
    for row, chances_of in enumerate(rows):
        for users, strong in zip(pieces, in_threads(partial(build_piece, row, chances_of), pieces), strict=True):
            records[row, users.start : users.stop]["strong_start"] += strong_count  # Each piece counted from 0.
            strong_arcs.append(strong)
            strong_count += len(strong)
    strong = frozen(np.concatenate(strong_arcs))
    return ArcTables(ends, frozen(records), frozen(aliases), levels, strong, int(np.diff(starts).max()))


@in_place_kernel
def _fill(
    starts: Array,
    ends: Array,
    chances: Array,
    levels: Array,
    records: Array,
    aliases: Array,
    strong: Array,
    rates: Array,
    order: Array,
    weights: Array,
) -> None:
    """Build the sampling table of a range of users, by writing their `records`, `aliases` and `strong` arcs.

    `ends`, `chances` and `aliases` cover only these users' arcs. `rates`, `order` and `weights` are scratch arrays.
    """
    hazards.write_hazards(chances, rates)
    arc_levels = order  # Looking all the levels up first lets the waits for memory overlap.
    for arc in range(len(ends)):
        arc_levels[arc] = levels[ends[arc]] if len(levels) else 0
    strong_count = 0
    for user in range(len(records)):
        record = records[user]
        record.start = starts[user]
        record.degree = starts[user + 1] - starts[user]
        first = starts[user] - starts[0]
        rate, strong_count = _sum_up(record, first, ends, chances, rates, arc_levels, strong, strong_count)
        if record.degree:  # `order` is also `arc_levels`, but only entries already read are overwritten.
            hazards.fill_alias(rates, aliases, first, np.int64(record.degree), rate, order, weights)


@routine
def _sum_up(
    record: Any, first: int, ends: Array, chances: Array, rates: Array, levels: Array, strong: Array, strong_count: int
) -> tuple[float, int]:
    """Fill in the sums of a user's `RECORD` over their arcs, and append their high-probability arcs to `strong`.

    The arcs start at index `first`. `rates` has each arc's Poisson mean, and `levels` the coded spread of the user it
    leads to. Return the sum of the user's `rates`, and the new number of entries in `strong`.
    """
    record.strong_start = strong_count
    rate = reach = variance = 0.0
    for arc in range(np.uint64(first), np.uint64(first + record.degree)):
        spread = np.float64(SPREAD_AT_LEVEL[levels[arc]])
        rate += rates[arc]
        reach += rates[arc] * spread
        variance += rates[arc] * spread * spread
        if chances[arc] > hazards.STRONG:  # A strong arc's hit count is Bernoulli, and any other's is Poisson.
            strong[strong_count].end = ends[arc]
            strong[strong_count].chance = chances[arc]
            strong_count += 1
            chance = min(chances[arc], 1.0)
            reach += chance * spread
            variance += chance * (1 - chance) * spread * spread
    record.strong_count = strong_count - record.strong_start
    record.rate = rate
    record.none = math.exp(-rate)
    record.reach = reach
    record.variance = variance
    return rate, strong_count
