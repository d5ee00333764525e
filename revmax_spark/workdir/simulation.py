"""Forward simulation on the executors: the task, and the driver's side of it.

A *forward table* lets a cascade draw the followers whom a user reaches. In a *race*, rival ads spread at once and
compete for the same users, on a table with a row for each ad. A *run* is one simulated cascade or race.
"""

import contextlib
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
from revmax_spark.model.diffusion import Diffusion, Pending
from revmax_spark.progress import Stopwatch
from revmax_spark.storage import Location
from revmax_spark.workdir.blocks import stream
from revmax_spark.workdir.executors import VISITS_PER_TABLED_ARC, Executors, Parcel, Result, put
from revmax_spark.workdir.manifests import read_array
from revmax_spark.workdir.mapped_arrays import StoredArrays
from revmax_spark.workdir.sent_diffusions import SentDiffusion
from revmax_spark.workdir.shared_tables import shared_table
from revmax_spark.workdir.snapshot import Snapshot

_BATCH_ENGAGEMENTS = 1 << 21  # About a tenth of a second, which is fine enough to share among cores.
_MOST_RUNS_IN_BATCH = 1 << 13  # A batch holds a result for each run and length.
_LEAST_TASK_ENGAGEMENTS = 1 << 22  # A shorter task would take less time than starting it.


class TableRow(NamedTuple):
    """The cache key of one ad's arc probabilities in a simulation's table. Ads with equal keys share a table row."""

    diffusion: Diffusion
    pull: float
    """The largest factor on arc probabilities in any run. The row is built for it, and weaker runs drop some arcs."""
    levels_hash: str

    @classmethod
    def of(cls, launch: Launch) -> "TableRow":
        pull = float(launch.scenarios.strength.max()) * max(launch.diffusion.seed_strength, 1)
        levels_hash = xxhash.xxh3_64_hexdigest(launch.spreads.levels.data) if launch.spreads else ""
        return cls(launch.diffusion.without_pending, pull, levels_hash)


@dataclass(frozen=True)
class TableSource:
    """What an executor needs to build the arc tables on which cascades are simulated, with one row per diffusion."""

    graph: StoredArrays
    diffusions: Sequence[SentDiffusion]
    pulls: Sequence[float]
    levels: Sequence[Parcel | None]
    key: tuple[object, ...]

    @contextlib.contextmanager
    def tables(self) -> Iterator[tuple[ArcTables, Audiences]]:
        """Yield the simulation's arc tables, built if need be, and `Audiences`: who is billed and who can engage."""
        arrays = self.graph.map()
        users = len(arrays["starts"]) - 1

        def build(allocate: Allocate) -> dict[str, Array]:
            diffusions = [diffusion.open() for diffusion in self.diffusions]
            levels = [parcel.open() if parcel else np.zeros(users, np.uint8) for parcel in self.levels]
            tables = forward_arcs.forward_tables(arrays, diffusions, self.pulls, levels, allocate)
            return tables.arrays() | audiences_of(diffusions, tables.levels)._asdict()

        size = len(self.diffusions) * table_bytes(users, len(arrays["followers"]))
        with shared_table(("forward", self.graph.folder.name, self.key), size, build) as table:
            audiences = Audiences(*(frozen(table[name]) for name in Audiences._fields))
            yield ArcTables.of(arrays["followers"], table), audiences


@dataclass(frozen=True)
class Simulate:
    """The task that simulates some batches of one `Experiment`'s cascades, and stores the results in `scratch`."""

    source: TableSource
    starts: Parcel
    """Three rows, with a column (user, acceptance, incentive) for each seed, then (user, chance, 0) for each
    pending user."""
    start_counts: Sequence[int]
    """How many columns of `starts` each ad's seeds take, and then how many each ad's pending users take."""
    rows: Sequence[int]
    seed_strengths: Sequence[float]
    spread_scales: Array
    scenarios: Array
    """The factors on strength, acceptance and so on, as [scenario, ad, factor]. Runs cycle through the scenarios."""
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
        parts = np.split(self.starts.open(), np.cumsum(self.start_counts)[:-1], axis=1)
        pending = [part[:2] for part in parts[len(self.rows) :]]
        starts = starts_of(parts[: len(self.rows)], pending)
        this_thread = threading.local()  # Each thread needs buffers of its own.
        with self.source.tables() as (tables, audiences):
            levels = [tables.levels[row] for row in self.rows]
            expected = np.stack(list(map(_pending_moments, self.scenarios.swapaxes(0, 1), pending, levels)), axis=1)

            def simulate(batch: int) -> tuple[Array, Array, Array]:
                if not hasattr(this_thread, "runner"):
                    this_thread.runner = (
                        Race(tables, audiences, starts, self.rows, self.seed_strengths)
                        if self.lengths is None
                        else Cascade(tables, audiences, starts, self.lengths)
                    )
                return self._batch(this_thread.runner, expected, batch)

            moments = []
            kept = []
            added = np.zeros(len(starts.seeds), np.int64)
            for batch_moments, batch_kept, batch_added in in_threads(simulate, self.batches):
                moments.append(batch_moments)
                kept.append(batch_kept)
                added += batch_added
        arrays = {"moments": np.array(moments), "kept": np.concatenate(kept, axis=1), "added": added}
        return {name: put(self.scratch, array) for name, array in arrays.items()}

    def _batch(self, runner: Race | Cascade, pending_moments: Array, batch: int) -> tuple[Array, Array, Array]:
        """Simulate one batch of cascades, and return three arrays:

        - the fields of `Moments`, one in each row;
        - billed engagements, control variates and unpaid incentives, for each run among the first `kept_runs`;
        - the engagements that each seed added, summed over the runs.

        `pending_moments[scenario, ad]` is the (mean, variance) from `_pending_moments`.
        """
        first_run = batch * self.batch_runs
        turns = (first_run + np.arange(self.batch_runs)) % len(self.scenarios)
        tallies = runner.run(self.scenarios[turns], stream(*self.names, batch, 0))
        sizes = tallies.sizes.astype(np.float64)
        # The kernels add the spreads of the pending engagements that come true. Their expectation is taken off here.
        controls = self.spread_scales * (tallies.controls - pending_moments[turns, :, 0])
        variances = self.spread_scales**2 * (tallies.variances + pending_moments[turns, :, 1].sum(axis=0))
        powers = sizes, controls, sizes**2, sizes * controls, controls**2, np.square(controls**2)
        moments = np.array([*(power.sum(axis=0) for power in powers), variances, tallies.reach])
        kept = slice(max(self.kept_runs - first_run, 0))
        corrected = sizes[kept] * self.scenarios[turns[kept], :, OUTCOME]
        return moments, np.stack([corrected, controls[kept], tallies.unpaid[kept]]), tallies.added


def _pending_moments(scenarios: Array, pending: Array, levels: Array) -> Array:
    """Return a row (mean, variance) for each scenario, of the total spread of those pending users who do engage.

    `pending` has a row of users and a row of their chances of engaging. `levels` codes each user's spread as a byte.
    """
    spreads = SPREAD_AT_LEVEL[levels[pending[0].astype(np.int64)]]
    moments = []
    for factor in scenarios[:, PENDING]:
        chances = np.minimum(factor * pending[1], 1)
        moments.append([(chances * spreads).sum(), (chances * (1 - chances) * spreads**2).sum()])
    return np.array(moments)


class ExecutorSimulator:
    """A `Simulator` that runs as tasks on the executors. Results do not depend on how work is divided among tasks."""

    def __init__(self, snapshot: Snapshot, executors: Executors, random_seed: int, stopwatch: Stopwatch) -> None:
        self._snapshot = snapshot
        self._executors = executors
        self._random_seed = random_seed
        self._stopwatch = stopwatch
        self._scratch = snapshot.workspace.scratch
        self._backwards = False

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
        tasks = [
            (number, task) for number, experiment in enumerate(experiments) for task in self._tasks(experiment, sources)
        ]
        order = {source.key: place for place, source in enumerate(sources.values())}
        # Neighbours share a table, so it is built once. A pass starts with the last one's newest tables, still kept.
        tasks.sort(key=lambda numbered: order[numbered[1].table], reverse=self._backwards)
        self._backwards = not self._backwards
        results = self._executors.run("Simulating cascades", [task for _, task in tasks])
        by_experiment: list[list[Result]] = [[] for _ in experiments]
        for (number, _), result in zip(tasks, results, strict=True):
            by_experiment[number].append(result)
        return list(map(self._cascades, experiments, by_experiment))

    def _present(self, launch: Launch) -> Array:
        """Return a mask of the ad's seeds who can still engage. Only those seeds are simulated."""
        return ~launch.diffusion.gone(self._snapshot.graph.users)[launch.seeds.users]

    def _source(self, rows: dict[TableRow, Launch]) -> TableSource:
        diffusions = [self._snapshot.sent(row.diffusion) for row in rows]
        levels = [self._executors.send(launch.spreads.levels) if launch.spreads else None for launch in rows.values()]
        key = tuple((sent.name, row.pull, row.levels_hash) for sent, row in zip(diffusions, rows, strict=True))
        return TableSource(self._graph, diffusions, [row.pull for row in rows], levels, key)

    def _tasks(self, experiment: Experiment, sources: dict[tuple[TableRow, ...], TableSource]) -> list[Simulate]:
        """Divide an experiment's cascades among tasks. `sources` caches each `TableSource` across experiments."""
        launches = experiment.launches
        row_of_launch = [TableRow.of(launch) for launch in launches]
        rows = dict(zip(row_of_launch, launches, strict=True))
        if tuple(rows) not in sources:
            sources[tuple(rows)] = self._source(rows)
        starts = [*map(self._seed_rows, launches), *(_pending_rows(launch.pending) for launch in launches)]
        tables = [launch.scenarios.table for launch in launches]
        scenarios = np.stack([np.resize(table, max(table.shape for table in tables)) for table in tables], axis=1)
        scenarios[:, :, PULL] /= [row.pull for row in row_of_launch]
        present_in_prefix = np.cumsum(np.append(0, self._present(launches[0])))
        batches, batch_runs = _batches(experiment)
        every_batch = Simulate(
            source=sources[tuple(rows)],
            starts=self._executors.send(np.concatenate(starts, axis=1)),
            start_counts=[part.shape[1] for part in starts],
            rows=[list(rows).index(row) for row in row_of_launch],
            seed_strengths=[launch.diffusion.seed_strength for launch in launches],
            spread_scales=np.array([launch.spreads.scale if launch.spreads else 1.0 for launch in launches]),
            scenarios=scenarios,
            lengths=None if experiment.race else present_in_prefix[launches[0].columns],
            names=(self._random_seed, *experiment.stream),
            batches=range(batches),
            batch_runs=batch_runs,
            kept_runs=experiment.kept_runs,
            scratch=self._scratch,
        )
        least_work = max(_LEAST_TASK_ENGAGEMENTS, len(rows) * self._snapshot.graph.arcs * VISITS_PER_TABLED_ARC)
        shares = self._executors.share(range(batches), batches * batch_runs * experiment.size, least_work)
        return [replace(every_batch, batches=share) for share in shares]

    def _seed_rows(self, launch: Launch) -> Array:
        seeds = launch.seeds[self._present(launch)]
        return np.array([seeds.users, seeds.acceptance, seeds.incentives], np.float64)

    def _cascades(self, experiment: Experiment, results: Sequence[Result]) -> list[Cascades]:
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


def _pending_rows(pending: Pending) -> Array:
    """Return three rows, with a column (user, chance of engaging, 0) for each pending user, likeliest first."""
    rows = np.array([pending.users, pending.chances, np.zeros(len(pending))])
    return rows[:, np.argsort(-pending.chances, kind="stable")]


def _batches(experiment: Experiment) -> tuple[int, int]:
    """Return (batches, cascades per batch) for an experiment. The second is a multiple of `RUNS_TOGETHER`."""
    most_runs = min(max(_BATCH_ENGAGEMENTS / max(experiment.size, 1), RUNS_TOGETHER), _MOST_RUNS_IN_BATCH)
    even_share = experiment.runs / math.ceil(experiment.runs / most_runs)
    batch_runs = RUNS_TOGETHER * math.ceil(even_share / RUNS_TOGETHER)
    return math.ceil(experiment.runs / batch_runs), batch_runs
