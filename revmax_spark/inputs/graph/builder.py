"""Building the graph from batches of arcs, whatever their source.

Each step lets go of its input as it writes its output, so the peak is little more than one copy of the arcs.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from revmax_spark.errors import InputError
from revmax_spark.inputs import limits
from revmax_spark.inputs.faults import shown
from revmax_spark.inputs.graph.arc_order import Buckets, Disagreement, drop_repeats, into_adjacency
from revmax_spark.inputs.graph.user_numbers import Numbering
from revmax_spark.inputs.table import Places
from revmax_spark.memory import drained, release_memory
from revmax_spark.model.arrays import Array
from revmax_spark.model.graph import Graph

Rows = Array | slice
"""A mask, or all rows."""


@dataclass(frozen=True)
class Lines:
    """What a batch of lines says besides who is on them."""

    where: Places
    probabilities: Array | None
    """float32, a row a line."""
    both_ways: bool | Array
    """Whether each line is two arcs."""

    def __len__(self) -> int:
        return len(self.where.numbers)

    @property
    def topics(self) -> int:
        return 0 if self.probabilities is None else self.probabilities.shape[1]

    def proper_rows(self, src: Array, dst: Array) -> Iterator[Rows]:
        """The rows that are not self-loops; then, if any go both ways, those that do."""
        proper = src != dst
        rows = slice(None) if proper.all() else proper
        yield rows
        if self.both_ways is not False:
            yield rows if self.both_ways is True else proper & self.both_ways


@dataclass(frozen=True)
class Run:
    """Arcs that are next to each other in the order of reading."""

    where: Places
    rows: Rows
    span: slice

    def place(self, position: int) -> str:
        return self.where(int(np.arange(len(self.where.numbers))[self.rows][position - self.span.start]))


class Builder:
    def __init__(self, label: str) -> None:
        self.label = label
        self.numbering = Numbering()
        self.lines = 0
        self._batches: list[Lines] = []
        self._loops = 0
        self._runs: list[Run] = []

    def add(self, src: pa.Array, dst: pa.Array, lines: Lines) -> None:
        if len(src):
            self.numbering.add(src)
            self.numbering.add(dst)
            self._batches.append(lines)
            self.lines += len(src)

    def finish(self) -> Graph:
        if not self.lines:
            raise InputError(f"{self.label} holds no arcs.")
        ids, columns = self.numbering.finish(self.label)
        most = sum(len(lines) * (1 if lines.both_ways is False else 2) for lines in self._batches)
        if most > limits.ARCS:
            raise InputError(f"{self.label} has more arcs than the limit of {limits.ARCS:,}.")
        release_memory()
        if not (topics := self._batches[0].topics):
            keys, probabilities = self._sorted_keys(columns, most), None
        else:
            keys, probabilities = self._sorted_with_probabilities(columns, ids, topics)
        if not (arcs := len(keys)):
            raise InputError(f"{self.label} holds no arcs, only self-loops.")
        offsets, sources = into_adjacency(keys, len(ids))
        repeats = self._runs[-1].span.stop - arcs
        return Graph(ids, offsets, sources, probabilities, self_loops_dropped=self._loops, repeats_merged=repeats)

    def _sorted_keys(self, columns: list[Array], most: int) -> Array:
        keys = np.empty(most, np.int64)
        for span, own, _ in self._arcs(columns):
            keys[span] = own
        keys.resize(self._runs[-1].span.stop, refcheck=False)
        keys.sort()
        drop_repeats(keys)
        return keys

    def _sorted_with_probabilities(self, columns: list[Array], ids: pa.Array, topics: int) -> tuple[Array, Array]:
        targets = (
            ends[rows]
            for lines, src, dst in zip(self._batches, columns[::2], columns[1::2], strict=True)
            for ends, rows in zip((dst, src), lines.proper_rows(src, dst), strict=False)
        )
        buckets = Buckets(targets, len(ids), topics)
        buckets.fill(self._arcs(columns))
        try:
            return buckets.in_order()
        except Disagreement as found:
            places = [next(run for run in self._runs if at < run.span.stop).place(at) for at in found.positions]
            raise _disagreement(ids, found, places) from None

    def _arcs(self, columns: list[Array]) -> Iterator[tuple[slice, Array, Array | None]]:
        """Each run's positions in the order of reading, its keys and its probabilities. Lets go of each batch."""
        end, ends = 0, drained(columns)
        for lines, src, dst in zip(drained(self._batches), ends, ends, strict=True):
            self._loops += int(np.count_nonzero(src == dst))
            for rows in lines.proper_rows(src, dst):
                keys = (dst[rows].astype(np.int64) << 32) | src[rows]
                span = slice(end, end + len(keys))
                self._runs.append(Run(lines.where, rows, span))
                yield span, keys, None if lines.probabilities is None else lines.probabilities[rows]
                src, dst, end = dst, src, span.stop


def _disagreement(ids: pa.Array, found: Disagreement, places: list[str]) -> InputError:
    dst, src = divmod(found.key, 1 << 32)
    one, other = found.rows
    topic = int(np.argmax(one != other))
    return InputError(
        f"The arc from {shown(ids[src].as_py())} to {shown(ids[dst].as_py())} is repeated with "
        f"probabilities that disagree: {one[topic]!s} ({places[0]}) and {other[topic]!s} ({places[1]}). "
        "Keep one of them, or pass --probability weighted-cascade to use neither."
    )
