"""Forward simulation on the executors: the task, and the driver's side of it.

A *forward table* lets a cascade draw the followers whom a user reaches. In a *race*, rival ads spread at once and
compete for the same users, on a table with a row for each ad. A *run* is one simulated cascade or race.
"""

import contextlib
import itertools
import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xxhash

from revmax_spark.kernels.arc_tables import SPREAD_AT_LEVEL, ArcTables, table_bytes
from revmax_spark.kernels.parallel import in_threads
from revmax_spark.kernels.simulation import forward_arcs
from revmax_spark.kernels.simulation.cascade import RUNS_TOGETHER, Cascade
from revmax_spark.kernels.simulation.race import Race
from revmax_spark.kernels.simulation.runs import OUTCOME, PENDING, PULL, Audiences, audiences_of, starts_of
from revmax_spark.model.arrays import Allocate, Array, frozen
from revmax_spark.model.cascades import Cascades, Experiment, Launch, Moments
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.progress import Stopwatch
from revmax_spark.storage import Location
from revmax_spark.workdir.blocks import stream
from revmax_spark.workdir.executors import Executors, Parcel, Result, put
from revmax_spark.workdir.manifests import read_array
from revmax_spark.workdir.mapped_arrays import StoredArrays
from revmax_spark.workdir.sent_diffusions import SentDiffusion
from revmax_spark.workdir.shared_tables import shared_table
from revmax_spark.workdir.snapshot import Snapshot

_BATCH_ENGAGEMENTS = 1 << 21  # About a tenth of a second, which is fine enough to share among cores.
_MOST_RUNS_IN_BATCH = 1 << 13  # A batch holds a result for each run and length.
_LEAST_TASK_ENGAGEMENTS = 1 << 22  # A shorter task would take less time than starting it.


class TableRow(NamedTuple):
    """Everything that determines one row of a forward table, so that ads for which it is equal can share the row."""

    diffusion: Diffusion
    pull: float
    """The largest factor that any run puts on a probability. The row is built for it, so weaker runs drop arcs."""
    levels_hash: str

    @classmethod
    def of(cls, launch: Launch) -> "TableRow":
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

    @contextlib.contextmanager
    def tables(self) -> Iterator[tuple[ArcTables, Audiences]]:
        """Yield the forward tables, built if need be, and the `Audiences` that say who is billed and who is gone."""
        arrays = self.graph.map()
        users = len(arrays["starts"]) - 1

        def build(allocate: Allocate) -> dict[str, Array]:
            diffusions = [diffusion.open() for diffusion in self.diffusions]
            levels = [parcel.open() if parcel else np.zeros(users, np.uint8) for parcel in self.levels]
            tables = forward_arcs.forward_tables(arrays, diffusions, self.pulls, levels, allocate)
            return tables.arrays() | audiences_of(diffusions, tables.levels)._asdict()

        size = len(self.diffusions) * table_bytes(users, len(arrays["followers"]))
        with shared_table(("forward", self.graph.folder.name, self.key), size, build) as table:
            yield (
                ArcTables.of(arrays["followers"], table),
                Audiences(*(frozen(table[name]) for name in Audiences._fields)),
            )


class Entrant(NamedTuple):
    """One ad in a simulation task: its row of the forward table, and where the task's `starts` has its first users.

    Those are its seeds, and its pending users, who may yet engage because of earlier nights.
    """

    row: int
    seeds: slice
    """The slice of the task's `starts` that has the seeds' users, then their acceptance, then their incentives."""
    pending: slice
    """The slice of the task's `starts` that has the pending users, then their chances of engaging."""
    scenarios: Array
    seed_strength: float
    spread_scale: float


@dataclass(frozen=True)
class Simulate:
    """The task that simulates some numbered batches of one experiment."""

    source: TableSource
    starts: Parcel
    entrants: Sequence[Entrant]
    lengths: Array | None
    """The lengths of the prefixes of the seed list to measure, or None for a race."""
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
        with self.source.tables() as (tables, audiences):
            simulation = _BatchSimulation(self, tables, audiences)
            moments = []
            kept = []
            added = np.zeros(len(simulation.starts.seeds), np.int64)
            for batch in in_threads(simulation.run, self.batches):
                moments.append(batch.moments)
                kept.append(batch.kept)
                added += batch.added
        arrays = {"moments": np.array(moments), "kept": np.concatenate(kept, axis=1), "added": added}
        return {name: put(self.scratch, array) for name, array in arrays.items()}


class _SimulatedBatch(NamedTuple):
    moments: Array
    """The batch's sums, with a row for each field of `Moments`."""
    kept: Array
    """The billed engagements, control variates and unpaid incentives of the runs that are returned one by one."""
    added: Array


class _BatchSimulation:
    """Simulates any batch of a task. Threads may share one, and each gets buffers of its own."""

    def __init__(self, task: Simulate, tables: ArcTables, audiences: Audiences) -> None:
        self._task = task
        self._tables = tables
        self._audiences = audiences
        self._this_thread = threading.local()
        sent = task.starts.open()
        pending = [sent[entrant.pending].reshape(2, -1) for entrant in task.entrants]
        self.starts = starts_of([sent[entrant.seeds].reshape(3, -1) for entrant in task.entrants], pending)
        self._scenarios = np.stack([entrant.scenarios for entrant in task.entrants], axis=1)
        self._spread_scales = np.array([entrant.spread_scale for entrant in task.entrants])
        expected = []
        for entrant, its_pending in zip(task.entrants, pending, strict=True):
            spreads = SPREAD_AT_LEVEL[tables.levels[entrant.row, its_pending[0].astype(np.int64)]]
            expected.append(_pending_moments(entrant.scenarios, its_pending, spreads))
        self._pending_moments = np.stack(expected, axis=1)

    def _runner(self) -> Race | Cascade:
        if self._task.lengths is not None:
            return Cascade(self._tables, self._audiences, self.starts, self._task.lengths)
        rows = [entrant.row for entrant in self._task.entrants]
        seed_strengths = [entrant.seed_strength for entrant in self._task.entrants]
        return Race(self._tables, self._audiences, self.starts, rows, seed_strengths)

    def run(self, batch: int) -> _SimulatedBatch:
        if not hasattr(self._this_thread, "runner"):
            self._this_thread.runner = self._runner()
        first_run = batch * self._task.batch_runs
        turns = (first_run + np.arange(self._task.batch_runs)) % len(self._scenarios)
        scenarios = self._scenarios[turns]
        tallies = self._this_thread.runner.run(scenarios, stream(*self._task.names, batch, 0))
        sizes = tallies.sizes.astype(np.float64)
        # The kernels add the spreads of the pending engagements that come true. Their expectation is taken off here.
        controls = self._spread_scales * (tallies.controls - self._pending_moments[turns, :, 0])
        variances = self._spread_scales**2 * (tallies.variances + self._pending_moments[turns, :, 1].sum(axis=0))
        powers = sizes, controls, sizes**2, sizes * controls, controls**2, np.square(controls**2)
        moments = np.array([*(power.sum(axis=0) for power in powers), variances, tallies.reach])
        kept = slice(max(self._task.kept_runs - first_run, 0))
        corrected = sizes[kept] * scenarios[kept, :, OUTCOME]
        return _SimulatedBatch(moments, np.stack([corrected, controls[kept], tallies.unpaid[kept]]), tallies.added)


def _pending_moments(scenarios: Array, pending: Array, spreads: Array) -> Array:
    """Return, for each scenario, the mean and the variance of the summed spreads of the pending users who engage.

    `pending` has a row of users and a row of their chances, and `spreads` has each of those users' spread.
    """
    moments = []
    for factor in scenarios[:, PENDING]:
        chances = np.minimum(factor * pending[1], 1)
        moments.append([(chances * spreads).sum(), (chances * (1 - chances) * spreads**2).sum()])
    return np.array(moments)


class ExecutorSimulator:
    """Runs experiments as tasks on the executors. Results do not depend on how the batches of runs are divided."""

    def __init__(self, snapshot: Snapshot, executors: Executors, random_seed: int, stopwatch: Stopwatch) -> None:
        self._snapshot = snapshot
        self._executors = executors
        self._random_seed = random_seed
        self._stopwatch = stopwatch
        self._scratch = snapshot.workspace.scratch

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
        sources: dict[tuple[TableRow, ...], TableSource] = {}
        by_table: dict[object, list[tuple[int, Simulate]]] = {}
        for number, experiment in enumerate(experiments):
            for task in self._tasks(experiment, sources):
                by_table.setdefault(task.table, []).append((number, task))
        # Tasks with the same table are neighbours, so that it is built once.
        numbered_tasks = list(itertools.chain.from_iterable(by_table.values()))
        results = self._executors.run("Simulating cascades", [task for _, task in numbered_tasks])
        by_experiment: list[list[Result]] = [[] for _ in experiments]
        for (number, _), result in zip(numbered_tasks, results, strict=True):
            by_experiment[number].append(result)
        return list(map(self._cascades, experiments, by_experiment))

    def _present(self, launch: Launch) -> Array:
        """Flag the seeds who can still engage. The others add nothing, and are not sent."""
        return ~launch.diffusion.gone(self._snapshot.graph.users)[launch.seeds.users]

    def _source(self, rows: dict[TableRow, Launch]) -> TableSource:
        diffusions = [self._snapshot.sent(row.diffusion) for row in rows]
        levels = [self._executors.send(launch.spreads.levels) if launch.spreads else None for launch in rows.values()]
        key = tuple((sent.name, row.pull, row.levels_hash) for sent, row in zip(diffusions, rows, strict=True))
        return TableSource(self._graph, diffusions, [row.pull for row in rows], levels, key)

    def _tasks(self, experiment: Experiment, sources: dict[tuple[TableRow, ...], TableSource]) -> list[Simulate]:
        """Return the tasks that share an experiment's batches. `sources` is a cache that experiments share."""
        launches = experiment.launches
        row_of_launch = [TableRow.of(launch) for launch in launches]
        rows = dict(zip(row_of_launch, launches, strict=True))
        if tuple(rows) not in sources:
            sources[tuple(rows)] = self._source(rows)
        entrants, starts = self._entrants(launches, row_of_launch)
        lengths = None
        if not experiment.race:
            present_in_prefix = np.cumsum(np.append(0, self._present(launches[0])))
            lengths = present_in_prefix[launches[0].columns]
        batches, batch_runs = _batches(experiment)
        every_batch = Simulate(
            source=sources[tuple(rows)],
            starts=self._executors.send(starts),
            entrants=entrants,
            lengths=lengths,
            names=(self._random_seed, *experiment.stream),
            batches=range(batches),
            batch_runs=batch_runs,
            kept_runs=experiment.kept_runs,
            scratch=self._scratch,
        )
        # A task that is shorter than the building of its table is not worth a core of its own.
        least_work = max(_LEAST_TASK_ENGAGEMENTS, 2 * len(rows) * self._snapshot.graph.arcs)
        shares = self._executors.share(range(batches), batches * batch_runs * experiment.size, least_work)
        return [replace(every_batch, batches=share) for share in shares]

    def _entrants(self, launches: Sequence[Launch], rows: Sequence[TableRow]) -> tuple[list[Entrant], Array]:
        """Return an `Entrant` for each launch, and the one array that holds all their seeds and pending users."""
        distinct_rows = list(dict.fromkeys(rows))
        scenario_count = max(len(launch.scenarios.table) for launch in launches)
        entrants = []
        packed = [np.zeros(0)]
        for launch, row in zip(launches, rows, strict=True):
            seeds = launch.seeds[self._present(launch)]
            pending = launch.pending
            likeliest_first = np.argsort(-pending.chances, kind="stable")
            seeds_start = sum(map(len, packed))
            packed += [seeds.users, seeds.acceptance, seeds.incentives]
            pending_start = sum(map(len, packed))
            packed += [pending.users[likeliest_first], pending.chances[likeliest_first]]
            scenarios = np.resize(launch.scenarios.table, (scenario_count, launch.scenarios.table.shape[1]))
            scenarios[:, PULL] /= row.pull
            entrant = Entrant(
                row=distinct_rows.index(row),
                seeds=slice(seeds_start, pending_start),
                pending=slice(pending_start, sum(map(len, packed))),
                scenarios=scenarios,
                seed_strength=launch.diffusion.seed_strength,
                spread_scale=launch.spreads.scale if launch.spreads else 1.0,
            )
            entrants.append(entrant)
        return entrants, np.concatenate(packed)

    def _cascades(self, experiment: Experiment, results: Sequence[Result]) -> list[Cascades]:
        """Add up the results of an experiment's tasks, and divide them among its launches."""

        def read(name: str) -> list[Array]:
            return [read_array(self._scratch, result[name]) for result in results]

        runs = math.prod(_batches(experiment))
        launches = experiment.launches
        moments = np.split(np.concatenate(read("moments")).sum(axis=0), len(launches), axis=1)
        kept = np.split(np.concatenate(read("kept"), axis=1), len(launches), axis=2)
        present = np.concatenate([self._present(launch) for launch in launches])
        added = np.zeros(len(present))
        added[present] = np.sum(read("added"), axis=0) / runs
        added_by_launch = np.split(added, np.cumsum([len(launch.seeds) for launch in launches])[:-1])
        return [Cascades(runs, Moments(*moments[i]), added_by_launch[i], *kept[i]) for i in range(len(launches))]


def _batches(experiment: Experiment) -> tuple[int, int]:
    """Return the number of batches and the runs in each, which is a multiple of the runs that advance together."""
    most_runs = min(max(_BATCH_ENGAGEMENTS / max(experiment.size, 1), RUNS_TOGETHER), _MOST_RUNS_IN_BATCH)
    even_share = experiment.runs / math.ceil(experiment.runs / most_runs)
    batch_runs = RUNS_TOGETHER * math.ceil(even_share / RUNS_TOGETHER)
    return math.ceil(experiment.runs / batch_runs), batch_runs
