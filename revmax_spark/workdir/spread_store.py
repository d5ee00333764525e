"""Estimating spreads on the executors, and keeping the estimates in the work folder, not in the driver's memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from revmax_spark.kernels.pricing.estimator import estimate
from revmax_spark.kernels.pricing.hits import SETS, HitCounter
from revmax_spark.kernels.pricing.sweeps import out_arcs_of
from revmax_spark.model.arrays import Array, narrowed
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.samples import Pool, Purpose
from revmax_spark.progress import log
from revmax_spark.storage import Location
from revmax_spark.workdir.blocks import roots_in_turn, stream
from revmax_spark.workdir.executors import Executors, Result, put
from revmax_spark.workdir.held_table import drop_table, held_table
from revmax_spark.workdir.manifests import Damaged, Entry, read_array, read_manifest, write_array, write_manifest
from revmax_spark.workdir.mapped_arrays import StoredArrays
from revmax_spark.workdir.sample_store import SampleStore
from revmax_spark.workdir.snapshot import Snapshot
from revmax_spark.workdir.tasks import BlockTask

_ESTIMATOR_VERSION = 3
"""Raise this when the same pool would give other spreads, so that a stored estimate is made again."""
_BLOCKS_PER_STORED_BLOCK = 8  # These blocks are never stored, so they can be short, and progress is shown more often.


@dataclass(frozen=True)
class StoredSpreads:
    """Implements `SpreadEstimate`."""

    pool: Pool
    error: float
    shared_error: float
    folder: Location
    files: dict[str, Entry]

    def spreads(self) -> Array:
        return read_array(self.folder, self.files["spreads"]).astype(np.float64)

    def errors(self) -> Array:
        return read_array(self.folder, self.files["errors"])


@dataclass(frozen=True)
class Tally(BlockTask):
    """Some blocks of one of a pool's two independent halves."""

    half: int

    def run(self) -> Result:
        source, key = self.source, ("hits", self.source.graph.folder.name, self.table)
        counter = held_table(key, lambda: HitCounter(source.graph.map(), source.diffusion.open()))
        tally, squares, names = counter.empty_tally(), [], (source.random_seed, "hits", source.diffusion.key, self.half)
        first, stride = stream(*names), 0.25 + stream(*names, "stride") / 2**65
        for block in self.blocks:
            roots = roots_in_turn(len(tally), first + block * source.block_sets, source.block_sets, stride)
            squares.append(counter.add(tally, roots, stream(*names, block), source.mean_size))
        return {"tally": put(self.scratch, narrowed(tally)), "squares": sum(squares)}


@dataclass(frozen=True)
class Sweep:
    """From all the tallies of a pool to its stored estimate."""

    pool: Pool
    graph: StoredArrays
    halves: Sequence[Sequence[Result]]
    scratch: Location
    folder: Location
    steps: int = 1
    table: None = None

    def run(self) -> Result:
        drop_table()
        tallies = np.zeros((2, *self.halves[0][0]["tally"]["shape"]), np.uint32)
        for tally, half in zip(tallies, self.halves, strict=True):
            for part in half:
                np.add(tally, read_array(self.scratch, part["tally"]), out=tally)
        pool, squares = self.pool, sum(part["squares"] for half in self.halves for part in half)
        members = pool.sets + int(tallies[..., SETS].sum(dtype=np.int64))
        arcs = out_arcs_of(self.graph.map(), pool.diffusion)
        spreads, errors = estimate(arcs, tallies, pool.sets // 2, pool.diffusion.seed_strength)
        arrays = {"spreads": spreads, "errors": errors.astype(np.float16)}
        return {
            "files": {name: write_array(self.folder, f"{name}-{pool.blocks}", own) for name, own in arrays.items()},
            "error": float(np.sqrt(np.mean(np.square(errors), dtype=np.float64))),
            "shared_error": math.sqrt(max(squares / members**2 - 1 / pool.sets, 0)),
        }


class SpreadStore:
    """Implements `SpreadEstimator`. An estimate follows from its pool alone, whatever was stored or asked with it."""

    def __init__(self, snapshot: Snapshot, executors: Executors, samples: SampleStore) -> None:
        self.users = snapshot.graph.users
        self._snapshot, self._executors, self._samples = snapshot, executors, samples
        self._scratch = snapshot.workspace.scratch

    def pool(self, diffusion: Diffusion, sets: float) -> Pool:
        block = self._samples.pool(diffusion, Purpose.SPREADS, 1)
        block_sets = max(block.block_sets // _BLOCKS_PER_STORED_BLOCK, 1)
        return replace(block, blocks=2 * max(math.ceil(sets / block_sets / 2), 1), block_sets=block_sets)

    def estimates(self, pools: Sequence[Pool]) -> list[StoredSpreads]:
        found = {pool: self._stored(pool) for pool in pools}
        missing = [pool for pool, own in found.items() if own is None]
        for pool, result in zip(missing, self._estimated(missing) if missing else (), strict=True):
            folder, files = self._samples.source(pool).folder, result.pop("files")
            write_manifest(folder / f"spreads-{pool.blocks}.json", files, made_by=_ESTIMATOR_VERSION, **result)
            found[pool] = StoredSpreads(pool, result["error"], result["shared_error"], folder, files)
        for pool in found:
            self._samples.note(pool, drawn=pool in missing)
        return [own for pool in pools if (own := found[pool])]

    def _stored(self, pool: Pool) -> StoredSpreads | None:
        folder = self._samples.source(pool).folder
        try:
            manifest = read_manifest(folder / f"spreads-{pool.blocks}.json")
            if manifest is None or manifest.get("made_by") != _ESTIMATOR_VERSION:
                return None
            for entry in manifest["files"].values():
                read_array(folder, entry)
        except Damaged as damage:
            log.warning("%s; rebuilding it", damage)
            return None
        return StoredSpreads(pool, manifest["error"], manifest["shared_error"], folder, manifest["files"])

    def _estimated(self, pools: Sequence[Pool]) -> list[Result]:
        self._snapshot.workspace.clear_scratch()
        # Each task builds a table and writes a whole tally, so a half is divided only if few others fill the cores.
        least_work = max(1 << 21, self._snapshot.graph.arcs, sum(pool.members for pool in pools) / 256)
        tallies = [
            (pool, Tally(self._samples.source(pool), blocks, self._scratch, half))
            for pool in pools
            for half in range(2)
            for blocks in self._executors.share(range(pool.blocks // 2), pool.members / 2, least_work)
        ]
        halves = {pool: (list[Result](), list[Result]()) for pool in pools}
        results = self._executors.run("Sampling for prices", [task for _, task in tallies])
        for (pool, task), result in zip(tallies, results, strict=True):
            halves[pool][task.half].append(result)
        graph = self._snapshot.for_simulation()
        sweeps = [Sweep(pool, graph, halves[pool], self._scratch, self._samples.source(pool).folder) for pool in pools]
        results = self._executors.run("Estimating spreads", sweeps)
        self._snapshot.workspace.clear_scratch()
        return results
