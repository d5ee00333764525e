"""Samplers, which draw RR sets from a graph under one diffusion.

To draw some in memory, call `sampler_for(graph.arrays() | sampling_tables(graph), diffusion).draw(...)`.
"""

from collections.abc import Container, Mapping
from functools import partial

import numpy as np

from revmax_spark.kernels import hazards
from revmax_spark.kernels.arc_tables import ArcTables, arc_tables
from revmax_spark.kernels.chances import arcs_under, inward_chances
from revmax_spark.kernels.sampling.live_arcs import STRIDE, EvenArcs
from revmax_spark.kernels.sampling.rr_sets import draw_sets
from revmax_spark.kernels.sampling.table_sets import draw_table_sets
from revmax_spark.kernels.tries import empty_frontier
from revmax_spark.model.arrays import Allocate, Array, frozen, in_memory
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.graph import Graph

_VISITS_TOGETHER = 5000
"""Sets drawn side by side should hold about this many users in all. That keeps the memory system busy, while their
hash table still fits the second-level cache."""
_MOST_TOGETHER = 2048
"""Drawing more sets than this side by side gains nothing, however small they are."""


def sampling_tables(graph: Graph) -> dict[str, Array]:
    """Return what the samplers read besides the graph's own offsets, sources and probabilities."""
    return {"constant": np.array([graph.rule]), "events": hazards.events_by_degree(frozen(graph.offsets), graph.rule)}


def follows_rule(names: Container[str], diffusion: Diffusion) -> bool:
    """Say whether all arcs into a user have one chance, so that no table is needed. `names` name the graph's arrays."""
    return diffusion.arcs_as_modelled and "probabilities" not in names


def sets_together(mean_size: float) -> int:
    """Return how many RR sets of this mean size to draw side by side, so that their waits for memory overlap."""
    return int(min(max(_VISITS_TOGETHER / mean_size, 1), _MOST_TOGETHER))


def reverse_table(arrays: Mapping[str, Array], diffusion: Diffusion, allocate: Allocate = in_memory) -> ArcTables:
    """Build the table of incoming arcs from which RR sets are drawn.

    Where a seed's tries differ from other users', it has the chances of the likelier of the two.
    """
    arcs = arcs_under(arrays, diffusion, max(diffusion.seed_strength, 1))
    no_levels = np.zeros((1, 0), np.uint8)
    return arc_tables(arrays["offsets"], arrays["sources"], [partial(inward_chances, arcs)], no_levels, allocate)


def _room_for_members(roots: Array, mean_size: float) -> int:
    """Return the room to allocate for a block: a quarter more than expected, so that it seldom has to grow."""
    return int(1.25 * mean_size * len(roots)) + 1024


class RuleSampler:
    """Draws RR sets straight from the graph, if all arcs into a user have one chance. Threads may share one."""

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        offsets, sources, events = (frozen(arrays[name]) for name in ("offsets", "sources", "events"))
        self._arcs = EvenArcs(offsets, sources, events, float(arrays["constant"][0]))

    def draw(self, roots: Array, stream: int, mean_size: float) -> Array:
        """Return one RR set for each root, laid out as `rr_sets` says. `stream` seeds the random numbers."""
        room = _room_for_members(roots, mean_size)
        return draw_sets(self._arcs, roots, sets_together(mean_size), room, np.uint64(stream))


class TableSampler:
    """Draws RR sets from the diffusion's `reverse_table`, and builds that unless it is given. Threads may share one."""

    def __init__(self, arrays: Mapping[str, Array], diffusion: Diffusion, table: ArcTables | None = None) -> None:
        self._table = table or reverse_table(arrays, diffusion)
        self._seed_strength = diffusion.seed_strength
        pending = diffusion.pending
        self._pending = np.zeros(len(arrays["offsets"]) - 1 if pending else 0, np.float32)
        self._pending[pending.users] = pending.chances

    def draw(self, roots: Array, stream: int, mean_size: float) -> Array:
        """Return RR sets like `RuleSampler.draw`, less those whose root would engage anyway, by an open try."""
        together = sets_together(mean_size)
        frontier = empty_frontier(self._table, STRIDE, np.zeros(together, np.int64))
        room = _room_for_members(roots, mean_size)
        return draw_table_sets(
            self._table, frontier, self._seed_strength, self._pending, roots, together, room, np.uint64(stream)
        )


def sampler_for(arrays: Mapping[str, Array], diffusion: Diffusion) -> RuleSampler | TableSampler:
    """Return the quicker sampler that is exact for this diffusion."""
    return RuleSampler(arrays) if follows_rule(arrays, diffusion) else TableSampler(arrays, diffusion)
