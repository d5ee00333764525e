"""A run's summary, with a row for every booking of the sheet, planned or not."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from revmax_spark.allocation.algorithms import WINDOWED_ALGORITHMS
from revmax_spark.allocation.nights.pacing import pace_of
from revmax_spark.allocation.nights.roster import PASSING_BARS, Bar
from revmax_spark.allocation.planner import Plan
from revmax_spark.commands.feed_alerts import feed_alerts, feed_notes, market_notes, open_offer_alerts
from revmax_spark.commands.market import Booking, Marketplace
from revmax_spark.commands.night import Night, open_offers_of
from revmax_spark.commands.plan_alerts import plan_alerts
from revmax_spark.commands.prices import Fees, spread_precision
from revmax_spark.commands.projection import projections, under_delivery_alerts
from revmax_spark.errors import option
from revmax_spark.inputs.values.times import written
from revmax_spark.model.alerts import Code, input_alerts
from revmax_spark.model.arrays import no_users
from revmax_spark.model.dates import Phase
from revmax_spark.model.figures import (
    Allocated,
    Bill,
    BookingStanding,
    Expected,
    Forecast,
    Hold,
    InFlight,
    OpenOffers,
    Outlook,
    SoFar,
)
from revmax_spark.runs import summary
from revmax_spark.runs.published import RUN_FORMAT_VERSION
from revmax_spark.runs.so_far import so_far
from revmax_spark.settings.allocation import AllocateOptions
from revmax_spark.settings.loader import recorded

_ON_PACE = 0.9
"""A booking is on pace once it spends this share of tonight's part of its budget, since seeds come in lumps."""


def summary_of(
    options: AllocateOptions, night: Night, plan: Plan, fees: Fees, changes: summary.Changes | None
) -> summary.RunSummary:
    job = night.job
    market = night.market
    projected = projections(night, plan)
    planned = {ad.name: _planned_row(night, plan, a, projected[a]) for a, ad in enumerate(night.problem.ads)}
    rows = [planned.get(booking.name) or _idle_row(market, booking) for booking in market.bookings]
    totals = summary.Totals.of([(row.expected, row.bill) for row in rows])
    notes = [*job.tables.notes, *market_notes(market, options.release), *feed_notes(night.so_far)]
    if options.window and options.algorithm not in WINDOWED_ALGORITHMS:
        notes.append(f"{option('window')} has no effect on {options.algorithm}.")
    alerts = [
        *night.alerts,
        *input_alerts(job.warnings),
        *open_offer_alerts(market, declines_known=options.declined is not None),
        *feed_alerts(night.so_far),
        *under_delivery_alerts(market, list(planned.values())),
        *plan_alerts(job, plan, options.tolerance),
        *fees.alerts,
    ]
    if any(alert.code == Code.LATE_FEED for alert in alerts):  # It explains every booking's missing followers.
        alerts = [alert for alert in alerts if alert.code != Code.FOLLOWERS_MISSING]
    return summary.RunSummary(
        format_version=RUN_FORMAT_VERSION,
        run=job.run,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        tonight=written(market.tonight.now),
        algorithm=options.algorithm,
        confidence=options.confidence,
        totals=totals,
        upper_bound=max(plan.upper_bound, totals.revenue),
        upper_bound_basis="spreads table" if any(bound.from_table for bound in plan.bounds) else "sample",
        certified=all(row.certified for row in rows),
        advertisers=rows,
        creators=_creators(night),
        rival_groups=summary.rival_groups(rows),
        conditions=night.so_far.conditions,
        prices=fees.figures,
        sampling=summary.Sampling(
            rounds=len(plan.history),
            **job.samples.usage(),
            mixtures=len({advertiser.mixture for advertiser in job.tables.advertisers}),
            certificate_sets=plan.certificate_sets,
            history=plan.history,
        ),
        understood=dict(job.graph.understood),
        remarks=summary.Remarks.of(notes, alerts),
        settings=recorded(options) | {"spread_precision": spread_precision(job, options)},
        inputs=job.fingerprints,
        versions=summary.versions(job.executors.spark_version),
        changes=changes,
        seconds=job.stopwatch.seconds(),
    )


def _planned_row(night: Night, plan: Plan, a: int, projected: float | None) -> Allocated:
    """Make the row of a planned booking. The planner's figures are net of open offers, and the row's are not."""
    measured = plan.measurements[a]
    billing = plan.billings[a]
    ad = night.so_far.ads[a]
    booking = night.market.by_name[ad.name]
    offers = night.open_offers[a]
    outlook = night.so_far.outlook(a, measured, billing, measured.ad.committed.users)
    forecast = _with_open_offers(outlook.forecast, offers, ad.cpe, ad.budget_left)
    hold = night.holds.get(ad.name)
    standing = replace(
        _standing(night.market, booking, offers),
        projected=projected,
        free_creators=0 if ad.ended else int(np.count_nonzero(night.free(a))),
    )
    if hold:
        standing = replace(standing, state="held", hold=Hold(hold.code.value, hold.message))
    return Allocated(
        expected=replace(summary.expected_of(measured), budget=ad.advertiser.budget),
        certified=measured.certified,
        certificate=measured.basis.value,
        bill=billing.reported(measured, night.so_far.conditions.strength_spread),
        stopped_by=_stopped_by(night, plan, a) if standing.state == Phase.RUNNING else standing.state,
        committed=len(measured.ad.committed),
        upper_bound=max(plan.bounds[a].revenue, measured.revenue),
        budget_tonight=0.0 if hold else float(plan.budgets_tonight[a]),
        so_far=night.so_far.so_far(a),
        max_seeds=ad.advertiser.max_seeds,
        nights_left=ad.nights_left,
        outlook=replace(outlook, forecast=forecast, ended=booking.phase == Phase.ENDED),
        standing=standing,
    )


def _with_open_offers(forecast: Forecast, offers: OpenOffers, cpe: float, budget_left: float) -> Forecast:
    billable = min(cpe * offers.engagements, max(budget_left - offers.incentives, 0.0))
    return replace(
        forecast,
        engagements=forecast.engagements + offers.engagements,
        billable=forecast.billable + billable,
        payment_p5=forecast.payment_p5 + offers.reserved,
        payment_p50=forecast.payment_p50 + offers.reserved,
        payment_p95=forecast.payment_p95 + offers.reserved,
    )


def _stopped_by(night: Night, plan: Plan, a: int) -> str:
    """Return why ad `a` got no more seeds: the planner's reason, corrected for open offers and busy creators."""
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
    hired = np.concatenate([each.seeds.users for each in plan.measurements])
    none_is_left = np.isin(np.flatnonzero(night.free(a)), hired).all()
    if reason == "no_candidates" or (reason in ("pacing", "no_affordable_seed") and none_is_left):
        bars = (*PASSING_BARS, Bar.PAID, Bar.DECLINED)
        is_barred = (len(group.users) for group in night.roster.unavailable(a) if group.reason in bars)
        if ad.allowance is not None or any(is_barred):
            return "no_creators"
    return reason


def _idle_row(market: Marketplace, booking: Booking) -> Allocated:
    """Make the row of a booking that has ended or not started, from its delivery alone."""
    advertiser = booking.advertiser
    past = so_far(booking.delivery, advertiser)
    delivered = past["delivered"]
    spent = delivered["revenue"] + delivered["incentives"]
    forecast = Forecast(delivered["engagements"], delivered["billed"], spent, spent, spent)
    ended = booking.phase == Phase.ENDED
    return Allocated(
        expected=Expected(advertiser.name, advertiser.budget, advertiser.cpe),
        certified=True,
        certificate="exact",
        bill=Bill(overrun_chance=float(spent > advertiser.budget)),
        stopped_by=booking.phase.value,
        committed=0,
        upper_bound=0.0,
        budget_tonight=0.0,
        so_far=SoFar(delivered, max(advertiser.budget - spent, 0.0), 1.0, None, None, None, advertiser.rival_group),
        max_seeds=advertiser.max_seeds,
        nights_left=booking.nights_left,
        outlook=Outlook(
            InFlight(0.0, 0.0), forecast, 1.0, 0.0, advertiser.shown_to, advertiser.pays_for, ended, past["history"]
        ),
        standing=_standing(market, booking, open_offers_of(market, advertiser, no_users())),
    )


def _standing(market: Marketplace, booking: Booking, offers: OpenOffers) -> BookingStanding:
    advertiser = booking.advertiser
    elapsed = market.tonight.share_elapsed(advertiser)
    return BookingStanding(
        state=booking.phase.value,
        starts=None if advertiser.starts is None else written(advertiser.starts),
        ends=None if advertiser.ends is None else written(advertiser.ends),
        open_offers=offers,
        planned=None if elapsed is None else elapsed * advertiser.budget,
    )


def _creators(night: Night) -> summary.Creators:
    """Count the users who have a price as excluded, offered, resting or free before tonight, by the first that fits."""
    problem = night.problem
    priced = np.logical_or.reduce([~np.isnan(night.incentives.of(a)) for a in range(len(problem.ads))])
    roster = night.roster
    exclude = roster.exclude
    resting = roster.posts["number"][roster.posts["until"] > roster.tonight.now]
    bars = {
        "excluded": no_users() if exclude is None else exclude.users[exclude.advertisers < 0],
        "offered": np.append(roster.open_offers["number"], roster.commitments["number"]),
        "resting": resting.to_numpy(),
    }
    free = priced.copy()
    counts = {}
    for name, users in bars.items():
        counts[name] = int(np.count_nonzero(free[np.unique(users)]))
        free[users] = False
    return summary.Creators(roster=int(priced.sum()), free=int(free.sum()), **counts)
