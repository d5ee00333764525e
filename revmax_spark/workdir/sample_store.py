"""The driver's code for drawing, counting and indexing RR sets: it plans the tasks and combines their results."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain, pairwise
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from revmax_spark.errors import option
from revmax_spark.kernels.parallel import for_each, in_threads
from revmax_spark.model.arrays import Array, frozen
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.problem import Seeds
from revmax_spark.model.samples import Index, Pool, Purpose
from revmax_spark.progress import Stopwatch, in_words, log
from revmax_spark.storage import PARTIAL_SUFFIX, Location
from revmax_spark.workdir import merging, resources, tasks
from revmax_spark.workdir.blocks import BlockSource, block_name
from revmax_spark.workdir.executors import VISITS_PER_TABLED_ARC, Executors, Result
from revmax_spark.workdir.manifests import Damaged, read_array, read_manifest, write_array, write_manifest
from revmax_spark.workdir.mapped_arrays import StoredArrays
from revmax_spark.workdir.pilot import Pilot, run_pilot
from revmax_spark.workdir.snapshot import Snapshot
from revmax_spark.workdir.workspace import USED

POOL_FILE = re.compile(r"(block|counts|spreads|errors)-(\d+)\.(json|parquet|bin)")

_READ_ONCE = (Purpose.CERTIFICATE, Purpose.KPT_CHECK)
_SHARE_OF_DISK_FOR_READ_ONCE = 0.25
"""A pool that a run reads only once is stored for later runs only if it takes at most this share of the free disk."""
_SHORT_BLOCK_STEP = 1 << 12
"""A pool too small for a full block gets a multiple of this many sets. Finer steps would save no noticeable time."""
_LEAST_TASK_MEMBERS = 1 << 21
"""A task's RR sets should hold at least this many users in all, or it would take less time than starting it does."""


class _PoolScan(NamedTuple):
    """A request to apply `reduce` to the blocks of one pool of RR sets, from `first_block` on."""

    pool: Pool
    reduce: tasks.Reduce
    first_block: int = 0


def _fewer_sets() -> str:
    return f"Lower {option('max_sets')}, or raise {option('tolerance')}."


class SampleStore:
    """An implementation of `Samples` that draws and counts RR sets on the executors, and caches them in files."""

    require_memory = staticmethod(resources.require_memory)

    def __init__(self, snapshot: Snapshot, executors: Executors, random_seed: int, stopwatch: Stopwatch) -> None:
        self.users = snapshot.graph.users
        self._snapshot = snapshot
        self._executors = executors
        self._random_seed = random_seed
        self._stopwatch = stopwatch
        self._scratch = snapshot.workspace.scratch
        self._pilots: dict[Diffusion, Pilot] = {}
        self._counts_in_use = WeakValueDictionary[Pool, Array]()
        # The number of sets in each block that was drawn or read, by (pool's folder, block number).
        self._drawn: dict[tuple[str, int], int] = {}
        self._read: dict[tuple[str, int], int] = {}
        self._checked_for_strays: set[str] = set()

    @cached_property
    def _graph(self) -> StoredArrays:
        with self._stopwatch.stage("snapshot"):
            return self._snapshot.for_sampling()

    def usage(self) -> dict[str, int]:
        """Count the RR sets that this run drew (`sets_drawn`) and reused from earlier runs (`sets_reused`)."""
        reused = sum(sets for block, sets in self._read.items() if block not in self._drawn)
        return {"sets_drawn": sum(self._drawn.values()), "sets_reused": reused}

    def note(self, folder: Location, sets: int, drawn: bool) -> None:
        """Add to `usage` the RR sets behind the spread estimate in `folder`, as newly `drawn` or else as reused."""
        (self._drawn if drawn else self._read)[folder.name, -1] = sets

    def spare_bytes(self) -> tuple[float, float]:
        return resources.available_memory(), self._scratch.free_bytes()

    def run_pilots(self, diffusions: Sequence[Diffusion]) -> None:
        """Estimate the mean size of each new diffusion's RR sets from a small sample, and cache the results."""
        if new := [diffusion for diffusion in dict.fromkeys(diffusions) if diffusion not in self._pilots]:
            pilot_of = partial(run_pilot, self._graph, random_seed=self._random_seed)
            with self._stopwatch.stage("pilot"):
                self._pilots.update(zip(new, in_threads(pilot_of, new), strict=True))

    def pool(self, diffusion: Diffusion, purpose: Purpose, sets: float, most: float = math.inf) -> Pool:
        self.run_pilots([diffusion])
        pilot = self._pilots[diffusion]
        short_steps = max(math.ceil(int(min(most, pilot.block_sets)) / _SHORT_BLOCK_STEP), 1)
        block_sets = min(pilot.block_sets, short_steps * _SHORT_BLOCK_STEP)
        blocks = max(math.ceil(int(sets) / block_sets), 1)
        return Pool(diffusion, purpose, blocks, block_sets, pilot.mean_size, pilot.roots)

    def source(self, pool: Pool, keep: bool = True) -> BlockSource:
        """Return what a task needs to read or draw the pool's RR sets. With `keep`, it stores the blocks it draws."""
        sent = self._snapshot.sent(pool.diffusion)
        source = BlockSource(self._graph, sent, pool.purpose, pool.block_sets, pool.mean_size, self._random_seed, keep)
        self._snapshot.workspace.note_use(source.folder)
        return source

    def draw(self, pools: Sequence[Pool]) -> None:
        with self._stopwatch.stage("sample"):
            self._scan("Sampling", [_PoolScan(pool, tasks.only_store) for pool in pools], must_store=True)

    def counts(self, pools: Sequence[Pool], companions: Sequence[Pool] = ()) -> list[Array]:
        with self._stopwatch.stage("sample"):
            counts = {}
            scans = {}
            for pool in dict.fromkeys(pools):
                counted, counts[pool] = self._known_counts(pool)
                if counted < pool.blocks:
                    scans[pool] = _PoolScan(pool, tasks.count, counted)
                    alike = [other for other in companions if other.diffusion == pool.diffusion and other not in pools]
                    scans |= {other: _PoolScan(other, tasks.only_store) for other in alike}
            groups = merging.merged(self._executors, self._scratch, self._scan("Sampling", list(scans.values())))
            for pool, parts in zip(scans, groups, strict=True):
                if parts:
                    counts[pool] = self._store_counts(pool, counts[pool], parts)
            return [counts[pool] for pool in pools]

    def index(self, pools: Sequence[Pool], shortlists: Sequence[Array]) -> Index:
        with self._stopwatch.stage("shortlist"):
            self._snapshot.workspace.clear_scratch()
            cuts = [partial(tasks.cut, self._executors.send(shortlist)) for shortlist in shortlists]
            pieces = self._scan("Cutting the sets to the shortlist", list(map(_PoolScan, pools, cuts)))
            pieces = merging.merged(self._executors, self._scratch, pieces)
            starts = np.zeros(sum(map(len, shortlists)) + 1, np.int64)
            slots = [slice(*bounds) for bounds in pairwise(np.cumsum([0, *map(len, shortlists)]))]
            for pool_pieces, pool_slots in zip(pieces, slots, strict=True):
                merging.total(self._scratch, pool_pieces, "sizes", starts[1:][pool_slots])
            np.cumsum(starts, out=starts)
            self.require_memory(4 * starts[-1], "The shortlisted users' RR sets", _fewer_sets())
            sets = np.empty(starts[-1], np.uint32)
            for_each(lambda i: merging.copy_pieces(self._scratch, pieces[i], starts[slots[i]], sets), range(len(slots)))
            self._snapshot.workspace.clear_scratch()
            return Index(starts, sets)

    def tally(self, pool: Pool, seed_lists: Sequence[Seeds]) -> list[Array]:
        lengths = [len(seeds) for seeds in seed_lists]
        joined = sum(seed_lists, Seeds())
        self._snapshot.workspace.clear_scratch()
        sent = self._executors.send(
            np.stack([joined.users, np.repeat(range(len(lengths)), lengths), joined.acceptance])
        )
        counted, counts = self._known_counts(pool)
        scan = _PoolScan(pool, partial(tasks.first_covers, sent, counted))
        (parts,) = merging.merged(
            self._executors, self._scratch, self._scan("Measuring the seeds on fresh RR sets", [scan])
        )
        if counted < pool.blocks:
            self._store_counts(pool, counts, parts)
        firsts = merging.total(self._scratch, parts, "firsts", np.zeros(len(joined), np.int64))
        return np.split(firsts, np.cumsum(lengths)[:-1])

    def widths(self, pool: Pool) -> Array:
        with self._stopwatch.stage("sample"):
            (parts,) = self._scan("Sampling", [_PoolScan(pool, tasks.widths)])
            return np.concatenate([read_array(self._scratch, part["widths"]) for part in parts])

    def _known_counts(self, pool: Pool) -> tuple[int, Array]:
        """Return `(n, counts)` from the cache: for each user, how many RR sets in the first n blocks contain them."""
        if (counts := self._counts_in_use.get(pool)) is not None:
            return pool.blocks, counts
        folder = self.source(pool).folder
        names = [name for entry in folder.entries() if (name := POOL_FILE.fullmatch(entry.base_name))]
        stored = [int(name[2]) for name in names if name.group(1, 3) == ("counts", "json")]
        longest = max((blocks for blocks in stored if blocks <= pool.blocks), default=0)
        try:
            if longest and (manifest := read_manifest(folder / f"counts-{longest}.json")):
                counts = read_array(folder, manifest["files"]["counts"])
                self._counts_in_use[replace(pool, blocks=longest)] = counts
                self._read |= {(folder.name, block): pool.block_sets for block in range(longest)}
                return longest, counts
        except Damaged as damage:
            log.warning("%s; rebuilding it", damage)
            (folder / f"counts-{longest}.json").delete()
        return 0, np.zeros(self.users, np.uint32)

    def _store_counts(self, pool: Pool, known: Array, parts: Sequence[merging.Part]) -> Array:
        """Add the tasks' per-user counts of RR sets in `parts` to those `known`, and store and return the totals."""
        counts = self._counts_in_use[pool] = frozen(merging.total(self._scratch, parts, "counts", known.copy()))
        folder = self.source(pool).folder
        name = f"counts-{pool.blocks}"
        write_manifest(folder / f"{name}.json", {"counts": write_array(folder, name, counts)})
        return counts

    def _scan(
        self, what: str, scans: Sequence[_PoolScan], must_store: bool = False
    ) -> Sequence[Sequence[merging.Part]]:
        """Run the scans of RR sets as one job. For each scan, return its tasks' stored results, in block order.

        `what` describes the job in the log. With `must_store`, even a pool that is read once must fit on the disk.
        """
        by_scan = []
        promised_bytes = 0.0
        for pool, reduce, first_block in scans:
            keep, size = self._plan_storage(pool, promised_bytes, must_store)
            promised_bytes += size
            blocks = range(first_block, pool.blocks)
            members = len(blocks) * pool.block_sets * pool.mean_size
            source = self.source(pool, keep)
            table_work = source.needs_table * self._snapshot.graph.arcs * VISITS_PER_TABLED_ARC
            # A task also writes a count for every user, which should take less work than its sets do.
            shares = self._executors.share(blocks, members, max(_LEAST_TASK_MEMBERS, self.users, table_work))
            by_scan.append([tasks.Scan(source, share, self._scratch, reduce) for share in shares])
        results = iter(self._executors.run(what, list(chain.from_iterable(by_scan))))
        return [
            [part for task in its_tasks for part in self._noted(task.source, next(results))] for its_tasks in by_scan
        ]

    def _noted(self, source: BlockSource, result: Result) -> list[merging.Part]:
        """Record the blocks that a finished task drew and read, log any damage, and return its stored results."""
        self._drawn |= {(source.folder.name, block): source.block_sets for block in result["drawn"]}
        self._read |= {(source.folder.name, block): source.block_sets for block in result["read"]}
        for damage in result["damage"]:
            log.warning("%s; rebuilt it", damage)
        return list(result["parts"])

    def _plan_storage(self, pool: Pool, promised_bytes: float, must_store: bool) -> tuple[bool, float]:
        """Return whether to store the pool's missing blocks, and their size in bytes. Raise if the disk is too full.

        `promised_bytes` is the space that the job's earlier pools will take. A pool that is read only once is not
        stored if space is short, unless `must_store` is set.
        """
        if pool.purpose == Purpose.RETEST:  # It is large, and never read twice.
            return False, 0.0
        folder = self.source(pool).folder
        names = {entry.base_name for entry in folder.entries()}
        if folder.name not in self._checked_for_strays:
            self._checked_for_strays.add(folder.name)
            for name in sorted(names):
                if name != USED and not POOL_FILE.fullmatch(name) and not name.endswith(PARTIAL_SUFFIX):
                    log.warning("Ignoring the stray file %s, which no manifest names", folder / name)
        missing = sum(f"{block_name(block)}.json" not in names for block in range(pool.blocks))
        size = 4 * missing * pool.block_sets * pool.mean_size
        is_optional = pool.purpose in _READ_ONCE and not must_store
        if is_optional and size > _SHARE_OF_DISK_FOR_READ_ONCE * folder.free_bytes():
            log.info("Not storing %s of %s sets, as the disk has little room", in_words(size), pool.purpose)
            return False, 0.0
        # The pilot's mean size may be a tenth too low.
        resources.require_disk(folder, 1.1 * (promised_bytes + size), "The RR sets", f" {_fewer_sets()}")
        return True, size
