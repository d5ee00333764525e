"""Laying a feed's engagements on the graph, as one delivery for each advertiser."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa

from revmax_spark.errors import suggestion
from revmax_spark.inputs.delivered import NO_NIGHT, Feed
from revmax_spark.inputs.engagements import Engagements, warn_of_users_not_shown
from revmax_spark.inputs.faults import counted, listed, shown
from revmax_spark.inputs.histories import histories
from revmax_spark.inputs.table import Table
from revmax_spark.inputs.values.near_misses import near_misses
from revmax_spark.model.advertisers import Advertiser, UserRows
from revmax_spark.model.arrays import Array
from revmax_spark.model.delivery import Delivered, Delivery
from revmax_spark.model.graph import Graph
from revmax_spark.model.history import History

_TOO_UNLIKELY = 1e-3
"""A whole feed is taken for a filtered one about this often, for each advertiser with `pays_for`."""


def _check_advertisers(table: Table, found: Engagements, sheet: list[Advertiser]) -> None:
    if others := found.other_advertisers[:6].to_pylist():
        paid = found.paid[found.advertisers >= len(sheet)]
        table.warnings.append(
            f"the sheet lacks {counted(len(found.other_advertisers), 'advertiser')}, {listed(others, 5)}, whose "
            f"{counted(len(paid), 'engagement')} and {np.nansum(paid):,.12g} in incentives count against no budget. "
            f"Their seeds are not hired again.{suggestion(others[0], [each.name for each in sheet])} "
            "To close a campaign, keep its row and fill `ends`"
        )


def _check_users(table: Table, ids: pa.Array, others: pa.Array, are_most: bool) -> None:
    if not len(others):
        return
    words = (
        f"found {counted(len(others), 'user')} not in the graph, whose engagements and incentives count all the "
        f"same: {listed(others[:6].to_pylist(), 5)}"
    )
    if slips := near_misses(ids, others):
        theirs, ours = next(iter(slips.items()))
        table.warnings.append(f"{words}. If {shown(theirs)} is {shown(ours)}, spell it so, or that user may be hired")
    else:
        (table.warnings if are_most else table.remarks).append(words)


def _nights(feed: Feed, found: Engagements) -> Array:
    nights = found.nights.astype(np.int64)
    if not (blanks := int((nights == NO_NIGHT).sum())):
        return nights
    if nights.max() != NO_NIGHT:
        feed.table.warnings.append(f"did not use the nights, which are blank for {counted(blanks, 'engagement')}")
    return np.zeros_like(nights)


def _times(table: Table, found: Engagements, nights: Array) -> Array | None:
    """A blank is filled in from the same advertiser's night: its first time for a seed, and else its middle one."""
    if found.times is None or not (blank := np.isnan(found.times)).any():
        return found.times
    seeded = ~np.isnan(found.paid)
    if blank.all() or 2 * (blank & ~seeded).sum() > (~seeded).sum():
        table.warnings.append(f"did not use the times, which are blank for {counted(int(blank.sum()), 'engagement')}")
        return None
    times, groups = found.times.copy(), found.advertisers * (nights.max() + 1) + nights
    for group in np.unique(groups[blank]):
        own = groups == group
        known = found.times[own & ~blank] if (own & ~blank).any() else found.times[~blank]
        times[own & blank] = np.where(seeded[own & blank], known.min(), np.median(known))
    table.warnings.append(
        f"the time is blank for {counted(int(blank.sum()), 'engagement')}, which count in full. Each was given a time "
        "from its advertiser's other rows, so the delay may be off"
    )
    return times


def _looks_filtered(delivery: Delivery, graph: Graph, paid_for: Array, shown_to: Array | None) -> bool:
    """Whether so many followers would hardly all be billed, given who follows the engaged users."""
    assert delivery.billed is not None
    followers = delivery.billed[~delivery.seeded]
    if not len(followers) or not followers.all():
        return False
    engaged = np.zeros(graph.users, bool)
    engaged[delivery.users] = True
    exposed = np.searchsorted(graph.offsets, np.flatnonzero(engaged[graph.sources]), "right") - 1
    exposed = np.setdiff1d(exposed, delivery.users[delivery.seeded])
    exposed = exposed if shown_to is None else exposed[np.isin(exposed, shown_to)]
    return len(exposed) > 0 and bool(np.isin(exposed, paid_for).mean() ** len(followers) < _TOO_UNLIKELY)


def match_feed(
    feed: Feed, found: Engagements, graph: Graph, sheet: list[Advertiser], audiences: Mapping[str, Array]
) -> Delivered:
    """Each advertiser's engagements. `audiences` number the users outside the graph as `found` does."""
    nights = _nights(feed, found)
    times = _times(feed.table, found, nights)
    known, seeded = found.users < graph.users, ~np.isnan(found.paid)
    billed = found.billed(sheet, audiences)
    _check_advertisers(feed.table, found, sheet)
    _check_users(feed.table, graph.ids, found.other_users, 2 * known.sum() < len(known))
    warn_of_users_not_shown(feed, found, sheet, audiences)

    def delivery(advertiser: Advertiser, span: slice, history: History) -> Delivery:
        own = np.arange(span.start, span.stop)
        late, own = own[found.late[own] & seeded[own]], own[~found.late[own]]
        inside, outside = own[known[own]], own[~known[own]]
        shown_to, paid_for = audiences.get(advertiser.shown_to or ""), audiences.get(advertiser.pays_for or "")
        made = Delivery(
            found.users[inside].astype(np.int64),
            found.paid[inside],
            nights[inside],
            unknown_engagements=len(outside),
            unknown_seeds=int(seeded[outside].sum()),
            unknown_incentives=float(np.nansum(found.paid[outside])),
            times=None if times is None else times[inside],
            billed=None if paid_for is None else billed[inside],
            unknown_billed=int(billed[outside].sum()),
            late_seeds=len(late),
            late_incentives=float(found.paid[late].sum()),
            history=history,
        )
        if paid_for is not None and _looks_filtered(made, graph, paid_for, shown_to):
            feed.table.warnings.append(
                f"every unpaid engagement of {shown(advertiser.name)} is in {shown(advertiser.pays_for)}, its "
                "`pays_for`, as if only the billed ones were listed. List them all, or the ad will seem too weak"
            )
        return made

    past = histories(feed, found, billed, len(sheet))
    deliveries = [delivery(each, found.of(at), past[at]) for at, each in enumerate(sheet)]
    elsewhere = known & seeded & (found.late | (found.advertisers >= len(sheet)))
    return Delivered(deliveries, np.unique(found.users[elsewhere]).astype(np.int64), feed.now)


def with_declined(delivered: Delivered, declined: UserRows, table: Table, ids: pa.Array, names: list[str]) -> Delivered:
    """A user who was paid has accepted in the end, whatever `declined` says."""
    strangers = {(row.advertiser, row.user) for row in declined.unmatched if not row.unknown_advertiser}
    deliveries = []
    for at, (name, own) in enumerate(zip(names, delivered.advertisers, strict=True)):
        users = np.unique(declined.users[declined.advertisers == at]).astype(np.int64)
        if (paid := np.isin(users, own.users[own.seeded])).any():
            table.warnings.append(
                f"{shown(name)} paid {counted(int(paid.sum()), 'user')} who also declined its offer: "
                f"{listed(ids.take(users[paid][:6]).to_pylist(), 5)}. The payments stand, and the offers count as "
                "accepted. Remove the rows that are wrong"
            )
        unknown = sum(advertiser == name for advertiser, _ in strangers)
        deliveries.append(replace(own, declined=users[~paid], unknown_declined=unknown))
    return replace(delivered, advertisers=deliveries)
