"""A table from any source, as the readers of graphs, sheets and prices see it."""

from bisect import bisect_right
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Protocol, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError
from revmax_spark.inputs.faults import counted
from revmax_spark.model.arrays import Array

A = TypeVar("A")
B = TypeVar("B")

WORKBOOK = "Excel workbook"
_FEWEST_IN_A_FULL_SAMPLE = 50

Where = Callable[[int], str]
"""Says where a row is, for a message: "costs.csv, line 7"."""


@dataclass(frozen=True)
class Places:
    """Where the rows of a batch stand in their source."""

    prefix: str
    numbers: range | Array

    def __call__(self, row: int) -> str:
        return f"{self.prefix} {self.numbers[row]}"

    def filter(self, keep: Array) -> "Places":
        numbers = self.numbers
        every = np.arange(numbers.start, numbers.stop) if isinstance(numbers, range) else numbers
        return Places(self.prefix, every[keep])


@dataclass(frozen=True)
class Batch:
    columns: list[pa.Array]
    """Trimmed text without nulls from a text file or workbook; as typed from any other source."""
    where: Places

    def __len__(self) -> int:
        return len(self.where.numbers)

    def filter(self, keep: Array) -> "Batch":
        if keep.all():
            return self
        return Batch([column.filter(pa.array(keep)) for column in self.columns], self.where.filter(keep))


class Read(Protocol):
    def __call__(self, positions: Sequence[int], /) -> Iterator[Batch]: ...


@dataclass(frozen=True)
class Table:
    label: str
    format: str
    names: list[str]
    """One for each column; all empty without a header."""
    sample: list[list[str]]
    """The first rows, as text."""
    batches: Read
    """Streams the columns at the given positions."""
    separator: str | None = None
    """None unless this is a text file."""
    preamble: list[str] = field(default_factory=list)
    """The comments, titles and count line above the data."""
    counts: tuple[int, ...] = ()
    """The numbers on a count line that cannot be a row."""
    remarks: list[str] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    """Where the reading rests on weak evidence."""
    head: list[str] = field(default_factory=list)
    """The first lines of a text file, as they are."""
    comments: list[str] = field(default_factory=list)
    """Some of the lines among the rows that were skipped as comments."""
    guessed_header: bool = False
    """The names are none that we know, and were told from the rows by their looks."""
    roles: tuple[str, ...] = ()
    """The columns that this kind of table can have."""
    option: str = ""
    """The option that gave the table, without its dashes."""
    is_filtered: bool = False
    harmless: frozenset[str] = frozenset()
    """The keys of the columns that need no warning."""
    doubts: dict[str, str] = field(default_factory=dict)
    """A warning for each column that may change what the rows mean, by its name."""
    formats: dict[int, set[str]] = field(default_factory=dict)
    """For a workbook's columns, the currencies in the formats of their cells."""
    currencies: set[str] = field(default_factory=set)
    """The signs and codes found so far with the table's money."""
    traits: str | None = None
    """What `learn` left in the table's metadata, as JSON."""

    @property
    def sample_is_cut(self) -> bool:
        """Whether there may be more rows than the sample has."""
        return len(self.sample) >= _FEWEST_IN_A_FULL_SAMPLE

    @property
    def has_header(self) -> bool:
        return any(self.names)

    def title(self, position: int) -> str:
        """What to call a column in a message."""
        return self.names[position] or f"column {position + 1}"

    def sampled(self, position: int) -> list[str]:
        return [row[position] for row in self.sample if position < len(row) and row[position]]

    def notes(self) -> list[str]:
        """What was assumed or left out. It is complete once the batches have been read."""
        skipped = [f"skipped {counted(number, kind)}" for kind, number in self.skipped.items() if number]
        return [*dict.fromkeys(self.remarks), *skipped]

    def whole(self, positions: Sequence[int], limit: int | None = None) -> tuple[list[pa.Array], Where]:
        """These columns in full, unless there are more rows than `limit`."""
        batches, rows = [], 0
        for batch in self.batches(positions):
            batches.append(batch)
            if limit is not None and (rows := rows + len(batch)) > limit:
                raise InputError(f"{self.label} has more rows than the limit of {limit:,}.")
        columns = [joined([batch.columns[at] for batch in batches]) for at in range(len(positions))]
        return columns, whereabouts([batch.where for batch in batches])


def whereabouts(places: Sequence[Places]) -> Where:
    """For batches that are joined end to end."""
    starts = list(accumulate((len(each.numbers) for each in places), initial=0))

    def where(row: int) -> str:
        index = bisect_right(starts, row) - 1
        return places[index](row - starts[index])

    return where


@dataclass(frozen=True)
class Findings:
    """What the readers have to say about their tables, in sentences."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)

    def add(self, title: str, table: Table) -> None:
        """Call this once the table has been read."""
        self.tables.append(table)
        self.notes.extend(_sentence(title, note) for note in table.notes())
        warnings = dict.fromkeys([*table.doubts.values(), *table.warnings])
        self.warnings.extend(_sentence(title, warning) for warning in warnings)


def _sentence(title: str, words: str) -> str:
    return f"{title}: {words}{'' if words.endswith(('.', '?')) else '.'}"


def joined(pieces: list[pa.Array]) -> pa.Array:
    if len(kinds := {piece.type for piece in pieces if piece.null_count < len(piece)}) == 1:  # Nulls fit any type.
        pieces = [piece if piece.type in kinds else pa.nulls(len(piece), *kinds) for piece in pieces]
    if len({piece.type for piece in pieces}) != 1 or pieces[0].type == pa.string():
        pieces = [piece.cast(pa.large_string()) for piece in pieces]
    return pa.concat_arrays(pieces) if pieces else pa.array([], pa.large_string())


def is_text(column: pa.Array) -> bool:
    return column.type in (pa.string(), pa.large_string())


def flags(booleans: pa.Array) -> Array:
    """An Arrow mask for NumPy, with null as false."""
    return np.asarray((booleans.fill_null(False) if booleans.null_count else booleans).to_numpy(zero_copy_only=False))


def matches(texts: pa.Array, pattern: str) -> Array:
    return flags(pc.match_substring_regex(texts, pattern))


def rewritten(texts: pa.Array, pattern: str, change: Callable[[str], str]) -> pa.Array:
    """The texts with `change` made to those that match. Only these pass through Python."""
    chosen = pa.array(matches(texts, pattern), pa.bool_())
    changed = [change(text) for text in texts.filter(chosen).to_pylist()]
    return pc.replace_with_mask(texts, chosen, pa.array(changed, texts.type)) if changed else texts


def in_parallel(function: Callable[[A], B], items: Iterable[A]) -> Iterator[B]:
    """`map` on a few threads, in order, reading only a little ahead. Arrow and NumPy release the GIL."""
    threads = min(pa.cpu_count(), 8)
    running: deque[Future[B]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
