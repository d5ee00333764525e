"""Matching the last run's ledger of offers against tonight's feed, to mark each paid, declined, open or expired."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from revmax_spark.commands.job import Job
from revmax_spark.inputs.values.ids import UNKNOWN, as_integers, user_numbers
from revmax_spark.model.arrays import no_users
from revmax_spark.model.delivery import Delivered
from revmax_spark.runs.ledger import NightMark, OfferLedger


def posts_in(feed: Delivered) -> pd.DataFrame:
    """Return the feed's paid posts: the `advertiser`, the user's `number` in the graph, and the `time`."""
    return pd.DataFrame({"advertiser": feed.posts.advertisers, "number": feed.posts.users, "time": feed.posts.times})


def is_repeat(job: Job, feed: Delivered, stored: OfferLedger, night: NightMark, every: float) -> bool:
    """Whether this run is a rerun of the night that wrote the ledger `stored`. `every` is the seconds between nights.

    It is not once an offer of that night is paid or declined, unless this run is a one-off plan with no feed.
    """
    if stored.night is None or not night.repeats(stored.night, every):
        return False
    offers = _with_answers(job, feed, stored.newest_offers)
    return night.one_off or not (offers["paid"] | offers["declined"]).any()


def up_to_date(job: Job, feed: Delivered, earlier: OfferLedger, now: float, expiry: float) -> OfferLedger:
    """Return the ledger `earlier` with each offer's status updated from the feed, keeping a booking's newest per user.

    Besides the columns of `_with_answers`, an offer gains three flags: `open` (awaits an answer), `lapsed` (had no
    answer within `expiry` seconds), and `lost` (an earlier feed showed it as paid, but tonight's does not).
    """
    reached = _feed_reached(feed, earlier, now)
    offers = _with_answers(job, feed, earlier.offers).drop_duplicates(["advertiser", "user"], keep="last")
    if earlier.night is not None and not earlier.night.time_is_given:
        offers = offers.assign(made=offers["made"].clip(upper=now))  # The clock may be years ahead of a rehearsal.
    paid_at = offers["time"].fillna(offers["posted"]).fillna(now)
    posted = paid_at.where(offers["paid"], offers["posted"]).mask(offers["declined"])
    unanswered = posted.isna() & ~offers["declined"]
    expired = offers["made"] + expiry < (-np.inf if reached is None else reached)
    lost = posted.notna() & ~offers["paid"] & ~offers["released"] & (offers["number"] != UNKNOWN)
    offers = offers.assign(posted=posted, open=unanswered & ~expired, lapsed=unanswered & expired, lost=lost)
    return replace(earlier, offers=offers, feed_reached=reached, before=replace(earlier, before=None))


def _with_answers(job: Job, feed: Delivered, offers: pd.DataFrame) -> pd.DataFrame:
    """Add to the offers the user's `number` in the graph, the flags `paid` and `declined`, and the post's `time`."""
    users = pa.array(offers["user"].to_numpy(object), pa.string())
    integers = as_integers(users) if len(users) else None  # Whole numbers are far quicker to look up.
    numbers = user_numbers(job.graph.ids, users if integers is None else integers) if len(users) else no_users()
    offers = offers.assign(number=numbers.astype(np.int64))
    offers = offers.merge(posts_in(feed).assign(paid=True), "left", ["advertiser", "number"])
    refusals = {
        ad.name: set(delivery.declined) for ad, delivery in zip(job.tables.advertisers, feed.advertisers, strict=True)
    }
    declined = [
        user in refusals.get(name, ()) for name, user in zip(offers["advertiser"], offers["number"], strict=True)
    ]
    return offers.assign(paid=offers["paid"].notna(), declined=np.array(declined, bool))


def _feed_reached(feed: Delivered, stored: OfferLedger, now: float) -> float | None:
    """Return the time of the feed's latest row up to `now`, in seconds since 1970, or None if unknown.

    For a feed without times, this is the last run's time if rows were added since, and otherwise the `stored` value.
    """
    if feed.latest is not None and feed.latest > now:
        times = np.concatenate([feed.posts.times, *(ad.times for ad in feed.advertisers if ad.times is not None)])
        return float(times[times <= now].max(initial=stored.feed_reached or 0.0))
    if feed.latest is not None:
        return feed.latest
    if stored.night is not None and feed.rows > (stored.night.feed_rows or 0):
        return stored.night.time
    return stored.feed_reached
