"""The `allocate` and `sample` commands: plan and publish one night's offers, or draw its RR sets in advance."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from revmax_spark.allocation.planner import Plan
from revmax_spark.commands.commitments import with_tonights_commitments
from revmax_spark.commands.job import open_job
from revmax_spark.commands.market import market_of
from revmax_spark.commands.night import Night, night_of
from revmax_spark.commands.prices import Fees, fees_of, spreads_table
from revmax_spark.commands.rationing import rationed_problem
from revmax_spark.commands.run_summary import summary_of
from revmax_spark.commands.standings import standings_table
from revmax_spark.errors import InputError, option
from revmax_spark.inputs.sources.run_folders import latest_name
from revmax_spark.model.dates import Phase
from revmax_spark.model.records import as_json
from revmax_spark.report.page import render_report
from revmax_spark.results import Allocation
from revmax_spark.runs import published, summary
from revmax_spark.runs.gate import check_fail_on
from revmax_spark.runs.ledger import read_ledger
from revmax_spark.runs.spreads_file import spreads_file, write_spreads
from revmax_spark.settings.allocation import AllocateOptions, SampleOptions
from revmax_spark.spark import catalog, sql
from revmax_spark.storage import Location

_FORECASTS_KEPT = 60
"""The ledger keeps this many nights' forecasts, to score against later feeds. Two months span several bookings."""


def run_allocation(options: AllocateOptions, spark: "sql.SparkSession | None" = None) -> Allocation:
    """Plan tonight's offers and publish them as a run. docs/architecture.md explains each step."""
    check_fail_on(options.fail_on)
    out = Location.of(options.out) if options.out else None
    follows = latest_name(out) if out else None
    previous = published.read_latest(out) if out else None
    ledger = read_ledger(out, options)
    out_spreads = spreads_file(options)
    with open_job(options, spark, options.out) as job:
        if options.out_table:
            catalog.check_table(job.session(), options.out_table)
        market = market_of(job, options, ledger)
        job, commitments = with_tonights_commitments(job, options, market)
        night = night_of(job, options, [options.algorithm], market, market.to_plan())
        plan = night.planner.plan(night.problem, options.algorithm, spreads_table(night.job))
        if rationed := rationed_problem(night, plan):
            plan = night.planner.plan(rationed, options.algorithm, spreads_table(night.job))

        allocation = summary.allocation_table(plan.measurements, job.graph.ids)
        fees = fees_of(night.job, options, night.incentives, [measured.seeds for measured in plan.measurements])
        figures = as_json(summary_of(options, night, plan, fees) | {"changes": summary.changes(previous, allocation)})
        forecasts = [*market.ledger.forecasts, _forecasts(night, plan)][-_FORECASTS_KEPT:]
        ledger = replace(market.ledger_to_keep(), forecasts=forecasts, commitments=commitments)
        chances = np.concatenate([measured.seeds.acceptance for measured in plan.measurements])
        tables = ledger.with_offers(job.run, market.night, allocation, chances).tables()
        tables["standings"] = standings_table(night, plan)
        if len(track_records := night.so_far.track_records()):
            tables["track_records"] = track_records
        run = published.Run(figures, allocation, _fees_table(allocation, fees), tables)
        report = render_report(run.summary, allocation, tables["standings"])

        exports: list[Callable[[], None]] = []
        if out_spreads:
            sheet = night.job.tables.advertisers
            exports.append(partial(write_spreads, out_spreads, night.incentives.basis, job.graph.ids, sheet))
        if options.out_table:
            exports.append(partial(catalog.append_run, job.session(), options.out_table, job.run, allocation))
        folder = published.publish(out, run, report, exports, follows)
        return Allocation(run, report, folder, spark, job.snapshot.folder)


def _fees_table(allocation: pa.Table, fees: Fees) -> pa.Table:
    """Return a table of each seed's fee, the spread that set the fee, and that spread's relative error (or nulls)."""
    table = allocation.select(["advertiser", "user", "incentive"])
    table = table.append_column("spread", pa.array(fees.spreads, from_pandas=True))
    return table.append_column("spread_error", pa.array(np.round(fees.errors, 4), from_pandas=True))


def _forecasts(night: Night, plan: Plan) -> dict[str, Any]:
    """Return tonight's forecast for each running booking, under a run summary's keys, for later nights to score."""
    rows = [
        {
            "advertiser": ad.name,
            "seeds": len(measured.seeds),
            "cpe": ad.cpe,
            "delivered": ad.delivery.figures(ad.cpe),
            "in_flight": {"engagements": ad.in_flight},
            "forecast": billing.forecast,
            "open_offers": offers.count,
        }
        for ad, measured, billing, offers in zip(
            night.so_far.ads, plan.measurements, plan.billings, night.open_offers, strict=True
        )
        if night.market.by_name[ad.name].phase == Phase.RUNNING
    ]
    kept = {
        key: getattr(night.so_far.conditions, key) for key in ("now", "strength_basis", "learnt", "forecast_record")
    }
    return {"run": night.job.run, **kept, "advertisers": rows}


def run_sampling(options: SampleOptions, spark: "sql.SparkSession | None" = None) -> dict[str, int]:
    """Cache the spreads and RR sets that `allocate` needs first. Return the numbers of sets drawn and reused."""
    if not (options.out or options.work_dir):
        raise InputError(f"Samples need a folder to stay in: give {option('out')} or {option('work_dir')}.")
    ledger = read_ledger(Location.of(options.out) if options.out else None, options)
    with open_job(options, spark, options.out) as job:
        market = market_of(job, options, ledger)
        night = night_of(job, options, ["cost-sensitive"], market, market.to_plan())
        certificate = night.planner.certificate(night.problem)
        job.samples.draw([*certificate.first_sample().held_out, *certificate.first_test_pools()])
        job.samples.counts(certificate.sizes.ranking(1))
        return job.samples.usage()
