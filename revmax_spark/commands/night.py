"""Building tonight's `Problem`, the planner's input, from the bookings, the feed and the open offers.

The planner sees only the bookings to be planned, with their open offers already deducted from their budgets. So it
knows nothing of dates, holds or cool-downs, and old bookings in the sheet do not slow it down.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from revmax_spark.allocation.algorithms import Demands, refuse_unmet
from revmax_spark.allocation.nights.offers import Offers, offers_of
from revmax_spark.allocation.nights.pacing import evenly_paced
from revmax_spark.allocation.nights.roster import Roster
from revmax_spark.allocation.planner import Planner
from revmax_spark.commands.campaign_so_far import CampaignSoFar, campaign_so_far, traits_of
from revmax_spark.commands.commitments import later_commitments, standing_commitments
from revmax_spark.commands.holds import holds_of
from revmax_spark.commands.job import Job
from revmax_spark.commands.market import Booking, Marketplace, market_of
from revmax_spark.commands.prices import incentives_of, spread_readers
from revmax_spark.commands.seed_lists import seeds_of, unmatched_alerts
from revmax_spark.errors import option
from revmax_spark.inputs.values.ids import UNKNOWN
from revmax_spark.model.advertisers import EVERY_ADVERTISER, UserRows
from revmax_spark.model.alerts import Alert, Code
from revmax_spark.model.arrays import Array
from revmax_spark.model.dates import Phase
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.figures import OpenOffers
from revmax_spark.model.incentives import Incentives
from revmax_spark.model.problem import Ad, Problem, Seeds
from revmax_spark.settings.allocation import CampaignOptions, PricingOptions, SelectionOptions
from revmax_spark.workdir.simulation import ExecutorSimulator

_ENDED_BOOKINGS_TO_LEARN_FROM = 120
"""A night learns from at most this many of the latest ended bookings, so its cost does not grow with the sheet."""
_ENDED_BOOKINGS_THAT_ANSWER = 30
"""The chance that offers are accepted is learnt from only this many of the latest ended bookings, since it drifts."""


@dataclass(frozen=True)
class Night:
    """The planner's problem for tonight, with the data that it was built from. Lists have one entry for each ad."""

    job: Job
    """The job, with its tables cut down to the planned bookings."""
    market: Marketplace
    roster: Roster
    problem: Problem
    incentives: Incentives
    so_far: CampaignSoFar
    """What the feed has shown. Its ads have their whole budgets, while the problem's are net of open offers."""
    planner: Planner
    demands: Demands
    open_offers: list[OpenOffers]
    holds: Mapping[str, Alert]
    alerts: list[Alert]
    """The alerts about held bookings and about commitments."""

    def for_hire(self, a: int) -> Array:
        """Return a mask of the users who have a price for ad `a`, might accept an offer, and can still engage."""
        priced = ~np.isnan(self.incentives.of(a))
        return priced & (self.problem.chances(a) > 0) & ~self.problem.ads[a].diffusion.gone(self.problem.users)

    def free(self, a: int) -> Array:
        """Return a mask of the users whom ad `a` may hire tonight: those `for_hire` whom the roster does not bar."""
        return self.for_hire(a) & ~self.roster.barred(a)


def simulator_of(job: Job, options: PricingOptions) -> ExecutorSimulator:
    return ExecutorSimulator(job.snapshot, job.executors, options.random_seed, job.stopwatch)


def at_once(market: Marketplace) -> Marketplace:
    """Return a copy of `market` without pacing: every booking that has not ended is running and on its last night."""
    terms: dict[str, Any] = {"phase": Phase.RUNNING, "nights_left": 1, "even_pace": False}
    bookings = [booking if booking.phase == Phase.ENDED else replace(booking, **terms) for booking in market.bookings]
    return replace(market, bookings=bookings)


def night_of(
    job: Job,
    options: SelectionOptions,
    algorithms: Sequence[str],
    market: Marketplace | None = None,
    planned: Sequence[int] | None = None,
) -> Night:
    """Build the `Night` for the sheet rows `planned` (default: all). Raise if one of `algorithms` cannot handle it.

    Without a `market`, earlier nights' offers are ignored and every booking spends its budget in this one night.
    """
    market = market or at_once(market_of(job, options))
    planned = range(len(market.bookings)) if planned is None else planned
    commitments = later_commitments(job, market, planned)
    job = _with_only(job, planned)
    bookings = [market.bookings[position] for position in planned]
    ads = modelled_ads(job, options, bookings)
    may_be_declined = job.tables.acceptance not in (None, 1) or any(len(ad.delivery.declined) for ad in ads)
    demands = Demands.of(ads, job.tables.committed is not None, may_be_declined)
    had_engagements = any(booking.most_engaged for booking in bookings)
    demands = demands._replace(pacing=demands.pacing or had_engagements)
    for algorithm in algorithms:  # An algorithm is refused before any sampling.
        refuse_unmet(demands, algorithm, options.certificate)

    incentives = incentives_of(job, options, ads)
    if job.tables.committed is not None:
        lists = seeds_of(job, job.tables.committed, incentives, option("committed"))
        ads = [replace(ad, committed=seeds) for ad, seeds in zip(ads, lists, strict=True)]
    simulator = simulator_of(job, options)
    so_far = learnt_so_far(job, simulator, options, market, ads)
    holds = holds_of(market, so_far, options.release)
    roster = roster_of(job, market, ads, commitments)

    alerts = [*holds.values(), *unmatched_alerts(job.tables.committed, Code.COMMITMENT_UNKNOWN, "committed")]
    open_offers = []
    net_ads = []
    for a, (ad, booking) in enumerate(zip(so_far.ads, bookings, strict=True)):
        committed, owed, commitment_alerts = standing_commitments(job, roster, a)
        alerts += commitment_alerts
        open_offers.append(market.open_offers_of(ad.advertiser, committed.users))
        ad = _net_of(replace(ad, committed=committed), open_offers[a], owed + booking.owed_at_old_rate)
        if booking.even_pace:
            delay = market.time_to_post + so_far.conditions.delay.median_seconds
            ad = evenly_paced(ad, booking.advertiser.budget, market.tonight, delay)
        if ad.name in holds:  # It gets no new seed, but its commitments stand and its posts are still forecast.
            ad = replace(ad, advertiser=replace(ad.advertiser, max_seeds=0))
        net_ads.append(ad)
    reluctant = _reluctant(market, so_far.offers)
    spreads = spread_readers(incentives, net_ads)
    problem = Problem(job.graph.users, net_ads, incentives, *roster.exclusions(), so_far.offers, reluctant, spreads)
    planner = Planner(job.samples, simulator, job.graph, options, job.stopwatch)
    return Night(job, market, roster, problem, incentives, so_far, planner, demands, open_offers, holds, alerts)


def _with_only(job: Job, planned: Sequence[int]) -> Job:
    """Return a copy of the job whose tables hold only the sheet rows `planned`, with the advertisers renumbered."""
    tables = job.tables
    # The last entry serves EVERY_ADVERTISER, which is -1.
    new_positions = np.full(len(tables.advertisers) + 1, len(planned), np.int32)
    new_positions[list(planned)] = np.arange(len(planned))
    new_positions[EVERY_ADVERTISER] = EVERY_ADVERTISER

    def renumbered(rows: UserRows) -> UserRows:
        positions = new_positions[rows.advertisers]
        kept = positions < len(planned)
        return UserRows(rows.users[kept], positions[kept], rows.values[kept], rows.unmatched)

    changed: dict[str, Any] = {
        name: renumbered(rows) for name, rows in vars(tables).items() if isinstance(rows, UserRows)
    }
    tables = replace(tables, advertisers=[tables.advertisers[position] for position in planned], **changed)
    if tables.delivered is not None:
        deliveries = [tables.delivered.advertisers[position] for position in planned]
        tables = replace(tables, delivered=replace(tables.delivered, advertisers=deliveries))
    return replace(job, tables=tables)


def modelled_ads(job: Job, options: CampaignOptions, bookings: Sequence[Booking]) -> list[Ad]:
    """Convert each booking to an `Ad`, with its results so far, but before its strength is estimated from the feed.

    An `Ad` values all engagements at tonight's cpe, so its budget is adjusted for any that were invoiced at another.
    """
    seed_strength = traits_of(job, options).seed_strength or 1.0
    diffusions = {}
    ads = []
    for booking in bookings:
        advertiser = replace(booking.advertiser, budget=max(booking.advertiser.budget - booking.invoiced_extra, 0.0))
        key = advertiser.mixture, advertiser.shown_to, advertiser.pays_for
        if key not in diffusions:
            gone = job.tables.outside(advertiser.shown_to, job.graph.users)
            unbilled = job.tables.outside(advertiser.pays_for, job.graph.users)
            diffusions[key] = Diffusion.of(advertiser.mixture, 1, seed_strength, gone, unbilled)
        is_idle = booking.phase != Phase.RUNNING
        ads.append(Ad(advertiser, diffusions[key], Seeds(), booking.delivery, booking.nights_left, is_idle))
    return ads


def learnt_so_far(
    job: Job, simulator: ExecutorSimulator, options: CampaignOptions, market: Marketplace, ads: Sequence[Ad]
) -> CampaignSoFar:
    """Estimate the ads' strengths, delay and offer acceptance from the feed, including recently ended bookings."""
    planned = {ad.name for ad in ads}
    ended = [booking for booking in market.bookings if booking.phase == Phase.ENDED and booking.name not in planned]
    ended = [booking for booking in ended if booking.delivery.reach]
    ended.sort(key=lambda booking: (booking.advertiser.ends, booking.name), reverse=True)
    past_ads = modelled_ads(job, options, ended[:_ENDED_BOOKINGS_TO_LEARN_FROM])
    answers_known = options.declined is not None
    answered = past_ads[:_ENDED_BOOKINGS_THAT_ANSWER]
    in_graph = market.open_offers[market.open_offers["number"] != UNKNOWN]
    awaiting = {name: numbers.to_numpy() for name, numbers in in_graph.groupby("advertiser")["number"]}
    offers = offers_of(job.tables.acceptance, answers_known, ads, answered, awaiting, job.graph, options.random_seed)
    now = market.tonight.now
    earlier = market.ledger.forecasts
    return campaign_so_far(job, simulator, options, ads, offers=offers, ended=past_ads, now=now, earlier=earlier)


def roster_of(job: Job, market: Marketplace, ads: Sequence[Ad], commitments: pd.DataFrame | None = None) -> Roster:
    """Return the `Roster`, which says whom each ad may not hire because of posts, offers, commitments or exclusions.

    An open offer blocks its creator until it expires, or until the cool-down after a post would end, if later.
    """
    posts = market.with_rests(market.posts, "time")
    still_bars = posts[["until", "ends"]].max(axis=1) > market.tonight.now
    posts = posts[still_bars | posts["advertiser"].isin([ad.name for ad in ads])]
    offers = market.with_rests(market.open_offers[market.open_offers["number"] != UNKNOWN], "made")
    offers = offers.assign(until=np.maximum(offers["until"], offers["made"] + market.offer_expiry))
    commitments = offers[:0] if commitments is None else commitments
    return Roster(job.graph.users, ads, market.tonight, job.tables.exclude, posts, offers, commitments)


def _net_of(ad: Ad, offers: OpenOffers, owed: float) -> Ad:
    """Return the ad with the cost of its open `offers`, and the money `owed`, deducted from its budget.

    Each open offer also uses up one of its `max_seeds`.
    """
    budget = ad.advertiser.budget - min(offers.reserved + owed, ad.budget_left)
    cap = ad.advertiser.max_seeds
    cap = None if cap is None else max(cap - offers.count, 0)
    return replace(ad, advertiser=replace(ad.advertiser, budget=budget, max_seeds=cap))


def _reluctant(market: Marketplace, offers: Offers | None) -> Array:
    """Return the users who have declined or ignored offers and accepted none. The planner picks them last."""
    earlier = market.ledger.offers
    ignoring = earlier["number"][earlier["lapsed"] & (earlier["number"] != UNKNOWN)].to_numpy()
    ignoring = np.setdiff1d(ignoring, market.posts["number"].to_numpy())
    return np.union1d(ignoring, offers.reluctant) if offers else ignoring
