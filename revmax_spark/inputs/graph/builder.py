"""Building the graph from batches of arcs, whatever their source.

Each step lets go of its input as it writes its output, so the peak is little more than one copy of the arcs.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from revmax_spark.errors import InputError, option
from revmax_spark.inputs import limits
from revmax_spark.inputs.faults import shown
from revmax_spark.inputs.graph.arc_order import (
    SOURCE_BITS,
    Buckets,
    Disagreement,
    KeyedArcs,
    into_adjacency,
    keys_of,
    sort_keys,
)
from revmax_spark.inputs.graph.user_numbers import Numbering
from revmax_spark.inputs.table import Places
from revmax_spark.memory import drained, release_memory
from revmax_spark.model.arrays import Array
from revmax_spark.model.graph import Graph

Rows = Array | slice
"""A mask of some of a batch's lines, or a slice of all."""


@dataclass(frozen=True)
class Lines:
    """What a batch of a graph's lines holds besides user ids: its place in the file, probabilities and directions."""

    where: Places
    probabilities: Array | None
    """A float32 row for each line, or None if the probabilities follow a rule."""
    both_ways: bool | Array
    """Whether each line stands for two arcs."""

    def __len__(self) -> int:
        return len(self.where.numbers)

    @property
    def topics(self) -> int:
        return 0 if self.probabilities is None else self.probabilities.shape[1]

    def directions(self, src: Array, dst: Array) -> Iterator[tuple[Rows, Array, Array]]:
        """Yield the batch's arcs, without self-loops, as their rows in the batch, their sources and their followers.

        The arcs as written come first. If lines may go both ways, a second tuple has the reversed arcs.
        """
        is_arc = src != dst
        rows = slice(None) if is_arc.all() else is_arc
        yield rows, src[rows], dst[rows]
        if self.both_ways is not False:
            rows = rows if self.both_ways is True else is_arc & self.both_ways
            yield rows, dst[rows], src[rows]


@dataclass(frozen=True)
class _Origin:
    """The lines that some consecutive arcs came from, for messages."""

    where: Places
    rows: Rows
    positions: range
    """The arcs' positions in the order of reading."""

    def place(self, position: int) -> str:
        rows = np.arange(len(self.where.numbers))[self.rows]
        return self.where(int(rows[position - self.positions.start]))


class Builder:
    """Collects batches of lines with `add`, and makes the graph with `finish`."""

    def __init__(self, label: str) -> None:
        self.label = label
        self.numbering = Numbering()
        self.lines = 0
        self._batches: list[Lines] = []
        self._origins: list[_Origin] = []
        self._self_loops = 0
        self._arcs_read = 0

    def add(self, src: pa.Array, dst: pa.Array, lines: Lines) -> None:
        """Add lines on which each of `src` influences the matching one of `dst`."""
        if len(src):
            self.numbering.add(src)
            self.numbering.add(dst)
            self._batches.append(lines)
            self.lines += len(src)

    def finish(self) -> Graph:
        """Number the users, drop self-loops, merge repeats and sort the arcs."""
        if not self.lines:
            raise InputError(f"{self.label} holds no arcs.")
        ids, columns = self.numbering.finish(self.label)
        most_arcs = sum(len(lines) * (1 if lines.both_ways is False else 2) for lines in self._batches)
        if most_arcs > limits.ARCS:
            raise InputError(f"{self.label} has more arcs than the limit of {limits.ARCS:,}.")
        release_memory()
        probabilities = None
        if topics := self._batches[0].topics:
            keys, probabilities = self._sorted_with_probabilities(columns, ids, topics)
        else:
            keys = self._sorted_keys(columns, most_arcs)
        if not len(keys):
            raise InputError(f"{self.label} holds no arcs, only self-loops.")
        offsets, sources = into_adjacency(keys, len(ids))
        repeats = self._arcs_read - len(sources)
        return Graph(ids, offsets, sources, probabilities, self_loops_dropped=self._self_loops, repeats_merged=repeats)

    def _sorted_keys(self, columns: list[Array], most_arcs: int) -> Array:
        keys = np.empty(most_arcs, np.int64)
        for arcs in self._keyed_arcs(columns):
            keys[arcs.first_position : arcs.first_position + len(arcs.keys)] = arcs.keys
        keys.resize(self._arcs_read, refcheck=False)
        sort_keys(keys)
        return keys

    def _sorted_with_probabilities(self, columns: list[Array], ids: pa.Array, topics: int) -> tuple[Array, Array]:
        followers = (
            followers
            for lines, src, dst in zip(self._batches, columns[::2], columns[1::2], strict=True)
            for _, _, followers in lines.directions(src, dst)
        )
        buckets = Buckets(followers, len(ids), topics)
        buckets.fill(self._keyed_arcs(columns))
        try:
            return buckets.in_order()
        except Disagreement as disagreement:
            raise self._refusal(ids, disagreement) from None

    def _keyed_arcs(self, columns: list[Array]) -> Iterator[KeyedArcs]:
        """Yield all the arcs in the order of reading, freeing each batch once it is used.

        `columns` holds user numbers: the first batch's src, then its dst, then the second batch's src, and so on.
        """
        ends = drained(columns)
        for lines, src, dst in zip(drained(self._batches), ends, ends, strict=True):
            self._self_loops += int(np.count_nonzero(src == dst))
            for rows, sources, followers in lines.directions(src, dst):
                positions = range(self._arcs_read, self._arcs_read + len(sources))
                self._origins.append(_Origin(lines.where, rows, positions))
                self._arcs_read = positions.stop
                probabilities = None if lines.probabilities is None else lines.probabilities[rows]
                yield KeyedArcs(positions.start, keys_of(sources, followers), probabilities)

    def _place(self, position: int) -> str:
        return next(origin for origin in self._origins if position in origin.positions).place(position)

    def _refusal(self, ids: pa.Array, disagreement: Disagreement) -> InputError:
        follower, source = divmod(disagreement.key, 1 << SOURCE_BITS)
        first, second = disagreement.rows
        first_place, second_place = map(self._place, disagreement.positions)
        topic = int(np.argmax(first != second))
        return InputError(
            f"The arc from {shown(ids[source].as_py())} to {shown(ids[follower].as_py())} is repeated with "
            f"probabilities that disagree: {first[topic]!s} ({first_place}) and {second[topic]!s} ({second_place}). "
            f"Keep one of them, or pass {option('probability', 'weighted-cascade')} to use neither."
        )
