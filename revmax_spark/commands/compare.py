"""Algorithms side by side, judged on one sample that none of them saw."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

import psutil

from revmax_spark.allocation.billing import bills
from revmax_spark.allocation.campaign import Campaign
from revmax_spark.allocation.certificate import measure
from revmax_spark.allocation.simulated.certificate import simulated_campaigns
from revmax_spark.allocation.simulated.sizes import SimulationSizes
from revmax_spark.allocation.solver import Solver, refuse_unkept_rules, sizes_for
from revmax_spark.allocation.sweeps import Point, points, problem_at
from revmax_spark.commands.job import Job, open_job
from revmax_spark.commands.problem_setup import capped_advertisers, problem_of, simulator_of, spreads_table
from revmax_spark.errors import InputError
from revmax_spark.model.cascades import Simulator
from revmax_spark.model.diffusion import diffusion
from revmax_spark.model.problem import Problem
from revmax_spark.model.samples import Purpose
from revmax_spark.progress import Stopwatch, every, log
from revmax_spark.report.plots import plots
from revmax_spark.results import Comparison
from revmax_spark.runs import comparison
from revmax_spark.runs.summary import campaign_figures, totals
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
}
"""With the inputs and the point itself, these options decide a point's figures."""


def run_comparison(options: CompareOptions, spark: "sql.SparkSession | None" = None) -> Comparison:
    if options.committed is not None:
        raise InputError("compare starts every algorithm from nothing, so it takes no --committed.")
    if options.delivered is not None:
        raise InputError("compare starts every algorithm from nothing, so it takes no --delivered.")
    if options.costs is not None and (options.alphas or options.incentive_models):
        raise InputError("--costs fixes the incentives, so there is no alpha or incentive model to sweep.")
    out = Location.of(options.out) if options.out else None
    with open_job(options, spark, options.out) as job:
        capped = any(own.max_seeds is not None for own in capped_advertisers(job, options))
        for algorithm in options.algorithms:
            refuse_unkept_rules(algorithm, capped, committed=False)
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
        self._base: Problem | None = None

    def figures(self, point: Point) -> dict[str, Any]:
        """From an earlier sweep or an earlier run of the comparison, if either had this point."""
        job, options = self._job, self._options
        spreads = options.spreads if job.tables.spreads is None else None
        key = digest(__version__, job.fingerprints, spreads, options.model_dump(include=_SHAPING), asdict(point))
        figures = self._done.get(point) or (comparison.read_point(self._out, key) if self._out else None)
        if figures is None:
            base = self._base or self._warm_up()
            try:
                figures = self._run(point, base, key)
            except InputError as refusal:  # One point that is too large does not cost the others.
                log.warning("%s", refusal)
                return {"refused": str(refusal)}
            if self._out:
                comparison.write_point(self._out, key, figures)
        self._done[point] = figures
        return figures

    def _warm_up(self) -> Problem:
        """Prices, Spark's start and compiling belong to no algorithm, so they happen before any is timed."""
        job, brief = self._job, self._options.model_copy(update={"max_sets": 1, "window": None})
        whole, strength = problem_of(job, self._options), self._options.strength or 1.0
        advertisers = [replace(own, mixture=diffusion(own.mixture, strength)) for own in whole.advertisers]
        self._base = replace(whole, advertisers=advertisers)
        log.info("Warming up")
        self._solver(self._store("warm-up"), brief, Stopwatch()).solve(self._base, "cost-agnostic")
        return self._base

    def _store(self, own_samples: object) -> SampleStore:
        job, random_seed = self._job, self._options.random_seed
        return SampleStore(
            job.snapshot, job.executors, stream(random_seed, own_samples) if own_samples else random_seed, Stopwatch()
        )

    def _solver(self, samples: SampleStore, options: CompareOptions, stopwatch: Stopwatch) -> Solver:
        return Solver(samples, simulator_of(self._job, options), self._job.graph, options, stopwatch)

    def _judged(self, simulator: Simulator, problem: Problem, claimed: Sequence[Campaign]) -> list[Campaign]:
        """On RR sets or simulated runs, whichever the default algorithm would certify on."""
        sizes = sizes_for(self._job.samples, problem, "cost-sensitive", self._options)
        if isinstance(sizes, SimulationSizes):
            for pool, counts in sizes.first_counts():
                simulator.use_spreads(pool.mixture, counts * (problem.users / pool.sets))
            judged = simulated_campaigns(sizes, simulator, problem.units, claimed, "judge")
        else:
            judged, seeds = {}, [campaign.seeds for campaign in claimed]
            for number in range(len(problem.mixtures)):
                covered, _ = measure(sizes, sizes.certificate(number, purpose=Purpose.JUDGE), seeds)
                judged |= {a: own.first() for a, own in covered.items()}
        return [judged[a] for a in range(len(claimed))]

    def _run(self, point: Point, base: Problem, key: str) -> dict[str, Any]:
        job, options = self._job, self._options.model_copy(update={"window": point.window})
        problem = problem_at(point, base, modelled=options.costs is None)
        table = spreads_table(job) if point.advertisers <= len(base.advertisers) else None
        samples, stopwatch = self._store(None if options.share_samples else key), Stopwatch()
        with _peak_memory() as peak:
            solution = self._solver(samples, options, stopwatch).solve(problem, point.algorithm, table)
        seconds = stopwatch.seconds()["total"]
        judge = simulator_of(job, options)
        campaigns = self._judged(judge, problem, solution.campaigns)
        judged = list(map(campaign_figures, campaigns, bills(judge, problem, campaigns, job.graph.arcs)))
        return {
            **totals(judged),
            "upper_bound": solution.upper_bound,
            "overspent": sum(row["payment_low"] > row["budget"] for row in judged),
            "overrun_chance": sum(row["overrun_chance"] for row in judged) / len(judged),
            **{name: sum(row[name] for row in judged) for name in ("payment_p5", "payment_p50", "payment_p95")},
            "seconds": seconds,
            "driver_memory_mb": round(peak[0] / 1e6, 1),
            **samples.usage(),
        }


@contextlib.contextmanager
def _peak_memory() -> Iterator[list[int]]:
    """The most that this process holds while the body runs, in a list of one."""
    process = psutil.Process()
    peak = [process.memory_info().rss]

    def note() -> None:
        peak[0] = max(peak[0], process.memory_info().rss)

    with every(0.05, note):
        yield peak
