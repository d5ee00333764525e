"""`Table` and `Batch`, the common form of every input source, and helpers for Arrow columns."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.memory import drained
from revmax_spark.model.arrays import Array

WORKBOOK = "Excel workbook"
SAMPLE_ROWS = 50
"""This many first rows show a table's layout. They never decide what a row means."""
NO_VALUE = ("\\N", "\\\\N", "NULL", "NaN", "NaT", "<NA>", "N/A", "(null)", "[null]", "<null>", "[NULL]", "<nil>")
"""The marks that programs write for a missing value, and that nobody has as a name."""
_SAME_VALUE = {"t": "true", "f": "false", **dict.fromkeys(map(str.casefold, NO_VALUE), "")}

Where = Callable[[int], str]
"""Says where a row is, for a message: "costs.csv, line 7"."""


@dataclass(frozen=True)
class Places:
    """The line or row number of each row of a batch. Calling it with a row returns text such as "costs.csv, line 7"."""

    prefix: str
    numbers: range | Array

    def __call__(self, row: int) -> str:
        return f"{self.prefix} {self.numbers[row]}"


@dataclass(frozen=True)
class Batch:
    """A batch of a table's rows, as Arrow columns. Those from text files and workbooks are trimmed, non-null text."""

    columns: list[pa.Array]
    where: Places

    def __len__(self) -> int:
        return len(self.where.numbers)

    def part(self, rows: slice) -> "Batch":
        return Batch([column[rows] for column in self.columns], Places(self.where.prefix, self.where.numbers[rows]))

    def filter(self, keep: Array) -> "Batch":
        if keep.all():
            return self
        numbers = self.where.numbers
        every = np.arange(numbers.start, numbers.stop) if isinstance(numbers, range) else numbers
        return Batch([pc.filter(column, keep) for column in self.columns], Places(self.where.prefix, every[keep]))


Piece = Callable[[], Iterator[Batch]]
"""A function that reads some of a table's rows, on any machine that can open the files. It may raise InputError."""


@dataclass(frozen=True)
class Table:
    """An opened file or DataFrame: its column names, a sample of its first rows, and `batches` to stream all rows."""

    label: str
    format: str
    names: list[str]
    """The name of each column. Without a header, all are empty."""
    sample: list[list[str]]
    """The first rows, as text."""
    batches: Callable[..., Iterator[Batch]]
    """Streams the columns at the given positions. For one file, a second argument `(i, n)` asks for piece i of n."""
    separator: str | None = None
    """What separates the cells of a text file, or WORKBOOK. A source with typed columns has None."""
    preamble: list[str] = field(default_factory=list)
    """The lines above the first row: titles, comments and the header."""
    comments: list[str] = field(default_factory=list)
    """The lines among the rows that have been skipped as comments or as a footer so far."""
    notes: list[str] = field(default_factory=list)
    """Phrases about what has been skipped, merged or left unmatched so far. Each is shown after the table's name."""
    number_formats: dict[int, set[str]] = field(default_factory=dict)
    """The formats of the numbers in each column of a workbook, which may show a currency."""
    traits: str | None = None
    """The JSON that `learn` stored in the table's metadata beside the graph that it learnt, if any."""
    pieces: Callable[[Sequence[int], int], list[Piece]] | None = None
    """Given column positions and a size in bytes, returns pieces for executors to read. None if they cannot."""
    frame: Any = None
    """The Spark DataFrame that holds the rows, if one does."""

    @property
    def has_header(self) -> bool:
        return any(self.names)

    @property
    def remarks(self) -> list[str]:
        """The lines read so far that are neither data nor the header: titles, comments and footers."""
        return self.preamble[: len(self.preamble) - self.has_header] + self.comments

    def title(self, position: int) -> str:
        return self.names[position] or f"column {position + 1}"

    def sampled(self, position: int) -> list[str]:
        """Return the non-empty cells of a column in `sample`, the table's first rows."""
        return [row[position] for row in self.sample if position < len(row) and row[position]]


def gathered(batches: Iterable[Batch], width: int) -> tuple[list[pa.Array], Where]:
    """Concatenate batches of `width` columns. Return the columns, and a function from a row to its file and line."""
    pieces: list[list[pa.Array]] = [[] for _ in range(width)]
    places: list[Places] = []
    for batch in batches:
        places.append(batch.where)
        for piece, column in zip(pieces, batch.columns, strict=True):
            piece.append(column)
    starts = list(accumulate((len(place.numbers) for place in places), initial=0))

    def where(row: int) -> str:
        index = bisect_right(starts, row) - 1
        return places[index](row - starts[index])

    return [joined(piece) for piece in drained(pieces)], where


def joined(pieces: list[pa.Array]) -> pa.Array:
    """Join the pieces of a column, as text if their types differ."""
    if len(kinds := {piece.type for piece in pieces if piece.null_count < len(piece)}) == 1:  # Nulls fit any type.
        pieces = [piece if piece.type in kinds else pa.nulls(len(piece), *kinds) for piece in pieces]
    if len({piece.type for piece in pieces}) != 1 or pieces[0].type == pa.string():
        pieces = [piece.cast(pa.large_string()) for piece in pieces]
    return pa.concat_arrays(pieces) if pieces else pa.array([], pa.large_string())


def is_text(column: pa.Array) -> bool:
    return column.type in (pa.string(), pa.large_string())


def flags(booleans: pa.Array) -> Array:
    """Turn an Arrow mask into a NumPy one, with null as false."""
    return np.asarray((booleans.fill_null(False) if booleans.null_count else booleans).to_numpy(zero_copy_only=False))


def matches(texts: pa.Array, pattern: str) -> Array:
    """Return a mask of the texts in which the pattern occurs."""
    return flags(pc.match_substring_regex(texts, pattern))


def matching(texts: pa.Array, pattern: str) -> pa.Array:
    return texts.filter(pc.match_substring_regex(texts, pattern))


def changed_where(texts: pa.Array, pattern: str, change: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """Return `texts` with those that match the regex replaced, by one call of `change` on an array of just those."""
    chosen = pc.match_substring_regex(texts, pattern)
    return pc.replace_with_mask(texts, chosen, change(texts.filter(chosen))) if pc.any(chosen).as_py() else texts


def rewritten(texts: pa.Array, pattern: str, change: Callable[[str], str]) -> pa.Array:
    """Return `texts` with each one that matches the regex replaced by `change(text)`. The rest stay in Arrow."""
    return changed_where(texts, pattern, lambda chosen: pa.array(map(change, chosen.to_pylist()), texts.type))


def coded(column: pa.Array) -> tuple[pa.Array, Array]:
    """Dictionary-encode a column: return its distinct values, including any null, and each row's index in them."""
    encoded = column.dictionary_encode(null_encoding="encode")
    return encoded.dictionary, encoded.indices.to_numpy()


def first_places(codes: Array, where: Where) -> Where:
    """Return a function from a dictionary code to the file and line of the first row that has that code."""
    return lambda value: where(int(np.argmax(codes == value)))


def plain_value(cell: object) -> str:
    """Normalise a cell to trimmed lower-case text: 1.0 gives `1`, `T` gives `true`, and null is empty."""
    text = "" if cell is None else str(cell).strip().casefold()
    return _SAME_VALUE.get(text, text.removesuffix(".0"))


def plain_values(column: pa.Array, most: int | None = None) -> tuple[list[str], Array]:
    """Return the column's distinct values, normalised by `plain_value`, and each row's index among them.

    With `most`, only that many values are returned, so an index may point past the end of the list.
    """
    if pa.types.is_nested(column.type):
        return ["", f"a {column.type}"][: 1 + (column.null_count < len(column))], np.asarray(column.is_valid(), int)
    values, codes = coded(column)
    values = values[:most].cast(pa.string()) if pa.types.is_temporal(values.type) else values[:most]
    return list(map(plain_value, values.to_pylist())), codes
