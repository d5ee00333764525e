"""The graph's arcs grouped by source, as cascades need them."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from revmax_spark.kernels.arc_tables import ArcTables, arc_tables
from revmax_spark.kernels.chances import arcs_under, write_chances, write_some_chances
from revmax_spark.kernels.compiler import kernel
from revmax_spark.kernels.primitives import prefetch
from revmax_spark.model.arrays import Array, frozen
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.graph import Graph

_AHEAD = 32


def forward_arrays(graph: Graph) -> dict[str, Array]:
    """Arcs grouped by source, for all mixtures. If arcs have their own probabilities, `rows` says where those are."""
    starts = np.concatenate([[0], np.cumsum(graph.out_degrees())])
    followers, rows = np.empty(graph.arcs, np.uint32), np.empty(graph.arcs * (graph.probabilities is not None), "u4")
    _turn_around(frozen(graph.offsets), frozen(graph.sources), starts[:-1].astype(np.uint32), followers, rows)
    return {"starts": starts, "followers": followers, "rows": rows, "constant": np.array([graph.rule])}


def forward_tables(
    arrays: Mapping[str, Array], diffusions: Sequence[Diffusion], pulls: Sequence[float], levels: Sequence[Array]
) -> ArcTables:
    """A row for each diffusion, whose tries are its pull times as likely as an ordinary user's."""
    writers = [partial(write_forward_chances, arrays, *each) for each in zip(diffusions, pulls, strict=True)]
    return arc_tables(arrays["starts"], arrays["followers"], writers, np.stack(levels))


def write_forward_chances(
    arrays: Mapping[str, Array], diffusion: Diffusion, pull: float, chances: Array, spare: Array
) -> None:
    """If arcs have their own probabilities, `spare` is left with the same chances in the graph's order."""
    arcs, rows = arcs_under(arrays, diffusion, pull), frozen(arrays["rows"])
    if len(rows):  # Reading the wide rows in order and then fetching one number is quicker than fetching a row.
        write_chances(arcs, spare)
        _gather(spare, rows, chances)
    else:
        write_some_chances(arcs, frozen(arrays["followers"]), rows, chances)


def out_arcs(arrays: Mapping[str, Array], users: Array, diffusion: Diffusion) -> tuple[Array, Array, Array]:
    """The position in `users`, the follower, and the probability, for each arc out of them."""
    first, degrees = arrays["starts"][users], arrays["starts"][users + 1] - arrays["starts"][users]
    arcs = np.repeat(first - (np.cumsum(degrees) - degrees), degrees) + np.arange(degrees.sum())
    followers, chances = frozen(arrays["followers"][arcs]), np.empty(len(arcs), np.float32)
    rows = frozen(arrays["rows"][arcs if len(arrays["rows"]) else slice(0)])
    write_some_chances(arcs_under(arrays, diffusion), followers, rows, chances)
    return np.repeat(np.arange(len(users), dtype=np.int32), degrees), followers.view(np.int32), np.minimum(chances, 1)


@kernel
def _turn_around(offsets: Array, sources: Array, ends: Array, followers: Array, rows: Array) -> None:
    last = len(sources) - 1
    for follower in range(len(offsets) - 1):
        for arc in range(offsets[follower], offsets[follower + 1]):
            prefetch(ends, sources[min(arc + 2 * _AHEAD, last)])
            soon = ends[sources[min(arc + _AHEAD, last)]]
            prefetch(followers, soon)
            place = ends[sources[arc]]
            ends[sources[arc]] += 1
            followers[place] = follower
            if len(rows):
                prefetch(rows, soon)
                rows[place] = arc


@kernel
def _gather(values: Array, places: Array, gathered: Array) -> None:
    for i in range(len(places)):
        prefetch(values, places[np.uint64(min(i + 2 * _AHEAD, len(places) - 1))])
        gathered[i] = values[places[i]]
