"""Building the graph in three steps, whose tasks run on the driver's threads or on executors.

1. `_parse` turns a *piece* of the table into arrays. The users of all pieces are then numbered.
2. `_deal` sorts a piece's arcs and cuts them into a *run* for each *shard*, which is a range of followers.
3. `_merge` joins a shard's runs, and drops repeated arcs. The shards, end to end, are the graph.

An arc is the 64-bit *key* follower * 2^32 + source. NumPy sorts keys with vector instructions, so nothing is compiled.
Each step lets go of its input as it writes its output, so threads need little more memory than one copy of the arcs.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, TypedDict

import numpy as np
import pyarrow as pa

from revmax_spark.errors import InputError, option
from revmax_spark.inputs import limits
from revmax_spark.inputs.column_rule import Rows
from revmax_spark.inputs.faults import shown
from revmax_spark.inputs.graph.user_numbers import Numbering, StoredEnds, numbered, store_ends
from revmax_spark.inputs.table import Batch, gathered
from revmax_spark.kernels.parallel import in_threads
from revmax_spark.memory import release_memory
from revmax_spark.model.arrays import Array
from revmax_spark.model.graph import Graph
from revmax_spark.workdir.exchange import Crew, Item, Shelf, Ticket

_SOURCE_BITS = 32
_PIECE_CELLS = 1 << 20
"""On the driver a piece has about this many cells. Its arrays then fit the processor's cache."""
_PIECE_BYTES = 1 << 25
"""On executors a piece has this much of a file. It takes about a second, which is long beside the cost of a task."""
_SHARD_CELLS = 1 << 21
_MOST_SHARDS = 256
"""Small shards sort quickest, but each piece has a run for every shard, and each run has a cost of its own."""
_CELLS_PER_RELEASE = 1 << 25
"""Merged runs' memory is handed back after this many cells. Each time, the arrays in use must be paged in again."""

_Piece = Callable[[], Iterable[Batch]]
"""Reads some consecutive rows of the table."""


@dataclass(frozen=True)
class Lines:
    """A batch of a graph's lines. On each, the user in `src` influences the one in `dst`."""

    src: pa.Array
    dst: pa.Array
    probabilities: Array
    """A float32 row for each line. It has no columns if the probabilities follow a rule."""
    both_ways: Array
    """Whether each line stands for two arcs."""
    turned: int = 0
    """How many lines were reversed, because their type says that the first user follows the second."""


class _ParsedPiece(TypedDict):
    """A piece's arrays, and the facts about it that `Builder` adds up."""

    ends: StoredEnds
    probabilities: Ticket
    both_ways_bits: Ticket
    lines: int
    both_ways: int
    turned: int
    has_fractions: bool
    example: list[Any] | None


_Disagreement = tuple[int, int, int, str, str]
"""An arc repeated with another probability: the repeat's line, the first line, the key, and the two values."""


class _Shard(TypedDict):
    """The distinct arcs into a range of users, in order."""

    arrays: list[Ticket]
    """Each user's number of arcs, each arc's source, and each arc's row of probabilities."""
    disagreements: list[_Disagreement]
    """The shard's earliest disagreement, if it has any."""


def _parse(convert: Callable[[Batch], Lines], shelf: Shelf, piece: _Piece) -> _ParsedPiece | None:
    """Put a piece's lines on the shelf, or return None if it has none."""
    if not (batches := [convert(batch) for batch in piece() if len(batch)]):
        return None
    both_ways = np.concatenate([lines.both_ways for lines in batches])
    probabilities = [lines.probabilities for lines in batches]
    rows = np.concatenate(probabilities) if len(batches) > 1 else probabilities[0]
    pairs = zip(batches[0].src[:100].to_pylist(), batches[0].dst[:100].to_pylist(), strict=True)
    stored_probabilities, both_ways_bits = shelf.put(rows, np.packbits(both_ways))
    return _ParsedPiece(
        ends=store_ends(shelf, [lines.src for lines in batches] + [lines.dst for lines in batches]),
        probabilities=stored_probabilities,
        both_ways_bits=both_ways_bits,
        lines=len(both_ways),
        both_ways=int(np.count_nonzero(both_ways)),
        turned=sum(lines.turned for lines in batches),
        has_fractions=any(((part > 0) & (part < 1)).any() for part in np.array_split(rows, 16)),
        example=next(([src, dst] for src, dst in pairs if str(src) != str(dst)), None),
    )


def _keys(sources: Array, followers: Array) -> Array:
    keys = np.left_shift(followers, _SOURCE_BITS, dtype=np.int64)
    keys |= sources
    return keys


def _order_of(values: Array) -> Array:
    """Return the positions that sort some values from 0 up. Packing them into the values is quicker than `argsort`."""
    position_bits = len(values).bit_length()
    if int(values.max(initial=0)).bit_length() + position_bits > 63:
        return values.argsort()
    packed = values << position_bits
    packed |= np.arange(len(values))
    packed.sort()
    packed &= (1 << position_bits) - 1
    return packed


def _deal(bounds: Array, shelf: Shelf, work: tuple[int, _ParsedPiece]) -> tuple[list[list[Ticket]], int, int]:
    """Return a piece's run for each shard, its number of arcs, and its number of self-loops, which are dropped.

    `bounds` has the first user of every shard but the first, and `work` the number of lines before the piece. A run is
    its keys, and if arcs have probabilities, also their rows of those and the number of each one's line.
    """
    lines_before, piece = work
    sources, followers = numbered(shelf, piece["ends"])
    is_arc = sources != followers
    is_doubled = is_arc & np.unpackbits(shelf.get(piece["both_ways_bits"]), count=len(is_arc)).view(bool)
    keys = _keys(sources, followers)
    if is_doubled.any() or not is_arc.all():
        keys = np.concatenate([keys[is_arc], _keys(followers, sources)[is_doubled]])
    probabilities = shelf.get(piece["probabilities"])
    if probabilities.size:
        order = _order_of(keys >> _SOURCE_BITS)
        keys = keys.take(order)
        rows = np.concatenate([np.flatnonzero(is_arc), np.flatnonzero(is_doubled)]).take(order)
    else:
        keys.sort()
    arrays = []
    for start, stop in pairwise([0, *np.searchsorted(keys, bounds << _SOURCE_BITS).tolist(), len(keys)]):
        arrays.append(keys[start:stop].copy())  # A view would keep the whole piece until its last shard is merged.
        if probabilities.size:
            arrays.append(probabilities.take(rows[start:stop], axis=0))
            arrays.append((rows[start:stop] + lines_before).astype(np.uint32))
    tickets = shelf.put(*arrays)
    width = len(tickets) // (len(bounds) + 1)
    runs = [tickets[start : start + width] for start in range(0, len(tickets), width)]
    return runs, len(keys), int(np.count_nonzero(~is_arc))


def _are_first(keys: Array) -> Array:
    """Flag the sorted keys that differ from the one before."""
    are_first = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=are_first[1:])
    return are_first


def _first_disagreement(keys: Array, probabilities: Array, lines: Array) -> _Disagreement:
    """Find the earliest line that repeats an arc with other probabilities."""
    order = np.lexsort((lines, keys))
    are_first = _are_first(keys[order])
    originals = order[are_first][np.cumsum(are_first) - 1]
    differences = probabilities[order] != probabilities[originals]
    differing = np.flatnonzero(differences.any(axis=1))
    earliest = differing[np.argmin(lines[order[differing]])]
    repeat = order[earliest]
    original = originals[earliest]
    values = probabilities[:, np.argmax(differences[earliest])]
    return int(lines[repeat]), int(lines[original]), int(keys[repeat]), str(values[original]), str(values[repeat])


def _merge(shelf: Shelf, work: tuple[range, list[list[Ticket]]]) -> _Shard:
    """Make the shard of a range of users from its run of each piece."""
    users, runs = work

    def joined(position: int) -> Array:
        return np.concatenate([shelf.get(run[position]) for run in runs])

    keys = joined(0)
    disagreements = []
    if len(runs[0]) == 1:
        keys.sort()
        are_first = _are_first(keys)
        keys = keys if are_first.all() else keys[are_first]
        probabilities = np.empty((len(keys), 0), np.float32)
    else:
        rows = joined(1)
        sources = keys.astype(np.int32)
        order = _order_of(((keys >> _SOURCE_BITS) - users.start) * (sources.max(initial=0) + 1) + sources)
        are_first = _are_first(keys.take(order))
        repeats = np.flatnonzero(~are_first)
        if (rows[order[repeats]] != rows[order[repeats - 1]]).any():
            disagreements.append(_first_disagreement(keys, rows, joined(2)))
        distinct = order[are_first]
        keys = keys.take(distinct)
        probabilities = rows.take(distinct, axis=0)
    sources = keys.astype(np.int32)  # The low half of a key is its source.
    keys >>= _SOURCE_BITS
    keys -= users.start
    degrees = np.bincount(keys, minlength=len(users))
    return _Shard(arrays=shelf.put(degrees, sources, probabilities), disagreements=disagreements)


def _popped(items: list[Item]) -> Iterator[Item]:
    """Take each item out of the list in turn, so that its arrays are freed once it has been used."""
    items.reverse()
    while items:
        yield items.pop()


def _without_first_rows(count: int, piece: _Piece) -> Iterator[Batch]:
    for batch in piece():
        yield batch.part(slice(count, None))
        count = 0


class Builder:
    """Collects a table's lines, and makes the graph with `finish`. Its attributes describe the lines so far."""

    def __init__(self, label: str, convert: Callable[[Batch], Lines], topics: int, crew: Crew) -> None:
        self.numbering = Numbering(crew)
        self.lines = 0
        self.both_ways = 0
        self.turned = 0
        self.has_fractions = False
        """Whether any probability lies strictly between 0 and 1."""
        self.example: list[Any] | None = None
        """The ids of the first arc's source and follower."""
        self._label = label
        self._topics = topics
        self._parse = partial(_parse, convert)
        self._crew = crew
        self._pieces: list[tuple[int, _ParsedPiece]] = []
        self._places: list[Batch] = []
        """The batches that the driver has read, without their columns. They say where each line stands."""

    def add_table(self, rows: Rows, skipped_rows: int) -> None:
        """Add all of a table's rows but the first `skipped_rows`, which is 0 or 1."""
        pieces: Iterable[_Piece]
        if self._crew.executors is None:
            pieces = self._grouped(_without_first_rows(skipped_rows, rows.batches))
        elif ranges := rows.pieces(_PIECE_BYTES):
            pieces = [partial(_without_first_rows, skipped_rows, ranges[0]), *ranges[1:]]
        else:
            raise InputError(f"{self._label} cannot be cut into pieces.")
        for piece in self._crew.run("Reading the graph", self._parse, pieces):
            self._add(piece)

    def add_first_row(self, row: Batch) -> None:
        """Add the row that `add_table` skipped."""
        piece = self._parse(self._crew.shelf, next(self._grouped([row])))
        self.example = (piece and piece["example"]) or self.example
        self._add(piece)

    def _grouped(self, batches: Iterable[Batch]) -> Iterator[_Piece]:
        """Gather the batches that the driver reads into pieces."""
        piece: list[Batch] = []
        for batch in batches:
            self._places.append(Batch([], batch.where))
            piece.append(batch)
            if sum(map(len, piece)) * len(batch.columns) >= _PIECE_CELLS:
                yield piece.copy
                piece = []
        yield piece.copy

    def _add(self, piece: _ParsedPiece | None) -> None:
        if piece:
            self.numbering.add(piece["ends"])
            self._pieces.append((self.lines, piece))
            self.lines += piece["lines"]
            self.both_ways += piece["both_ways"]
            self.turned += piece["turned"]
            self.has_fractions |= piece["has_fractions"]
            self.example = self.example or piece["example"]

    def finish(self) -> Graph:
        """Number the users, drop self-loops, merge repeats and sort the arcs."""
        if not self.lines:
            raise InputError(f"{self._label} holds no arcs.")
        if (most_arcs := self.lines + self.both_ways) > limits.ARCS:
            raise InputError(f"{self._label} has more arcs than the limit of {limits.ARCS:,}.")
        ids, sample = self.numbering.finish(self._label)
        sample.sort()
        count = min(most_arcs * (2 + self._topics) // _SHARD_CELLS + 1, _MOST_SHARDS)
        bounds = sample[len(sample) * np.arange(1, count) // count].astype(np.int64)
        work: list[tuple[range, list[list[Ticket]]]] = [
            (range(first, stop), []) for first, stop in pairwise([0, *bounds.tolist(), len(ids)])
        ]
        arcs_read, self_loops = self._deal_into(work, bounds)
        if not arcs_read:
            raise InputError(f"{self._label} holds no arcs, only self-loops.")
        shards = self._crew.run("Sorting the arcs", _merge, _popped(work))
        return replace(self._joined(ids, shards, arcs_read), self_loops_dropped=self_loops)

    def _deal_into(self, shards: list[tuple[range, list[list[Ticket]]]], bounds: Array) -> tuple[int, int]:
        """Add every piece's runs to the lists in `shards`. Return the numbers of arcs and of self-loops."""
        arcs = self_loops = 0
        dealt = self._crew.run("Sorting the arcs", partial(_deal, bounds), _popped(self._pieces))
        for runs, piece_arcs, piece_loops in dealt:
            for (_, shard_runs), run in zip(shards, runs, strict=True):
                shard_runs.append(run)
            arcs += piece_arcs
            self_loops += piece_loops
        return arcs, self_loops

    def _joined(self, ids: pa.Array, shards: Iterable[_Shard], arcs_read: int) -> Graph:
        """Put the shards end to end as they come, since kernels need each of the graph's arrays in one piece."""
        degrees = [np.zeros(1, np.int64)]
        sources = np.empty(arcs_read, np.int32)  # The room that repeats leave is never touched, and takes no memory.
        probabilities = np.empty((arcs_read, self._topics), np.float32)
        disagreements: list[_Disagreement] = []
        arcs_per_release = _CELLS_PER_RELEASE // (2 + self._topics)
        arcs = 0

        def fetch(shard: _Shard) -> list[Array]:
            disagreements.extend(shard["disagreements"])
            return list(map(self._crew.shelf.get, shard["arrays"]))

        for shard_degrees, shard_sources, shard_rows in (in_threads if self._crew.executors else map)(fetch, shards):
            degrees.append(shard_degrees)
            room = slice(arcs, arcs + len(shard_sources))
            sources[room] = shard_sources
            probabilities[room] = shard_rows
            if arcs // arcs_per_release < room.stop // arcs_per_release:
                release_memory()
            arcs = room.stop
        if disagreements:
            raise self._refusal(ids, *min(disagreements))
        offsets = np.cumsum(np.concatenate(degrees))
        rows = probabilities[:arcs] if self._topics else None
        return Graph(ids, offsets, sources[:arcs], rows, repeats_merged=arcs_read - arcs)

    def _refusal(self, ids: pa.Array, line: int, earlier_line: int, key: int, earlier: str, later: str) -> InputError:
        follower, source = divmod(key, 1 << _SOURCE_BITS)
        arc = f"The arc from {shown(ids[source].as_py())} to {shown(ids[follower].as_py())}"
        if self._crew.executors:  # They do not know where their lines stand, so the driver will read them again.
            return InputError(f"{arc} is repeated with probabilities that disagree.")
        _, where = gathered(self._places, 0)
        return InputError(
            f"{arc} is repeated with probabilities that disagree: {earlier} ({where(earlier_line)}) and {later} "
            f"({where(line)}). Keep one of them, or pass {option('probability', 'weighted-cascade')} to use neither."
        )
