"""The nightly job: choose, certify, publish."""

from datetime import UTC, datetime
from functools import partial

import pyarrow as pa

from revmax_spark.allocation.algorithms import WINDOWED_ALGORITHMS
from revmax_spark.allocation.planner import Plan
from revmax_spark.commands.feed_alerts import feed_alerts, feed_notes, open_offer_alerts
from revmax_spark.commands.job import Job, open_job
from revmax_spark.commands.night import Night, night_of
from revmax_spark.commands.plan_alerts import plan_alerts
from revmax_spark.commands.prices import Fees, fees_of, spread_precision, spreads_table
from revmax_spark.errors import InputError
from revmax_spark.model.alerts import input_alerts
from revmax_spark.model.figures import Allocated
from revmax_spark.model.records import as_json
from revmax_spark.report.page import render_report
from revmax_spark.results import Allocation
from revmax_spark.runs import published, summary
from revmax_spark.runs.gate import check_fail_on
from revmax_spark.runs.spreads_file import spreads_file, write_spreads
from revmax_spark.settings.allocation import AllocateOptions, SampleOptions
from revmax_spark.settings.loader import recorded
from revmax_spark.spark import catalog, sql
from revmax_spark.storage import Location


def run_allocation(options: AllocateOptions, spark: "sql.SparkSession | None" = None) -> Allocation:
    check_fail_on(options.fail_on)
    out = Location.of(options.out) if options.out else None
    previous, out_spreads = published.read_latest(out) if out else None, spreads_file(options)
    with open_job(options, spark, options.out) as job:
        if options.out_table:
            catalog.check_table(job.session(), options.out_table)
        night = night_of(job, options, [options.algorithm], options.nights_left)
        plan = night.planner.plan(night.problem, options.algorithm, spreads_table(job))
        if out_spreads:
            with job.stopwatch.stage("export"):
                write_spreads(out_spreads, night.incentives.basis, job.graph.ids, job.tables.advertisers)
        allocation = summary.allocation_table(plan.measurements, job.graph.ids)
        fees = fees_of(job, options, night.incentives, [own.seeds for own in plan.measurements])
        figures = as_json(_summary(job, options, night, plan, fees, previous, allocation))
        run = published.Run(figures, allocation, summary.fees_table(allocation, fees.spreads, fees.errors))
        report = render_report(run.summary, allocation)
        append = None
        if options.out_table:
            append = partial(catalog.append_run, job.session(), options.out_table, job.run, allocation)
        folder = published.publish(out, run, report, append)
        return Allocation(run, report, folder, spark, job.snapshot.folder)


def _row(night: Night, plan: Plan, a: int) -> Allocated:
    own, billing = plan.measurements[a], plan.billings[a]
    return Allocated(
        expected=summary.expected_of(own),
        certified=own.certified,
        certificate=own.basis.value,
        bill=billing.reported(own, night.so_far.conditions.strength_spread),
        stopped_by=plan.stopped_by[a],
        committed=len(own.ad.committed),
        upper_bound=max(plan.bounds[a].revenue, own.revenue),
        budget_tonight=float(plan.budgets_tonight[a]),
        so_far=night.so_far.so_far(a),
        max_seeds=own.ad.advertiser.max_seeds,
        nights_left=own.ad.nights_left,
        outlook=night.so_far.outlook(a, own, billing, own.ad.committed.users),
    )


def _summary(
    job: Job,
    options: AllocateOptions,
    night: Night,
    plan: Plan,
    fees: Fees,
    previous: published.Run | None,
    allocation: pa.Table,
) -> summary.RunSummary:
    rows = [_row(night, plan, a) for a in range(len(plan.measurements))]
    totals, notes = summary.Totals.of([(row.expected, row.bill) for row in rows]), [*job.tables.notes]
    if options.window and options.algorithm not in WINDOWED_ALGORITHMS:
        notes.append(f"--window has no effect on {options.algorithm}.")
    alerts = [
        *input_alerts(job.warnings),
        *feed_alerts(night.so_far),
        *plan_alerts(job, plan, options.tolerance),
        *open_offer_alerts(job, night.so_far, previous, options.declined is not None),
        *night.alerts,
        *fees.alerts,
    ]
    return summary.RunSummary(
        format_version=published.RUN_FORMAT_VERSION,
        run=job.run,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        algorithm=options.algorithm,
        confidence=options.confidence,
        totals=totals,
        upper_bound=max(plan.upper_bound, totals.revenue),
        upper_bound_basis="spreads table" if any(bound.from_table for bound in plan.bounds) else "sample",
        certified=all(row.certified for row in rows),
        advertisers=rows,
        rival_groups=summary.rival_groups(rows),
        conditions=night.so_far.conditions,
        prices=fees.figures,
        sampling=summary.Sampling(
            rounds=len(plan.history),
            **job.samples.usage(),
            mixtures=len({own.mixture for own in job.tables.advertisers}),
            certificate_sets=plan.certificate_sets,
            history=plan.history,
        ),
        understood=dict(job.graph.understood),
        remarks=summary.Remarks.of([*notes, *feed_notes(night.so_far)], alerts),
        settings=recorded(options) | {"spread_precision": spread_precision(job, options)},
        inputs=job.fingerprints,
        versions=summary.versions(job.executors.spark_version),
        changes=summary.changes(previous, allocation),
        seconds=job.stopwatch.seconds(),
    )


def run_sampling(options: SampleOptions, spark: "sql.SparkSession | None" = None) -> dict[str, int]:
    """Store what `allocate` will read first with these settings: spreads, two rounds, and the pools that judge them."""
    if not (options.out or options.work_dir):
        raise InputError("Samples need a folder to stay in: give --out or --work-dir.")
    with open_job(options, spark, options.out) as job:
        night = night_of(job, options, ["cost-sensitive"], options.nights_left)
        certificate = night.planner.certificate(night.problem)
        job.samples.draw([*certificate.first_sample().held_out, *certificate.first_test_pools()])
        job.samples.counts(certificate.ranking(1))
        return job.samples.usage()
