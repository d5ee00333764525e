"""Drawing RR sets in memory from a graph under one diffusion: `Sampler(graph.arrays(), diffusion).draw(...)`."""

from collections.abc import Container, Mapping
from functools import partial

import numpy as np

from revmax_spark.kernels.arc_tables import ArcTables, arc_tables
from revmax_spark.kernels.chances import arcs_under, inward_chances
from revmax_spark.kernels.sampling.rr_sets import SetRules, draw_sets, empty_search
from revmax_spark.kernels.tries import EvenArcs, empty_frontier
from revmax_spark.model.arrays import Allocate, Array, in_memory
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.graph import Graph

_VISITS_TOGETHER = 5000
"""Sets drawn side by side should hold about this many users in all. That keeps the memory system busy, while their
hash table still fits the second-level cache."""
_MOST_TOGETHER = 2048
"""Drawing more sets than this side by side gains nothing, however small they are."""
_FIRST_ROOM = 1 << 14
"""A search starts with room for this many visits, three times what it should need, and doubles it when it runs out."""


def sampling_tables(graph: Graph) -> dict[str, Array]:
    """Return the one array that `Sampler` needs besides the graph's own, as `{"constant": array([p])}`.

    p is the probability that all arcs share, or -1 if they do not share one.
    """
    return {"constant": np.array([graph.rule])}


def follows_rule(names: Container[str], diffusion: Diffusion) -> bool:
    """Say whether all arcs into any one user share a probability, so that RR sets can be drawn without `ArcTables`.

    `names` are the keys of `Graph.arrays()`. They include "probabilities" if each arc has its own.
    """
    return diffusion.arcs_as_modelled and "probabilities" not in names


def reverse_table(arrays: Mapping[str, Array], diffusion: Diffusion, allocate: Allocate = in_memory) -> ArcTables:
    """Build the table of incoming arcs from which RR sets are drawn.

    If a seed's tries are stronger or weaker than other users', the table has the chances of the stronger kind.
    """
    arcs = arcs_under(arrays, diffusion, max(diffusion.seed_strength, 1))
    no_levels = np.zeros((1, 0), np.uint8)
    return arc_tables(arrays["offsets"], arrays["sources"], [partial(inward_chances, arcs)], no_levels, allocate)


class Sampler:
    """A thread-safe sampler of one diffusion's RR sets. `table` is a prebuilt `reverse_table`, if there is one."""

    def __init__(self, arrays: Mapping[str, Array], diffusion: Diffusion, table: ArcTables | None = None) -> None:
        self._arcs: EvenArcs | ArcTables
        if table is None and follows_rule(arrays, diffusion):
            self._arcs = EvenArcs.of(arrays["offsets"], arrays["sources"], float(arrays["constant"][0]))
        else:
            self._arcs = table or reverse_table(arrays, diffusion)
        pending = np.zeros(len(arrays["offsets"]) - 1 if diffusion.pending else 0, np.float32)
        pending[diffusion.pending.users] = diffusion.pending.chances
        seed_strength = float(diffusion.seed_strength)
        self._rules = SetRules(min(1 / seed_strength, 1.0), min(seed_strength, 1.0), pending, lists_repeats=False)
        self._room = _FIRST_ROOM

    def draw(self, roots: Array, stream: int, mean_size: float) -> Array:
        """Draw an RR set for each root, and return their users in one array. Each set starts with ~root (negative).

        A set is left out if its root would engage without any new seed, through one of `diffusion.pending`. `stream` is
        the random seed, and `mean_size`, the expected size of a set, is used to size batches and buffers.
        """
        return self._search(self._rules, roots, stream, mean_size)[0]

    def draw_with_repeats(self, roots: Array, stream: int, mean_size: float, paid: bool) -> tuple[Array, Array]:
        """Return RR sets as `draw` does, and the *repeats*: the source of each live arc that added no new member.

        If `paid`, each user's own arcs have a paid seed's probabilities, in both results. If not, the ordinary ones.
        """
        member_pull = self._rules.member_pull if paid else self._rules.unpaid_pull
        return self._search(self._rules._replace(member_pull=member_pull, lists_repeats=True), roots, stream, mean_size)

    def _search(self, rules: SetRules, roots: Array, stream: int, mean_size: float) -> tuple[Array, Array]:
        """Call `draw_sets` until all roots are done, growing its buffers as needed. Return (members, repeats)."""
        together = int(min(max(_VISITS_TOGETHER / mean_size, 1), _MOST_TOGETHER))
        graph = self._arcs if isinstance(self._arcs, EvenArcs) else None
        tables = self._arcs if isinstance(self._arcs, ArcTables) else None
        member_pieces: list[Array] = []
        repeat_pieces = []
        while len(roots) or not member_pieces:
            room = self._room
            frontier = empty_frontier(self._arcs.largest_degree, room, np.zeros(together, np.int64))
            members, repeats = np.empty((2, int(1.25 * mean_size * len(roots)) + room), np.int32)
            search = empty_search(room, together)
            done, member_count, repeat_count, stream = draw_sets(
                graph, tables, rules, frontier, search, roots, members, repeats, np.uint64(stream)
            )
            member_pieces.append(members[:member_count])
            repeat_pieces.append(repeats[:repeat_count])
            if len(roots) and not done:
                self._room = 2 * room
            roots = roots[done:]
        return np.concatenate(member_pieces), np.concatenate(repeat_pieces)
