"""The marketplace as tonight finds it: each booking's standing, the paid posts, and the offers that are open."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from revmax_spark.commands.job import Job
from revmax_spark.errors import InputError, option, suggestion
from revmax_spark.inputs.faults import listed
from revmax_spark.inputs.values.ids import UNKNOWN, as_integers, user_numbers
from revmax_spark.inputs.values.times import EARLIEST_DATE, moment, written
from revmax_spark.model import bill
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.arrays import Array, no_users
from revmax_spark.model.dates import Phase, Schedule, run_together
from revmax_spark.model.delivery import Delivered, Delivery
from revmax_spark.model.figures import OpenOffers
from revmax_spark.runs.ledger import NightMark, OfferLedger
from revmax_spark.settings.allocation import CampaignOptions
from revmax_spark.settings.durations import seconds_in
from revmax_spark.settlement.folder import SUMMARY, ledger_in
from revmax_spark.storage import Location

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
    invoiced_extra: float = 0.0
    """How much more its settled engagements were invoiced for than tonight's cpe would make. It may be negative."""
    repricing: float = 0.0
    """What `invoiced_extra` would gain if every night's engagements had been invoiced that night, which is unknown."""

    @property
    def name(self) -> str:
        return self.advertiser.name

    @property
    def key(self) -> str:
        """The booking's key in the ledger: its name and start, since a new start changes which feed rows count."""
        return f"{self.name} {self.advertiser.starts}"

    def delivered(self) -> dict[str, float]:
        """Return the entry `delivered` of a summary, in which settled engagements count as they were invoiced."""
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

    def names(self, *phases: Phase) -> list[str]:
        """Name the bookings that are in one of these phases."""
        return [booking.name for booking in self.bookings if booking.phase in phases]

    @cached_property
    def _open_offers_by_name(self) -> Mapping[str, pd.DataFrame]:
        return dict(iter(self.open_offers.groupby("advertiser")))

    def open_offers_of(self, advertiser: Advertiser, committed: Array | tuple[()] = ()) -> OpenOffers:
        """Add up a booking's open offers, as if all were taken up. One to a `committed` user is left out."""
        offers = self._open_offers_by_name.get(advertiser.name)
        if offers is None:
            return OpenOffers()
        offers = offers[~offers["number"].isin(committed)]
        incentives = float(offers["incentive"].sum())
        engagements = float(offers["engagements"].sum())
        return OpenOffers(len(offers), incentives, engagements, incentives + advertiser.cpe * engagements)

    def chances_of_a_post(self, made: Array) -> Array:
        """Return the chance that unanswered offers, `made` at these times, are taken up and not ignored.

        It is the share taken up among the running bookings' older offers that had waited as long, and 1 without any.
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

    def free_again(self, posted: pd.Series, payers_end: pd.Series) -> pd.Series:
        """Return when each post's creator is free: a cool-down after `posted`, or without one at `payers_end`.

        `payers_end` is the end of the booking that paid. A post of unknown time is taken to be as late as it can be.
        """
        if self.cooldown is None:
            return payers_end
        return posted.fillna(payers_end.clip(upper=self.tonight.now)) + self.cooldown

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

    def ledger_to_keep(self) -> OfferLedger:
        """Return what later nights must know of tonight's feed and of the earlier offers.

        Those are the open offers, and those of live bookings or resting creators. An ended booking keeps its counts,
        since it may be extended. The most engagements ever seen are kept, so that small losses cannot add up unseen.
        """
        offers = self.ledger.offers
        live = offers["advertiser"].isin(self.names(Phase.RUNNING, Phase.NOT_STARTED))
        resting = offers["posted"] + (self.cooldown or 0.0) > self.tonight.now
        most_engaged = dict(self.ledger.most_engaged)
        rates = dict(self.ledger.rates)
        for booking in self.bookings:
            most_engaged[booking.key] = max(most_engaged.get(booking.key, 0), booking.delivery.reach)
            rates[booking.key] = {
                "cpe": booking.advertiser.cpe,
                "engagements": booking.delivery.engagements,
                "repricing": _repricing(booking, self.ledger),
            }
        return replace(
            self.ledger, offers=offers[live | resting | offers["open"]], most_engaged=most_engaged, rates=rates
        )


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
    max_seeds = getattr(options, "max_seeds", None)
    bookings = [
        _booking(advertiser, delivery, tonight, stated[advertiser.name], max_seeds)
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
    ledger = _with_releases(ledger, bookings, getattr(options, "release", []))
    return Marketplace(
        tonight=tonight,
        night=night,
        bookings=_repriced(bookings, ledger, options.settled),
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


def _booking(
    advertiser: Advertiser, delivery: Delivery, tonight: Schedule, stated_nights: int | None, max_seeds: int | None
) -> Booking:
    if advertiser.max_seeds is None:
        advertiser = replace(advertiser, max_seeds=max_seeds)
    has_dates = advertiser.starts is not None and advertiser.ends is not None
    nights_left = stated_nights or tonight.nights_until_end(advertiser)
    return Booking(advertiser, delivery, tonight.phase(advertiser), nights_left, has_dates and not stated_nights)


def _with_releases(ledger: OfferLedger, bookings: Sequence[Booking], released: Sequence[str]) -> OfferLedger:
    """Forget what earlier feeds and rates said of the `released` bookings, so that tonight's are believed."""
    keys = {booking.name: booking.key for booking in bookings}
    if unknown := [name for name in released if name not in keys]:
        close = suggestion(unknown[0], keys)
        raise InputError(f"{option('release')} names {listed(unknown)}, which the sheet lacks.{close}")
    forgotten = {keys[name] for name in released}
    offers = ledger.offers
    return replace(
        ledger,
        offers=offers.assign(released=offers["released"] | (offers["lost"] & offers["advertiser"].isin(released))),
        most_engaged={key: count for key, count in ledger.most_engaged.items() if key not in forgotten},
        rates={key: rate for key, rate in ledger.rates.items() if key not in forgotten},
    )


def _repricing(booking: Booking, ledger: OfferLedger) -> float:
    """Return how much more the booking's earlier engagements were worth at their own cpe than at tonight's."""
    earlier = ledger.rates.get(booking.key)
    return earlier["repricing"] + earlier["engagements"] * (earlier["cpe"] - booking.advertiser.cpe) if earlier else 0.0


def _repriced(bookings: Sequence[Booking], ledger: OfferLedger, settled: str | None) -> list[Booking]:
    """Allow for changes of cpe, since invoices stand. `settled` is the folder of a settlement, if one was given."""
    bookings = [replace(booking, repricing=_repricing(booking, ledger)) for booking in bookings]
    if settled is None:
        return bookings
    if (settlement := ledger_in(Location.of(settled))) is None:
        raise InputError(f"{option('settled')} is {settled}, which has no {SUMMARY}. Give the folder of a settlement.")
    for position, booking in enumerate(bookings):
        invoice = settlement.invoiced(booking.name)
        extra = float(invoice.charge) - booking.advertiser.cpe * invoice.engagements
        # A later settlement than this one may have invoiced more at a higher rate, so that doubt stays.
        bookings[position] = replace(booking, invoiced_extra=extra, repricing=max(booking.repricing - max(extra, 0), 0))
    return bookings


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
            "rival_group": posts["advertiser"].map({payer.name: payer.advertiser.rival_group for payer in bookings}),
        }
    )
