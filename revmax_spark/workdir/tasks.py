"""What executors run. A task leaves its arrays in the run's scratch folder and returns only their checksums.

So no result passes through the JVM or meets `spark.driver.maxResultSize`, and the driver reads one piece at a time.
Only the attempt that Spark accepts is named, so a retry is never counted twice.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass

import numpy as np

from revmax_spark.kernels.selection import coverage
from revmax_spark.model.arrays import Array, frozen, narrowed
from revmax_spark.storage import Location
from revmax_spark.workdir.blocks import Activity, BlockSource, stream
from revmax_spark.workdir.executors import Parcel, Result, put

_PIECE_MEMBERS = 1 << 22


class _Cutter:
    """Cuts blocks down to a list of users, whose positions in the list are their slots."""

    def __init__(self, listed: Array, users: int) -> None:
        self._slot_of = np.zeros(users, np.uint32)
        self._slot_of[listed] = np.arange(len(listed))
        wanted = np.zeros(users, np.bool_)
        wanted[listed] = True
        self._wanted = np.packbits(wanted, bitorder="little")
        self._buffers = np.empty((2, 0), np.uint32)

    def cut(self, members: Array, first_set: int) -> Array:
        """Two rows, slots and sets, that last until the next call."""
        if self._buffers.shape[1] < len(members):
            self._buffers = np.empty((2, 2 * len(members)), np.uint32)
        slots, sets = self._buffers
        return self._buffers[:, : coverage.cut_down(members, first_set, self._wanted, self._slot_of, slots, sets)]


@dataclass(frozen=True)
class BlockTask:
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
    """A pass over some blocks of a pool. By itself, it only sees that they are stored."""

    @property
    def users(self) -> int:
        return int(self.source.graph.files["offsets"]["shape"][0]) - 1

    def run(self) -> Result:
        activity = Activity()
        blocks = ((block, self.source.get(block, activity)) for block in self.blocks)
        return self.reduce(blocks) | asdict(activity)

    def reduce(self, blocks: Iterator[tuple[int, Array]]) -> Result:
        return {"members": sum(len(members) for _, members in blocks)}


@dataclass(frozen=True)
class Count(Scan):
    def reduce(self, blocks: Iterator[tuple[int, Array]]) -> Result:
        counts = np.zeros(self.users, np.uint32)
        for _, members in blocks:
            coverage.add_counts(members, counts, self.source.purpose.counts_roots)
        return {"counts": put(self.scratch, narrowed(counts))}


@dataclass(frozen=True)
class Cut(Scan):
    shortlist: Parcel

    def reduce(self, blocks: Iterator[tuple[int, Array]]) -> Result:
        shortlist = self.shortlist.open()
        cutter, pieces, waiting = _Cutter(shortlist, self.users), [], []
        for block, members in blocks:
            waiting.append(cutter.cut(members, block * self.source.block_sets).copy())
            if block == self.blocks[-1] or sum(part.shape[1] for part in waiting) > _PIECE_MEMBERS:
                slots, sets = np.concatenate(waiting, axis=1)
                waiting.clear()
                pieces.append([put(self.scratch, part) for part in coverage.group_by_slot(slots, sets, len(shortlist))])
        return {"pieces": pieces}


@dataclass(frozen=True)
class FirstCovers(Scan):
    seeds: Parcel
    """Three rows: the users of all the seed lists, end to end, the list that each belongs to, and its acceptance."""
    counted: int
    """The driver has the counts by user of the blocks before this one."""

    def reduce(self, blocks: Iterator[tuple[int, Array]]) -> Result:
        sent = self.seeds.open()
        (seeds, owner), acceptance = frozen(sent[:2].astype(np.int32)), sent[2]
        cutter, owners = _Cutter(seeds, self.users), int(owner.max(initial=0)) + 1
        firsts, counts = np.zeros(len(seeds), np.int64), np.zeros(self.users, np.uint32)
        for block, members in blocks:
            slots, sets = cutter.cut(members, 0)
            if acceptance.min(initial=1) < 1:
                coins = np.random.default_rng(stream(self.source.folder.name, block, "offers")).random(len(slots))
                slots, sets = (each[coins < acceptance[slots]] for each in (slots, sets))
            coverage.add_first_covers(slots, sets, owner, owners, firsts)
            if block >= self.counted:
                coverage.add_counts(members, counts, self.source.purpose.counts_roots)
        return {"firsts": put(self.scratch, firsts), "counts": put(self.scratch, counts)}


@dataclass(frozen=True)
class Widths(Scan):
    def reduce(self, blocks: Iterator[tuple[int, Array]]) -> Result:
        offsets, sets = self.source.graph.map()["offsets"], self.source.block_sets
        widths = [coverage.set_widths(members, sets, offsets) for _, members in blocks]
        return {"widths": put(self.scratch, np.concatenate(widths))}
