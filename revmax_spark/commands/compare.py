"""The `compare` command: run several algorithms, and score their seeds on one shared, held-out sample.

A *point* is one algorithm under one setting of the options that are varied. It gives one row of the results.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

import psutil

from revmax_spark.allocation.algorithms import PAPER_ALGORITHMS, refuse_unmet
from revmax_spark.allocation.billing import bills
from revmax_spark.allocation.measurement import Measurement
from revmax_spark.allocation.simulations import Simulations
from revmax_spark.allocation.sweeps import Point, points, problem_at
from revmax_spark.commands.job import Job, open_job
from revmax_spark.commands.night import Night, night_of
from revmax_spark.commands.prices import spreads_table
from revmax_spark.errors import InputError, option
from revmax_spark.model.problem import Problem
from revmax_spark.model.records import as_json
from revmax_spark.progress import Stopwatch, every, log
from revmax_spark.report.plots import plots
from revmax_spark.results import Comparison
from revmax_spark.runs import comparison
from revmax_spark.runs.summary import seed_figures, totals
from revmax_spark.settings.allocation import OutputOptions, WorkOptions
from revmax_spark.settings.comparison import CompareOptions
from revmax_spark.settings.loader import recorded
from revmax_spark.spark import sql
from revmax_spark.storage import Location
from revmax_spark.version import __version__
from revmax_spark.workdir.blocks import stream
from revmax_spark.workdir.manifests import digest
from revmax_spark.workdir.sample_store import SampleStore

_NOT_SHAPING = {
    *WorkOptions.model_fields.keys() - {"random_seed"},
    *CompareOptions.model_fields.keys() - OutputOptions.model_fields.keys() - {"share_samples"},
    "out",
}
"""The options left out of the results' cache key, since they only say where the work runs or what is compared."""
_MEMORY_INTERVAL = 0.05  # Seconds. A peak of any size takes longer than this to fill.

Figures = dict[str, Any]


def run_comparison(options: CompareOptions, spark: "sql.SparkSession | None" = None) -> Comparison:
    """Run and score each algorithm at each swept setting, and return a table and plots. `out` caches the results."""
    for name in ("committed", "delivered", "declined"):
        if getattr(options, name) is not None:
            raise InputError(f"compare starts every algorithm from nothing, so it takes no {option(name)}.")
    if options.costs is not None and (options.alphas or options.incentive_models):
        raise InputError(
            f"{option('costs')} fixes the incentives, so there is no alpha or incentive model to sweep. "
            f"Leave out either it, or {option('alphas')} and {option('incentive_models')}."
        )
    out = Location.of(options.out) if options.out else None
    with open_job(options, spark, options.out) as job:
        for warning in job.warnings:
            log.warning("%s", warning)
        runner = _PointRunner(job, options, out)
        planned = points(options, len(job.tables.advertisers))
        prices = {} if options.costs is None else {"incentive_model": "costs", "alpha": None}
        rows = []
        for number, (sweep, point) in enumerate(planned, 1):
            described = ", ".join(f"{name} {value}" for name, value in asdict(point).items())
            log.info("Point %d of %d: %s", number, len(planned), described)
            rows.append({"sweep": sweep, **asdict(point), **prices, "refused": None, **runner.figures(point)})
        if all(row["refused"] for row in rows):
            raise InputError(rows[0]["refused"])
        table = comparison.comparison_table(rows)
        images = plots(rows)
        if out:
            comparison.write_comparison(out, table, images)
        return Comparison(table, images, out, spark)


def _single_night(job: Job, options: CompareOptions) -> Night:
    """Return the planning problem with every `nights_left` ignored, so that all seeds are hired in one night."""
    if any((row.nights_left or 1) > 1 for row in job.tables.advertisers):
        log.warning("compare hires everybody in one night, whatever the sheet's nights_left says")
    sheet = [replace(row, nights_left=None) for row in job.tables.advertisers]
    # An algorithm that was asked for by name must be able to run. A default one may be skipped.
    required = options.algorithms if "algorithms" in options.model_fields_set else ["cost-sensitive"]
    return night_of(replace(job, tables=replace(job.tables, advertisers=sheet)), options, required)


def _circumstances(job: Job, options: CompareOptions, night: Night) -> str:
    """Return the cache key of a comparison's stored results: a hash of the version, inputs, options and ads.

    The ads are hashed because they also depend on other things, such as the time of day.
    """
    left_out = _NOT_SHAPING | job.fingerprints.keys()  # A table counts by its content, and not by its path.
    settings = {name: value for name, value in recorded(options).items() if name not in left_out}
    ads = [(repr(ad), ad.diffusion.key) for ad in night.problem.ads]
    return digest(__version__, job.fingerprints, repr(job.graph.traits), settings, ads)


class _PointRunner:
    """Runs and scores one algorithm at one swept setting (a `Point`), caching the result in memory and in `out`."""

    def __init__(self, job: Job, options: CompareOptions, out: Location | None) -> None:
        self._job = job
        self._options = options
        self._out = out
        self._night = _single_night(job, options)
        self._circumstances = _circumstances(job, options, self._night)
        self._done: dict[Point, Figures] = {}
        self._warmed_up: set[str] = set()

    def figures(self, point: Point) -> Figures:
        key = digest(self._circumstances, asdict(point))
        figures = self._done.get(point) or (comparison.read_point(self._out, key) if self._out else None)
        if figures is None:
            try:
                figures = self._run(point, key)
            except InputError as refusal:  # One point that cannot be run does not cost the others.
                log.warning("%s", refusal)
                return {"refused": str(refusal)}
            if self._out:
                comparison.write_point(self._out, key, figures)
        self._done[point] = figures
        return figures

    def _run(self, point: Point, key: str) -> Figures:
        night = self._night
        options = self._options.model_copy(update={"window": point.window})
        refuse_unmet(night.demands, point.algorithm, options.certificate)
        self._warm_up(point.algorithm)
        problem = problem_at(point, night.problem, modelled=options.costs is None)
        table = spreads_table(self._job) if point.advertisers <= len(night.problem.ads) else None
        samples = self._samples(None if options.share_samples else key)
        stopwatch = Stopwatch()
        with _peak_memory() as peak:
            planner = replace(night.planner, samples=samples, options=options, stopwatch=stopwatch)
            plan = planner.plan(problem, point.algorithm, table, billed=False, as_printed=True)
        seconds = stopwatch.seconds()["total"]
        rows = _judged(night, problem, plan.measurements)
        return {
            **as_json(totals(rows)),
            "upper_bound": max(plan.upper_bound, sum(claim.revenue for claim in plan.measurements)),
            "overspent": sum(bool(row["payment_low"] > row["budget"]) for row in rows),
            "overrun_chance": sum(row["overrun_chance"] for row in rows) / len(rows),
            **{f"payment_p{n}": sum(row[f"payment_p{n}"] for row in rows) for n in (5, 50, 95)},
            "seconds": seconds,
            "driver_memory_mb": round(peak[0] / 1e6, 1),
            **samples.usage(),
        }

    def _warm_up(self, algorithm: str) -> None:
        """Run an algorithm once on the smallest samples, so that compiling and Spark's start are not in its time."""
        if algorithm in self._warmed_up:
            return
        self._warmed_up.add(algorithm)
        log.info("Warming up %s", algorithm)
        night = self._night
        basis = night.planner.certificate(night.problem, algorithm).basis.value
        brief = {"epsilon": 0.99} if algorithm in PAPER_ALGORITHMS else {"max_sets": 1}
        options = self._options.model_copy(update={**brief, "tolerance": 0.5, "certificate": basis})
        planner = replace(night.planner, samples=self._samples("warm-up"), options=options)
        with contextlib.suppress(InputError):  # The point itself will meet the refusal, and word it for its options.
            planner.plan(night.problem, algorithm, billed=False)

    def _samples(self, name: str | None) -> SampleStore:
        """Return a store of RR sets: the one that all algorithms share, or an independent one seeded by `name`."""
        random_seed = stream(self._options.random_seed, name) if name else self._options.random_seed
        return SampleStore(self._job.snapshot, self._job.executors, random_seed, Stopwatch())


def _judged(night: Night, problem: Problem, claimed: Sequence[Measurement]) -> list[Figures]:
    """Return each ad's expected figures and bill, measured anew on a sample that is the same for every algorithm."""
    judge = night.planner
    spreads = judge.certificate(problem).first_sample().rough_spreads(problem)
    simulations = Simulations(judge.simulator, problem, spreads)
    measurements = judge.judged(simulations, claimed, problem.groups)
    billings = bills(simulations, measurements)
    return [
        {"budget": measured.ad.advertiser.budget, "cpe": measured.ad.cpe, **seed_figures(measured, billing)}
        for measured, billing in zip(measurements, billings, strict=True)
    ]


@contextlib.contextmanager
def _peak_memory() -> Iterator[list[int]]:
    """Yield a list whose one entry is the most memory that this process has held while the body runs."""
    process = psutil.Process()
    peak = [process.memory_info().rss]

    def note() -> None:
        peak[0] = max(peak[0], process.memory_info().rss)

    with every(_MEMORY_INTERVAL, note):
        yield peak
