"""The table that a run stores for `explain`: each creator's price, rank and availability for each booking."""

import json

import numpy as np
import pyarrow as pa

from revmax_spark.allocation.planner import Plan
from revmax_spark.commands.night import Night
from revmax_spark.kernels.parallel import for_all_users
from revmax_spark.model.arrays import Array

MOST_ROWS = 250_000
"""The table stops at this many rows, which take about 1 MB and hold 12,500 creators for each of 20 bookings."""


def standings_table(night: Night, plan: Plan) -> pa.Table:
    """Build the table for standings.parquet: a row for each planned booking and user, up to `MOST_ROWS` rows.

    The column `standing` ranks the creators whom the booking may hire, by engagements per unit of incentive (1 is the
    best). The metadata key `whole` says whether every user of the graph is included.
    """
    ads = range(len(night.problem.ads))
    users = _users_to_keep(night, plan, max(MOST_ROWS // len(ads), 1))
    ids = night.job.graph.ids.take(users)
    ids = ids if pa.types.is_integer(ids.type) else ids.cast(pa.string())
    picked_for = np.full(len(users), None, object)
    for measured in plan.measurements:
        picked_for[np.isin(users, measured.seeds.users)] = measured.ad.name
    shared = {"user": ids, "picked_for": pa.array(picked_for, pa.string())}
    tables = for_all_users(lambda a: pa.table({**shared, **_figures(night, plan, a, users)}), ads, night.problem.users)
    is_whole = len(users) == night.problem.users
    return pa.concat_tables(tables).replace_schema_metadata({"whole": json.dumps(is_whole)})


def _value(engagements: Array, prices: Array) -> Array:
    """Return engagements / (engagements + price), which ranks users like engagements per price but allows price 0."""
    whole = np.add(engagements, prices, dtype=np.float32)
    return np.asarray(engagements / np.maximum(whole, np.finfo(np.float32).tiny, out=whole))


def _users_to_keep(night: Night, plan: Plan, most: int) -> Array:
    """Pick up to `most` users for the table: tonight's seeds, then users with earlier offers, then the best value."""
    if night.problem.users <= most:
        return np.arange(night.problem.users)
    interest = np.full(night.problem.users, -1.0, np.float32)
    ads = night.problem.ads
    unlike = {(night.incentives.key(a), ad.diffusion): a for a, ad in enumerate(ads)}.values()
    for value in for_all_users(
        lambda a: _value(plan.solo_engagements(a), night.incentives.of(a)), unlike, len(interest)
    ):
        np.fmax(interest, value, out=interest)
    asked_before = [night.roster.posts["number"], night.roster.open_offers["number"]]
    interest[np.concatenate([*asked_before, *(ad.delivery.declined for ad in ads)])] = 2
    interest[np.concatenate([measured.seeds.users for measured in plan.measurements])] = 3
    kept = np.argpartition(-interest, most)[:most]
    return np.sort(kept[interest[kept] >= 0])


def _figures(night: Night, plan: Plan, a: int, users: Array) -> dict[str, pa.Array]:
    prices = night.incentives.of(a)
    engagements = plan.solo_engagements(a)
    value = _value(engagements, prices)
    free = night.free(a)
    ascending = np.sort(value[free])
    better = len(ascending) - np.searchsorted(ascending, value[users], "right")
    return {
        "advertiser": pa.repeat(night.problem.ads[a].name, len(users)),
        "price": pa.array(prices[users], from_pandas=True),
        "engagements": pa.array(engagements[users].astype(np.float64).round(2)),
        "standing": pa.array(better + 1, pa.int32(), mask=~free[users]),
        **_bars(night, a, users, prices),
    }


def _bars(night: Night, a: int, users: Array, prices: Array) -> dict[str, pa.Array]:
    """Return columns on why ad `a` may not hire each user: the reason `bar`, the booking `barred_by`, and `until`.

    The longest-lasting reason is given. Among permanent reasons, those from `Roster`, such as "already paid", win.
    """
    ad = night.problem.ads[a]
    reason = np.full(len(users), None, object)
    cause = np.full(len(users), None, object)
    until = np.full(len(users), -np.inf)
    after_any_date = np.finfo(float).max
    weakest_first = {
        "never_accepts": night.problem.chances(a)[users] == 0,
        "out_of_reach": ad.diffusion.gone(night.problem.users)[users],
        "engaged": np.isin(users, ad.delivery.users),
        "no_price": np.isnan(prices[users]),
    }
    for name, applies in weakest_first.items():
        reason[applies] = name
        until[applies] = after_any_date
    for group in night.roster.unavailable(a):
        for entry in np.flatnonzero(np.isin(group.users, users)):
            row = np.searchsorted(users, group.users[entry])
            ends = np.inf if group.until is None else group.until[entry]
            if ends > until[row]:
                reason[row] = group.reason.value
                cause[row] = None if group.booking is None else group.booking[entry]
                until[row] = ends
    has_end = np.abs(until) < after_any_date
    return {
        "bar": pa.array(reason, pa.string()),
        "barred_by": pa.array(cause, pa.string()),
        "until": pa.array(np.where(has_end, until, 0).astype(np.int64), pa.timestamp("s", "UTC"), mask=~has_end),
    }
