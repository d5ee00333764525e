"""The blocks of one pool of RR sets. A block is read from the work folder if it is there and sound, and else drawn.

A *pool* is a repeatable sequence of RR sets, cut into numbered *blocks* with equally many sets. A block is one array of
its sets' *members*, the users in them. A set's *root* is the random user that it was drawn for.
"""

import contextlib
import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from revmax_spark.kernels.arc_tables import ArcTables, table_bytes
from revmax_spark.kernels.parallel import in_threads
from revmax_spark.kernels.sampling.rr_sets import random_roots
from revmax_spark.kernels.sampling.sampler import Sampler, follows_rule, reverse_table
from revmax_spark.model.arrays import Array, from_arrow, frozen, to_arrow
from revmax_spark.model.samples import Purpose
from revmax_spark.storage import Location
from revmax_spark.workdir.manifests import Damaged, digest, read_file, read_manifest, write_file, write_manifest
from revmax_spark.workdir.mapped_arrays import StoredArrays
from revmax_spark.workdir.sent_diffusions import SentDiffusion
from revmax_spark.workdir.shared_tables import shared_table

SAMPLER_VERSION = 1
_TABLE_SAMPLER_VERSION = 3
"""Increase a version when its sampler would draw other sets from one stream, so old and new never share a pool."""

_GOLDEN_SECTION = 0.6180339887
_SCHEMA = pa.schema([pa.field("member", pa.int32(), nullable=False)])

DrawBlock = Callable[[int], Array]


def stream(*names: object) -> int:
    """Hash `names`, any JSON values, into a 64-bit random seed. So it never depends on partitions or retries."""
    return int(digest(*names)[:16], 16)


@dataclass
class Activity:
    """The blocks that a task drew and that it read, and what it found damaged."""

    drawn: list[int] = field(default_factory=list)
    read: list[int] = field(default_factory=list)
    damage: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class BlockSource:
    """A description of one pool, from which a task can read or draw any of its blocks."""

    graph: StoredArrays
    diffusion: SentDiffusion
    purpose: Purpose
    block_sets: int
    mean_size: float
    random_seed: int
    keep: bool = True
    """Whether drawn blocks are stored."""

    @property
    def users(self) -> int:
        return int(self.graph.files["offsets"]["shape"][0]) - 1

    @property
    def needs_table(self) -> bool:
        return not (self.diffusion.arcs_as_modelled and follows_rule(self.graph.files, self.diffusion.bare))

    @property
    def folder(self) -> Location:
        version = _TABLE_SAMPLER_VERSION if self.needs_table else SAMPLER_VERSION
        key = digest(version, self.random_seed, self.diffusion.key, self.block_sets, self.mean_size)
        return self.graph.folder / "samples" / f"{self.purpose}-{key}"

    def blocks(self, numbers: range, activity: Activity) -> Generator[Array, None, None]:
        """Yield these blocks in order, and note in `activity` which were read, drawn or damaged.

        The table of arcs is opened only once a block has to be drawn.
        """
        for position, block in enumerate(numbers):
            if (members := self._stored(block, activity)) is None:
                with self.drawing() as draw:
                    yield from in_threads(partial(self._stored_or_drawn, draw, activity), numbers[position:])
                return
            yield members

    @contextlib.contextmanager
    def drawing(self) -> Iterator[DrawBlock]:
        """Yield a function that draws the block with a given number. Threads may share it."""
        is_root = self.diffusion.open().roots(self.users)
        with self.sampler() as sampler:
            yield partial(self._draw, sampler, None if is_root.all() else np.flatnonzero(is_root).astype(np.int32))

    @contextlib.contextmanager
    def sampler(self) -> Iterator[Sampler]:
        """Yield a sampler of the pool's RR sets. If it needs a table of arcs, it uses the machine's shared one."""
        arrays = self.graph.map()
        diffusion = self.diffusion.open()
        if not self.needs_table:
            yield Sampler(arrays, diffusion)
            return
        key = "reverse", self.graph.folder.name, self.diffusion.name
        size = table_bytes(self.users, len(arrays["sources"]))
        with shared_table(key, size, lambda allocate: reverse_table(arrays, diffusion, allocate).arrays()) as table:
            yield Sampler(arrays, diffusion, ArcTables.of(arrays["sources"], table))

    def _draw(self, sampler: Sampler, roots: Array | None, block: int) -> Array:
        """Draw one block of RR sets. `roots` lists the users who may be roots, or is None if all may."""
        choices = self.users if roots is None else len(roots)
        if not choices:
            return frozen(np.zeros(0, np.int32))
        names = (self.random_seed, self.purpose, self.diffusion.key)
        if self.purpose.stratified:
            chosen = roots_in_turn(choices, stream(*names) + block * self.block_sets, self.block_sets)
        else:
            chosen = random_roots(choices, self.block_sets, stream(*names, block, "roots"))
        block_roots = chosen if roots is None else roots[chosen].astype(np.int64)
        return frozen(sampler.draw(block_roots, stream(*names, block), self.mean_size))

    def _manifest(self, block: int) -> Location:
        return self.folder / f"{block_name(block)}.json"

    def _stored(self, block: int, activity: Activity) -> Array | None:
        """Return a stored block's members, or None if it is missing or damaged. Damage deletes its manifest."""
        try:
            if (manifest := read_manifest(self._manifest(block))) is None:
                return None
            members = decode(read_file(self.folder, manifest["files"]["sets"]))
        except Damaged as damage:
            activity.damage.append(str(damage))
            self._manifest(block).delete()
            return None
        activity.read.append(block)
        return members

    def _stored_or_drawn(self, draw: DrawBlock, activity: Activity, block: int) -> Array:
        if (members := self._stored(block, activity)) is not None:
            return members
        members = draw(block)
        activity.drawn.append(block)
        if self.keep:
            files = {"sets": write_file(self.folder, f"{block_name(block)}.parquet", _encode(members))}
            mixture = self.diffusion.bare.mixture
            write_manifest(self._manifest(block), files, block=block, sets=self.block_sets, mixture=mixture)
        return members


def block_name(block: int) -> str:
    return f"block-{block:07d}"


def roots_in_turn(users: int, first: int, sets: int, share: float = _GOLDEN_SECTION) -> Array:
    """Return the roots of `sets` RR sets, from set number `first` on, such that users take turns as the root.

    Each root lies about `share` of the users after the last. A share near the golden section spreads an unfinished
    round evenly.
    """
    stride = max(int(users * share), 1)
    while math.gcd(stride, users) != 1:
        stride += 1
    return (np.arange(sets, dtype=np.int64) + first % users) * stride % users


def _encode(members: Array) -> pa.Buffer:
    # Members are as good as random, so compression, a dictionary and statistics would cost time and save little.
    sink = pa.BufferOutputStream()
    table = pa.Table.from_arrays([to_arrow(members)], schema=_SCHEMA)
    pq.write_table(
        table,
        sink,
        compression="none",
        use_dictionary=False,
        write_statistics=False,
        row_group_size=1 << 26,
        write_batch_size=1 << 16,
    )
    return sink.getvalue()


def decode(data: pa.Buffer) -> Array:
    """Return the users in a block's RR sets as one array, given its Parquet bytes. Each set starts with ~root."""
    column = pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False).column(0)
    parts = [from_arrow(chunk) for chunk in column.chunks]
    return frozen(parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0, np.int32), *parts]))
