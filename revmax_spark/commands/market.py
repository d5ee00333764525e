"""The marketplace as tonight finds it: each booking's standing, the paid posts, and the offers that are open."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from revmax_spark.commands.job import Job
from revmax_spark.errors import InputError, option
from revmax_spark.inputs.values.ids import UNKNOWN, as_integers, user_numbers
from revmax_spark.inputs.values.times import EARLIEST_DATE, moment, written
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.arrays import Array, no_users
from revmax_spark.model.dates import Phase, Schedule, run_together
from revmax_spark.model.delivery import Delivered, Delivery
from revmax_spark.runs.ledger import NightMark, OfferLedger
from revmax_spark.settings.allocation import CampaignOptions
from revmax_spark.settings.durations import seconds_in

_ZONES_AHEAD = 14 * 3600
"""A feed that gives local times or dates without their zone is at most this many seconds ahead of UTC."""
_PAIR = ["advertiser", "number"]


@dataclass(frozen=True)
class Booking:
    """One row of the sheet, with what it has delivered."""

    advertiser: Advertiser
    delivery: Delivery
    phase: Phase
    nights_left: int = 1
    even_pace: bool = False
    """Whether it spends evenly from `starts` to `ends`. It does not if it lacks either, or `nights_left` is stated."""

    @property
    def name(self) -> str:
        return self.advertiser.name

    @property
    def key(self) -> str:
        """The booking's key in the ledger: its name and start, since a new start changes which feed rows count."""
        return f"{self.name} {self.advertiser.starts}"


@dataclass(frozen=True)
class Marketplace:
    """All bookings, posts and earlier offers at the time of one run. Its times are in seconds."""

    tonight: Schedule
    night: NightMark
    bookings: Sequence[Booking]
    """One for each row of the sheet."""
    feed: Delivered
    ledger: OfferLedger
    """What earlier nights recorded. Its offers also have the columns of `_with_answers` and `_with_states`."""
    replaced: OfferLedger | None
    """The ledger of an earlier attempt at this night, if there was one."""
    posts: pd.DataFrame
    """Every paid post: `advertiser`, `number`, `time`, and the payer's `ends` and `rival_group`."""
    cooldown: float | None
    offer_expiry: float

    @cached_property
    def by_name(self) -> Mapping[str, Booking]:
        return {booking.name: booking for booking in self.bookings}

    @cached_property
    def open_offers(self) -> pd.DataFrame:
        return self.ledger.offers[self.ledger.offers["open"]]

    @cached_property
    def open_offers_by_name(self) -> Mapping[str, pd.DataFrame]:
        return dict(iter(self.open_offers.groupby("advertiser")))

    @cached_property
    def time_to_post(self) -> float:
        """The median seconds from an offer to its post, or 0 before any has been taken up."""
        waits = (self.ledger.offers["time"] - self.ledger.offers["made"]).dropna()
        return max(float(waits.median()), 0.0) if len(waits) else 0.0

    def free_again(self, posted: pd.Series, payers_end: pd.Series) -> pd.Series:
        """Return when each post's creator is free: a cool-down after `posted`, or without one at `payers_end`.

        `payers_end` is the end of the booking that paid. A post of unknown time is taken to be as late as it can be.
        """
        if self.cooldown is None:
            return payers_end
        return posted.fillna(payers_end.clip(upper=self.tonight.now)) + self.cooldown

    def repricing(self, booking: Booking, released: Sequence[str]) -> float:
        """Return how much more the booking's earlier engagements were worth at their own cpe than at tonight's.

        An invoice stands when the rate is lowered, so that money may be spent already. Releasing the booking clears it.
        """
        earlier = self.ledger.rates.get(booking.key)
        if earlier is None or booking.name in released:
            return 0.0
        return earlier["repricing"] + earlier["engagements"] * (earlier["cpe"] - booking.advertiser.cpe)

    def rates_to_keep(self, released: Sequence[str]) -> dict[str, Mapping[str, float]]:
        """Return what the next night's `repricing` starts from. An ended booking is kept, since it may be extended."""
        rates = dict(self.ledger.rates)
        for booking in self.bookings:
            rates[booking.key] = {
                "cpe": booking.advertiser.cpe,
                "engagements": booking.delivery.engagements,
                "repricing": self.repricing(booking, released),
            }
        return rates

    def to_plan(self) -> list[int]:
        """Return the sheet's rows to plan: running bookings and their ended rivals, or the last row if none runs."""
        running = [position for position, booking in enumerate(self.bookings) if booking.phase == Phase.RUNNING]
        return self.with_rivals(running) or [len(self.bookings) - 1]

    def with_rivals(self, positions: Sequence[int]) -> list[int]:
        """Return these rows of the sheet plus their ended rivals that overlapped them, whose users are lost to them."""
        chosen = [self.bookings[position].advertiser for position in positions]
        grouped = [advertiser for advertiser in chosen if advertiser.rival_group]

        def is_rival(ended: Advertiser) -> bool:
            return any(other.rival_group == ended.rival_group and run_together(other, ended) for other in grouped)

        ended = [position for position, booking in enumerate(self.bookings) if booking.phase == Phase.ENDED]
        return sorted({*positions, *(position for position in ended if is_rival(self.bookings[position].advertiser))})

    def offers_to_keep(self, released: Sequence[str]) -> pd.DataFrame:
        """Return the earlier offers that later nights need: open ones, and those of live bookings or resting creators.

        Posts that the feed has lost are marked as released if their booking is named in `released`.
        """
        offers = self.ledger.offers
        offers = offers.assign(released=offers["released"] | (offers["lost"] & offers["advertiser"].isin(released)))
        live = offers["advertiser"].isin([booking.name for booking in self.bookings if booking.phase != Phase.ENDED])
        resting = offers["posted"] + (self.cooldown or 0.0) > self.tonight.now
        return offers[live | resting | offers["open"]]


def market_of(
    job: Job,
    options: CampaignOptions,
    stored: OfferLedger | None = None,
    nights_left: int | None = None,
    may_repeat: bool = True,
) -> Marketplace:
    """Return tonight's marketplace, from the job's sheet and feed and from `stored`, the latest run's ledger.

    `nights_left` is for bookings that state none. If `may_repeat` and tonight is another attempt at the latest run's
    night, it starts from the ledger that that run started from.
    """
    stored = stored or OfferLedger()
    feed = job.tables.delivered or Delivered([Delivery()] * len(job.tables.advertisers))
    tonight = Schedule(_time_of(options, feed), seconds_in(options.every) or 0.0)
    stated = {advertiser.name: advertiser.nights_left or nights_left for advertiser in job.tables.advertisers}
    bookings = [
        _booking(advertiser, delivery, tonight, stated[advertiser.name])
        for advertiser, delivery in zip(job.tables.advertisers, feed.advertisers, strict=True)
    ]
    running = [booking for booking in bookings if booking.phase == Phase.RUNNING]
    has_feed = options.delivered is not None
    night = NightMark(
        time=tonight.now,
        time_is_given=options.now is not None,
        feed_rows=feed.rows if has_feed else None,
        nights_left={booking.name: booking.nights_left for booking in running if stated[booking.name]},
        one_off=not has_feed and all(booking.nights_left == 1 for booking in running),
    )
    posts = pd.DataFrame({"advertiser": feed.posts.advertisers, "number": feed.posts.users, "time": feed.posts.times})
    stored = _with_answers(job, stored, posts, bookings)
    repeats = may_repeat and _repeats(night, stored, tonight.every)
    earlier = _with_answers(job, stored.without_its_night(), posts, bookings) if repeats else stored
    ledger = replace(earlier.for_next_night(), feed_reached=_feed_reached(feed, earlier, tonight.now))
    expiry = seconds_in(options.offer_expiry) or 0.0
    ledger = replace(ledger, offers=_with_states(ledger, tonight.now, expiry))
    return Marketplace(
        tonight=tonight,
        night=night,
        bookings=bookings,
        feed=feed,
        ledger=ledger,
        replaced=stored if repeats else None,
        posts=_all_posts(posts, ledger.offers, bookings),
        cooldown=seconds_in(options.cooldown),
        offer_expiry=expiry,
    )


def _time_of(options: CampaignOptions, feed: Delivered) -> float:
    """Return tonight's time: the option `now`, or else the clock's. A feed with a row after that time is refused.

    Only a feed that counts seconds since the campaign began sets the time itself, since no clock can be set against it.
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


def _booking(advertiser: Advertiser, delivery: Delivery, tonight: Schedule, stated_nights: int | None) -> Booking:
    has_dates = advertiser.starts is not None and advertiser.ends is not None
    nights_left = stated_nights or tonight.nights_until_end(advertiser)
    return Booking(advertiser, delivery, tonight.phase(advertiser), nights_left, has_dates and not stated_nights)


def ends_of(names: pd.Series, bookings: Sequence[Booking]) -> pd.Series:
    """Return each named booking's end, which is infinite for one that has none or that the sheet lacks."""
    return names.map({booking.name: booking.advertiser.ends for booking in bookings}).astype(float).fillna(np.inf)


def _user_numbers(job: Job, users: pd.Series) -> Array:
    """Find the ledger's users, which are text, in tonight's graph. Whole numbers are far quicker to look up."""
    if users.empty:
        return no_users()
    texts = pa.array(users.to_numpy(object), pa.string())
    integers = as_integers(texts)
    return user_numbers(job.graph.ids, texts if integers is None else integers).astype(np.int64)


def _with_answers(job: Job, ledger: OfferLedger, posts: pd.DataFrame, bookings: Sequence[Booking]) -> OfferLedger:
    """Add to the offers the user's `number` in the graph, the flags `paid` and `declined`, and the post's `time`."""
    offers = ledger.offers.assign(number=_user_numbers(job, ledger.offers["user"]))
    offers = offers.merge(posts.assign(paid=True), "left", _PAIR)
    offered = set(offers["advertiser"])
    refusals = {
        (booking.name, user)
        for booking in bookings
        if booking.name in offered
        for user in booking.delivery.declined.tolist()
    }
    declined = np.array([pair in refusals for pair in zip(offers["advertiser"], offers["number"], strict=True)], bool)
    return replace(ledger, offers=offers.assign(paid=offers["paid"].notna(), declined=declined))


def _repeats(night: NightMark, stored: OfferLedger, every: float) -> bool:
    """Whether tonight replaces the stored night. In a campaign it cannot once an offer of that night is answered."""
    if stored.night is None or not night.repeats(stored.night, every):
        return False
    answered = stored.newest_offers["paid"] | stored.newest_offers["declined"]
    return night.one_off or not answered.any()


def _feed_reached(feed: Delivered, stored: OfferLedger, now: float) -> float | None:
    """Return the time up to which the feed has rows, counting none after `now`.

    Without times, rows that are new came after the last run.
    """
    if feed.latest is not None and feed.latest > now:
        times = np.concatenate([feed.posts.times, *(ad.times for ad in feed.advertisers if ad.times is not None)])
        return float(times[times <= now].max(initial=stored.feed_reached or 0.0))
    if feed.latest is not None:
        return feed.latest
    if stored.night is not None and feed.rows > (stored.night.feed_rows or 0):
        return stored.night.time
    return stored.feed_reached


def _with_states(ledger: OfferLedger, now: float, expiry: float) -> pd.DataFrame:
    """Keep each pair's newest offer, and say whether it is `open`, `lapsed` or `lost`. A declined one is none.

    A lapsed offer expired without an answer. A lost one was paid by an earlier feed, and is missing from tonight's.
    """
    offers = ledger.offers.drop_duplicates(["advertiser", "user"], keep="last")
    if ledger.night is not None and not ledger.night.time_is_given:
        offers = offers.assign(made=offers["made"].clip(upper=now))  # The clock may be years ahead of a rehearsal.
    paid_at = offers["time"].fillna(offers["posted"]).fillna(now)
    posted = paid_at.where(offers["paid"], offers["posted"]).mask(offers["declined"])
    unanswered = posted.isna() & ~offers["declined"]
    expired = offers["made"] + expiry < (-np.inf if ledger.feed_reached is None else ledger.feed_reached)
    return offers.assign(
        posted=posted,
        open=unanswered & ~expired,
        lapsed=unanswered & expired,
        lost=posted.notna() & ~offers["paid"] & ~offers["released"] & (offers["number"] != UNKNOWN),
    )


def _all_posts(in_feed: pd.DataFrame, offers: pd.DataFrame, bookings: Sequence[Booking]) -> pd.DataFrame:
    """Return `Marketplace.posts`: the feed's paid posts, and those that only the ledger's `offers` still record."""
    in_ledger = offers[offers["posted"].notna() & (offers["number"] != UNKNOWN)]
    posts = in_feed.merge(in_ledger[[*_PAIR, "posted"]], "outer", _PAIR)
    return pd.DataFrame(
        {
            "advertiser": posts["advertiser"],
            "number": posts["number"].astype(np.int64),
            "time": np.fmax(posts["time"], posts["posted"]),
            "ends": ends_of(posts["advertiser"], bookings),
            "rival_group": posts["advertiser"].map({each.name: each.advertiser.rival_group for each in bookings}),
        }
    )
