"""Building the graph from a table of arcs, in parallel on the driver's threads or on executors.

The rows are split into ranges, called *pieces*. Each is parsed into arrays, which a `Shelf` keeps in memory or in the
work folder. Then the module `user_numbers` numbers the users, and the module `shards` sorts the arcs.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypedDict

import numpy as np
import pyarrow as pa

from revmax_spark.errors import InputError, option
from revmax_spark.inputs import limits
from revmax_spark.inputs.column_rule import Rows
from revmax_spark.inputs.faults import shown
from revmax_spark.inputs.graph.shards import Disagreement, StoredLines, sorted_graph
from revmax_spark.inputs.graph.user_numbers import Numbering, StoredEnds, store_ends
from revmax_spark.inputs.table import Batch, Piece, gathered
from revmax_spark.model.arrays import Array
from revmax_spark.model.graph import Graph
from revmax_spark.workdir.exchange import Crew, Shelf, Ticket

_PIECE_CELLS = 1 << 20
"""The driver parses about this many cells in one task, so that the arrays fit the processor's cache."""
_PIECE_BYTES = 1 << 25
"""An executor parses this many bytes in one task. That takes about a second, far more than a task's overhead."""


@dataclass(frozen=True)
class Lines:
    """Parsed rows of a graph's table, as parallel arrays. In row i, user `src[i]` influences user `dst[i]`."""

    src: pa.Array
    dst: pa.Array
    probabilities: Array
    """A float32 row for each line. It has no columns under the weighted cascade or a constant probability."""
    both_ways: Array
    """Whether each line stands for two arcs."""
    turned: int = 0
    """How many lines were reversed, because their type says that the first user follows the second."""


class _ParsedPiece(TypedDict):
    """The result of parsing one range of a graph table's rows: handles to its arrays, and statistics for `Builder`."""

    ends: StoredEnds
    probabilities: Ticket
    both_ways_bits: Ticket
    lines: int
    both_ways: int
    turned: int
    has_fractions: bool
    example: list[Any] | None


def _parse(convert: Callable[[Batch], Lines], shelf: Shelf, piece: Piece) -> _ParsedPiece | None:
    """Parse a range of rows with `convert` and store the arrays in `shelf`. Return None if there are no rows."""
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


def _without_first_rows(count: int, piece: Piece) -> Iterator[Batch]:
    for batch in piece():
        yield batch.part(slice(count, None))
        count = 0


class Builder:
    """Builds a `Graph`: call `add_table`, then `finish`. Public attributes, such as `lines`, cover the rows so far.

    `convert` parses a batch of rows, `topics` is the number of probability columns, and `crew` runs the parallel tasks.
    """

    def __init__(self, label: str, convert: Callable[[Batch], Lines], topics: int, crew: Crew) -> None:
        self.numbering = Numbering(crew)
        self.lines = 0
        self.both_ways = 0
        self.turned = 0
        self.has_fractions = False
        """Whether any probability lies strictly between 0 and 1."""
        self.example: list[Any] | None = None
        """The ids of the source and the follower of an early line that is no self-loop, to show as an example."""
        self._label = label
        self._topics = topics
        self._parse = partial(_parse, convert)
        self._crew = crew
        self._pieces: list[StoredLines] = []
        self._places: list[Batch] = []
        """The batches that the driver has read, without their data, kept to give line numbers in errors."""

    def add_table(self, rows: Rows, skipped_rows: int) -> None:
        """Add all of a table's rows but the first `skipped_rows`, which is 0 or 1."""
        pieces: Iterable[Piece]
        if self._crew.executors is None:
            pieces = self._grouped(_without_first_rows(skipped_rows, rows.batches))
        elif ranges := rows.pieces(_PIECE_BYTES):
            pieces = [partial(_without_first_rows, skipped_rows, ranges[0]), *ranges[1:]]
        else:
            raise InputError(f"{self._label} cannot be cut into pieces.")
        for piece in self._crew.run("Reading the graph", self._parse, pieces):
            self._add(piece)

    def add_first_row(self, row: Batch) -> None:
        """Add the table's first row, if `add_table` was told to skip it and it has turned out to be an arc."""
        piece = self._parse(self._crew.shelf, next(self._grouped([row])))
        self.example = (piece and piece["example"]) or self.example
        self._add(piece)

    def _grouped(self, batches: Iterable[Batch]) -> Iterator[Piece]:
        """Group batches into tasks of about `_PIECE_CELLS` cells, and record their line numbers for error messages."""
        piece: list[Batch] = []
        for batch in batches:
            self._places.append(Batch([], batch.where))
            piece.append(batch)
            if sum(map(len, piece)) * len(batch.columns) >= _PIECE_CELLS:
                yield partial(iter, piece)
                piece = []
        yield partial(iter, piece)

    def _add(self, piece: _ParsedPiece | None) -> None:
        if piece:
            self.numbering.add(piece["ends"])
            self._pieces.append(StoredLines(self.lines, piece["ends"], piece["probabilities"], piece["both_ways_bits"]))
            self.lines += piece["lines"]
            self.both_ways += piece["both_ways"]
            self.turned += piece["turned"]
            self.has_fractions |= piece["has_fractions"]
            self.example = self.example or piece["example"]

    def finish(self) -> Graph:
        """Return the graph of all the lines, with its users numbered, self-loops dropped and repeated arcs merged."""
        if not self.lines:
            raise InputError(f"{self._label} holds no arcs.")
        if (most_arcs := self.lines + self.both_ways) > limits.ARCS:
            raise InputError(f"{self._label} has more arcs than the limit of {limits.ARCS:,}.")
        ids, sample = self.numbering.finish(self._label)
        try:
            graph = sorted_graph(self._crew, ids, self._pieces, sample, most_arcs, self._topics)
        except Disagreement as disagreement:
            raise self._refusal(ids, disagreement) from None
        if not graph.arcs:
            raise InputError(f"{self._label} holds no arcs, only self-loops.")
        return graph

    def _refusal(self, ids: pa.Array, repeat: Disagreement) -> InputError:
        arc = f"The arc from {shown(ids[repeat.source].as_py())} to {shown(ids[repeat.follower].as_py())}"
        if self._crew.executors:  # They do not know where their lines stand, so the driver will read them again.
            return InputError(f"{arc} is repeated with probabilities that disagree.")
        _, where = gathered(self._places, 0)
        return InputError(
            f"{arc} is repeated with probabilities that disagree: {repeat.first_value} ({where(repeat.first_line)}) "
            f"and {repeat.value} ({where(repeat.line)}). Keep one of them, or pass "
            f"{option('probability', 'weighted-cascade')} to use neither."
        )
