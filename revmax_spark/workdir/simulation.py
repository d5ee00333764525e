"""Forward simulation on the executors: the task, and the driver's side of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xxhash

from revmax_spark.kernels import forward_arcs
from revmax_spark.kernels.arc_tables import ArcTables, spread_levels
from revmax_spark.kernels.cascade import RUNS_TOGETHER, Cascade, Tallies
from revmax_spark.kernels.race import Race
from revmax_spark.model.advertisers import Mixture
from revmax_spark.model.arrays import Array
from revmax_spark.model.cascades import Cascades, Experiment, Moments
from revmax_spark.model.diffusion import conditions_of
from revmax_spark.progress import Stopwatch
from revmax_spark.storage import Location
from revmax_spark.workdir.blocks import stream
from revmax_spark.workdir.executors import Executors, Parcel, Result, in_steps, put
from revmax_spark.workdir.held_table import held_table
from revmax_spark.workdir.manifests import read_array
from revmax_spark.workdir.mapped_arrays import StoredArrays
from revmax_spark.workdir.snapshot import Snapshot

_BATCH_ENGAGEMENTS, _MOST_RUNS_IN_BATCH = 1 << 21, 1 << 13


@dataclass(frozen=True)
class TableSource:
    """What an executor needs to build the forward tables of some distinct mixtures."""

    graph: StoredArrays
    mixtures: tuple[Mixture, ...]
    levels: tuple[Parcel | None, ...]
    level_hashes: tuple[str, ...]

    def tables(self) -> ArcTables:
        def build() -> ArcTables:
            arrays = self.graph.map()
            none = np.zeros(len(arrays["starts"]) - 1, np.uint8)
            levels = [parcel.open() if parcel else none for parcel in self.levels]
            return forward_arcs.forward_tables(arrays, self.mixtures, levels)

        return held_table(("forward", self.graph.folder.name, self.mixtures, self.level_hashes), build)


@dataclass(frozen=True)
class Simulate:
    """Numbered batches of one experiment."""

    source: TableSource
    rows: Sequence[int]
    seeds: Parcel
    spans: Sequence[slice]
    """Where each ad's seeds are in the parcel."""
    prefixes: Sequence[Array] | None
    """None for a race."""
    names: tuple[object, ...]
    batches: range
    batch_runs: int
    keep_sizes: bool
    scratch: Location

    @property
    def steps(self) -> int:
        return len(self.batches)

    @property
    def table(self) -> tuple[Mixture, ...]:
        return self.source.mixtures

    def run(self) -> Result:
        tables, seeds = self.source.tables(), self.seeds.open()
        lists = [seeds[span] for span in self.spans]
        runners: list[Race | Cascade] = (
            [Race(tables, self.rows, lists)]
            if self.prefixes is None
            else [Cascade(tables, *each) for each in zip(self.rows, lists, self.prefixes, strict=True)]
        )
        moments, sizes, added = [], [], np.zeros(sum(map(len, lists)), np.int64)
        for batch in in_steps(self.scratch, self.batches):
            parts = [each.run(self.batch_runs, stream(*self.names, batch, at)) for at, each in enumerate(runners)]
            tallies = Tallies(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))
            x, c = tallies.sizes.astype(np.float64), tallies.controls
            powers = x, c, x * x, x * c, c * c, np.square(c * c)
            moments.append([*(each.sum(axis=0) for each in powers), tallies.variances])
            sizes.append(tallies.sizes if self.keep_sizes else tallies.sizes[:0])
            added += tallies.added
        arrays = {"moments": np.array(moments), "sizes": np.concatenate(sizes), "added": added}
        return {name: put(self.scratch, array) for name, array in arrays.items()}


class ExecutorSimulator:
    """Implements `Simulator`. A batch's random stream depends on its names alone, and batches are summed in order."""

    def __init__(self, snapshot: Snapshot, executors: Executors, random_seed: int, stopwatch: Stopwatch) -> None:
        self._snapshot, self._executors, self._random_seed = snapshot, executors, random_seed
        self._stopwatch, self._scratch = stopwatch, snapshot.workspace.scratch
        self._levels: dict[Mixture, Array] = {}

    @cached_property
    def _graph(self) -> StoredArrays:
        with self._stopwatch.stage("snapshot"):
            return self._snapshot.for_simulation()

    def use_spreads(self, mixture: Mixture, spreads: Array) -> None:
        self._levels[mixture] = spread_levels(spreads)

    def out_arcs(self, users: Array, mixture: Mixture) -> tuple[Array, Array, Array]:
        return forward_arcs.out_arcs(self._graph.map(), users, mixture)

    def run(self, experiments: Sequence[Experiment]) -> list[list[Cascades]]:
        if not experiments:
            return []
        self._snapshot.workspace.clear_scratch()
        fresh = [[self._not_engaged(ad.mixture, ad.seeds) for ad in each.ads] for each in experiments]
        tasks = self._tasks(experiments, fresh)
        results = self._executors.run("Simulating", [task for _, task in tasks])
        parts: list[list[Result]] = [[] for _ in experiments]
        for (number, _), result in zip(tasks, results, strict=True):
            parts[number].append(result)
        return [self._cascades(*each) for each in zip(experiments, fresh, parts, strict=True)]

    def _not_engaged(self, mixture: Mixture, seeds: Array) -> Array:
        """A seed who has engaged already adds nothing."""
        return ~conditions_of(mixture).engaged_mask(self._snapshot.graph.users)[seeds]

    def _source(self, mixtures: tuple[Mixture, ...]) -> TableSource:
        levels = [self._levels.get(mixture) for mixture in mixtures]
        parcels = tuple(None if each is None else self._executors.send(each) for each in levels)
        hashes = tuple("" if each is None else xxhash.xxh3_64_hexdigest(each.data) for each in levels)
        return TableSource(self._graph, mixtures, parcels, hashes)

    def _tasks(self, experiments: Sequence[Experiment], fresh: Sequence[Sequence[Array]]) -> list[tuple[int, Simulate]]:
        """Each with its experiment's number, and ordered by table."""
        lists = [
            ad.seeds[kept]
            for each, own in zip(experiments, fresh, strict=True)
            for ad, kept in zip(each.ads, own, strict=True)
        ]
        seeds = self._executors.send(np.concatenate([np.zeros(0, np.int32), *lists]).astype(np.int32))
        ends = np.cumsum([len(each) for each in lists]).tolist()
        spans = (slice(end - len(each), end) for each, end in zip(lists, ends, strict=True))
        by_table: dict[tuple[Mixture, ...], tuple[TableSource, list[tuple[int, Simulate]]]] = {}
        for number, (each, own) in enumerate(zip(experiments, fresh, strict=True)):
            mixtures = tuple(dict.fromkeys(ad.mixture for ad in each.ads))
            source, tasks = by_table[mixtures] = by_table.get(mixtures) or (self._source(mixtures), [])
            rows = [mixtures.index(ad.mixture) for ad in each.ads]
            prefixes = [np.cumsum(np.append(0, kept))[ad.prefixes] for ad, kept in zip(each.ads, own, strict=True)]
            what = source, rows, seeds, [next(spans) for _ in each.ads], None if each.race else prefixes
            batches, batch_runs = _batches(each)
            # A task that is shorter than the building of its table is not worth a core of its own.
            least_work = max(1 << 22, 2 * len(mixtures) * self._snapshot.graph.arcs)
            for share in self._executors.share(range(batches), batches * batch_runs * each.size, least_work):
                names = (self._random_seed, *each.stream)
                tasks.append((number, Simulate(*what, names, share, batch_runs, each.keep_sizes, self._scratch)))
        return [task for _, tasks in by_table.values() for task in tasks]

    def _cascades(self, experiment: Experiment, fresh: Sequence[Array], parts: Sequence[Result]) -> list[Cascades]:
        def read(name: str) -> list[Array]:
            return [read_array(self._scratch, part[name]) for part in parts]

        runs = math.prod(_batches(experiment))
        columns = np.cumsum([len(ad.prefixes) for ad in experiment.ads])[:-1]
        moments = np.split(np.concatenate(read("moments")).sum(axis=0), columns, axis=1)
        sizes = np.split(np.concatenate(read("sizes")), columns, axis=1)
        added = np.zeros(sum(map(len, fresh)))
        added[np.concatenate(fresh)] = np.sum(read("added"), axis=0) / runs
        by_ad = zip(moments, np.split(added, np.cumsum([len(kept) for kept in fresh])[:-1]), sizes, strict=True)
        return [Cascades(runs, Moments(*own), own_added, own_sizes) for own, own_added, own_sizes in by_ad]


def _batches(experiment: Experiment) -> tuple[int, int]:
    """How many there are, and the runs in each."""
    most = min(max(_BATCH_ENGAGEMENTS / max(experiment.size, 1), RUNS_TOGETHER), _MOST_RUNS_IN_BATCH)
    runs = RUNS_TOGETHER * math.ceil(experiment.runs / math.ceil(experiment.runs / most) / RUNS_TOGETHER)
    return math.ceil(experiment.runs / runs), runs
