"""Numbering users in the order of their ids, as the ids stream in."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.inputs import limits
from revmax_spark.inputs.graph.id_spellings import respelled
from revmax_spark.kernels.parallel import for_each, in_threads
from revmax_spark.memory import drained
from revmax_spark.model.arrays import Array, from_arrow, to_arrow

_WAITING_IDS = 1 << 23
_WAITING_PER_KNOWN_ID = 8
"""Text ids are encoded once more than `_WAITING_IDS` are waiting, and more than this many for each known id.

Encoding hashes all the known ids again, so it should be rare.
"""
_TABLE_SLACK = 1 << 16
"""An array indexed by id is used if the range of the ids exceeds the number of ids read by less than this."""


class Numbering:
    """Takes columns of ids, and at the end gives each column back as user numbers.

    Integers are kept as they are until then. Text is exchanged for codes as it piles up, so each id is kept once.
    """

    def __init__(self) -> None:
        self.remarks: list[str] = []
        self._integers: list[Array] = []
        self._lowest = np.iinfo(np.int64).max
        self._highest = np.iinfo(np.int64).min
        self._known: pa.Array | None = None
        """The distinct ids so far, whose positions are their codes. It is None while integers are kept as they are."""
        self._codes: list[Array] = []
        self._waiting: list[pa.Array] = []
        self._waiting_ids = 0

    def add(self, ids: pa.Array) -> None:
        """Add a column of int64 or text ids. It must have at least one, and no nulls."""
        if self._known is None and ids.type == pa.int64():
            column = from_arrow(ids)
            self._lowest = min(self._lowest, int(column.min()))
            self._highest = max(self._highest, int(column.max()))
            fits_int32 = self._lowest >= -(2**31) and self._highest < 2**31
            self._integers.append(column.astype(np.int32) if fits_int32 else column)
            return
        if self._known is None:
            self._start_coding(pa.large_string())
        self._wait(ids)

    def largest_integer(self) -> int | None:
        """Return the largest id so far, or None if the ids are text."""
        return self._highest if self._integers else None

    def distinct_integers(self) -> Array:
        """Return the distinct ids so far, which must be integers."""
        if self._lie_close():
            return np.flatnonzero(self._present()) + self._lowest
        columns = pa.chunked_array([column.astype(np.int64, copy=False) for column in self._integers])
        return from_arrow(pc.unique(columns))

    def finish(self, label: str) -> tuple[pa.Array, list[Array]]:
        """Return the distinct ids in order, and the columns that were added, as int32 positions among them."""
        if self._known is None:
            if self._lie_close():
                return self._finish_by_table()
            self._start_coding(pa.int64())
        self._encode()
        spellings = self._known
        self._known = None
        assert spellings is not None
        if spellings.type != pa.int64():
            spellings = respelled(spellings, label, self.remarks)
        ids = pc.unique(spellings)
        ids = ids.take(pc.sort_indices(ids))
        number_of_code = from_arrow(pc.index_in(spellings, value_set=ids))
        return ids, list(in_threads(number_of_code.take, drained(self._codes)))

    def _start_coding(self, kind: pa.DataType) -> None:
        self._known = pa.array([], kind)
        for column in drained(self._integers):
            self._wait(pa.array(column))

    def _wait(self, ids: pa.Array) -> None:
        assert self._known is not None
        self._waiting.append(ids.cast(self._known.type))
        self._waiting_ids += len(ids)
        if self._waiting_ids > max(_WAITING_IDS, _WAITING_PER_KNOWN_ID * len(self._known)):
            self._encode()

    def _encode(self) -> None:
        """Exchange the waiting ids for codes."""
        if not self._waiting:
            return
        # Codes follow the order of first appearance, so with the known ids in front the old codes stand.
        chunks = pa.chunked_array([self._known, *self._waiting]).dictionary_encode().chunks
        self._codes += [from_arrow(chunk.indices) for chunk in chunks[-len(self._waiting) :]]
        self._known = chunks[-1].dictionary
        self._waiting = []
        self._waiting_ids = 0

    def _lie_close(self) -> bool:
        """Say whether the integers can index a table, which is several times quicker than hashing them."""
        return self._highest - self._lowest < min(sum(map(len, self._integers)) + _TABLE_SLACK, limits.USERS)

    def _places(self, column: Array) -> Array:
        """Return each id's place in a table that starts at the lowest id."""
        return np.subtract(column, self._lowest, dtype=np.int64)

    def _present(self) -> Array:
        """Return a flag for each integer from the lowest id to the highest, which says whether it occurs as an id."""
        present = np.zeros(self._highest - self._lowest + 1, bool)

        def flag(column: Array) -> None:
            present[self._places(column)] = True

        for_each(flag, self._integers)
        return present

    def _finish_by_table(self) -> tuple[pa.Array, list[Array]]:
        present = self._present()
        ids = to_arrow(np.flatnonzero(present) + self._lowest)
        if self._lowest == 0 and len(ids) == len(present):  # The ids are the users' numbers already.
            return ids, list(drained(self._integers))
        number_at = np.cumsum(present, dtype=np.int32) - np.int32(1)
        return ids, list(in_threads(lambda column: number_at.take(self._places(column)), drained(self._integers)))
