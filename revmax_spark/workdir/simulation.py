"""Forward simulation on the executors: the task, and the driver's side of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xxhash

from revmax_spark.kernels.arc_tables import SPREAD_AT_LEVEL, ArcTables
from revmax_spark.kernels.simulation import forward_arcs
from revmax_spark.kernels.simulation.cascade import RUNS_TOGETHER, Cascade
from revmax_spark.kernels.simulation.race import Race
from revmax_spark.kernels.simulation.runs import OUTCOME, PENDING, PULL, Audiences, audiences_of, starts_of
from revmax_spark.model.arrays import Array
from revmax_spark.model.cascades import Cascades, Experiment, Launch, Moments
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.progress import Stopwatch
from revmax_spark.storage import Location
from revmax_spark.workdir.blocks import stream
from revmax_spark.workdir.executors import Executors, Parcel, Result, put
from revmax_spark.workdir.held_table import held_table
from revmax_spark.workdir.manifests import read_array
from revmax_spark.workdir.mapped_arrays import StoredArrays
from revmax_spark.workdir.sent_diffusions import SentDiffusion
from revmax_spark.workdir.snapshot import Snapshot

_BATCH_ENGAGEMENTS, _MOST_RUNS_IN_BATCH = 1 << 21, 1 << 13


class Row(NamedTuple):
    """What tells one row of the forward tables from another."""

    diffusion: Diffusion
    pull: float
    """That of the likeliest tries that any run will make, against an ordinary user's."""
    levels_hash: str

    @classmethod
    def of(cls, launch: Launch) -> "Row":
        pull = float(launch.scenarios.strength.max()) * max(launch.diffusion.seed_strength, 1)
        levels_hash = xxhash.xxh3_64_hexdigest(launch.spreads.levels.data) if launch.spreads else ""
        return cls(launch.diffusion.without_pending, pull, levels_hash)


@dataclass(frozen=True)
class TableSource:
    """What an executor needs to build the forward tables of some rows."""

    graph: StoredArrays
    diffusions: Sequence[SentDiffusion]
    pulls: Sequence[float]
    levels: Sequence[Parcel | None]
    key: tuple[object, ...]

    def tables(self) -> tuple[ArcTables, Audiences]:
        """Return the tables, with who is billed and whom a jump may reach."""

        def build() -> tuple[ArcTables, Audiences]:
            arrays, diffusions = self.graph.map(), [each.open() for each in self.diffusions]
            users = len(arrays["starts"]) - 1
            levels = [parcel.open() if parcel else np.zeros(users, np.uint8) for parcel in self.levels]
            tables = forward_arcs.forward_tables(arrays, diffusions, self.pulls, levels)
            return tables, audiences_of(diffusions, tables.levels)

        return held_table(("forward", self.graph.folder.name, self.key), build)


class Entrant(NamedTuple):
    """One launch, as a task holds it."""

    row: int
    seeds: slice
    """Its rows of users, acceptance and incentives in the task's parcel,"""
    pending: slice
    """and its rows of users and chances."""
    scenarios: Array
    seed_strength: float
    spread_scale: float


@dataclass(frozen=True)
class Simulate:
    """Numbered batches of one experiment."""

    source: TableSource
    starts: Parcel
    entrants: Sequence[Entrant]
    lengths: Array | None
    """None for a race."""
    names: tuple[object, ...]
    batches: range
    batch_runs: int
    kept_runs: int
    scratch: Location

    @property
    def steps(self) -> int:
        return len(self.batches)

    @property
    def table(self) -> tuple[object, ...]:
        return self.source.key

    def run(self) -> Result:
        (tables, audiences), sent = self.source.tables(), self.starts.open()
        pending = [sent[each.pending].reshape(2, -1) for each in self.entrants]
        starts = starts_of([sent[each.seeds].reshape(3, -1) for each in self.entrants], pending)
        rows, _, _, factors, seed_strengths, scales = zip(*self.entrants, strict=True)
        runner: Race | Cascade = (
            Race(tables, audiences, starts, rows, seed_strengths)
            if self.lengths is None
            else Cascade(tables, audiences, starts, self.lengths)
        )
        # The kernels add the spreads of the pending engagements that come true. Their expectation is taken off here.
        spreads = [
            SPREAD_AT_LEVEL[tables.levels[row, own[0].astype(np.int64)]] for row, own in zip(rows, pending, strict=True)
        ]
        expected = np.stack([_pending_moments(*each) for each in zip(factors, pending, spreads, strict=True)], axis=1)
        scenarios, scale = np.stack(factors, axis=1), np.array(scales)
        columns, added = len(rows if self.lengths is None else self.lengths), np.zeros(len(starts.seeds), np.int64)
        moments, kept = [], [np.zeros((3, 0, columns))]
        for batch in self.batches:
            turn = (batch * self.batch_runs + np.arange(self.batch_runs)) % len(scenarios)
            tallies = runner.run(scenarios[turn], stream(*self.names, batch, 0))
            x, c = tallies.sizes.astype(np.float64), scale * (tallies.controls - expected[turn, :, 0])
            variances = scale**2 * (tallies.variances + expected[turn, :, 1].sum(axis=0))
            powers = x, c, x * x, x * c, c * c, np.square(c * c)
            moments.append([*(each.sum(axis=0) for each in powers), variances, tallies.reach])
            if batch * self.batch_runs < self.kept_runs:
                corrected = x * scenarios[turn, :, OUTCOME]
                kept.append(np.stack([corrected, c, tallies.unpaid])[:, : self.kept_runs - batch * self.batch_runs])
            added += tallies.added
        arrays = {"moments": np.array(moments), "kept": np.concatenate(kept, axis=1), "added": added}
        return {name: put(self.scratch, array) for name, array in arrays.items()}


def _pending_moments(scenarios: Array, pending: Array, spreads: Array) -> Array:
    """For each scenario, the mean and the variance of the summed spreads of the pending users who engage."""
    chances = (np.minimum(factor * pending[1], 1) for factor in scenarios[:, PENDING])
    return np.array([((own * spreads).sum(), (own * (1 - own) * spreads**2).sum()) for own in chances])


class ExecutorSimulator:
    """Implements `Simulator`. A batch's random stream depends on its names alone, and batches are summed in order."""

    def __init__(self, snapshot: Snapshot, executors: Executors, random_seed: int, stopwatch: Stopwatch) -> None:
        self._snapshot, self._executors, self._random_seed = snapshot, executors, random_seed
        self._stopwatch, self._scratch = stopwatch, snapshot.workspace.scratch

    @cached_property
    def _graph(self) -> StoredArrays:
        with self._stopwatch.stage("snapshot"):
            return self._snapshot.for_simulation()

    def out_arcs(self, users: Array, diffusion: Diffusion) -> tuple[Array, Array, Array]:
        return forward_arcs.out_arcs(self._graph.map(), users, diffusion)

    def run(self, experiments: Sequence[Experiment]) -> list[list[Cascades]]:
        if not experiments:
            return []
        self._snapshot.workspace.clear_scratch()
        sources: dict[tuple[Row, ...], TableSource] = {}
        by_table: dict[object, list[tuple[int, Simulate]]] = {}
        for number, each in enumerate(experiments):
            for task in self._tasks(each, sources):
                by_table.setdefault(task.table, []).append((number, task))
        tasks = [task for own in by_table.values() for task in own]
        parts: list[list[Result]] = [[] for _ in experiments]
        for (number, _), result in zip(tasks, self._executors.run("Simulating", [t for _, t in tasks]), strict=True):
            parts[number].append(result)
        return [self._cascades(*each) for each in zip(experiments, parts, strict=True)]

    def _present(self, launch: Launch) -> Array:
        """A seed who is gone adds nothing."""
        return ~launch.diffusion.gone(self._snapshot.graph.users)[launch.seeds.users]

    def _source(self, rows: dict[Row, Launch]) -> TableSource:
        diffusions = [self._snapshot.sent(row.diffusion) for row in rows]
        levels = [self._executors.send(each.spreads.levels) if each.spreads else None for each in rows.values()]
        key = tuple((sent.name, *row[1:]) for sent, row in zip(diffusions, rows, strict=True))
        return TableSource(self._graph, diffusions, [row.pull for row in rows], levels, key)

    def _tasks(self, experiment: Experiment, sources: dict[tuple[Row, ...], TableSource]) -> list[Simulate]:
        launches, own_rows = experiment.launches, [Row.of(launch) for launch in experiment.launches]
        rows = dict(zip(own_rows, launches, strict=True))
        source = sources[tuple(rows)] = sources.get(tuple(rows)) or self._source(rows)
        count, entrants, parts = max(len(launch.scenarios.table) for launch in launches), [], [np.zeros(0)]
        for launch, row in zip(launches, own_rows, strict=True):
            seeds, pending = launch.seeds[self._present(launch)], launch.pending
            falling, first = np.argsort(-pending.chances, kind="stable"), sum(map(len, parts))
            parts += [seeds.users, seeds.acceptance, seeds.incentives, pending.users[falling], pending.chances[falling]]
            middle, scenarios = first + 3 * len(seeds), np.resize(launch.scenarios.table, (count, 4))
            scenarios[:, PULL] /= row.pull
            spans = slice(first, middle), slice(middle, middle + 2 * len(pending))
            scale = launch.spreads.scale if launch.spreads else 1.0
            entrants.append(Entrant(list(rows).index(row), *spans, scenarios, launch.diffusion.seed_strength, scale))
        lengths = None if experiment.race else np.cumsum(np.append(0, self._present(launches[0])))[launches[0].columns]
        what = source, self._executors.send(np.concatenate(parts)), entrants, lengths
        (batches, batch_runs), names = _batches(experiment), (self._random_seed, *experiment.stream)
        # A task that is shorter than the building of its table is not worth a core of its own.
        least_work = max(1 << 22, 2 * len(rows) * self._snapshot.graph.arcs)
        shares = self._executors.share(range(batches), batches * batch_runs * experiment.size, least_work)
        return [Simulate(*what, names, share, batch_runs, experiment.kept_runs, self._scratch) for share in shares]

    def _cascades(self, experiment: Experiment, parts: Sequence[Result]) -> list[Cascades]:
        def read(name: str) -> list[Array]:
            return [read_array(self._scratch, part[name]) for part in parts]

        runs, launches = math.prod(_batches(experiment)), experiment.launches
        present = [self._present(launch) for launch in launches]
        moments = np.split(np.concatenate(read("moments")).sum(axis=0), len(launches), axis=1)
        kept = np.split(np.concatenate(read("kept"), axis=1), len(launches), axis=2)
        added = np.zeros(sum(map(len, present)))
        added[np.concatenate(present)] = np.sum(read("added"), axis=0) / runs
        by_ad = zip(moments, np.split(added, np.cumsum(list(map(len, present)))[:-1]), kept, strict=True)
        return [Cascades(runs, Moments(*own), own_added, *own_runs) for own, own_added, own_runs in by_ad]


def _batches(experiment: Experiment) -> tuple[int, int]:
    """How many there are, and the runs in each."""
    most = min(max(_BATCH_ENGAGEMENTS / max(experiment.size, 1), RUNS_TOGETHER), _MOST_RUNS_IN_BATCH)
    runs = RUNS_TOGETHER * math.ceil(experiment.runs / math.ceil(experiment.runs / most) / RUNS_TOGETHER)
    return math.ceil(experiment.runs / runs), runs
