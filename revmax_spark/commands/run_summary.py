"""A run's summary, with an entry for every booking of the sheet, planned or not."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from revmax_spark.allocation.algorithms import WINDOWED_ALGORITHMS
from revmax_spark.allocation.billing import Billing
from revmax_spark.allocation.measurement import Measurement
from revmax_spark.allocation.nights.pacing import pace_of
from revmax_spark.allocation.nights.roster import PASSING_BARS, Bar
from revmax_spark.allocation.planner import Plan
from revmax_spark.commands.campaign_so_far import CampaignSoFar
from revmax_spark.commands.feed_alerts import feed_alerts, feed_notes, open_offer_alerts
from revmax_spark.commands.job import Job
from revmax_spark.commands.market import Booking, Marketplace
from revmax_spark.commands.night import Night
from revmax_spark.commands.plan_alerts import plan_alerts
from revmax_spark.commands.prices import Fees, spread_precision
from revmax_spark.commands.projection import Projection
from revmax_spark.errors import option
from revmax_spark.inputs.sources.run_files import RUN_FORMAT_VERSION
from revmax_spark.inputs.values.times import written
from revmax_spark.kernels.parallel import for_all_users
from revmax_spark.model.alerts import Alert, Code, input_alerts
from revmax_spark.model.arrays import Array
from revmax_spark.model.dates import Phase
from revmax_spark.model.figures import Allocated, BookingFigures, Forecast, Hold, InFlight
from revmax_spark.runs import summary
from revmax_spark.settings.allocation import AllocateOptions, CampaignOptions
from revmax_spark.settings.loader import recorded

_ON_PACE = 0.9
"""A booking is on pace once it spends this share of tonight's part of its budget, since seeds come in lumps."""


def summary_of(options: AllocateOptions, night: Night, plan: Plan, fees: Fees) -> dict[str, Any]:
    """Return the entries of summary.json, except those that depend on the output folder."""
    job = night.job
    market = night.market
    projection = Projection(night, plan)
    ads = range(len(night.problem.ads))
    planned_rows = for_all_users(lambda a: _planned_row(night, plan, a, projection), ads, job.graph.users)
    planned = {row.advertiser: row for row in planned_rows}
    rows = [planned.get(booking.name) or _row(market, booking, past_figures(booking)) for booking in market.bookings]
    totals = summary.totals([vars(row) for row in rows])
    notes = feed_notes(market, night.so_far)
    if options.window and options.algorithm not in WINDOWED_ALGORITHMS:
        notes.append(f"{option('window')} has no effect on {options.algorithm}.")
    alerts = [
        *night.alerts,
        *open_offer_alerts(market, declines_known=options.declined is not None),
        *feed_alerts(night.so_far),
        *projection.alerts(list(planned.values())),
        *plan_alerts(job, plan, options.tolerance),
        *fees.alerts,
    ]
    if any(alert.code == Code.LATE_FEED for alert in alerts):  # It explains every booking's missing followers.
        alerts = [alert for alert in alerts if alert.code != Code.FOLLOWERS_MISSING]
    return {
        "format_version": RUN_FORMAT_VERSION,
        "run": job.run,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "tonight": written(market.tonight.now),
        "algorithm": options.algorithm,
        "confidence": options.confidence,
        **totals,
        "upper_bound": max(plan.upper_bound, totals["revenue"]),
        "upper_bound_basis": "spreads table" if any(bound.from_table for bound in plan.bounds) else "sample",
        "certified": all(row.certified for row in rows),
        "advertisers": rows,
        "creators": _creators(night),
        "rival_groups": summary.rival_groups(rows),
        "prices": fees.figures,
        "sampling": {
            "rounds": len(plan.history),
            **job.samples.usage(),
            "mixtures": len({advertiser.mixture for advertiser in job.tables.advertisers}),
            "certificate_sets": plan.certificate_sets,
            "history": plan.history,
        },
        "understood": dict(job.graph.understood),
        "versions": summary.versions(job.executors.spark_version),
        **closing_entries(job, options, night.so_far, notes, alerts),
    }


def closing_entries(
    job: Job, options: CampaignOptions, so_far: CampaignSoFar, notes: Iterable[str], alerts: Sequence[Alert]
) -> dict[str, Any]:
    """Return the keys that `allocate`, `evaluate` and `quote` all end a summary with: assumptions, alerts, settings."""
    alerts = [*input_alerts(job.tables.warnings), *alerts]
    return {
        **vars(so_far.conditions),
        "notes": [*job.tables.notes, *notes],
        "warnings": [alert.message for alert in alerts],
        "alerts": [alert.entry() for alert in alerts],
        "settings": recorded(options) | {"spread_precision": spread_precision(job, options)},
        "inputs": job.fingerprints,
        "seconds": job.stopwatch.seconds(),
    }


def past_figures(booking: Booking) -> BookingFigures:
    """Return a booking's summary figures from the sheet and the feed alone. The forecast equals the results so far."""
    advertiser = booking.advertiser
    delivered = booking.delivered()
    spent = delivered["revenue"] + delivered["incentives"]
    return BookingFigures(
        advertiser=advertiser.name,
        **{term: getattr(advertiser, term) for term in ("budget", "cpe", "rival_group", "shown_to", "pays_for")},
        ended=booking.phase == Phase.ENDED,
        delivered=delivered,
        budget_left=max(advertiser.budget - spent, 0.0),
        overrun_chance=float(spent > advertiser.budget),
        forecast=Forecast(delivered["engagements"], delivered["billed"], spent, spent, spent),
        history=booking.delivery.history.entries(advertiser.cpe),
    )


def simulated_figures(
    booking: Booking, so_far: CampaignSoFar, a: int, measured: Measurement, billing: Billing, committed: Array
) -> BookingFigures:
    """Return ad `a`'s summary figures, with its forecast. Its offers' acceptance rate leaves out the `committed`."""
    strength = so_far.belief.strengths[a]
    in_flight = so_far.ads[a].in_flight
    chances = measured.seeds.acceptance[~np.isin(measured.seeds.users, committed)]
    return replace(
        past_figures(booking),
        **summary.seed_figures(measured, billing),
        in_flight=InFlight(in_flight, measured.ad.cpe * in_flight),
        forecast=billing.forecast.plus(0, booking.invoiced_extra, booking.invoiced_extra),
        acceptance=float(chances.mean()) if len(chances) else so_far.offers.usual(a) if so_far.offers else 1.0,
        strength=strength.value,
        strength_low=strength.low,
        strength_high=strength.high,
        predicted=so_far.predictions[a].figures if a in so_far.predictions else None,
    )


def _row(market: Marketplace, booking: Booking, figures: BookingFigures) -> Allocated:
    """Return a booking's summary entry: `figures` plus its state, dates and open offers, but not tonight's plan."""
    advertiser = booking.advertiser
    elapsed = market.tonight.share_elapsed(advertiser)
    return Allocated(
        **vars(figures),
        state=booking.phase.value,
        stopped_by=booking.phase.value,
        starts=None if advertiser.starts is None else written(advertiser.starts),
        ends=None if advertiser.ends is None else written(advertiser.ends),
        max_seeds=advertiser.max_seeds,
        nights_left=booking.nights_left,
        open_offers=market.open_offers_of(advertiser),
        planned=None if elapsed is None else elapsed * advertiser.budget,
    )


def _planned_row(night: Night, plan: Plan, a: int, projection: Projection) -> Allocated:
    """Return the summary's entry for ad `a`, with its open offers added back to the planner's forecast."""
    measured = plan.measurements[a]
    booking = night.market.by_name[measured.ad.name]
    offers = night.open_offers[a]
    figures = simulated_figures(booking, night.so_far, a, measured, plan.billings[a], measured.ad.committed.users)
    offers_billable = min(figures.cpe * offers.engagements, max(figures.budget_left - offers.incentives, 0.0))
    row = replace(
        _row(night.market, booking, figures),
        open_offers=offers,
        forecast=figures.forecast.plus(offers.engagements, offers_billable, offers.reserved),
        certified=measured.certified,
        certificate=measured.basis.value,
        committed=len(measured.ad.committed),
        upper_bound=max(plan.bounds[a].revenue, measured.revenue),
    )
    if booking.phase != Phase.RUNNING:
        return row
    row = replace(row, projected=projection.at_end(a), free_creators=int(np.count_nonzero(night.free(a))))
    if hold := night.holds.get(booking.name):
        return replace(row, state="held", stopped_by="held", hold=Hold(hold.code.value, hold.message))
    return replace(row, stopped_by=_stopped_by(night, plan, a), budget_tonight=float(plan.budgets_tonight[a]))


def _stopped_by(night: Night, plan: Plan, a: int) -> str:
    """Return the summary's `stopped_by` code for ad `a`, which says why it got no more seeds tonight.

    This refines the planner's code, since the planner does not know of open offers or of why creators are unavailable.
    """
    reason = plan.stopped_by[a]
    if reason == "budget_spent" and night.so_far.ads[a].budget_left > 0:
        return "in_flight"
    ad = night.problem.ads[a]
    measured = plan.measurements[a]
    pace = pace_of(ad).tonight
    if reason in ("no_candidates", "pacing") and pace < 1 and measured.payment >= _ON_PACE * pace * ad.budget_free:
        return "pacing"
    if pace_of(measured.ad).tonight < pace and reason != "max_seeds":  # Its allowance was rationed.
        return "no_creators"
    hired = np.concatenate([other.seeds.users for other in plan.measurements])
    may_lack_creators = reason in ("pacing", "no_affordable_seed")
    if reason == "no_candidates" or (may_lack_creators and np.isin(np.flatnonzero(night.free(a)), hired).all()):
        bars = (*PASSING_BARS, Bar.PAID, Bar.DECLINED)
        is_barred = (len(group.users) for group in night.roster.unavailable(a) if group.reason in bars)
        if ad.allowance is not None or any(is_barred):
            return "no_creators"
    return reason


def _creators(night: Night) -> dict[str, int]:
    """Return the count of priced users (`roster`), and its split into `excluded`, `offered`, `resting` and `free`."""
    roster = night.roster
    free = np.logical_or.reduce([~np.isnan(night.incentives.of(a)) for a in range(len(night.problem.ads))])
    counts = {"roster": int(free.sum())}
    bars = {
        "excluded": [] if roster.exclude is None else roster.exclude.users[roster.exclude.advertisers < 0],
        "offered": np.append(roster.open_offers["number"], roster.commitments["number"]),
        "resting": roster.posts["number"][roster.posts["until"] > roster.tonight.now],
    }
    for name, users in bars.items():
        barred = np.unique(users).astype(np.int64)
        counts[name] = int(free[barred].sum())
        free[barred] = False
    return counts | {"free": int(free.sum())}
