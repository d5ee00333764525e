"""Algorithms side by side, judged on one sample that none of them saw."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

import psutil

from revmax_spark.allocation.algorithms import refuse_unmet
from revmax_spark.allocation.billing import bills
from revmax_spark.allocation.measurement import Measurement
from revmax_spark.allocation.planner import Planner
from revmax_spark.allocation.simulations import Simulations
from revmax_spark.allocation.sweeps import Point, points, problem_at
from revmax_spark.commands.job import Job, open_job
from revmax_spark.commands.night import Night, night_of
from revmax_spark.commands.prices import spreads_table
from revmax_spark.errors import InputError
from revmax_spark.model.figures import Bill, Expected
from revmax_spark.model.problem import Problem
from revmax_spark.model.records import as_json
from revmax_spark.progress import Stopwatch, every, log
from revmax_spark.report.plots import plots
from revmax_spark.results import Comparison
from revmax_spark.runs import comparison
from revmax_spark.runs.summary import Totals, expected_of
from revmax_spark.settings.comparison import CompareOptions
from revmax_spark.spark import sql
from revmax_spark.storage import Location
from revmax_spark.version import __version__
from revmax_spark.workdir.blocks import stream
from revmax_spark.workdir.manifests import digest
from revmax_spark.workdir.sample_store import SampleStore

_SHAPING = {
    *("random_seed", "spread_precision", "min_incentive", "confidence", "tolerance", "max_sets", "max_seeds"),
    *("epsilon", "ell", "refined_budget", "share_samples", "incentives", "alpha", "strength", "certificate"),
    *("now", "delay", "strength_spread", "seed_strength", "round_incentives"),
}
"""With the inputs and the point itself, these options decide a point's figures."""


def run_comparison(options: CompareOptions, spark: "sql.SparkSession | None" = None) -> Comparison:
    for name in ("committed", "delivered", "declined"):
        if getattr(options, name) is not None:
            raise InputError(f"compare starts every algorithm from nothing, so it takes no --{name}.")
    if options.costs is not None and (options.alphas or options.incentive_models):
        raise InputError("--costs fixes the incentives, so there is no alpha or incentive model to sweep.")
    out = Location.of(options.out) if options.out else None
    with open_job(options, spark, options.out) as job:
        if any((own.nights_left or 1) > 1 for own in job.tables.advertisers):
            log.warning("compare hires everybody in one night, whatever the sheet's nights_left says")
        for warning in job.warnings:
            log.warning("%s", warning)
        trials = _Trials(job, options, out)
        planned = points(options, len(job.tables.advertisers))
        rows = []
        for number, (sweep, point) in enumerate(planned, 1):
            log.info(
                "Point %d of %d: %s", number, len(planned), ", ".join(f"{k} {v}" for k, v in asdict(point).items())
            )
            prices = {} if options.costs is None else {"incentive_model": "costs", "alpha": None}
            rows.append({"sweep": sweep, **asdict(point), **prices, "refused": None, **trials.figures(point)})
        if all(row["refused"] for row in rows):
            raise InputError(rows[0]["refused"])
        table, drawn = comparison.comparison_table(rows), plots(rows)
        if out:
            comparison.write_comparison(out, table, drawn)
        return Comparison(table, drawn, out, spark)


class _Trials:
    def __init__(self, job: Job, options: CompareOptions, out: Location | None) -> None:
        self._job, self._options, self._out = job, options, out
        self._done: dict[Point, dict[str, Any]] = {}
        self._night: Night | None = None

    def figures(self, point: Point) -> dict[str, Any]:
        """From an earlier sweep or an earlier run of the comparison, if either had this point."""
        job, options = self._job, self._options
        spreads = options.spreads if job.tables.spreads is None else None
        given = spreads, job.tables.acceptance if isinstance(job.tables.acceptance, float) else None
        key = digest(__version__, job.fingerprints, given, options.model_dump(include=_SHAPING), asdict(point))
        figures = self._done.get(point) or (comparison.read_point(self._out, key) if self._out else None)
        if figures is None:
            night = self._night or self._warm_up()
            try:
                figures = self._run(point, night, key)
            except InputError as refusal:  # One point that cannot be run does not cost the others.
                log.warning("%s", refusal)
                return {"refused": str(refusal)}
            if self._out:
                comparison.write_point(self._out, key, figures)
        self._done[point] = figures
        return figures

    def _warm_up(self) -> Night:
        """Prices, Spark's start and compiling belong to no algorithm, so they happen before any is timed."""
        sheet = [replace(own, nights_left=None) for own in self._job.tables.advertisers]
        job = replace(self._job, tables=replace(self._job.tables, advertisers=sheet))
        # An algorithm that was asked for by name must run. Of the default ones, those run that can.
        named = self._options.algorithms if "algorithms" in self._options.model_fields_set else ["cost-sensitive"]
        night = self._night = night_of(job, self._options, named)
        log.info("Warming up")
        # The smallest job that takes the same kernels: one block of sets, and a wide margin.
        basis = night.planner.certificate(night.problem).basis.value
        brief = self._options.model_copy(update={"max_sets": 1, "window": None, "tolerance": 0.5, "certificate": basis})
        replace(night.planner, samples=self._store("warm-up"), options=brief).plan(night.problem, "cost-agnostic")
        return night

    def _store(self, own_samples: object) -> SampleStore:
        job, random_seed = self._job, self._options.random_seed
        return SampleStore(
            job.snapshot, job.executors, stream(random_seed, own_samples) if own_samples else random_seed, Stopwatch()
        )

    def _run(self, point: Point, night: Night, key: str) -> dict[str, Any]:
        options = self._options.model_copy(update={"window": point.window})
        refuse_unmet(night.demands, point.algorithm, options.certificate)
        problem = problem_at(point, night.problem, modelled=options.costs is None)
        table = spreads_table(self._job) if point.advertisers <= len(night.problem.ads) else None
        samples, stopwatch = self._store(None if options.share_samples else key), Stopwatch()
        with _peak_memory() as peak:
            planner = replace(night.planner, samples=samples, options=options, stopwatch=stopwatch)
            plan = planner.plan(problem, point.algorithm, table, billed=False)
        seconds = stopwatch.seconds()["total"]
        rows = _judged(night.planner, problem, plan.measurements, night.so_far.conditions.strength_spread)
        totals = Totals.of(rows)
        return {
            **as_json(totals),
            "upper_bound": max(plan.upper_bound, sum(own.revenue for own in plan.measurements)),
            "overspent": sum(own.payment_low > own.budget for own, _ in rows),
            "overrun_chance": sum(bill.overrun_chance for _, bill in rows) / len(rows),
            **{f"payment_p{n}": sum(getattr(bill, f"payment_p{n}") for _, bill in rows) for n in (5, 50, 95)},
            "seconds": seconds,
            "driver_memory_mb": round(peak[0] / 1e6, 1),
            **samples.usage(),
        }


def _judged(
    judge: Planner, problem: Problem, claimed: Sequence[Measurement], spread: float
) -> list[tuple[Expected, Bill]]:
    simulations = Simulations(judge.simulator, problem, judge.certificate(problem).first_sample().rough_spreads())
    measured = judge.judged(simulations, claimed, problem.groups)
    billings = bills(simulations, measured, judge.graph.arcs)
    return [(expected_of(own), billing.reported(own, spread)) for own, billing in zip(measured, billings, strict=True)]


@contextlib.contextmanager
def _peak_memory() -> Iterator[list[int]]:
    """The most that this process holds while the body runs, in a list of one."""
    process = psutil.Process()
    peak = [process.memory_info().rss]

    def note() -> None:
        peak[0] = max(peak[0], process.memory_info().rss)

    with every(0.05, note):
        yield peak
