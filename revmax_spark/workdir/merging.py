"""Merging tasks' results on the executors, so that what the driver reads does not grow with the number of tasks.

A *part* is some named arrays that a task stored, and most parts are merged by adding them. The exception is a *piece*
of the inverted index from shortlisted users to their RR sets. A piece covers some of the sets: its `sizes` counts each
user's sets, and its `sets` lists their numbers, user by user. Pieces are merged by joining each user's lists.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from revmax_spark.kernels.parallel import in_threads
from revmax_spark.kernels.selection import coverage
from revmax_spark.model.arrays import Array, frozen, narrowed
from revmax_spark.storage import Location
from revmax_spark.workdir.executors import Executors, Result, put
from revmax_spark.workdir.manifests import Entry, read_array

_PARTS_FOR_THE_DRIVER = 2
"""Up to this many parts are left unmerged, since the driver reads them sooner than a round of tasks could start."""
_PARTS_PER_SUM = 32
"""The most parts that one task merges. So one round of merging is enough for 64 parts, and two for 2,048."""
_MEMBERS_PER_SLOT = 8
"""Pieces of an index are joined until they list this many sets per shortlisted user, so `sets` dwarfs `sizes`."""

Part = Mapping[str, Entry]
"""Some arrays in the run's scratch folder, by name."""


def total(scratch: Location, parts: Sequence[Part], name: str, into: Array) -> Array:
    """Read the array `name` of each task's result in `parts`, add them all to `into`, and return `into`."""
    for array in in_threads(lambda part: read_array(scratch, part[name]), parts):
        np.add(into, array, out=into, casting="unsafe")
    return into


def copy_pieces(scratch: Location, pieces: Sequence[Part], starts: Array, sets: Array) -> None:
    """Join tasks' lists of each shortlisted user's RR sets into the CSR array `sets`, whose offsets are `starts`."""
    ends = starts.copy()
    for piece in pieces:
        sizes = frozen(read_array(scratch, piece["sizes"]).astype(np.uint32))
        coverage.append_groups(sizes, read_array(scratch, piece["sets"]), ends, sets)


@dataclass(frozen=True)
class _Merge:
    """The task that merges several tasks' results: it sums their counts, and joins any lists of each user's RR sets."""

    scratch: Location
    parts: Sequence[Part]
    steps: int = 1
    table: None = None

    def run(self) -> Result:
        shapes = {name: entry["shape"] for name, entry in self.parts[0].items() if name != "sets"}
        sums = {name: total(self.scratch, self.parts, name, np.zeros(shapes[name], np.int64)) for name in shapes}
        part = {name: put(self.scratch, narrowed(counts)) for name, counts in sums.items()}
        if "sizes" in sums:
            sets = np.empty(sums["sizes"].sum(), np.uint32)
            copy_pieces(self.scratch, self.parts, np.cumsum(sums["sizes"]) - sums["sizes"], sets)
            part["sets"] = put(self.scratch, sets)
        return part


def merged(executors: Executors, scratch: Location, groups: Sequence[Sequence[Part]]) -> Sequence[Sequence[Part]]:
    """Merge the task results within each group, in rounds on the executors, and return the shortened groups."""
    batched = [_batches(group) for group in groups]
    tasks = [_Merge(scratch, batch) for batches in batched for batch in batches if len(batch) > 1]
    if not tasks:
        return groups
    results = iter(executors.run("Adding up counts", tasks))
    fewer = [[next(results) if len(batch) > 1 else batch[0] for batch in batches] for batches in batched]
    return merged(executors, scratch, fewer)


def _batches(parts: Sequence[Part]) -> list[list[Part]]:
    """Group consecutive task results into batches to merge. A result that is alone in its batch stays unmerged."""
    batches: list[list[Part]] = []
    for part in parts:
        if not batches or len(parts) <= _PARTS_FOR_THE_DRIVER or _is_full(batches[-1]):
            batches.append([])
        batches[-1].append(part)
    return batches


def _is_full(batch: Sequence[Part]) -> bool:
    if len(batch) == _PARTS_PER_SUM or "sets" not in batch[0]:
        return len(batch) == _PARTS_PER_SUM
    return bool(sum(piece["sets"]["shape"][0] for piece in batch) > _MEMBERS_PER_SLOT * batch[0]["sizes"]["shape"][0])
