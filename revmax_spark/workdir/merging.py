"""Merging tasks' results on the executors, so that what the driver reads does not grow with the number of tasks.

A *part* is one task's arrays. An *index* lists the RR sets that hold each user of a shortlist of candidate seeds, and a
*piece* is a part that holds the index for some of the sets.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from revmax_spark.kernels.parallel import in_threads
from revmax_spark.kernels.selection import coverage
from revmax_spark.model.arrays import Array, frozen, narrowed
from revmax_spark.storage import Location
from revmax_spark.workdir.executors import Executors, Result, Task, put
from revmax_spark.workdir.manifests import Entry, read_array

_PARTS_FOR_THE_DRIVER = 2
"""The driver reads two parts in less time than another pass would take to start."""
_PARTS_PER_SUM = 16
"""One task adds up this many parts, so one pass serves 32 tasks, and two passes 512."""
_MEMBERS_PER_SLOT = 8
"""Pieces of an index are joined until they list this many sets per shortlisted user, so their sizes add little."""

Part = Mapping[str, Entry]
"""Some arrays in the run's scratch folder, by name."""


def total(scratch: Location, parts: Sequence[Part], name: str, into: Array) -> Array:
    """Add every part's array of this name to `into`, and return `into`."""
    for array in in_threads(lambda part: read_array(scratch, part[name]), parts):
        np.add(into, array, out=into, casting="unsafe")
    return into


@dataclass(frozen=True)
class _Merge:
    scratch: Location
    parts: Sequence[Part]
    table = None

    @property
    def steps(self) -> int:
        return len(self.parts)


class _AddUp(_Merge):
    """Adds up parts that hold counts."""

    def run(self) -> Result:
        sums = {name: np.zeros(entry["shape"], np.uint64) for name, entry in self.parts[0].items()}
        return {name: put(self.scratch, narrowed(total(self.scratch, self.parts, name, sums[name]))) for name in sums}


class _JoinPieces(_Merge):
    """Joins consecutive pieces of one index into one piece."""

    def run(self) -> Result:
        sizes = total(self.scratch, self.parts, "sizes", np.zeros(self.parts[0]["sizes"]["shape"], np.int64))
        sets = np.empty(sizes.sum(), np.uint32)
        copy_pieces(self.scratch, self.parts, np.cumsum(sizes) - sizes, sets)
        return {"sizes": put(self.scratch, narrowed(sizes)), "sets": put(self.scratch, sets)}


def copy_pieces(scratch: Location, pieces: Sequence[Part], starts: Array, sets: Array) -> None:
    """Copy the pieces of an index into `sets`, where the sets of shortlisted user s begin at `starts[s]`.

    A piece has `sizes`, with how many sets it has for each of those users, and `sets`, with their numbers in that
    order.
    """
    ends = starts.copy()
    for piece in pieces:
        sizes = frozen(read_array(scratch, piece["sizes"]).astype(np.uint32))
        coverage.append_groups(sizes, read_array(scratch, piece["sets"]), ends, sets)


def added_up(executors: Executors, scratch: Location, groups: Sequence[Sequence[Part]]) -> list[list[Part]]:
    """Let executors add up each group's counts until at most two parts are left, and return those."""

    def in_batches(parts: Sequence[Part]) -> list[Sequence[Part]]:
        return [parts[first : first + _PARTS_PER_SUM] for first in range(0, len(parts), _PARTS_PER_SUM)]

    merged = [list(group) for group in groups]
    while any(len(group) > _PARTS_FOR_THE_DRIVER for group in merged):
        merged = _merged(executors, "Adding up counts", merged, in_batches, lambda parts: _AddUp(scratch, parts))
    return merged


def joined_pieces(executors: Executors, scratch: Location, indexes: Sequence[Sequence[Part]]) -> list[list[Part]]:
    """Let executors join small pieces of each index, and return the pieces that are left.

    Every piece has a size for each shortlisted user, so many small ones would take far longer to read than their sets.
    """
    return _merged(
        executors, "Joining the shortlist", indexes, _full_batches, lambda parts: _JoinPieces(scratch, parts)
    )


def _full_batches(pieces: Sequence[Part]) -> list[Sequence[Part]]:
    """Group consecutive pieces into batches, each of which lists enough sets to be worth joining into one piece."""
    batches: list[list[Part]] = [[]]
    for piece in pieces:
        members = sum(earlier["sets"]["shape"][0] for earlier in batches[-1])
        if members > _MEMBERS_PER_SLOT * piece["sizes"]["shape"][0]:
            batches.append([])
        batches[-1].append(piece)
    return list(batches)


def _merged(
    executors: Executors,
    what: str,
    groups: Sequence[Sequence[Part]],
    in_batches: Callable[[Sequence[Part]], list[Sequence[Part]]],
    merge: Callable[[Sequence[Part]], Task],
) -> list[list[Part]]:
    """Return each group's parts after one pass of merging on the executors. A group of few parts is left as it is.

    `in_batches` divides a group into batches, and `merge` makes the task that turns a batch into one part.
    """
    batched = [
        in_batches(group) if len(group) > _PARTS_FOR_THE_DRIVER else [[part] for part in group] for group in groups
    ]
    tasks = [merge(batch) for batches in batched for batch in batches if len(batch) > 1]
    results = iter(executors.run(what, tasks) if tasks else ())
    return [[next(results) if len(batch) > 1 else batch[0] for batch in batches] for batches in batched]
