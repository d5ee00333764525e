"""A graph under one diffusion, ready to draw RR sets from."""

from collections.abc import Container, Mapping

import numpy as np

from revmax_spark.kernels import hazards
from revmax_spark.kernels.arc_tables import ArcTables, arc_tables
from revmax_spark.kernels.chances import arcs_under, write_chances
from revmax_spark.kernels.sampling.live_arcs import STRIDE, EvenArcs
from revmax_spark.kernels.sampling.rr_sets import draw_sets
from revmax_spark.kernels.sampling.table_sets import draw_table_sets
from revmax_spark.kernels.tries import empty_frontier
from revmax_spark.model.arrays import Array, frozen
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.graph import Graph

_VISITS_TOGETHER = 5000  # Enough to keep the memory system busy; their hash table still fits the second-level cache.
_MOST_TOGETHER = 2048


def sampling_tables(graph: Graph) -> dict[str, Array]:
    """What the samplers read besides the graph's own offsets, sources and probabilities."""
    return {"constant": np.array([graph.rule]), "events": hazards.events_by_degree(frozen(graph.offsets), graph.rule)}


def follows_rule(names: Container[str], diffusion: Diffusion) -> bool:
    """Whether all the arcs into a user are alike, so that no table is needed. `names` are the graph's arrays'."""
    return diffusion.arcs_as_modelled and "probabilities" not in names


def sets_together(mean_size: float) -> int:
    return int(min(max(_VISITS_TOGETHER / mean_size, 1), _MOST_TOGETHER))


def reverse_table(arrays: Mapping[str, Array], diffusion: Diffusion) -> ArcTables:
    """For the likelier of a seed's tries and other users'."""
    arcs = arcs_under(arrays, diffusion, max(diffusion.seed_strength, 1))
    writers = [lambda chances, _: write_chances(arcs, chances)]
    return arc_tables(arrays["offsets"], arrays["sources"], writers, np.zeros((1, 0), np.uint8))


def _sizes(roots: Array, mean_size: float) -> tuple[int, int]:
    """How many sets advance together, and how many members to make room for."""
    return sets_together(mean_size), int(1.25 * mean_size * len(roots)) + 1024


class RuleSampler:
    def __init__(self, arrays: Mapping[str, Array]) -> None:
        offsets, sources, events = (frozen(arrays[name]) for name in ("offsets", "sources", "events"))
        self._even = EvenArcs(offsets, sources, events, float(arrays["constant"][0]))

    def draw(self, roots: Array, stream: int, mean_size: float) -> Array:
        """A block with one set for each root. The same arguments always give the same block."""
        return draw_sets(self._even, roots, *_sizes(roots, mean_size), np.uint64(stream))


class TableSampler:
    """On a table that it builds for its diffusion."""

    def __init__(self, arrays: Mapping[str, Array], diffusion: Diffusion) -> None:
        self._tables, self._seed_strength = reverse_table(arrays, diffusion), diffusion.seed_strength
        pending, users = diffusion.pending, len(arrays["offsets"]) - 1
        self._pending = np.zeros(users * bool(pending), np.float32)
        self._pending[pending.users] = pending.chances

    def draw(self, roots: Array, stream: int, mean_size: float) -> Array:
        together, expected = _sizes(roots, mean_size)
        frontier = empty_frontier(self._tables, STRIDE, np.zeros(together, np.int64))
        conditions = self._seed_strength, self._pending
        return draw_table_sets(self._tables, frontier, *conditions, roots, together, expected, np.uint64(stream))
