"""Quoting prospects against the booked campaigns."""

from dataclasses import replace

import pyarrow as pa

from revmax_spark.allocation.quotes import Quoted, quotes
from revmax_spark.commands.feed_alerts import feed_alerts
from revmax_spark.commands.job import open_job
from revmax_spark.commands.night import night_of
from revmax_spark.commands.plan_alerts import broken_budget
from revmax_spark.commands.prices import spread_precision
from revmax_spark.model.alerts import input_alerts
from revmax_spark.model.figures import QuoteRow
from revmax_spark.model.records import arrow_fields, as_json
from revmax_spark.report.quote_page import render_quote, saturation_budget
from revmax_spark.results import Quote
from revmax_spark.runs import summary
from revmax_spark.runs.table_files import csv_bytes, page_name, parquet_bytes
from revmax_spark.settings.allocation import QuoteOptions
from revmax_spark.settings.loader import recorded
from revmax_spark.spark import sql
from revmax_spark.storage import Location

_LADDER = 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4
"""The default budgets, against the sheet's."""


def run_quote(options: QuoteOptions, spark: "sql.SparkSession | None" = None) -> Quote:
    out, options = Location.of(options.out) if options.out else None, options.model_copy(update={"certificate": "auto"})
    with open_job(options, spark, options.out) as job:
        sheet = [replace(own, nights_left=None) for own in job.tables.advertisers]
        booked = len(sheet) - job.tables.prospects
        budgets = [sorted(set(options.budgets or [own.budget * step for step in _LADDER])) for own in sheet[booked:]]
        night = night_of(replace(job, tables=replace(job.tables, advertisers=sheet)), options, ["cost-sensitive"])
        found, booked_revenue = quotes(night.planner, night.problem, booked, budgets)
        rows = [_row(each, night.so_far.conditions.strength_spread) for each in found]
        ladders = {own.name: [row for row in rows if row.advertiser == own.name] for own in sheet[booked:]}
        pages = {
            own.name: render_quote(own, ladders[own.name], night.so_far.conditions.strength_spread)
            for own in sheet[booked:]
        }
        alerts = [*input_alerts(job.warnings), *feed_alerts(night.so_far), *night.alerts]
        alerts += [
            broken_budget(job, own) for own in (each.measured for each in found) if len(own.seeds) and not own.certified
        ]
        figures = summary.QuoteSummary(
            quotes=rows,
            saturation={name: saturation_budget(ladder) for name, ladder in ladders.items()},
            booked_revenue=booked_revenue,
            pages={name: page_name(name) for name in pages} if out else {},
            conditions=night.so_far.conditions,
            remarks=summary.Remarks.of(job.tables.notes, alerts),
            settings=recorded(options) | {"spread_precision": spread_precision(job, options)},
            inputs=job.fingerprints,
            seconds=job.stopwatch.seconds(),
        )
    table = pa.Table.from_pylist(as_json(rows), pa.schema(list(arrow_fields(QuoteRow))))
    if out:
        files = {page_name(name): page.encode() for name, page in pages.items()}
        for name, data in (files | {"quotes.csv": csv_bytes(table), "quotes.parquet": parquet_bytes(table)}).items():
            (out / name).write(data)
    return Quote(as_json(figures), table, out, spark)


def _row(found: Quoted, strength_spread: float) -> QuoteRow:
    own, billing = found.measured, found.billing
    return QuoteRow(
        advertiser=own.ad.name,
        budget=float(own.ad.advertiser.budget),
        engagements=own.engagements,
        engagements_p5=billing.engagements_range[0],
        engagements_p95=billing.engagements_range[1],
        revenue=own.revenue,
        billable=billing.reported(own, strength_spread).billable,
        incentives=own.incentives,
        seeds=len(own.seeds),
        displaced=found.displaced,
    )
