"""The follow graph."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from revmax_spark.model.arrays import Array, from_arrow, frozen, to_arrow
from revmax_spark.model.traits import Traits


@dataclass(frozen=True)
class Graph:
    """The follow graph in CSR form, with arcs grouped by follower.

    Users are numbered in the order of their ids, so the order of the input's lines does not matter.
    The arcs into user v are `offsets[v]` to `offsets[v + 1]`, ordered by source, without loops or repeats.
    """

    ids: pa.Array
    """Each user's id as given, ascending: int64 if every id is plainly such an integer, else large_string."""
    offsets: Array
    """Where each user's incoming arcs start, as int64. One more entry holds the number of arcs."""
    sources: Array
    """Each arc's source, which is the followed user, as int32."""
    probabilities: Array | None = None
    """A float32 row for each arc, with a column for each topic (at least one). If None, see `constant`."""
    constant: float | None = None
    """Used if `probabilities` is None: one probability for every arc, or None for 1 / the follower's in-degree."""
    topics: tuple[str, ...] = ()
    self_loops_dropped: int = 0
    repeats_merged: int = 0
    understood: tuple[tuple[str, str], ...] = ()
    """How the input was read, as pairs of a label, such as "format" or "direction", and a description to show."""
    traits: Traits | None = None
    """What else `revmax learn` estimated when it learnt these probabilities, such as the delay. None if it did not."""

    @property
    def users(self) -> int:
        return len(self.offsets) - 1

    @property
    def arcs(self) -> int:
        return len(self.sources)

    @property
    def rule(self) -> float:
        """`constant` as a float for the kernels: the probability that all arcs share, or -1 if there is none."""
        return -1.0 if self.constant is None else float(self.constant)

    def counts(self) -> dict[str, int]:
        return {
            "users": self.users,
            "arcs": self.arcs,
            "self_loops_dropped": self.self_loops_dropped,
            "repeats_merged": self.repeats_merged,
        }

    def arrays(self) -> dict[str, Array]:
        """Return the graph's arrays by name, as kernels take them."""
        arrays = {"offsets": self.offsets, "sources": self.sources, "constant": np.array([self.rule])}
        return arrays if self.probabilities is None else arrays | {"probabilities": self.probabilities}

    def out_degrees(self) -> Array:
        """Return each user's number of followers, read-only. It is counted once, since that visits every arc."""
        return self._out_degrees

    @cached_property
    def _out_degrees(self) -> Array:
        degrees = np.zeros(self.users, np.int64)
        step = max(1 << 24, self.users)  # bincount widens its input, so it gets a piece at a time.
        for start in range(0, self.arcs, step):
            degrees += np.bincount(self.sources[start : start + step], minlength=self.users)
        return frozen(degrees)


def packed_ids(ids: pa.Array) -> Array:
    """Serialize user ids to one NumPy array: int64 for integers, else the bytes of a count, offsets and UTF-8 text."""
    if pa.types.is_integer(ids.type):
        return np.asarray(from_arrow(ids), np.int64)
    _, offsets, text = ids.buffers()
    bounds = np.frombuffer(offsets, np.int64)[ids.offset : ids.offset + len(ids) + 1]
    head = np.concatenate([[len(ids)], bounds - bounds[0]]).astype(np.int64)
    return np.concatenate([head.view(np.uint8), np.frombuffer(text, np.uint8)[bounds[0] : bounds[-1]]])


def ids_from(packed: Array) -> pa.Array:
    """Return the users' ids, given the array that `packed_ids` made of them."""
    if packed.dtype == np.int64:
        return to_arrow(packed)
    count = int(packed[:8].view(np.int64)[0])
    offsets = packed[8 : 8 * (count + 2)]
    text = packed[8 * (count + 2) :]
    return pa.Array.from_buffers(pa.large_string(), count, [None, pa.py_buffer(offsets), pa.py_buffer(text)])
