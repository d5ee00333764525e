"""The sample store: the driver's side of every pass over RR sets."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from revmax_spark.kernels.selection import coverage
from revmax_spark.model.arrays import Array, no_users
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.problem import Seeds
from revmax_spark.model.samples import Index, Pool, Purpose
from revmax_spark.progress import Stopwatch, in_words, log
from revmax_spark.storage import PARTIAL_SUFFIX
from revmax_spark.workdir import resources, tasks
from revmax_spark.workdir.blocks import BlockSource, block_name
from revmax_spark.workdir.executors import Executors, Result
from revmax_spark.workdir.manifests import Damaged, read_array, read_manifest, write_array, write_manifest
from revmax_spark.workdir.mapped_arrays import StoredArrays
from revmax_spark.workdir.pilot import Pilot, run_pilot
from revmax_spark.workdir.snapshot import Snapshot
from revmax_spark.workdir.workspace import USED

POOL_FILE = re.compile(r"(block|counts|spreads|errors)-(\d+)\.(json|parquet|bin)")
_READ_ONCE = (Purpose.CERTIFICATE, Purpose.KPT_CHECK)
_SHARE_OF_DISK_FOR_READ_ONCE = 0.25
_SHORT_BLOCK_STEP = 1 << 12  # Fewer sets would save no time that can be noticed.
_FEWER_SETS = "Lower --max-sets, or raise --tolerance."

MakeScan = Callable[[int, BlockSource, range], tasks.Scan]


class SampleStore:
    """Implements `Samples`. Stored blocks are only a cache: a result never depends on what was stored."""

    require_memory = staticmethod(resources.require_memory)

    def __init__(self, snapshot: Snapshot, executors: Executors, random_seed: int, stopwatch: Stopwatch) -> None:
        self.users = snapshot.graph.users
        self._snapshot, self._executors, self._random_seed = snapshot, executors, random_seed
        self._stopwatch, self._scratch = stopwatch, snapshot.workspace.scratch
        self._pilots: dict[Diffusion, Pilot] = {}
        self._counted: dict[tuple[Diffusion, Purpose], tuple[Pool, Array]] = {}
        self._drawn: dict[tuple[str, int], int] = {}
        self._read: dict[tuple[str, int], int] = {}
        self._listed: set[str] = set()

    @cached_property
    def _graph(self) -> StoredArrays:
        with self._stopwatch.stage("snapshot"):
            return self._snapshot.for_sampling()

    def usage(self) -> dict[str, int]:
        """Sets drawn by this run, and sets that an earlier run left for it."""
        reused = sum(sets for block, sets in self._read.items() if block not in self._drawn)
        return {"sets_drawn": sum(self._drawn.values()), "sets_reused": reused}

    def note(self, pool: Pool, drawn: bool) -> None:
        """Count in `usage` a pool that was drawn elsewhere, or whose result was found stored."""
        (self._drawn if drawn else self._read)[self.source(pool).folder.name, -pool.blocks] = pool.sets

    def spare_bytes(self) -> tuple[float, float]:
        return resources.available_memory(), self._scratch.free_bytes()

    def pool(self, diffusion: Diffusion, purpose: Purpose, sets: float, most: float = math.inf) -> Pool:
        if diffusion not in self._pilots:
            with self._stopwatch.stage("pilot"):
                self._pilots[diffusion] = run_pilot(self._graph, diffusion, self._random_seed)
        pilot = self._pilots[diffusion]
        block_sets = min(pilot.block_sets, _SHORT_BLOCK_STEP * max(-(-int(min(most, 2**32)) // _SHORT_BLOCK_STEP), 1))
        return Pool(diffusion, purpose, max(-(-int(sets) // block_sets), 1), block_sets, pilot.mean_size, pilot.roots)

    def source(self, pool: Pool, keep: bool = True) -> BlockSource:
        sent = self._snapshot.sent(pool.diffusion)
        source = BlockSource(self._graph, sent, pool.purpose, pool.block_sets, pool.mean_size, self._random_seed, keep)
        self._snapshot.workspace.note_use(source.folder)
        return source

    def draw(self, pools: Sequence[Pool]) -> None:
        """See that the pools are stored."""
        with self._stopwatch.stage("sample"):
            self._scan(
                "Sampling", pools, lambda _, source, blocks: tasks.Scan(source, blocks, self._scratch), insist=True
            )

    def counts(self, pools: Sequence[Pool], companions: Sequence[Pool] = ()) -> list[Array]:
        with self._stopwatch.stage("sample"):
            known = {pool: self._known_counts(pool) for pool in pools}
            firsts: dict[Pool, int] = {}
            for pool, (counted, _) in known.items():
                if counted < pool.blocks:
                    firsts |= {pool: counted} | {other: 0 for other in companions if other.diffusion == pool.diffusion}

            def make(number: int, source: BlockSource, blocks: range) -> tasks.Scan:
                return (tasks.Count if list(firsts)[number] in known else tasks.Scan)(source, blocks, self._scratch)

            results = dict(zip(firsts, self._scan("Sampling", [*firsts], make, [*firsts.values()]), strict=True))
            found = {}
            for pool in list(known):
                _, counts = known.pop(pool)
                for part in results.get(pool, ()):
                    counts = counts + read_array(self._scratch, part["counts"])
                self._keep_counts(pool, counts, store=pool in results)
                found[pool] = counts
            return [found[pool] for pool in pools]

    def index(self, pools: Sequence[Pool], shortlists: Sequence[Array]) -> Index:
        with self._stopwatch.stage("shortlist"):
            self._snapshot.workspace.clear_scratch()
            sent = [self._executors.send(shortlist) for shortlist in shortlists]
            results = self._scan(
                "Shortlisting", pools, lambda i, source, blocks: tasks.Cut(source, blocks, self._scratch, sent[i])
            )
            firsts = np.cumsum([0, *map(len, shortlists)])
            pieces = [
                (slice(firsts[number], firsts[number + 1]), sizes, grouped)
                for number, parts in enumerate(results)
                for part in parts
                for sizes, grouped in part["pieces"]
            ]
            starts = np.zeros(firsts[-1] + 1, np.int64)
            for slots, sizes, _ in pieces:
                starts[1:][slots] += read_array(self._scratch, sizes)
            np.cumsum(starts, out=starts)
            self.require_memory(4 * starts[-1], "The shortlisted users' RR sets", _FEWER_SETS)
            sets, ends = np.empty(starts[-1], np.uint32), starts[:-1].copy()
            for slots, sizes, grouped in pieces:
                piece = read_array(self._scratch, sizes), read_array(self._scratch, grouped)
                coverage.append_groups(*piece, ends[slots], sets)
            self._snapshot.workspace.clear_scratch()
            return Index(starts, sets)

    def tally(self, pool: Pool, seed_lists: Sequence[Seeds]) -> list[Array]:
        lengths = [len(seeds) for seeds in seed_lists]
        joined = sum(seed_lists, Seeds())
        seeds = np.stack([joined.users, np.repeat(np.arange(len(lengths)), lengths), joined.acceptance])
        self._snapshot.workspace.clear_scratch()
        sent = self._executors.send(seeds)
        (counted, counts), firsts = self._known_counts(pool), np.zeros(sum(lengths), np.int64)

        def make(_: int, source: BlockSource, blocks: range) -> tasks.Scan:
            return tasks.FirstCovers(source, blocks, self._scratch, sent, counted)

        for part in self._scan("Measuring", [pool], make)[0]:
            firsts += read_array(self._scratch, part["firsts"])
            counts = counts + read_array(self._scratch, part["counts"])
        self._keep_counts(pool, counts, store=counted < pool.blocks)
        return np.split(firsts, np.cumsum(lengths)[:-1])

    def widths(self, pool: Pool) -> Array:
        with self._stopwatch.stage("sample"):
            (parts,) = self._scan(
                "Sampling", [pool], lambda _, source, blocks: tasks.Widths(source, blocks, self._scratch)
            )
            return np.concatenate([read_array(self._scratch, part["widths"]) for part in parts])

    def _known_counts(self, pool: Pool) -> tuple[int, Array]:
        """The counts of the longest start of the pool that has been counted already, and its length in blocks."""
        folder = self.source(pool).folder
        names = [name for entry in folder.entries() if (name := POOL_FILE.fullmatch(entry.base_name))]
        stored = [int(name[2]) for name in names if name.group(1, 3) == ("counts", "json")]
        longest = max((blocks for blocks in stored if blocks <= pool.blocks), default=0)
        known, counts = self._counted.get((pool.diffusion, pool.purpose), (None, no_users()))
        if known and known.block_sets == pool.block_sets and longest <= known.blocks <= pool.blocks:
            return known.blocks, counts
        try:
            if longest and (manifest := read_manifest(folder / f"counts-{longest}.json")):
                counts = read_array(folder, manifest["files"]["counts"])
                self._read |= {(folder.name, block): pool.block_sets for block in range(longest)}
                return longest, counts
        except Damaged as damage:
            log.warning("%s; rebuilding it", damage)
            (folder / f"counts-{longest}.json").delete()
        return 0, np.zeros(self.users, np.uint32)

    def _keep_counts(self, pool: Pool, counts: Array, store: bool) -> None:
        self._counted[pool.diffusion, pool.purpose] = pool, counts
        if store:
            folder, name = self.source(pool).folder, f"counts-{pool.blocks}"
            write_manifest(folder / f"{name}.json", {"counts": write_array(folder, name, counts)})

    def _scan(
        self, what: str, pools: Sequence[Pool], make: MakeScan, firsts: Sequence[int] = (), insist: bool = False
    ) -> list[list[Result]]:
        """One Spark job over the pools, each from its block `firsts[i]` on. Results are by pool, in block order."""
        scans: list[tuple[int, tasks.Scan]] = []
        promised = 0.0
        for number, pool in enumerate(pools):
            blocks = range(firsts[number] if firsts else 0, pool.blocks)
            if blocks:
                keep, size = self._plan_storage(pool, promised, insist)
                promised += size
                work = len(blocks) * pool.block_sets * pool.mean_size
                shares = self._executors.share(blocks, work, least_work=max(1 << 21, self.users))
                scans += [(number, make(number, self.source(pool, keep), share)) for share in shares]
        by_pool = defaultdict(list)
        for (number, scan), result in zip(scans, self._executors.run(what, [scan for _, scan in scans]), strict=True):
            name, sets = scan.source.folder.name, scan.source.block_sets
            self._drawn |= {(name, block): sets for block in result["drawn"]}
            self._read |= {(name, block): sets for block in result["read"]}
            for damage in result["damage"]:
                log.warning("%s; rebuilt it", damage)
            by_pool[number].append(result)
        return [by_pool[number] for number in range(len(pools))]

    def _plan_storage(self, pool: Pool, promised: float, insist: bool) -> tuple[bool, float]:
        """Whether to store the pool's missing blocks, and the bytes that takes."""
        if pool.purpose == Purpose.RETEST:  # Large, and never read twice.
            return False, 0.0
        folder = self.source(pool).folder
        names = {entry.base_name for entry in folder.entries()}
        if folder.name not in self._listed:
            self._listed.add(folder.name)
            for name in sorted(names):
                if name != USED and not POOL_FILE.fullmatch(name) and not name.endswith(PARTIAL_SUFFIX):
                    log.warning("Ignoring the stray file %s, which no manifest names", folder / name)
        missing = sum(f"{block_name(block)}.json" not in names for block in range(pool.blocks))
        size = 4 * missing * pool.block_sets * pool.mean_size
        if pool.purpose in _READ_ONCE and not insist and size > _SHARE_OF_DISK_FOR_READ_ONCE * folder.free_bytes():
            log.info("Not storing %s of %s sets, as the disk has little room", in_words(size), pool.purpose)
            return False, 0.0
        resources.require_disk(folder, 1.1 * (promised + size), "The RR sets", f" {_FEWER_SETS}")
        return True, size
