"""Matching a feed's engagements to the graph's users, which gives one `Delivery` for each advertiser."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa

from revmax_spark.inputs.engagements import Engagements
from revmax_spark.inputs.faults import counted, listed
from revmax_spark.inputs.histories import histories
from revmax_spark.inputs.values.times import DAY
from revmax_spark.model.advertisers import Advertiser, UserRows
from revmax_spark.model.arrays import Array
from revmax_spark.model.delivery import Delivered, Delivery, Posts
from revmax_spark.model.graph import Graph


def _filled(times: Array, seeded: Array, now: float) -> Array:
    """Fill the NaNs in one booking's engagement times: seeds get the earliest time, and other users the median.

    `seeded` is a mask of the seeds. If every time is NaN, all become `now`.
    """
    blank = np.isnan(times)
    if blank.all():
        return np.full(len(times), now)
    return np.where(blank, np.where(seeded, np.nanmin(times), np.nanmedian(times)), times) if blank.any() else times


def _strangers(engagements: Engagements) -> dict[str, float]:
    """Map each advertiser that is in the feed but not in the sheet to the time of its newest row, or to NaN."""
    feed = engagements.feed
    if not (names := engagements.other_advertisers):
        return {}
    advertisers, _ = feed.advertisers.numbered(pa.array(engagements.names, pa.large_string()))
    newest = np.full(len(engagements.names), np.nan)
    np.fmax.at(newest, advertisers, feed.moments)
    feed.table.notes.append(f"the sheet lacks {counted(len(names), 'advertiser')}: {listed(names, 5)}")
    return dict(zip(names, newest[len(engagements.sheet) :].tolist(), strict=True))


def match_feed(engagements: Engagements, graph: Graph, audiences: Mapping[str, Array]) -> Delivered:
    """Return the engagements and payments so far of each advertiser of the sheet.

    `audiences` gives each audience's members, numbered as in `engagements.users`.
    """
    feed = engagements.feed
    known = engagements.users < graph.users
    seeded = ~np.isnan(engagements.paid)
    billed = engagements.billed(audiences)
    past = histories(engagements, billed)
    if len(others := engagements.other_users):
        feed.table.notes.append(
            f"found {counted(len(others), 'user')} not in the graph, whose engagements and incentives count all the "
            f"same: {listed(others[:6].to_pylist(), 5)}"
        )
    if engagements.times is not None and (blanks := int(np.isnan(engagements.times).sum())):
        feed.table.notes.append(f"the time is blank for {counted(blanks, 'engagement')}, which count in full")

    def delivery(at: int) -> Delivery:
        span = engagements.of(at)
        entries = np.arange(span.start, span.stop)
        outside = entries[engagements.outside[span] & seeded[span]]
        entries = entries[~engagements.outside[span]]
        in_graph = entries[known[entries]]
        unknown = entries[~known[entries]]
        times = engagements.times
        return Delivery(
            engagements.users[in_graph].astype(np.int64),
            engagements.paid[in_graph],
            engagements.nights[in_graph].astype(np.int64),
            unknown_engagements=len(unknown),
            unknown_seeds=int(seeded[unknown].sum()),
            unknown_incentives=float(np.nansum(engagements.paid[unknown])),
            times=None if times is None else _filled(times[in_graph], seeded[in_graph], engagements.now or 0),
            billed=None if engagements.sheet[at].pays_for is None else billed[in_graph],
            unknown_billed=int(billed[unknown].sum()),
            late_seeds=len(outside),
            late_incentives=float(engagements.paid[outside].sum()),
            history=past[at],
        )

    hired = np.flatnonzero(known & seeded)
    post_rows = engagements.rows[hired]
    posts = Posts(
        np.array(engagements.names, object)[engagements.advertisers[hired]],
        engagements.users[hired].astype(np.int64),
        feed.moments[post_rows] + np.where(feed.timed_posts[post_rows], 0, DAY - 1),
    )
    latest = None if np.isnan(feed.moments).all() else float(np.nanmax(feed.moments))
    deliveries = list(map(delivery, range(len(engagements.sheet))))
    return Delivered(deliveries, posts, engagements.now, latest, len(known), _strangers(engagements))


def with_declined(delivered: Delivered, declined: UserRows, sheet: list[Advertiser]) -> Delivered:
    """Return a copy of `delivered` that lists who declined each advertiser's offers, except users whom it paid."""
    strangers: dict[str | None, set[str]] = {}
    for row in declined.unmatched:
        strangers.setdefault(row.advertiser, set()).add(row.user)
    order = np.argsort(declined.advertisers, kind="stable")
    by_advertiser = np.split(declined.users[order], np.searchsorted(declined.advertisers[order], range(1, len(sheet))))
    deliveries = [
        replace(
            delivery,
            declined=np.setdiff1d(users, delivery.users[delivery.seeded]).astype(np.int64),
            unknown_declined=len(strangers.get(booking.name, ())),
        )
        for booking, delivery, users in zip(sheet, delivered.advertisers, by_advertiser, strict=True)
    ]
    return replace(delivered, advertisers=deliveries)
