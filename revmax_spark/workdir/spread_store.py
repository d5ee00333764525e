"""Estimating spreads on the executors, and keeping the estimates in the work folder, not in the driver's memory.

A user's *spread* is the expected number of engagements if that user alone is a seed. It is estimated from a *tally*,
which holds a `HitCounter`'s counts by user over some RR sets.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from revmax_spark.kernels.parallel import in_threads
from revmax_spark.kernels.pricing.estimator import estimate, estimate_bytes
from revmax_spark.kernels.pricing.tallies import SETS, add_to_tally, empty_tally, sets_and_repeats
from revmax_spark.kernels.pricing.sweeps import out_arcs_of
from revmax_spark.model.arrays import Array, narrowed
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.samples import Pool, Purpose
from revmax_spark.progress import log
from revmax_spark.storage import Location
from revmax_spark.workdir import merging
from revmax_spark.workdir.blocks import roots_in_turn, stream
from revmax_spark.workdir.executors import Executors, Result, put
from revmax_spark.workdir.manifests import Damaged, Entry, read_array, read_manifest, write_array, write_manifest
from revmax_spark.workdir.mapped_arrays import StoredArrays
from revmax_spark.workdir.sample_store import SampleStore
from revmax_spark.workdir.shared_tables import reserved_memory
from revmax_spark.workdir.snapshot import Snapshot
from revmax_spark.workdir.tasks import BlockTask

_ESTIMATOR_VERSION = 4
"""Raise this when the same pool would give other spreads, so that a stored estimate is made again."""
_BLOCKS_PER_STORED_BLOCK = 8
"""A block of RR sets for spreads is this many times shorter than a stored block, to divide evenly among cores."""
_LEAST_TASK_MEMBERS = 1 << 21
"""A task with fewer members would take less time than Spark needs to start it."""
_MOST_TASKS = 256
"""Each task writes a whole tally, so a pass is divided no further than a large cluster needs."""


@dataclass(frozen=True)
class StoredSpreads:
    """Implements `SpreadEstimate`, reading the users' spreads and errors from files in the work folder."""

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
class CountHits(BlockTask):
    """Draws some blocks of one of a pool's two independent halves, and tallies them by user with a `HitCounter`."""

    half: int

    def run(self) -> Result:
        source = self.source
        names = (source.random_seed, "hits", source.diffusion.key, self.half)
        # Each half goes through the users with a stride of its own, so that the two do not share their roots' order.
        stride = 0.25 + stream(*names, "stride") / 2**65
        tally = empty_tally(source.users, source.diffusion.bare.seed_strength)
        with source.sampler() as sampler:

            def draw(block: int) -> list[tuple[Array, Array]]:
                first_turn = stream(*names) + block * source.block_sets
                roots = roots_in_turn(source.users, first_turn, source.block_sets, stride)
                return sets_and_repeats(sampler, tally, roots, stream(*names, block), source.mean_size)

            squared_sizes = sum(add_to_tally(tally, drawn) for drawn in in_threads(draw, self.blocks))
        return {"tally": put(self.scratch, narrowed(tally)), "squared_sizes": squared_sizes}


@dataclass(frozen=True)
class EstimateSpreads:
    """Turns the tallies of a pool into its stored estimate."""

    pool: Pool
    graph: StoredArrays
    halves: Sequence[Sequence[merging.Part]]
    squared_sizes: int
    """The sum of the squared sizes of all the pool's sets."""
    scratch: Location
    folder: Location
    steps: int = 1
    table: None = None

    def run(self) -> Result:
        shape = self.halves[0][0]["tally"]["shape"]
        with reserved_memory(estimate_bytes(shape[-1], self.graph.files["sources"]["shape"][0])):
            return self._estimate(np.zeros((2, *shape), np.uint32))

    def _estimate(self, tallies: Array) -> Result:
        pool = self.pool
        for tally, parts in zip(tallies, self.halves, strict=True):
            merging.total(self.scratch, parts, "tally", tally)
        members = pool.sets + int(tallies[:, 0, SETS].sum(dtype=np.int64))
        arcs = out_arcs_of(self.graph.map(), pool.diffusion)
        spreads, errors = estimate(arcs, tallies, pool.sets // 2, pool.diffusion.seed_strength)
        arrays = {"spreads": spreads, "errors": errors.astype(np.float16)}
        return {
            "files": {name: write_array(self.folder, f"{name}-{pool.blocks}", arrays[name]) for name in arrays},
            "error": float(np.sqrt(np.mean(np.square(errors), dtype=np.float64))),
            # The mean spread is the mean size of a set, so it has that mean's relative standard error.
            "shared_error": math.sqrt(max(self.squared_sizes / members**2 - 1 / pool.sets, 0)),
        }


class SpreadStore:
    """Implements `SpreadEstimator`. An estimate depends only on its pool, not on what is stored or on other pools."""

    def __init__(self, snapshot: Snapshot, executors: Executors, samples: SampleStore) -> None:
        self.users = snapshot.graph.users
        self._snapshot = snapshot
        self._executors = executors
        self._samples = samples
        self._scratch = snapshot.workspace.scratch

    def pool(self, diffusion: Diffusion, sets: float) -> Pool:
        one_block = self._samples.pool(diffusion, Purpose.SPREADS, 1)
        block_sets = max(one_block.block_sets // _BLOCKS_PER_STORED_BLOCK, 1)
        blocks_per_half = max(math.ceil(sets / block_sets / 2), 1)
        return replace(one_block, blocks=2 * blocks_per_half, block_sets=block_sets)

    def estimates(self, pools: Sequence[Pool]) -> list[StoredSpreads]:
        estimates = {pool: stored for pool in pools if (stored := self._stored(pool))}
        missing = [pool for pool in dict.fromkeys(pools) if pool not in estimates]
        for pool, result in zip(missing, self._estimated(missing) if missing else (), strict=True):
            folder = self._samples.source(pool).folder
            files = result.pop("files")
            write_manifest(folder / f"spreads-{pool.blocks}.json", files, made_by=_ESTIMATOR_VERSION, **result)
            estimates[pool] = StoredSpreads(pool, result["error"], result["shared_error"], folder, files)
        for pool in estimates:
            self._samples.note(pool, drawn=pool in missing)
        return [estimates[pool] for pool in pools]

    def _stored(self, pool: Pool) -> StoredSpreads | None:
        folder = self._samples.source(pool).folder
        try:
            manifest = read_manifest(folder / f"spreads-{pool.blocks}.json")
            if manifest is None or manifest.get("made_by") != _ESTIMATOR_VERSION:
                return None
            for entry in manifest["files"].values():
                read_array(folder, entry)  # Damage is found now, while the estimate can still be made again.
        except Damaged as damage:
            log.warning("%s; rebuilding it", damage)
            return None
        return StoredSpreads(pool, manifest["error"], manifest["shared_error"], folder, manifest["files"])

    def _estimated(self, pools: Sequence[Pool]) -> list[Result]:
        self._snapshot.workspace.clear_scratch()
        halves = self._tallied(pools)
        tallies = [[{"tally": result["tally"]} for result in results] for results in halves]
        parts = merging.added_up(self._executors, self._scratch, tallies)
        graph = self._snapshot.for_simulation()
        tasks = []
        for number, pool in enumerate(pools):
            both = slice(2 * number, 2 * number + 2)
            squared_sizes = sum(result["squared_sizes"] for results in halves[both] for result in results)
            folder = self._samples.source(pool).folder
            tasks.append(EstimateSpreads(pool, graph, parts[both], squared_sizes, self._scratch, folder))
        results = self._executors.run("Estimating spreads", tasks)
        self._snapshot.workspace.clear_scratch()
        return results

    def _tallied(self, pools: Sequence[Pool]) -> list[list[Result]]:
        """Run the `CountHits` tasks, and return a list of their results for each half of each pool in turn."""
        # A task on another machine builds the table again, so it should have at least as much work as that.
        least_work = max(
            _LEAST_TASK_MEMBERS, self._snapshot.graph.arcs, sum(pool.members for pool in pools) / _MOST_TASKS
        )
        halves = [
            [
                CountHits(self._samples.source(pool), blocks, self._scratch, half)
                for blocks in self._executors.share(range(pool.blocks // 2), pool.members / 2, least_work)
            ]
            for pool in pools
            for half in range(2)
        ]
        results = iter(self._executors.run("Sampling for prices", [task for tasks in halves for task in tasks]))
        return [[next(results) for _ in tasks] for tasks in halves]
