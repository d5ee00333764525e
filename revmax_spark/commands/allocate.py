"""The nightly job: choose, certify, publish."""

from datetime import UTC, datetime
from typing import Any

from revmax_spark.allocation.billing import Bill, bills
from revmax_spark.allocation.nights.standing import remaining_problem
from revmax_spark.allocation.simulated.sizes import SimulationSizes
from revmax_spark.allocation.solver import WINDOWED_ALGORITHMS, Solution, Solver, refuse_unkept_rules, sizes_for
from revmax_spark.commands.campaign_so_far import CampaignSoFar, campaign_so_far, late_feed_warnings
from revmax_spark.commands.job import Job, open_job
from revmax_spark.commands.problem_setup import (
    capped_advertisers,
    commitment_warnings,
    price_figures,
    problem_of,
    simulator_of,
    spread_precision,
    spreads_of,
    spreads_table,
)
from revmax_spark.errors import InputError
from revmax_spark.model.problem import Problem
from revmax_spark.progress import log
from revmax_spark.report.page import render_report
from revmax_spark.results import Allocation
from revmax_spark.runs import published, summary
from revmax_spark.runs.spreads_file import spreads_file, write_spreads
from revmax_spark.settings.allocation import AllocateOptions, SampleOptions
from revmax_spark.settings.loader import recorded
from revmax_spark.spark import catalog, sql
from revmax_spark.storage import Location


def run_allocation(options: AllocateOptions, spark: "sql.SparkSession | None" = None) -> Allocation:
    out = Location.of(options.out) if options.out else None
    previous, out_spreads = published.read_latest(out) if out else None, spreads_file(options)
    with open_job(options, spark, options.out) as job:
        _refuse_early(job, options)
        simulator, whole = simulator_of(job, options), problem_of(job, options)
        so_far = campaign_so_far(job, simulator, options, whole.advertisers, options.nights_left)
        problem = remaining_problem(whole, so_far.standings, so_far.hired_by_others)
        solver = Solver(job.samples, simulator, job.graph, options, job.stopwatch)
        solution = solver.solve(problem, options.algorithm, spreads_table(job))
        with job.stopwatch.stage("bill"):
            billed = bills(simulator, problem, solution.campaigns, job.graph.arcs)
        if out_spreads:
            with job.stopwatch.stage("export"):
                write_spreads(
                    out_spreads, spreads_of(job, options, whole.advertisers), job.graph.ids, whole.advertisers
                )
        allocation = summary.allocation_table(solution.campaigns, job.graph.ids)
        figures = _summary(job, options, problem, solution, billed, so_far)
        figures["warnings"] += late_feed_warnings(job, so_far.standings, previous)
        figures["warnings"] += commitment_warnings(job, whole, problem, so_far.standings)
        figures |= {"changes": summary.changes(previous, allocation), "seconds": job.stopwatch.seconds()}
        run = published.Run(figures, allocation)
        report = render_report(run.summary, allocation)
        folder = published.write_run(out, run, report) if out else None
        if options.out_table:
            catalog.append_run(job.session(), options.out_table, job.run, allocation)
        if out:
            published.set_latest(out, job.run)
            log.info("Published %s", folder)
        return Allocation(run, report, folder, spark, job.snapshot.folder)


def _refuse_early(job: Job, options: AllocateOptions) -> None:
    """What can be known before any sampling."""
    advertisers = capped_advertisers(job, options)
    capped = any(own.max_seeds is not None for own in advertisers)
    paced = job.tables.delivered is not None or any((own.nights_left or options.nights_left) > 1 for own in advertisers)
    refuse_unkept_rules(options.algorithm, capped, job.tables.committed is not None, paced)
    if options.out_table:
        catalog.check_table(job.session(), options.out_table)


def _summary(
    job: Job, options: AllocateOptions, problem: Problem, solution: Solution, billed: list[Bill], so_far: CampaignSoFar
) -> dict[str, Any]:
    notes = [*job.tables.notes, *so_far.notes]
    if options.window and options.algorithm not in WINDOWED_ALGORITHMS:
        notes.append(f"--window has no effect on {options.algorithm}.")
    rows = [
        row | so_far.figures(a) | {"max_seeds": standing.advertiser.max_seeds, "nights_left": standing.nights_left}
        for a, (row, standing) in enumerate(
            zip(summary.solution_rows(solution, problem, billed), so_far.standings, strict=True)
        )
    ]
    return {
        "format_version": published.RUN_FORMAT_VERSION,
        "run": job.run,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "algorithm": options.algorithm,
        "confidence": options.confidence,
        **summary.solution_figures(solution, rows),
        "strength_basis": so_far.strength_basis,
        "graph": job.graph.counts(),
        "prices": price_figures(job, options),
        "sampling": {
            "rounds": len(solution.history),
            **job.samples.usage(),
            "mixtures": len({standing.advertiser.mixture for standing in so_far.standings}),
            "certificate_sets": solution.certificate_sets,
            "history": solution.history,
        },
        "understood": dict(job.graph.understood),
        "notes": notes,
        "warnings": job.warnings
        + so_far.warnings
        + summary.budget_warnings(solution, problem, job.graph.ids, options.tolerance),
        "settings": recorded(options) | {"spread_precision": spread_precision(job, options)},
        "inputs": job.fingerprints,
        "versions": summary.versions(job.session().version),
    }


def run_sampling(options: SampleOptions, spark: "sql.SparkSession | None" = None) -> dict[str, int]:
    """Store what `allocate` will read first with these settings: spreads, two rounds, the ledger, the certificate."""
    if not (options.out or options.work_dir):
        raise InputError("Samples need a folder to stay in: give --out or --work-dir.")
    with open_job(options, spark, options.out) as job:
        whole = problem_of(job, options)
        so_far = campaign_so_far(job, simulator_of(job, options), options, whole.advertisers, options.nights_left)
        problem = remaining_problem(whole, so_far.standings, so_far.hired_by_others)
        sizes, pools = sizes_for(job.samples, problem, "cost-sensitive", options), range(len(problem.mixtures))
        if isinstance(sizes, SimulationSizes):
            sizes.first_counts()
            job.samples.draw([sizes.ledger(pool) for pool in pools])  # In case the ranking was stored already.
        else:
            job.samples.draw([each for pool in pools for each in (sizes.certificate(pool), sizes.ledger(pool))])
        for doublings in (0, 1):
            job.samples.counts([sizes.ranking(pool, doublings) for pool in pools])
        return job.samples.usage()
