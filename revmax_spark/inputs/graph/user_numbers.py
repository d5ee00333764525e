"""Numbering users in the order of their ids, as the ids stream in."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.inputs import limits
from revmax_spark.inputs.graph.id_spellings import respelled
from revmax_spark.inputs.table import in_parallel
from revmax_spark.memory import drained
from revmax_spark.model.arrays import Array

_WAITING_IDS = 1 << 23
_DENSE_SLACK = 1 << 16


def _narrow(values: Array) -> Array:
    fits = len(values) and values.min() >= -(2**31) and values.max() < 2**31
    return values.astype(np.int32) if fits else values


class Numbering:
    """Takes columns of ids, and at the end gives each column back as user numbers.

    Integers are kept as they are until then. Text is exchanged for codes as it piles up, so each id is kept once.
    """

    def __init__(self) -> None:
        self._integers: list[Array] = []
        self._codes: list[Array] = []
        self._waiting: list[pa.Array] = []
        self._waiting_ids = 0
        self._known: pa.Array | None = None
        self.remarks: list[str] = []

    def add(self, ids: pa.Array) -> None:
        """Add a column from `id_column`. It must not be empty."""
        if self._known is None and ids.type == pa.int64():
            self._integers.append(_narrow(ids.to_numpy()))
            return
        if self._known is None:
            self._start_coding(pa.large_string())
        self._wait(ids)

    def _start_coding(self, kind: pa.DataType) -> None:
        self._known = pa.array([], kind)
        for column in drained(self._integers):
            self._wait(pa.array(column))

    def _wait(self, ids: pa.Array) -> None:
        assert self._known is not None
        self._waiting.append(ids.cast(self._known.type))
        self._waiting_ids += len(ids)
        if self._waiting_ids > max(_WAITING_IDS, 8 * len(self._known)):
            self._encode()

    def _encode(self) -> None:
        if self._waiting:
            # Codes follow the order of first appearance, so with the known ids in front the old codes stand.
            chunks = pa.chunked_array([self._known, *self._waiting]).dictionary_encode().chunks
            self._codes += [chunk.indices.to_numpy() for chunk in chunks[-len(self._waiting) :]]
            self._known, self._waiting, self._waiting_ids = chunks[-1].dictionary, [], 0

    def largest_integer(self) -> int | None:
        """None if the ids are text."""
        return max((int(column.max()) for column in self._integers), default=None)

    def distinct_integers(self) -> Array:
        kind = np.result_type(*{column.dtype for column in self._integers})
        columns = pa.chunked_array([column.astype(kind, copy=False) for column in self._integers])
        return np.asarray(pc.unique(columns), np.int64)

    def finish(self, label: str) -> tuple[pa.Array, list[Array]]:
        """The distinct ids in order, and the columns that were added, as int32 positions among them."""
        if self._known is None:
            low, high = min(int(column.min()) for column in self._integers), self.largest_integer() or 0
            if high - low < min(sum(map(len, self._integers)) + _DENSE_SLACK, limits.USERS):
                return self._by_table(low, high)
            self._start_coding(pa.int64())
        self._encode()
        spellings, self._known = self._known, None
        assert spellings is not None
        if spellings.type != pa.int64():
            spellings = respelled(spellings, label, self.remarks)
        ids = pc.unique(spellings)
        ids = ids.take(pc.sort_indices(ids))
        return ids, _looked_up(pc.index_in(spellings, value_set=ids).to_numpy(), self._codes)

    def _by_table(self, low: int, high: int) -> tuple[pa.Array, list[Array]]:
        """Integers that lie close together index a table, which is several times quicker than hashing."""
        columns = self._integers
        if low:
            columns = [(column.astype(np.int64) - low).astype(np.int32) for column in drained(columns)]
        present = np.zeros(high - low + 1, bool)
        for _ in in_parallel(lambda column: present.put(column, True), columns):
            pass
        ids = pa.array(np.flatnonzero(present) + low)
        if len(ids) == len(present):
            self._integers = []
            return ids, columns
        return ids, _looked_up(np.cumsum(present, dtype=np.int32) - np.int32(1), columns)


def _looked_up(numbers: Array, columns: list[Array]) -> list[Array]:
    """Empties `columns` as it goes, to save memory."""
    return list(in_parallel(numbers.take, drained(columns)))
