"""Estimating the memory, disk and core-hours that one night needs on given inputs, and the Spark settings to use.

Sample sizes are the planner's own, under the default options. The other figures are rough formulas, whose
constants come from runs on generated graphs; `python -m benchmarks.cores sizing` compares them with a run. Nothing
here loads Numba, so that `check` stays quick.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from revmax_spark.allocation.certificates.confidence import standard_errors
from revmax_spark.allocation.sizing import BILL_RUNS, TEST_RUNS, Sizes
from revmax_spark.inputs.side_tables import Tables
from revmax_spark.kernels.pricing.precision import first_sets
from revmax_spark.model.advertisers import Mixture
from revmax_spark.model.arrays import Array, no_users
from revmax_spark.model.delivery import Delivery
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.graph import Graph
from revmax_spark.model.incentives import SharedColumns
from revmax_spark.model.problem import Ad, Problem
from revmax_spark.model.samples import Pool, Purpose, Samples
from revmax_spark.progress import in_words
from revmax_spark.settings.allocation import SelectionOptions
from revmax_spark.settings.inputs import ReadingOptions

_EXECUTOR_CORES = 8
"""An executor's memory hardly grows with its cores, so a few large executors need less than many small ones."""
_MOST_EXECUTORS = 32
"""No more executors than this are advised, since the work is seldom divided into more tasks than they would run."""

# Core-seconds per operation, including storing and reading its results.
_STARTING = 20.0
_READING_AN_ARC = 120e-9
_READING_A_PROBABILITY = 30e-9
_TABLING_AN_ARC = 20e-9
_SWEEPING_AN_ARC = 70e-9
_DRAWING_BY_RULE = 30e-9
_DRAWING_BY_TABLE = 65e-9
_SIMULATING_AN_ENGAGEMENT = 70e-9
_CHOOSING_PER_USER = 150e-9

# Bytes that a process takes before it holds any of the job's arrays.
_DRIVER_PROCESS = 0.35e9
_WORKER_PROCESS = 0.1e9
_JVM = 0.45e9

_HELD_OUT_ERROR = 0.02
"""The relative error allowed in the search's estimates of payments, when budgets are certified by simulation."""
_VARIANCE_PER_SPREAD = 3.3
"""Variance / mean of simulated engagements, divided by a user's mean spread. Measured on a generated graph."""

_PILOT_SETS = 4096
_PILOT_ARCS = 1 << 20
"""`mean_set_size` stops at `_PILOT_SETS` sets, or once their users have about this many arcs, to stay quick."""
_PILOT_STEPS = 200
"""The depth limit of a pilot RR set. Only a long chain of arcs with probability 1 would go deeper."""


@dataclass(frozen=True)
class ClusterSize:
    """An estimate of the memory, disk and time that one night needs. Sizes are in bytes."""

    mean_set_size: float
    driver_memory: int
    executor_memory: int
    """The memory of one executor's Python workers together, with the cores in `spark_conf`."""
    local_memory: int
    """The memory of the whole job on one machine, with `local[2]`."""
    work_disk: int
    executor_disk: int
    core_hours: float
    minutes: float
    """The time from start to finish, with the settings in `spark_conf`."""
    spark_conf: dict[str, str]

    def rows(self) -> list[tuple[str, str]]:
        memory = f"driver {in_words(self.driver_memory)}, each executor {in_words(self.executor_memory)}"
        disk = f"work folder {in_words(self.work_disk)}, each executor's local disk {in_words(self.executor_disk)}"
        return [
            ("memory", f"{memory}; or {in_words(self.local_memory)} on one machine"),
            ("disk", disk),
            ("time", f"{self.core_hours:.2g} core-hours, or {math.ceil(self.minutes)} min with these settings"),
            ("settings", " ".join(f"--conf {name}={value}" for name, value in self.spark_conf.items())),
        ]


@dataclass(frozen=True)
class _UndrawnSamples:
    """A substitute for `Samples` that describes pools without drawing them. Each RR set has `mean_size` users."""

    users: int
    mean_size: float

    def pool(self, diffusion: Diffusion, purpose: Purpose, sets: float, most: float = math.inf) -> Pool:
        is_restricted = diffusion.gone_bits or diffusion.unbilled_bits
        roots = max(int(np.count_nonzero(diffusion.roots(self.users))), 1) if is_restricted else self.users
        return Pool(diffusion, purpose, 1, max(math.ceil(sets), 1), self.mean_size, roots)


class _Work(NamedTuple):
    """The estimated work of one night, in simulated engagements and in RR-set members (one user in one RR set)."""

    priced_mixtures: int
    price_members: float
    search_members: float
    """The members of the sets that rank seeds and estimate payments, if the search doubles its sample once."""
    test_members: float
    """The members of the RR sets that test the budgets, or 0 if simulation tests them instead."""
    engagements: float


def _work_of(sizes: Sizes, mean_size: float, priced_mixtures: int) -> _Work:
    problem = sizes.problem
    tolerance = sizes.options.tolerance
    risk = (1 - sizes.options.confidence) / len(problem.ads)
    has_begun = any(ad.delivery.reach for ad in problem.ads)
    if has_begun or problem.rival_groups or not sizes.sets_will_do(risk):
        held_out_error = _HELD_OUT_ERROR
        test_members = 0.0
        needed = min((standard_errors(risk) / tolerance) ** 2 * _VARIANCE_PER_SPREAD * mean_size, TEST_RUNS.work)
        engagements = sizes.steering_runs.work + needed
    else:
        held_out_error = tolerance / 2
        test_members = mean_size * sum(sizes.test_sets(pool, risk) for pool in sizes.pools)
        engagements = BILL_RUNS.work
    search = [*sizes.ranking(1), *(sizes.held_out(pool, held_out_error) for pool in sizes.pools)]
    price_members = priced_mixtures * first_sets(problem.users, mean_size) * mean_size
    search_members = sum(pool.members for pool in search)
    return _Work(priced_mixtures, price_members, search_members, test_members, len(problem.ads) * engagements)


def _seconds(graph: Graph, problem: Problem, work: _Work) -> tuple[float, float]:
    """Return one night's estimated CPU time in core-seconds, as (the driver's, the total of all executors)."""
    pools = len(problem.diffusions)
    reading = graph.arcs * (_READING_AN_ARC + _topics(graph) * _READING_A_PROBABILITY)
    driver = _STARTING + reading + _CHOOSING_PER_USER * graph.users * (pools + len(problem.ads)) / 2
    draws_by_table = _topics(graph) > 0 or not all(diffusion.arcs_as_modelled for diffusion in problem.diffusions)
    tables = (work.priced_mixtures + pools) * draws_by_table + pools * (1 if work.test_members else 2)
    executors = graph.arcs * (tables * _TABLING_AN_ARC + work.priced_mixtures * _SWEEPING_AN_ARC)
    members = work.price_members + work.search_members + work.test_members
    executors += members * (_DRAWING_BY_TABLE if draws_by_table else _DRAWING_BY_RULE)
    return driver, executors + work.engagements * _SIMULATING_AN_ENGAGEMENT


def _topics(graph: Graph) -> int:
    """Return the number of probabilities stored per arc: one per topic, or 0 under a rule such as weighted cascade."""
    return 0 if graph.probabilities is None else graph.probabilities.shape[1]


def cluster_size(graph: Graph, tables: Tables, options: ReadingOptions) -> ClusterSize:
    """Estimate the memory, disk and time of a night on these inputs. The sheet must have at least one row."""
    ads = _running_ads(graph, tables)
    mixtures = [ad.advertiser.mixture for ad in ads]
    mean_size = mean_set_size(graph, tuple(np.mean(mixtures, axis=0)))
    samples_spreads = tables.costs is None and tables.spreads is None and options.spreads == "sampled"
    priced = {Diffusion(mixture): no_users for mixture in mixtures if samples_spreads}
    problem = Problem(graph.users, ads, SharedColumns([np.zeros(graph.users)], [0] * len(ads)), spreads=priced)
    sizes = Sizes(cast(Samples, _UndrawnSamples(graph.users, mean_size)), problem, SelectionOptions.model_construct())
    work = _work_of(sizes, mean_size, len(priced))
    driver_seconds, executor_seconds = _seconds(graph, problem, work)
    # More executors gain little once their part takes no longer than the driver's.
    executors = min(math.ceil(executor_seconds / _EXECUTOR_CORES / driver_seconds), _MOST_EXECUTORS)

    # docs/sizing.md lists these formulas.
    n = graph.users
    m = graph.arcs
    topics = _topics(graph)
    pools = len(problem.diffusions)
    snapshot = 8 * m + 24 * n + (4 * m * (topics + 1) if topics else 0)
    rivals = max(len({problem.pool_of[a] for a in group}) for group in problem.groups)
    table = rivals * (4 * m + 33 * n) + (4 * m if topics else 0)
    arc_tables = max(min(pools, 2) * table, min(len(priced), 2) * (10 * m + 100 * n))
    # The driver holds a small sample whole, and a tenth of a large one.
    shortlisted = work.search_members if work.search_members < 2**27 else work.search_members / 10
    building = m * (4 * topics + 18 if topics else 11)
    driver = _DRIVER_PROCESS + max(building, snapshot + (160 + 5 * pools) * n + 4 * shortlisted)
    worker = _WORKER_PROCESS + 10 * n
    executor = snapshot + arc_tables + _EXECUTOR_CORES * worker
    stored = 4 * (work.search_members + work.test_members) + (4 * pools + 6 * len(priced)) * n
    return ClusterSize(
        mean_set_size=round(mean_size, 1),
        driver_memory=round(driver),
        executor_memory=round(executor),
        local_memory=round(_JVM + driver + arc_tables + 2 * worker),
        work_disk=round(snapshot + stored),
        executor_disk=round(snapshot + max(2 * arc_tables, executor / 2)),
        core_hours=(driver_seconds + executor_seconds) / 3600,
        minutes=(driver_seconds + executor_seconds / (executors * _EXECUTOR_CORES)) / 60,
        spark_conf={
            "spark.driver.memoryOverhead": _with_headroom(driver),
            "spark.executor.instances": str(executors),
            "spark.executor.cores": str(_EXECUTOR_CORES),
            "spark.executor.memoryOverhead": _with_headroom(executor),
        },
    )


def _running_ads(graph: Graph, tables: Tables) -> list[Ad]:
    """Return an ad for each booking that runs now, or for every booking if none does or the time is not known."""
    now = tables.delivered.now if tables.delivered else None
    sheet = list(enumerate(tables.advertisers))
    running = [(a, row) for a, row in sheet if now is not None and (row.starts or now) <= now <= (row.ends or now)]
    ads = []
    for a, advertiser in running or sheet:
        delivery = tables.delivered.advertisers[a] if tables.delivered else Delivery()
        gone = tables.outside(advertiser.shown_to, graph.users)
        if len(delivery.users):
            gone = np.zeros(graph.users, bool) if gone is None else gone
            gone[delivery.users] = True
        unbilled = tables.outside(advertiser.pays_for, graph.users)
        ads.append(Ad(advertiser, Diffusion.of(advertiser.mixture, gone=gone, unbilled=unbilled), delivery=delivery))
    return ads


def _with_headroom(size: float) -> str:
    """Return `size` bytes plus 30% as a Spark setting, such as "4g". A container that passes its limit is killed."""
    return f"{math.ceil(1.3 * size / 2**30)}g"


def mean_set_size(graph: Graph, mixture: Mixture) -> float:
    """Estimate the mean number of users in an RR set, from a small pilot sample."""
    random = np.random.default_rng(0)
    sets = members = 0
    while sets < _PILOT_SETS and members * graph.arcs / graph.users < _PILOT_ARCS:
        roots = random.integers(graph.users, size=1 + sets // 2)  # Start with one set, as it may span the graph.
        members += _members(graph, mixture, roots, random)
        sets += len(roots)
    return members / sets


def _members(graph: Graph, mixture: Mixture, roots: Array, random: np.random.Generator) -> int:
    """Draw one RR set from each of `roots`, and return the sum of the sets' sizes."""
    visits = newest = np.arange(len(roots)) * graph.users + roots  # User u in set s is s * users + u.
    for _ in range(_PILOT_STEPS):
        followers = newest % graph.users
        degrees = graph.offsets[followers + 1] - graph.offsets[followers]
        if not 0 < degrees.sum() <= 8 * _PILOT_ARCS:  # Beyond that, the sets are too large for any run.
            break
        visit_of = np.repeat(np.arange(len(newest)), degrees)
        arcs = (graph.offsets[followers] + degrees - np.cumsum(degrees))[visit_of] + np.arange(len(visit_of))
        is_live = random.random(len(arcs)) < _chances(graph, mixture, arcs, degrees[visit_of])
        newest = np.setdiff1d((newest - followers)[visit_of[is_live]] + graph.sources[arcs[is_live]], visits)
        visits = np.concatenate([visits, newest])
    return len(visits)


def _chances(graph: Graph, mixture: Mixture, arcs: Array, in_degrees: Array) -> Array | float:
    if graph.probabilities is not None:
        return graph.probabilities[arcs] @ np.array(mixture, np.float32)
    return 1 / in_degrees if graph.constant is None else graph.constant
