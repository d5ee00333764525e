"""The state of the marketplace at the start of tonight's run: the bookings, the paid posts and the open offers."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from revmax_spark.commands.earlier_offers import is_repeat, posts_in, up_to_date
from revmax_spark.commands.job import Job
from revmax_spark.errors import InputError, option
from revmax_spark.inputs.values.ids import UNKNOWN
from revmax_spark.inputs.values.times import EARLIEST_DATE, moment, written
from revmax_spark.model import bill
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.arrays import Array
from revmax_spark.model.dates import Phase, Schedule, are_rivals
from revmax_spark.model.delivery import Delivered, Delivery
from revmax_spark.model.figures import OpenOffers
from revmax_spark.runs.ledger import NightMark, OfferLedger
from revmax_spark.settings.allocation import CampaignOptions
from revmax_spark.settings.durations import seconds_in
from revmax_spark.settlement.folder import SUMMARY, ledger_in
from revmax_spark.settlement.ledger import Ledger
from revmax_spark.storage import Location

_ZONES_AHEAD = 14 * 3600
"""A feed that gives local times or dates without their zone is at most this many seconds ahead of UTC."""


@dataclass(frozen=True)
class Booking:
    """One row of the advertisers' sheet, with its results so far from the feed and its status tonight."""

    advertiser: Advertiser
    delivery: Delivery
    phase: Phase
    nights_left: int = 1
    even_pace: bool = False
    """Whether it spends evenly from `starts` to `ends`. It does not if it lacks either, or `nights_left` is stated."""
    released: bool = False
    """Whether `--release` names it, which lifts any hold and discards its recorded engagement count and old cpes."""
    most_engaged: int = 0
    """Its highest engagement count in any earlier night's feed. A lower count tonight means that rows were lost."""
    repricing: float = 0.0
    """How much more its earlier engagements were worth at their own cpe than at tonight's. It may be negative."""
    invoiced_extra: float = 0.0
    """How much more `--settled` invoiced for its engagements than tonight's cpe would. It may be negative."""

    @property
    def name(self) -> str:
        return self.advertiser.name

    @property
    def owed_at_old_rate(self) -> float:
        """The money to reserve after the cpe was lowered, since earlier engagements may be invoiced at the old cpe.

        It is their extra cost at the old cpe, less any extra that is known to have been invoiced already.
        """
        return max(self.repricing - max(self.invoiced_extra, 0.0), 0.0)

    def delivered(self) -> dict[str, float]:
        """Return the summary's `delivered` figures for this booking. Settled engagements are valued as invoiced."""
        figures = self.delivery.figures(self.advertiser.cpe)
        revenue = figures["revenue"] + self.invoiced_extra
        billed = float(bill.billed(1.0, revenue, self.advertiser.budget, self.delivery.paid))
        return figures | {"revenue": revenue, "seed_engagements": self.delivery.history.final()[1], "billed": billed}


@dataclass(frozen=True)
class Marketplace:
    """All bookings, posts and earlier offers at the time of one run. Its times are in seconds."""

    tonight: Schedule
    night: NightMark
    bookings: Sequence[Booking]
    """One for each row of the sheet."""
    feed: Delivered
    ledger: OfferLedger
    """What earlier nights recorded. Its offers also have the columns that `up_to_date` adds."""
    replaced: OfferLedger | None
    """The ledger of an earlier attempt at this night, if there was one."""
    posts: pd.DataFrame
    """The paid posts (`advertiser`, user `number`, `time`), including any in the ledger but missing from the feed."""
    cooldown: float | None
    offer_expiry: float

    @cached_property
    def by_name(self) -> Mapping[str, Booking]:
        return {booking.name: booking for booking in self.bookings}

    @cached_property
    def open_offers(self) -> pd.DataFrame:
        return self.ledger.offers[self.ledger.offers["open"]]

    def names(self, *phases: Phase) -> list[str]:
        return [booking.name for booking in self.bookings if booking.phase in phases]

    @cached_property
    def _open_offers_by_name(self) -> Mapping[str, pd.DataFrame]:
        return dict(iter(self.open_offers.groupby("advertiser")))

    def open_offers_of(self, advertiser: Advertiser, committed: Array | tuple[()] = ()) -> OpenOffers:
        """Total a booking's open offers as if all were accepted. Offers to the `committed` users are left out."""
        offers = self._open_offers_by_name.get(advertiser.name)
        if offers is None:
            return OpenOffers()
        offers = offers[~offers["number"].isin(committed)]
        incentives = float(offers["incentive"].sum())
        engagements = float(offers["engagements"].sum())
        return OpenOffers(len(offers), incentives, engagements, incentives + advertiser.cpe * engagements)

    def chances_of_a_post(self, made: Array) -> Array:
        """Return the probability that each unanswered offer, made at the times `made`, will still lead to a post.

        It is estimated from running bookings' offers that are past their expiry time: of those that waited at least as
        long, the share that led to a post rather than lapsed. It is 1 if there are none.
        """
        offers = self.ledger.offers
        reached = self.ledger.feed_reached or 0.0
        is_decided = offers["made"] + self.offer_expiry < reached
        offers = offers[is_decided & offers["advertiser"].isin(self.names(Phase.RUNNING))]
        waits = np.sort((offers["posted"] - offers["made"]).dropna().clip(lower=0))
        taken_up = 1 + len(waits) - np.searchsorted(waits, reached - made)
        return taken_up / (taken_up + offers["lapsed"].sum())

    @cached_property
    def time_to_post(self) -> float:
        """The median seconds from an offer to its post, or 0 before any has been taken up."""
        waits = (self.ledger.offers["time"] - self.ledger.offers["made"]).dropna()
        return max(float(waits.median()), 0.0) if len(waits) else 0.0

    def with_rests(self, posts: pd.DataFrame, time_column: str) -> pd.DataFrame:
        """Return the posts or offers with three new columns: their booking's `ends` and `rival_group`, and `until`.

        `until` is when the creator may be hired again: one cool-down after `time_column`, or the booking's end if no
        cool-down is set. A missing time is taken as now, or as the booking's end if that is earlier.
        """
        payers = posts["advertiser"]
        ends = payers.map({booking.name: booking.advertiser.ends for booking in self.bookings})
        ends = ends.astype(float).fillna(np.inf)
        groups = payers.map({booking.name: booking.advertiser.rival_group for booking in self.bookings})
        times = posts[time_column].fillna(ends.clip(upper=self.tonight.now))
        return posts.assign(
            ends=ends, rival_group=groups, until=ends if self.cooldown is None else times + self.cooldown
        )

    def to_plan(self) -> list[int]:
        """Return the sheet positions to plan: running bookings and their ended rivals, or the last row if none runs."""
        running = [position for position, booking in enumerate(self.bookings) if booking.phase == Phase.RUNNING]
        return self.with_rivals(running) or [len(self.bookings) - 1]

    def with_rivals(self, positions: Sequence[int]) -> list[int]:
        """Return `positions` (sheet row indices) plus the rows of ended bookings that competed with them for users."""
        chosen = [self.bookings[position].advertiser for position in positions]
        ended = {at: booking.advertiser for at, booking in enumerate(self.bookings) if booking.phase == Phase.ENDED}
        return sorted({*positions, *(at for at in ended if any(are_rivals(ended[at], other) for other in chosen))})

    def ledger_to_keep(self) -> OfferLedger:
        """Return the ledger for the next night, with each booking's engagement count and cpe, but no new offers yet.

        An earlier offer is kept if it is open, its booking has not ended, or its creator is still in a cool-down. An
        ended booking keeps its counts, since it may be extended.
        """
        offers = self.ledger.offers
        is_released = offers["advertiser"].isin([booking.name for booking in self.bookings if booking.released])
        offers = offers.assign(released=offers["released"] | (offers["lost"] & is_released))
        live = offers["advertiser"].isin(self.names(Phase.RUNNING, Phase.NOT_STARTED))
        resting = offers["posted"] + (self.cooldown or 0.0) > self.tonight.now
        most_engaged = dict(self.ledger.most_engaged)
        rates = dict(self.ledger.rates)
        for booking in self.bookings:
            key = _ledger_key(booking.advertiser)
            most_engaged[key] = max(booking.most_engaged, booking.delivery.reach)
            engagements = booking.delivery.engagements
            rates[key] = {"cpe": booking.advertiser.cpe, "engagements": engagements, "repricing": booking.repricing}
        kept = offers[live | resting | offers["open"]]
        return replace(self.ledger, offers=kept, most_engaged=most_engaged, rates=rates)


def market_of(
    job: Job, options: CampaignOptions, stored: OfferLedger | None = None, may_repeat: bool = True
) -> Marketplace:
    """Build tonight's `Marketplace` from the job's sheet and feed and from `stored`, the latest run's ledger.

    If `may_repeat` is set and tonight is a rerun of the latest run's night, the ledger from before that run is used.
    """
    sheet = job.tables.advertisers
    feed = job.tables.delivered or Delivered([Delivery()] * len(sheet))
    tonight = Schedule(_time_of(options, feed), seconds_in(options.every) or 0.0)
    bookings = [_booking(*row, tonight, options) for row in zip(sheet, feed.advertisers, strict=True)]
    running = [booking for booking in bookings if booking.phase == Phase.RUNNING]
    has_feed = options.delivered is not None
    night = NightMark(
        time=tonight.now,
        time_is_given=options.now is not None,
        feed_rows=feed.rows if has_feed else None,
        nights_left={booking.name: booking.nights_left for booking in running if booking.advertiser.nights_left},
        one_off=not has_feed and all(booking.nights_left == 1 for booking in running),
    )
    stored = stored or OfferLedger()
    replaced = stored if may_repeat and is_repeat(job, feed, stored, night, tonight.every) else None
    expiry = seconds_in(options.offer_expiry) or 0.0
    ledger = up_to_date(job, feed, (stored.before or OfferLedger()) if replaced else stored, tonight.now, expiry)
    settlement = _settlement(options.settled)
    bookings = [_with_past(booking, ledger, settlement) for booking in bookings]

    in_ledger = ledger.offers[ledger.offers["posted"].notna() & (ledger.offers["number"] != UNKNOWN)]
    posts = posts_in(feed).merge(in_ledger[["advertiser", "number", "posted"]], "outer", ["advertiser", "number"])
    posts = posts.assign(number=posts["number"].astype(np.int64), time=np.fmax(posts["time"], posts["posted"]))
    return Marketplace(tonight, night, bookings, feed, ledger, replaced, posts, seconds_in(options.cooldown), expiry)


def _time_of(options: CampaignOptions, feed: Delivered) -> float:
    """Return tonight's time in seconds: the option `now`, or else the system clock. Refuse a feed from the future.

    If `now` is not given and the feed's times are seconds since the campaign began, not dates, its latest time is used.
    """
    if options.now is None and feed.latest is not None and feed.latest < EARLIEST_DATE:
        return feed.latest
    now = time.time() if options.now is None else moment(options.now, "now")
    if feed.latest is not None and feed.latest > now + _ZONES_AHEAD:
        raise InputError(
            f"{option('delivered')} has a row dated {written(feed.latest)}, but tonight is {written(now)}. A row from "
            "the future would free money that is still promised. Correct it: its day and month may be swapped. If the "
            f"feed is right, as in a rehearsal of days to come, give its time with {option('now')}."
        )
    return now


def _booking(advertiser: Advertiser, delivery: Delivery, tonight: Schedule, options: CampaignOptions) -> Booking:
    """Build a `Booking` from a sheet row. A missing `max_seeds` or `nights_left` comes from the option of that name."""
    stated_nights = advertiser.nights_left or getattr(options, "nights_left", None)
    cap = getattr(options, "max_seeds", None) if advertiser.max_seeds is None else advertiser.max_seeds
    return Booking(
        advertiser=replace(advertiser, nights_left=stated_nights, max_seeds=cap),
        delivery=delivery,
        phase=tonight.phase(advertiser),
        nights_left=stated_nights or tonight.nights_until_end(advertiser),
        even_pace=not stated_nights and None not in (advertiser.starts, advertiser.ends),
        released=advertiser.name in getattr(options, "release", ()),
    )


def _ledger_key(advertiser: Advertiser) -> str:
    """Return a booking's key in the ledger: its name and start, since a new start changes which feed rows count."""
    return f"{advertiser.name} {advertiser.starts}"


def _settlement(folder: str | None) -> Ledger:
    settlement = Ledger() if folder is None else ledger_in(Location.of(folder))
    if settlement is None:
        raise InputError(f"{option('settled')} is {folder}, which has no {SUMMARY}. Give the folder of a settlement.")
    return settlement


def _with_past(booking: Booking, ledger: OfferLedger, settlement: Ledger) -> Booking:
    """Fill in the booking's `invoiced_extra` and, unless `--release` names it, its `most_engaged` and `repricing`."""
    cpe = booking.advertiser.cpe
    invoice = settlement.invoiced(booking.name)
    booking = replace(booking, invoiced_extra=float(invoice.charge) - cpe * invoice.engagements)
    key = _ledger_key(booking.advertiser)
    if booking.released or key not in ledger.rates:
        return booking
    earlier = ledger.rates[key]
    repricing = earlier["repricing"] + earlier["engagements"] * (earlier["cpe"] - cpe)
    return replace(booking, most_engaged=ledger.most_engaged[key], repricing=repricing)
