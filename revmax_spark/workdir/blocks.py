"""Reading RR sets from the work folder block by block, and drawing any block that is missing or damaged.

A *pool* is a reproducible sequence of RR sets, cut into numbered *blocks* with equally many sets. A block is one array
of its sets' *members*, the users in them. A set's *root* is the random user that it was drawn for.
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
"""Increase a version when its sampler would draw different sets from the same random seed, so old sets go unused."""

_GOLDEN_SECTION = 0.6180339887
_SCHEMA = pa.schema([pa.field("member", pa.int32(), nullable=False)])

DrawBlock = Callable[[int], Array]


def stream(*names: object) -> int:
    """Hash `names`, any JSON values, into a 64-bit random seed, which is the same on any executor or retry."""
    return int(digest(*names)[:16], 16)


@dataclass
class Activity:
    """A task's record of the block numbers that it drew and that it read, with a message for each damaged file."""

    drawn: list[int] = field(default_factory=list)
    read: list[int] = field(default_factory=list)
    damage: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class BlockSource:
    """Everything that a task needs to draw the numbered blocks of one pool of RR sets, or to read stored ones."""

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
        """Yield the numbered blocks of RR sets in order, each as an array of users, read if stored and else drawn.

        `activity` records which were read, drawn or damaged. The table of arcs is opened only if a block must be drawn.
        """
        for position, block in enumerate(numbers):
            if (members := self._stored(block, activity)) is None:
                with self.drawing() as draw:
                    yield from in_threads(partial(self._stored_or_drawn, draw, activity), numbers[position:])
                return
            yield members

    @contextlib.contextmanager
    def drawing(self) -> Iterator[DrawBlock]:
        """Yield a thread-safe function that takes a block's number and draws that block of RR sets."""
        is_root = self.diffusion.open().roots(self.users)
        with self.sampler() as sampler:
            yield partial(self._draw, sampler, None if is_root.all() else np.flatnonzero(is_root).astype(np.int32))

    @contextlib.contextmanager
    def sampler(self) -> Iterator[Sampler]:
        """Yield a `Sampler` of RR sets. Any table of arc probabilities that it needs is shared across the machine."""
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
        """Read a stored block of RR sets, or return None if it is missing or damaged. A damaged one is invalidated."""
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
    """Return the roots of RR sets `first` to `first + sets - 1`, stratified so that all users take turns as the root.

    Set i has the root `i * stride % users`, where the stride is about `share * users` and coprime to `users`.
    A `share` near the golden section spreads the roots of an incomplete cycle evenly.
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
    """Decode a block's Parquet bytes into its RR sets' users, end to end. A negative value, `~root`, starts a set."""
    column = pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False).column(0)
    parts = [from_arrow(chunk) for chunk in column.chunks]
    return frozen(parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0, np.int32), *parts]))
