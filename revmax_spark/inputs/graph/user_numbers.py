"""Giving users the numbers 0, 1, 2... in order of id, when the graph's table is read in *pieces* (ranges of rows).

Integer ids in a dense range are numbered by a lookup array. Other ids are first dictionary-encoded within each piece:
an id's *code* is its position among that piece's distinct ids.
"""

from functools import partial
from typing import TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.inputs import limits
from revmax_spark.inputs.values.ids import respelled
from revmax_spark.memory import drained
from revmax_spark.model.arrays import Array, from_arrow, to_arrow
from revmax_spark.model.graph import ids_from, packed_ids
from revmax_spark.workdir.exchange import Crew, Shelf, Ticket

_WAITING_IDS = 1 << 23
_WAITING_PER_KNOWN_ID = 4
"""Pieces' ids are merged once more than `_WAITING_IDS` are waiting, and more than this many for each known id.

Merging hashes all the known ids again, so it should be rare.
"""
_TABLE_SLACK = 1 << 16
"""An array indexed by id is used if the range of the ids exceeds the number of ids read by less than this."""
_SAMPLE_STEP = 1 << 12
"""One id in this many is sampled. That is enough to cut the users into ranges with about equally many arcs."""


class StoredEnds(TypedDict):
    """The src and dst ids of one range of a graph table's rows. Each `Ticket` is a handle to an array in a `Shelf`."""

    values: Ticket
    """Every line's source, followed by every line's follower. They are integer ids, or else codes."""
    coded_ids: Ticket | None
    """The ids that the codes stand for, until `Numbering` has taken them."""
    count: int
    lowest: int
    highest: int
    sample: list[int]
    """Some of the `values`, evenly spaced."""
    numbers: Ticket | None
    """A lookup array from `value - lowest` to user number, set by `Numbering.finish`. None if none is needed."""


def store_ends(shelf: Shelf, columns: list[pa.Array], coded_as: pa.DataType | None = None) -> StoredEnds:
    """Concatenate columns of user ids, store them in `shelf`, and return a handle with their count, range and sample.

    The ids are dictionary-encoded if any column is text, or if `coded_as` gives a type to cast them to first.
    """
    coded_ids = None
    if coded_as or any(column.type != pa.int64() for column in columns):
        joined = pa.chunked_array([column.cast(coded_as or pa.large_string()) for column in columns])
        chunks = joined.dictionary_encode().chunks
        columns = [chunk.indices for chunk in chunks]
        (coded_ids,) = shelf.put(packed_ids(chunks[-1].dictionary))
    arrays = list(map(from_arrow, columns))
    lowest = min(int(array.min()) for array in arrays)
    highest = max(int(array.max()) for array in arrays)
    values = np.concatenate(arrays, dtype=np.int32 if lowest >= -(2**31) and highest < 2**31 else np.int64)
    return StoredEnds(
        values=shelf.put(values)[0],
        coded_ids=coded_ids,
        count=len(values),
        lowest=lowest,
        highest=highest,
        sample=values[::_SAMPLE_STEP].tolist(),
        numbers=None,
    )


def numbered(shelf: Shelf, ends: StoredEnds) -> Array:
    """Return the stored ids as user numbers, in a (2, lines) array of sources and followers. Run `Numbering` first."""
    values = shelf.get(ends["values"])
    if ends["numbers"] is not None:
        values = shelf.get(ends["numbers"]).take(np.subtract(values, ends["lowest"], dtype=np.int64))
    return values.reshape(2, -1)


def _flag_ids(ids: range, shelf: Shelf, pieces: list[StoredEnds]) -> Ticket:
    """Store a bitmap of which integers in the range `ids` occur as user ids in `pieces`, and return its handle."""
    present = np.zeros(len(ids), bool)
    for ends in pieces:
        present[np.subtract(shelf.get(ends["values"]), ids.start, dtype=np.int64)] = True
    return shelf.put(np.packbits(present))[0]


def _code_integers(kind: pa.DataType, shelf: Shelf, ends: StoredEnds) -> StoredEnds:
    return store_ends(shelf, [to_arrow(shelf.get(ends["values"]))], kind)


class Numbering:
    """Gives users the numbers 0, 1, 2... in order of id. Call `add` with each chunk of ids, and then `finish`."""

    def __init__(self, crew: Crew) -> None:
        self.remarks: list[str] = []
        self._crew = crew
        self._integers: list[StoredEnds] = []
        self._coded: list[StoredEnds] = []
        self._ids: list[pa.Array] = []
        """The distinct ids merged so far, followed by the ids of each coded piece that is waiting to be merged."""
        self._positions: list[Array] = []
        """For each merged piece, the position of each code's id among the merged ids."""

    def add(self, ends: StoredEnds) -> None:
        if ends["coded_ids"] is None:
            self._integers.append(ends)
            return
        ids = ids_from(self._crew.shelf.get(ends["coded_ids"]))
        ends["coded_ids"] = None
        self._coded.append(ends)
        self._ids = [*(self._ids or [ids[:0]]), ids]
        if sum(map(len, self._ids[1:])) > max(_WAITING_IDS, _WAITING_PER_KNOWN_ID * len(self._ids[0])):
            self._merge()

    def largest_integer(self) -> int | None:
        """Return the largest id so far, or None if there are none yet or any is text."""
        return None if self._coded or not self._integers else self._span().stop - 1

    def distinct_integers(self) -> Array:
        """Return the distinct ids so far, which must be integers."""
        if self._lie_close():
            return np.flatnonzero(self._present()) + self._span().start
        columns = [self._crew.shelf.get(ends["values"]).astype(np.int64) for ends in self._integers]
        return from_arrow(pc.unique(pa.chunked_array(columns)))

    def finish(self, label: str) -> tuple[pa.Array, Array]:
        """Set `numbers` in each added `StoredEnds`. Return the sorted distinct ids, and a sample of the rows' users.

        The sample holds user numbers, and is used to balance the sort of the arcs. `label` names the table in errors.
        """
        return self._finish_by_table() if self._lie_close() else self._finish_by_codes(label)

    def _span(self) -> range:
        lowest = min(ends["lowest"] for ends in self._integers)
        return range(lowest, max(ends["highest"] for ends in self._integers) + 1)

    def _lie_close(self) -> bool:
        """Say whether the ids are integers dense enough for a lookup array, which is much faster than hashing."""
        room = min(sum(ends["count"] for ends in self._integers) + _TABLE_SLACK, limits.USERS)
        return not self._coded and self._span().stop - self._span().start <= room

    def _present(self) -> Array:
        """Return a flag for each integer from the lowest id to the highest, which says whether it occurs as an id."""
        span = self._span()
        slots = min(self._crew.slots, len(self._integers))
        groups = [self._integers[first::slots] for first in range(slots)]
        tickets = self._crew.run("Numbering the users", partial(_flag_ids, span), groups)
        bits = np.bitwise_or.reduce([self._crew.shelf.get(ticket) for ticket in tickets])
        return np.unpackbits(bits, count=len(span)).view(bool)

    def _finish_by_table(self) -> tuple[pa.Array, Array]:
        lowest = self._span().start
        present = self._present()
        numbers = np.cumsum(present, dtype=np.int32) - np.int32(1)
        ticket = None if lowest == 0 and present.all() else self._crew.shelf.put(numbers)[0]
        sample = []
        while self._integers:
            ends = self._integers.pop()
            ends.update({"numbers": ticket, "lowest": lowest})
            sample.append(numbers[np.subtract(ends["sample"], lowest)])
        return to_arrow(np.flatnonzero(present) + lowest), np.concatenate(sample)

    def _finish_by_codes(self, label: str) -> tuple[pa.Array, Array]:
        step = partial(_code_integers, pa.large_string() if self._coded else pa.int64())
        coded = self._crew.run("Numbering the users", step, self._integers.copy())
        for ends, as_codes in zip(drained(self._integers), coded, strict=True):
            ends.update(as_codes)
            self.add(ends)
        self._merge()
        spellings = self._ids.pop()
        if spellings.type != pa.int64():
            spellings = respelled(spellings, label, self.remarks)
        ids = pc.unique(spellings)
        ids = ids.take(pc.sort_indices(ids))
        number_at = from_arrow(pc.index_in(spellings, value_set=ids))
        sample = []
        for ends, positions in zip(drained(self._coded), drained(self._positions), strict=True):
            numbers = number_at.take(positions)
            (ends["numbers"],) = self._crew.shelf.put(numbers)
            sample.append(numbers[ends["sample"]])
        return ids, np.concatenate(sample)

    def _merge(self) -> None:
        if waiting := len(self._ids) - 1:
            # Arrow lists ids in the order of first appearance, so with the merged ids in front their positions stand.
            chunks = pa.chunked_array(self._ids).dictionary_encode().chunks
            self._positions += [from_arrow(chunk.indices) for chunk in chunks[-waiting:]]
            self._ids = [chunks[-1].dictionary]
