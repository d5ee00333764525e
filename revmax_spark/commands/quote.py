"""The command `quote`: what each of several budgets would buy a prospective advertiser, given existing bookings."""

import re
from collections.abc import Iterator, Sequence

import pyarrow as pa

from revmax_spark.allocation.quotes import Quoted, quotes
from revmax_spark.commands.feed_alerts import feed_alerts
from revmax_spark.commands.job import open_job
from revmax_spark.commands.market import Booking, Marketplace, market_of
from revmax_spark.commands.night import at_once, night_of
from revmax_spark.commands.plan_alerts import broken_budget
from revmax_spark.commands.run_summary import closing_entries
from revmax_spark.errors import InputError, option
from revmax_spark.inputs.faults import listed
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.dates import Phase, run_together
from revmax_spark.model.figures import QuoteRow
from revmax_spark.model.records import arrow_fields, as_json
from revmax_spark.report.quote_page import render_quote, saturation_budget
from revmax_spark.results import Quote
from revmax_spark.runs.ledger import read_ledger
from revmax_spark.runs.summary import seed_figures
from revmax_spark.runs.table_files import csv_bytes, page_name, parquet_bytes
from revmax_spark.settings.allocation import QuoteOptions
from revmax_spark.spark import sql
from revmax_spark.storage import Location
from revmax_spark.storage.whole_folders import replace_folder

_LADDER = 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4
"""The default budgets, as multiples of the prospect's own."""
_FILE_NAMES = re.compile(r"quotes\.(csv|parquet)|[^/]+-[0-9a-f]{12}\.html")


def run_quote(options: QuoteOptions, spark: "sql.SparkSession | None" = None) -> Quote:
    options = options.model_copy(update={"certificate": "auto"})
    out = Location.of(options.out) if options.out else None
    runs = Location.of(options.runs) if options.runs else out
    if options.runs and runs and not runs.is_folder():
        raise InputError(f"{option('runs')} is {runs}, which is not a folder. Give the nightly job's {option('out')}.")
    ledger = read_ledger(runs, options)
    with open_job(options, spark, options.out) as job:
        # A quote replaces no night, so every offer of the latest run counts.
        market = at_once(market_of(job, options, ledger, may_repeat=False))
        planned = _competing(market, job.tables.prospects)
        night = night_of(job, options, ["cost-sensitive"], market, planned)
        booked = len(planned) - job.tables.prospects
        prospects = night.job.tables.advertisers[booked:]
        budgets = [sorted(set(options.budgets or [row.budget * step for step in _LADDER])) for row in prospects]
        cases, booked_revenue = quotes(night.planner, night.problem, booked, budgets)

        strength_spread = night.so_far.conditions.strength_spread
        rows = [_row(case) for case in cases]
        ladders = {ad.name: [row for row in rows if row.advertiser == ad.name] for ad in prospects}
        pages = {page_name(ad.name): render_quote(ad, ladders[ad.name], strength_spread) for ad in prospects}
        alerts = [*night.alerts, *feed_alerts(night.so_far)]
        lists = [case.measured for case in cases]
        alerts += [broken_budget(job, measured) for measured in lists if len(measured.seeds) and not measured.certified]
        figures = {
            "quotes": rows,
            "saturation": {name: saturation_budget(ladder) for name, ladder in ladders.items()},
            "free_creators": {ad.name: int(night.free(a).sum()) for a, ad in enumerate(prospects, booked)},
            "booked_revenue": booked_revenue,
            "pages": {name: page_name(name) for name in ladders} if out else {},
            **closing_entries(job, options, night.so_far, _pacing_note(prospects), alerts),
        }
    table = pa.Table.from_pylist(as_json(rows), pa.schema(list(arrow_fields(QuoteRow))))
    if out:
        files = {name: page.encode() for name, page in pages.items()}
        files |= {"quotes.parquet": parquet_bytes(table), "quotes.csv": csv_bytes(table)}
        replace_folder(out, files, "quotes.csv", _FILE_NAMES, caches=["_work"])
    return Quote(table, as_json(figures), out, spark)


def _competing(market: Marketplace, prospects: int) -> list[int]:
    """Return the sheet positions of the prospects, of bookings whose dates overlap theirs, and of ended rivals.

    The prospects (the advertisers being quoted) are the last `prospects` rows. One whose end has passed is refused.
    """
    quoted = market.bookings[-prospects:]
    if past := [prospect.name for prospect in quoted if prospect.phase == Phase.ENDED]:
        raise InputError(f"The `ends` of {listed(past)} in {option('prospects')} has passed. Give a later one.")

    def competes(booking: Booking) -> bool:
        overlaps = (run_together(booking.advertiser, prospect.advertiser) for prospect in quoted)
        return booking.phase != Phase.ENDED and any(overlaps)

    return market.with_rivals([position for position, booking in enumerate(market.bookings) if competes(booking)])


def _pacing_note(prospects: Sequence[Advertiser]) -> Iterator[str]:
    if dated := [prospect.name for prospect in prospects if prospect.ends is not None]:
        yield (
            f"The figures of {listed(dated)} are for hiring everybody at once. A booking that is paced to its end "
            "corrects its luck each night, so its range is narrower and less is given away."
        )


def _row(case: Quoted) -> QuoteRow:
    measured = case.measured
    return QuoteRow(
        advertiser=measured.ad.name,
        budget=float(measured.ad.advertiser.budget),
        engagements=measured.engagements,
        engagements_p5=case.billing.engagements_range[0],
        engagements_p95=case.billing.engagements_range[1],
        revenue=measured.revenue,
        billable=seed_figures(measured, case.billing)["billable"],
        incentives=measured.incentives,
        seeds=len(measured.seeds),
        displaced=case.displaced,
    )
