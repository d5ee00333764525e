"""The graph's arcs grouped by source, as cascades need them."""

from collections.abc import Mapping, Sequence

import numpy as np

from revmax_spark.kernels.arc_tables import ArcTables, arc_tables
from revmax_spark.kernels.chances import arcs_under, inward_chances, outward_chances, write_chances
from revmax_spark.kernels.compiler import in_place_kernel
from revmax_spark.kernels.primitives import prefetch
from revmax_spark.model.arrays import Allocate, Array, frozen, in_memory
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.graph import Graph

_AHEAD = 32
"""How many arcs ahead a loop prefetches: enough to hide the wait for main memory."""


def forward_arrays(graph: Graph) -> dict[str, Array]:
    """Return the graph's arcs grouped by source, as arrays by name. They serve every diffusion.

    User u's followers are `followers[starts[u] : starts[u + 1]]`, in ascending order. If arcs have probabilities of
    their own, `rows` has each arc's row of the graph's probabilities. Otherwise `rows` is empty.
    """
    sources = frozen(graph.sources)
    starts = np.zeros(graph.users + 1, np.int64)
    np.cumsum(graph.out_degrees(), out=starts[1:])
    followers = np.empty(graph.arcs, np.uint32)
    rows = np.empty(0 if graph.probabilities is None else graph.arcs, np.uint32)
    _turn_around(frozen(graph.offsets), sources, starts[:-1].astype(np.uint32), followers, rows)
    return {"starts": starts, "followers": followers, "rows": rows, "constant": np.array([graph.rule])}


class ForwardChances:
    """A callable that returns the chances of the arcs out of a range of users, under `diffusion` and times `pull`."""

    def __init__(self, arrays: Mapping[str, Array], diffusion: Diffusion, pull: float = 1.0) -> None:
        self.arcs = arcs_under(arrays, diffusion, pull)
        self._starts, self._followers, self._rows = (frozen(arrays[name]) for name in ("starts", "followers", "rows"))
        # Mixing every arc's topics in their stored order, and then fetching one number for each arc, is quicker than
        # fetching each arc's wide row of topics.
        self._in_graph_order = np.empty(len(self._rows), np.float32)
        if len(self._rows):
            write_chances(self.arcs, self._in_graph_order)

    def __call__(self, sources: range) -> Array:
        starts = self._starts[sources.start : sources.stop + 1]
        if len(self._rows):
            chances = np.empty(starts[-1] - starts[0], np.float32)
            _gather(self._in_graph_order, self._rows[starts[0] : starts[-1]], chances)
            return chances
        followers = self._followers[starts[0] : starts[-1]]
        return outward_chances(
            self.arcs, np.arange(sources.start, sources.stop), np.diff(starts), followers, self._rows
        )

    def inward(self, followers: range) -> Array:
        """Return the chance of each arc into the users in `followers`, in the graph's own order of arcs."""
        if len(self._rows):
            return self._in_graph_order[self.arcs.offsets[followers.start] : self.arcs.offsets[followers.stop]]
        return inward_chances(self.arcs, followers)


def forward_tables(
    arrays: Mapping[str, Array],
    diffusions: Sequence[Diffusion],
    pulls: Sequence[float],
    levels: Sequence[Array],
    allocate: Allocate = in_memory,
) -> ArcTables:
    """Build the `ArcTables` from which forward simulation draws live arcs, with a row for each diffusion.

    Row i's probabilities are multiplied by `pulls[i]`. `levels[i]` has each user's approximate spread, coded as a byte,
    for the control variate. `arrays` are the graph's arrays, including its `forward_arrays`.
    """
    rows = (ForwardChances(arrays, diffusion, pull) for diffusion, pull in zip(diffusions, pulls, strict=True))
    return arc_tables(arrays["starts"], arrays["followers"], rows, np.stack(levels), allocate)


def out_arcs(arrays: Mapping[str, Array], users: Array, diffusion: Diffusion) -> tuple[Array, Array, Array]:
    """Return three arrays over the arcs out of `users`: the source's position in `users`, the follower, the chance."""
    first_arcs = arrays["starts"][users]
    degrees = arrays["starts"][users + 1] - first_arcs
    listed_before = np.cumsum(degrees) - degrees
    arcs = np.repeat(first_arcs - listed_before, degrees) + np.arange(degrees.sum())
    followers = frozen(arrays["followers"][arcs])
    rows = frozen(arrays["rows"][arcs] if len(arrays["rows"]) else arrays["rows"])
    chances = outward_chances(arcs_under(arrays, diffusion), users.astype(np.int64), degrees, followers, rows)
    return np.repeat(np.arange(len(users), dtype=np.int32), degrees), followers.view(np.int32), np.minimum(chances, 1)


@in_place_kernel
def _turn_around(offsets: Array, sources: Array, next_place: Array, followers: Array, rows: Array) -> None:
    """Transpose the graph's CSR arrays into `followers` and `rows`. `next_place[u]` is source u's write position."""
    last = len(sources) - 1
    for follower in range(len(offsets) - 1):
        for arc in range(offsets[follower], offsets[follower + 1]):
            # An arc costs two dependent random accesses, so the first is prefetched twice as far ahead as the second.
            prefetch(next_place, sources[np.uint64(min(arc + 2 * _AHEAD, last))])
            coming_place = next_place[np.uint32(sources[np.uint64(min(arc + _AHEAD, last))])]
            prefetch(followers, coming_place)
            source = np.uint32(sources[np.uint64(arc)])
            place = next_place[source]
            next_place[source] += 1
            followers[place] = follower
            if len(rows):
                prefetch(rows, coming_place)
                rows[place] = arc


@in_place_kernel
def _gather(values: Array, places: Array, gathered: Array) -> None:
    """Write `values[places]` into `gathered`. With its reads prefetched, this takes a third of NumPy's time."""
    for i in range(len(places)):
        prefetch(values, places[np.uint64(min(i + 2 * _AHEAD, len(places) - 1))])
        gathered[i] = values[places[i]]
