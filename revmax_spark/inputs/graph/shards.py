"""Sorting a graph's arcs by (follower, source) and dropping duplicates, with a parallel bucket sort.

A *piece* is a range of the table's rows. A *shard* is a bucket: the arcs whose followers lie in one range of users.
`_deal` splits each piece into one *run* per shard, and `_merge` sorts one shard's runs. The shards, concatenated, are
the graph. Each step frees its input as it goes.

An arc is the 64-bit *key* follower * 2^32 + source. NumPy sorts keys with vector instructions, so nothing is compiled.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import TypedDict

import numpy as np
import pyarrow as pa

from revmax_spark.inputs.graph.user_numbers import StoredEnds, numbered
from revmax_spark.inputs.values.distinct import run_starts, sorted_order
from revmax_spark.kernels.parallel import in_threads
from revmax_spark.memory import release_memory
from revmax_spark.model.arrays import Array
from revmax_spark.model.graph import Graph
from revmax_spark.workdir.exchange import Crew, Item, Shelf, Ticket

_SOURCE_BITS = 32
_SHARD_CELLS = 1 << 21
_MOST_SHARDS = 256
"""The driver aims at `_SHARD_CELLS` numbers per shard, but makes at most this many: each adds a run to every piece."""
_LARGE_SHARD_CELLS = 1 << 25
"""On executors, shards outnumber the cores only if they would be larger than this, since each run costs a request."""
_CELLS_PER_RELEASE = 1 << 25
"""Free memory is returned to the system after every this many ids and probabilities. More often would be slow."""

_Run = list[Ticket]
"""Handles to one piece's arcs in one shard: their keys and, if they have any, probabilities and line numbers."""


@dataclass(frozen=True)
class StoredLines:
    """Handles to the stored user ids, probabilities and undirected flags of one range of a graph table's rows."""

    first_line: int
    ends: StoredEnds
    probabilities: Ticket
    both_ways: Ticket
    """A bit for each line, which says whether it stands for two arcs."""


@dataclass(order=True)
class Disagreement(Exception):
    """An arc is listed twice, on `first_line` and `line` (counted from 0), with different probabilities."""

    line: int
    first_line: int
    source: int
    follower: int
    value: str
    first_value: str


class _Shard(TypedDict):
    """One bucket of the sorted graph: the deduplicated arcs whose followers lie in one range of user numbers."""

    arrays: list[Ticket]
    """Handles to three arrays: each user's in-degree, each arc's source, and each arc's row of probabilities."""
    arcs: int
    disagreement: dict | None
    """The fields of the shard's earliest `Disagreement`."""


def _keys(sources: Array, followers: Array) -> Array:
    keys = np.left_shift(followers, _SOURCE_BITS, dtype=np.int64)
    keys |= sources
    return keys


def _deal(bounds: Array, shelf: Shelf, piece: StoredLines) -> tuple[list[_Run], int, int]:
    """Split the arcs of a range of rows into buckets by follower, drop self-loops, and store the buckets in `shelf`.

    Return (handles by bucket, arcs kept, self-loops). Bucket i has followers from `bounds[i]` to `bounds[i + 1] - 1`.
    """
    sources, followers = numbered(shelf, piece.ends)
    is_arc = sources != followers
    is_doubled = is_arc & np.unpackbits(shelf.get(piece.both_ways), count=len(is_arc)).view(bool)
    is_one_arc_a_line = is_arc.all() and not is_doubled.any()
    keys = _keys(sources, followers)
    if not is_one_arc_a_line:
        keys = np.concatenate([keys[is_arc], _keys(followers, sources)[is_doubled]])
    probabilities = shelf.get(piece.probabilities)
    if probabilities.size:
        rows = sorted_order(keys >> _SOURCE_BITS)
        keys = keys.take(rows)
        if not is_one_arc_a_line:
            rows = np.concatenate([np.flatnonzero(is_arc), np.flatnonzero(is_doubled)]).take(rows)
    else:
        keys.sort()
    arrays = []
    for start, stop in pairwise(np.searchsorted(keys, bounds << _SOURCE_BITS).tolist()):
        arrays.append(keys[start:stop].copy())  # A view would keep the whole piece until its last shard is merged.
        if probabilities.size:
            arrays.append(probabilities.take(rows[start:stop], axis=0))
            arrays.append((rows[start:stop] + piece.first_line).astype(np.uint32))
    tickets = shelf.put(*arrays)
    width = 3 if probabilities.size else 1
    runs = [tickets[start : start + width] for start in range(0, len(tickets), width)]
    return runs, len(keys), int(np.count_nonzero(~is_arc))


def _first_disagreement(keys: Array, probabilities: Array, lines: Array) -> Disagreement:
    """Return the error for the first line that repeats an earlier arc with different probabilities. One must exist."""
    order = np.lexsort((lines, keys))
    are_first = run_starts(keys[order])
    originals = order[are_first][np.cumsum(are_first) - 1]
    differences = probabilities[order] != probabilities[originals]
    differing = np.flatnonzero(differences.any(axis=1))
    earliest = differing[np.argmin(lines[order[differing]])]
    pair = [order[earliest], originals[earliest]]
    line, first_line = lines[pair].tolist()
    follower, source = divmod(int(keys[pair[0]]), 1 << _SOURCE_BITS)
    value, first_value = map(str, probabilities[pair, np.argmax(differences[earliest])])
    return Disagreement(line, first_line, source, follower, value, first_value)


def _merge(shelf: Shelf, users_and_runs: tuple[range, list[_Run]]) -> _Shard:
    """Sort and deduplicate the arcs into one range of users. The pair holds that range and the arcs' stored chunks."""
    users, runs = users_and_runs
    keys = shelf.joined([run[0] for run in runs])
    disagreement = None
    if len(runs[0]) == 1:
        keys.sort()
        are_first = run_starts(keys)
        probabilities = np.empty((np.count_nonzero(are_first), 0), np.float32)
    else:
        rows = shelf.joined([run[1] for run in runs])
        sources = keys.astype(np.int32)
        order = sorted_order(((keys >> _SOURCE_BITS) - users.start) * (sources.max(initial=0) + 1) + sources)
        are_first = run_starts(sorted_keys := keys.take(order))
        if len(repeats := np.flatnonzero(~are_first)):
            if (rows[order[repeats]] != rows[order[repeats - 1]]).any():
                disagreement = vars(_first_disagreement(keys, rows, shelf.joined([run[2] for run in runs])))
            order = order[are_first]
        keys = sorted_keys
        probabilities = rows.take(order, axis=0)
    keys = keys if are_first.all() else keys[are_first]
    sources = keys.astype(np.int32)  # The low half of a key is its source.
    keys >>= _SOURCE_BITS
    keys -= users.start
    degrees = np.bincount(keys, minlength=len(users))
    return _Shard(arrays=shelf.put(degrees, sources, probabilities), arcs=len(keys), disagreement=disagreement)


def _popped(items: list[Item], cells: int) -> Iterator[Item]:
    """Pop and yield each item in order, freeing memory at intervals. `cells` is the count of numbers in all items."""
    items_per_release = len(items) * _CELLS_PER_RELEASE // cells + 1
    items.reverse()
    for taken in range(1, len(items) + 1):
        yield items.pop()
        if taken % items_per_release == 0:
            release_memory()


def sorted_graph(crew: Crew, ids: pa.Array, pieces: list[StoredLines], sample: Array, arcs: int, topics: int) -> Graph:
    """Sort and deduplicate the parsed rows in `pieces` into a `Graph`, emptying that list. `crew` runs the tasks.

    `arcs` is an upper bound on the arcs, and `topics` the probabilities per arc. `sample` has user numbers sampled from
    the rows, to balance the tasks. An arc that is repeated with different probabilities raises `Disagreement`.
    """
    cells = arcs * (2 + topics)
    most_shards = max(crew.slots, cells // _LARGE_SHARD_CELLS) if crew.executors else _MOST_SHARDS
    count = min(cells // _SHARD_CELLS + 1, most_shards)
    firsts = np.sort(sample)[len(sample) * np.arange(1, count) // count]
    bounds = np.concatenate([[0], firsts, [len(ids)]], dtype=np.int64)
    work: list[tuple[range, list[_Run]]] = [(range(first, stop), []) for first, stop in pairwise(bounds.tolist())]
    self_loops = arcs_read = 0
    for runs, piece_arcs, piece_loops in crew.run("Sorting the arcs", partial(_deal, bounds), _popped(pieces, cells)):
        for shard, run in enumerate(runs):
            work[shard][1].append(run)
        arcs_read += piece_arcs
        self_loops += piece_loops
    shards = crew.run("Sorting the arcs", _merge, _popped(work, cells))
    return replace(_joined(crew.shelf, ids, shards, arcs_read, topics), self_loops_dropped=self_loops)


def _joined(shelf: Shelf, ids: pa.Array, shards: Iterable[_Shard], arcs_read: int, topics: int) -> Graph:
    """Concatenate sorted buckets of arcs into a `Graph`, or raise `Disagreement`. `arcs_read` counts duplicates too."""
    sources = np.empty(arcs_read, np.int32)  # The room that repeats leave is never touched, and takes no memory.
    probabilities = np.empty((arcs_read, topics), np.float32)
    disagreements = []

    def with_room() -> Iterator[tuple[_Shard, slice]]:
        start = 0
        for shard in shards:
            if shard["disagreement"]:
                disagreements.append(Disagreement(**shard["disagreement"]))
            yield shard, slice(start, start + shard["arcs"])
            start += shard["arcs"]

    def copy_and_return_degrees(placed: tuple[_Shard, slice]) -> Array:
        shard, room = placed
        degrees, sources[room], probabilities[room] = map(shelf.get, shard["arrays"])
        return degrees

    offsets = np.cumsum(np.concatenate([[0], *in_threads(copy_and_return_degrees, with_room())]))
    if disagreements:
        raise min(disagreements)
    arcs = int(offsets[-1])
    rows = probabilities[:arcs] if topics else None
    return Graph(ids, offsets, sources[:arcs], rows, repeats_merged=arcs_read - arcs)
