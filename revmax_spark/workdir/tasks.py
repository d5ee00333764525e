"""The passes over RR sets that executors run. A task leaves its arrays in the run's scratch folder.

It returns only their checksums, so no result passes through the JVM or meets `spark.driver.maxResultSize`. Only the
attempt that Spark accepts is named, so a retry is never counted twice.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass

import numpy as np

from revmax_spark.kernels.selection import coverage
from revmax_spark.model.arrays import Array, frozen, narrowed
from revmax_spark.storage import Location
from revmax_spark.workdir.blocks import Activity, BlockSource, stream
from revmax_spark.workdir.executors import Parcel, Result, put

_PIECE_MEMBERS = 1 << 22
"""`Cut` stores its result in pieces of about this many members, so that its memory does not grow with its blocks."""

NumberedBlocks = Iterator[tuple[int, Array]]


class _Cutter:
    """Cuts blocks of RR sets down to the users in `listed`. A user's position in that list is their *slot*."""

    def __init__(self, listed: Array, users: int) -> None:
        self._slot_of = np.zeros(users, np.uint32)
        self._slot_of[listed] = np.arange(len(listed))
        is_listed = np.zeros(users, np.bool_)
        is_listed[listed] = True
        self._listed_bits = np.packbits(is_listed, bitorder="little")
        self._buffers = np.empty((2, 0), np.uint32)

    def cut(self, members: Array, first_set: int) -> Array:
        """Return a row of slots and a row of sets, with a column for each member of the block who is listed.

        The block's sets are numbered from `first_set`. The next call overwrites the rows.
        """
        if self._buffers.shape[1] < len(members):
            self._buffers = np.empty((2, 2 * len(members)), np.uint32)
        slots, sets = self._buffers
        count = coverage.cut_down(members, first_set, self._listed_bits, self._slot_of, slots, sets)
        return self._buffers[:, :count]


@dataclass(frozen=True)
class BlockTask:
    """A task on some blocks of one pool."""

    source: BlockSource
    blocks: range
    scratch: Location

    @property
    def steps(self) -> int:
        return len(self.blocks)

    @property
    def table(self) -> str:
        return self.source.diffusion.name


@dataclass(frozen=True)
class Scan(BlockTask):
    """Reads its blocks of RR sets, or draws and stores them. Subclasses also work something out from them."""

    def run(self) -> Result:
        activity = Activity()
        with contextlib.closing(self.source.blocks(self.blocks, activity)) as blocks:  # Lets go of the table on error.
            result = self.reduce(zip(self.blocks, blocks, strict=True))
        return result | asdict(activity)

    def reduce(self, blocks: NumberedBlocks) -> Result:
        """Go through all the blocks, and return the task's result."""
        return {"members": sum(len(members) for _, members in blocks)}


@dataclass(frozen=True)
class Count(Scan):
    """Counts the sets that hold each user."""

    def reduce(self, blocks: NumberedBlocks) -> Result:
        counts = np.zeros(self.source.users, np.uint32)
        for _, members in blocks:
            coverage.add_counts(members, counts, self.source.purpose.counts_roots)
        return {"counts": put(self.scratch, narrowed(counts))}


@dataclass(frozen=True)
class Cut(Scan):
    """Lists the sets that hold each shortlisted user, as pieces of an index."""

    shortlist: Parcel

    def reduce(self, blocks: NumberedBlocks) -> Result:
        shortlist = self.shortlist.open()
        cutter = _Cutter(shortlist, self.source.users)
        pieces = []
        waiting = []
        for block, members in blocks:
            waiting.append(cutter.cut(members, block * self.source.block_sets).copy())
            if block == self.blocks[-1] or sum(part.shape[1] for part in waiting) > _PIECE_MEMBERS:
                slots, sets = np.concatenate(waiting, axis=1)
                waiting.clear()
                sizes, grouped = coverage.group_by_slot(slots, sets, len(shortlist))
                pieces.append({"sizes": put(self.scratch, narrowed(sizes)), "sets": put(self.scratch, grouped)})
        return {"pieces": pieces}


@dataclass(frozen=True)
class FirstCovers(Scan):
    """Counts, for each seed, the sets that it covers and no earlier seed of its list does."""

    seeds: Parcel
    """Three rows with a column for each seed: its user, the seed list that it is in, and its chance of accepting."""
    counted: int
    """The number of the pool's first blocks whose sets are already counted by user. This task counts the later ones."""

    def reduce(self, blocks: NumberedBlocks) -> Result:
        sent = self.seeds.open()
        seeds, list_of = frozen(sent[:2].astype(np.int32))
        acceptance = sent[2]
        lists = int(list_of.max(initial=0)) + 1
        cutter = _Cutter(seeds, self.source.users)
        firsts = np.zeros(len(seeds), np.int64)
        counts = np.zeros(self.source.users, np.uint32)
        for block, members in blocks:
            slots, sets = cutter.cut(members, 0)
            if acceptance.min(initial=1) < 1:
                coins = np.random.default_rng(stream(self.source.folder.name, block, "offers")).random(len(slots))
                accepts = coins < acceptance[slots]
                slots = slots[accepts]
                sets = sets[accepts]
            coverage.add_first_covers(slots, sets, list_of, lists, firsts)
            if block >= self.counted:
                coverage.add_counts(members, counts, self.source.purpose.counts_roots)
        return {"firsts": put(self.scratch, narrowed(firsts)), "counts": put(self.scratch, narrowed(counts))}


@dataclass(frozen=True)
class Widths(Scan):
    """Counts the arcs into the members of each set."""

    def reduce(self, blocks: NumberedBlocks) -> Result:
        offsets = self.source.graph.map()["offsets"]
        widths = [coverage.set_widths(members, self.source.block_sets, offsets) for _, members in blocks]
        return {"widths": put(self.scratch, np.concatenate(widths))}
