"""One block of RR sets: read from the store if it is there and sound, and otherwise drawn."""

import math
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from revmax_spark.kernels.sampling.rr_sets import random_roots
from revmax_spark.kernels.sampling.sampler import RuleSampler, TableSampler, follows_rule
from revmax_spark.model.arrays import Array, frozen
from revmax_spark.model.samples import Purpose
from revmax_spark.storage import Location
from revmax_spark.workdir.held_table import held_table
from revmax_spark.workdir.manifests import Damaged, digest, read_file, read_manifest, write_file, write_manifest
from revmax_spark.workdir.mapped_arrays import StoredArrays
from revmax_spark.workdir.sent_diffusions import SentDiffusion

SAMPLER_VERSION = 1
_TABLE_SAMPLER_VERSION = 2
"""Raise one when its sampler would draw other sets from the same stream, so that old and new never share a pool."""

_SCHEMA = pa.schema([pa.field("member", pa.int32(), nullable=False)])


def stream(*names: object) -> int:
    """The start of a random stream. It depends on its names alone, never on partitions or retries."""
    return int(digest(*names)[:16], 16)


@dataclass
class Activity:
    """What a task did, by block number."""

    drawn: list[int] = field(default_factory=list)
    read: list[int] = field(default_factory=list)
    damage: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class BlockSource:
    graph: StoredArrays
    diffusion: SentDiffusion
    purpose: Purpose
    block_sets: int
    mean_size: float
    random_seed: int
    keep: bool = True
    """Whether drawn blocks are stored."""

    @property
    def needs_table(self) -> bool:
        return not (self.diffusion.arcs_as_modelled and follows_rule(self.graph.files, self.diffusion.bare))

    @property
    def folder(self) -> Location:
        version = _TABLE_SAMPLER_VERSION if self.needs_table else SAMPLER_VERSION
        key = digest(version, self.random_seed, self.diffusion.key, self.block_sets, self.mean_size)
        return self.graph.folder / "samples" / f"{self.purpose}-{key}"

    def get(self, block: int, activity: Activity) -> Array:
        damaged = False
        try:
            if manifest := read_manifest(self.folder / f"{block_name(block)}.json"):
                members = decode(read_file(self.folder, manifest["files"]["sets"]))
                activity.read.append(block)
                return members
        except Damaged as damage:
            activity.damage.append(str(damage))
            damaged = True
        members = self.draw(block)
        activity.drawn.append(block)
        if self.keep or damaged:
            entry = write_file(self.folder, f"{block_name(block)}.parquet", _encode(members))
            facts = {"block": block, "sets": self.block_sets, "mixture": self.diffusion.bare.mixture}
            write_manifest(self.folder / f"{block_name(block)}.json", {"sets": entry}, **facts)
        return members

    def draw(self, block: int) -> Array:
        """It lacks the sets that a pending engagement covers."""
        sampler, roots = held_table(("reverse", self.graph.folder.name, self.diffusion.name), self._sampler)
        names = (self.random_seed, self.purpose, self.diffusion.key)
        if not len(roots):
            return frozen(np.zeros(0, np.int32))
        if self.purpose.stratified:
            turns = roots_in_turn(len(roots), stream(*names) + block * self.block_sets, self.block_sets)
        else:
            turns = random_roots(len(roots), self.block_sets, np.uint64(stream(*names, block, "roots")))
        return frozen(sampler.draw(roots[turns].astype(np.int64), stream(*names, block), self.mean_size))

    def _sampler(self) -> tuple[RuleSampler | TableSampler, Array]:
        arrays, diffusion = self.graph.map(), self.diffusion.open()
        sampler = RuleSampler(arrays) if follows_rule(arrays, diffusion) else TableSampler(arrays, diffusion)
        return sampler, np.flatnonzero(diffusion.roots(len(arrays["offsets"]) - 1)).astype(np.int32)


def block_name(block: int) -> str:
    return f"block-{block:07d}"


def roots_in_turn(users: int, first: int, sets: int, share: float = 0.6180339887) -> Array:
    """Every user once in each `users` turns. A stride near the golden section spreads an unfinished pass evenly."""
    stride = max(int(users * share), 1)
    while math.gcd(stride, users) != 1:
        stride += 1
    return (np.arange(sets, dtype=np.int64) + first % users) * stride % users


def _encode(members: Array) -> pa.Buffer:
    # Members are as good as random, so compression, a dictionary and statistics would cost time and save little.
    sink = pa.BufferOutputStream()
    table = pa.Table.from_arrays([pa.array(members)], schema=_SCHEMA)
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
    return frozen(pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False).column(0).to_numpy())
