"""Estimating spreads on the executors, and keeping the estimates in the work folder, not in the driver's memory.

A user's *spread* is the expected number of engagements if that user alone is a seed.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from revmax_spark.kernels.pricing.estimator import estimate, estimate_bytes
from revmax_spark.kernels.pricing.precision import first_sets, next_sets, shortfall
from revmax_spark.kernels.pricing.sweeps import Sweeper
from revmax_spark.kernels.pricing.tallies import HitTally
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.samples import Purpose
from revmax_spark.progress import log
from revmax_spark.storage import Location
from revmax_spark.workdir.blocks import BlockSource, roots_in_turn, stream
from revmax_spark.workdir.executors import Executors, Result
from revmax_spark.workdir.manifests import Damaged, Entry, read_array, read_manifest, write_array, write_manifest
from revmax_spark.workdir.mapped_arrays import StoredArrays
from revmax_spark.workdir.sample_store import SampleStore
from revmax_spark.workdir.shared_tables import reserved_memory
from revmax_spark.workdir.snapshot import Snapshot

_ESTIMATOR_VERSION = 4
"""Increase this when the same inputs would give other spreads, so that a stored estimate is made again."""
_BLOCKS_PER_STORED_BLOCK = 8
"""A block of RR sets for spreads is this many times shorter than a stored block, to divide evenly among cores."""


@dataclass(frozen=True)
class StoredSpreads:
    """Each user's estimated spread under one diffusion, and its measured relative error, in the work folder."""

    folder: Location
    files: dict[str, Entry]
    sets: int
    error: float
    """The root mean square of the users' errors."""
    shared_error: float
    """The relative standard error of the mean spread over all users, which shifts all their estimates together."""
    is_precise: bool
    """Whether both errors are within their limits. If not, the sample reached its maximum size first."""

    @classmethod
    def of(cls, folder: Location, facts: dict[str, Any]) -> "StoredSpreads":
        return cls(folder, *(facts[name] for name in ("files", "sets", "error", "shared_error", "is_precise")))

    def errors(self) -> Array:
        return read_array(self.folder, self.files["errors"])


@dataclass(frozen=True)
class SampledSpreads:
    """Every user's estimated spread for each advertiser. `of` reads one advertiser's spreads from disk."""

    estimates: Sequence[StoredSpreads]

    def key(self, advertiser: int) -> Hashable:
        return self.estimates[advertiser].folder

    def of(self, advertiser: int) -> Array:
        stored = self.estimates[advertiser]
        return read_array(stored.folder, stored.files["spreads"]).astype(np.float64)


@dataclass(frozen=True)
class EstimateSpreads:
    """The task that estimates the spreads under one diffusion, on a sample that grows until they are precise."""

    source: BlockSource
    forward: StoredArrays
    precision: float
    steps: int = 1
    table: None = None

    def run(self) -> Result:
        source = self.source
        diffusion = source.diffusion.bare
        tally = HitTally(source.users, diffusion.seed_strength)
        sets = first_sets(source.users, source.mean_size)
        while sets > tally.sets:
            with source.sampler() as sampler:
                tally.grow(sampler, math.ceil(sets / source.block_sets / 2), self._roots_and_stream, source.mean_size)
            del sampler  # It holds the table of arcs.
            with reserved_memory(estimate_bytes(source.users, self.forward.files["sources"]["shape"][0])):
                spreads, errors = estimate(Sweeper(self.forward.map(), diffusion), tally, diffusion.seed_strength)
            error = math.sqrt(np.mean(np.square(errors), dtype=np.float64))
            times_too_large = shortfall(error, tally.shared_error, source.users, self.precision)
            sets = next_sets(tally.sets, times_too_large, source.mean_size, self.precision)
        arrays = {"spreads": spreads, "errors": errors.astype(np.float16)}
        return {
            "files": {name: write_array(source.folder, self._file_name(name), arrays[name]) for name in arrays},
            "sets": tally.sets,
            "error": error,
            "shared_error": tally.shared_error,
            "is_precise": times_too_large <= 1,
        }

    @property
    def manifest(self) -> Location:
        return self.source.folder / f"{self._file_name('spreads')}.json"

    def stored(self) -> StoredSpreads | None:
        """Return the spreads that an earlier run stored for this task, or None if they are missing or damaged."""
        try:
            manifest = read_manifest(self.manifest)
            if manifest is None:
                return None
            for entry in manifest["files"].values():
                read_array(self.source.folder, entry)  # Damage is found now, while the estimate can be made again.
        except Damaged as damage:
            log.warning("%s; rebuilding it", damage)
            return None
        return StoredSpreads.of(self.source.folder, manifest)

    def _file_name(self, kind: str) -> str:
        return f"{kind}-{stream(_ESTIMATOR_VERSION, self.precision)}"

    def _roots_and_stream(self, block: int) -> tuple[Array, int]:
        source = self.source
        names = (source.random_seed, "hits", source.diffusion.key, block % 2)
        # Even and odd blocks form the sample's two halves. Each has its own stride, so their roots' orders differ.
        stride = 0.25 + stream(*names, "stride") / 2**65
        first_turn = stream(*names) + block // 2 * source.block_sets
        return roots_in_turn(source.users, first_turn, source.block_sets, stride), stream(*names, block)


def sampled_spreads(
    snapshot: Snapshot, executors: Executors, samples: SampleStore, diffusions: Sequence[Diffusion], precision: float
) -> SampledSpreads:
    """Return every user's spread under each diffusion, from the work folder if stored, or else estimated separately."""
    forward = snapshot.for_simulation()
    samples.run_pilots(diffusions)
    tasks = {}
    for diffusion in dict.fromkeys(diffusions):
        pool = samples.pool(diffusion, Purpose.SPREADS, 1)
        pool = replace(pool, block_sets=max(pool.block_sets // _BLOCKS_PER_STORED_BLOCK, 1))
        tasks[diffusion] = EstimateSpreads(samples.source(pool), forward, precision)
    estimates = {diffusion: stored for diffusion, task in tasks.items() if (stored := task.stored())}
    # Going backwards leaves the machines holding the tables that the search's first tasks need.
    missing = {diffusion: task for diffusion, task in reversed(tasks.items()) if diffusion not in estimates}
    results = executors.run("Estimating spreads", list(missing.values())) if missing else []
    for (diffusion, task), result in zip(missing.items(), results, strict=True):
        write_manifest(task.manifest, **result)
        estimates[diffusion] = StoredSpreads.of(task.source.folder, result)
    for diffusion, stored in estimates.items():
        samples.note(stored.folder, stored.sets, drawn=diffusion in missing)
    return SampledSpreads([estimates[diffusion] for diffusion in diffusions])
