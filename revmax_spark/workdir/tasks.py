"""The tasks that scan RR sets on the executors. A task writes its resulting arrays to the run's scratch folder.

A task returns only its files' names and checksums, so no array passes through the JVM or counts against
`spark.driver.maxResultSize`. The driver sees only the attempt that Spark accepts, so a retry never counts twice.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass

import numpy as np

from revmax_spark.kernels.selection import coverage
from revmax_spark.model.arrays import Array, frozen, narrowed
from revmax_spark.storage import Location
from revmax_spark.workdir.blocks import Activity, BlockSource, stream
from revmax_spark.workdir.executors import Parcel, Result, put

_PIECE_MEMBERS = 1 << 22
"""`cut` yields about this many members at a time, so that its memory does not grow with the number of blocks."""

NumberedBlocks = Iterator[tuple[int, Array]]
Parts = Iterator[dict[str, Array]]
Reduce = Callable[[BlockSource, NumberedBlocks], Parts]
"""A function that goes through all of a task's blocks of RR sets, and yields its results as arrays by name."""


@dataclass(frozen=True)
class Scan:
    """The task that reads some blocks of a pool's RR sets, or draws and stores them, and applies `reduce` to them."""

    source: BlockSource
    blocks: range
    scratch: Location
    reduce: Reduce

    @property
    def steps(self) -> int:
        return len(self.blocks)

    @property
    def table(self) -> str | None:
        return self.source.diffusion.name if self.source.needs_table else None

    def run(self) -> Result:
        activity = Activity()
        with contextlib.closing(self.source.blocks(self.blocks, activity)) as blocks:  # Lets go of the table on error.
            parts = self.reduce(self.source, zip(self.blocks, blocks, strict=True))
            stored = [{name: put(self.scratch, array) for name, array in part.items()} for part in parts]
        return {"parts": stored} | asdict(activity)


def only_store(source: BlockSource, blocks: NumberedBlocks) -> Parts:
    """Exhaust the iterator `blocks`, for its side effect of drawing and storing RR sets. Yield nothing."""
    for _ in blocks:
        yield from ()


def count(source: BlockSource, blocks: NumberedBlocks) -> Parts:
    """Yield `counts`, the number of RR sets in these blocks that hold each user."""
    counts = np.zeros(source.users, np.uint32)
    for _, members in blocks:
        coverage.add_counts(members, counts, source.purpose.counts_roots)
    yield {"counts": narrowed(counts)}


def cut(shortlist: Parcel, source: BlockSource, blocks: NumberedBlocks) -> Parts:
    """Yield pieces of an inverted index from shortlisted users to their RR sets, each for a few blocks.

    In a piece, `sizes` counts the sets that contain each user, and `sets` lists those sets' numbers, user by user.
    """
    listed = shortlist.open()
    cutter = _Cutter(listed, source.users)
    cuts = (cutter.cut(members, block * source.block_sets).copy() for block, members in blocks)
    for first in cuts:
        waiting = [first]
        while sum(rows.shape[1] for rows in waiting) <= _PIECE_MEMBERS and (more := next(cuts, None)) is not None:
            waiting.append(more)
        slots, sets = np.concatenate(waiting, axis=1)
        sizes, grouped = coverage.group_by_slot(slots, sets, len(listed))
        yield {"sizes": narrowed(sizes), "sets": grouped}


def first_covers(seeds: Parcel, counted: int, source: BlockSource, blocks: NumberedBlocks) -> Parts:
    """Yield one dict of `firsts`, each seed's marginal coverage, and `counts`, the number of RR sets with each user.

    Marginal coverage counts the sets that a seed covers and no earlier seed of its list does. `seeds` has a column
    (user, number of its list, chance of accepting) for each seed. `counts` omits the pool's first `counted` blocks.
    """
    sent = seeds.open()
    users, list_of = frozen(sent[:2].astype(np.int32))
    acceptance = sent[2]
    lists = int(list_of.max(initial=0)) + 1
    cutter = _Cutter(users, source.users)
    firsts = np.zeros(len(users), np.int64)
    counts = np.zeros(source.users, np.uint32)
    for block, members in blocks:
        slots, sets = cutter.cut(members, 0)
        if acceptance.min(initial=1) < 1:
            coins = np.random.default_rng(stream(source.folder.name, block, "offers")).random(len(slots))
            accepts = coins < acceptance[slots]
            slots = slots[accepts]
            sets = sets[accepts]
        coverage.add_first_covers(slots, sets, list_of, lists, firsts)
        if block >= counted:
            coverage.add_counts(members, counts, source.purpose.counts_roots)
    yield {"firsts": narrowed(firsts), "counts": narrowed(counts)}


def widths(source: BlockSource, blocks: NumberedBlocks) -> Parts:
    """Yield, for each block, the `widths` of its RR sets. A set's width is the sum of its users' in-degrees."""
    for _, members in blocks:
        yield {"widths": coverage.set_widths(members, source.block_sets, source.graph.map()["offsets"])}


class _Cutter:
    """A filter that keeps only the `listed` users of RR sets. A user's position in `listed` is their *slot*."""

    def __init__(self, listed: Array, users: int) -> None:
        self._slot_of = np.zeros(users, np.uint32)
        self._slot_of[listed] = np.arange(len(listed))
        is_listed = np.zeros(users, np.bool_)
        is_listed[listed] = True
        self._listed_bits = np.packbits(is_listed, bitorder="little")
        self._buffers = np.empty((2, 0), np.uint32)

    def cut(self, members: Array, first_set: int) -> Array:
        """Return two rows, with a column (position in the list, set number) for each listed user in each RR set.

        `members` is a block of sets, numbered from `first_set`. The next call overwrites the returned array.
        """
        if self._buffers.shape[1] < len(members):
            self._buffers = np.empty((2, 2 * len(members)), np.uint32)
        slots, sets = self._buffers
        return self._buffers[:, : coverage.cut_down(members, first_set, self._listed_bits, self._slot_of, slots, sets)]
