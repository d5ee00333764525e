"""The allocation table, and the parts of summary.json that several commands share."""

import platform
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import numpy as np
import pyarrow as pa

from revmax_spark.allocation.billing import Billing
from revmax_spark.allocation.measurement import Measurement
from revmax_spark.model.figures import BookingFigures
from revmax_spark.model.lessons import FeedEffects, ForecastRecord
from revmax_spark.runs.published import Run
from revmax_spark.version import __version__


@dataclass(frozen=True)
class DelayFigures:
    """The median and 90th percentile of the time a follower takes to engage. `basis`: given, estimated or none."""

    median_seconds: float
    p90_seconds: float
    basis: str


@dataclass(frozen=True)
class Conditions:
    """The model's settings and estimates that a summary reports with its figures, such as strength and delay."""

    strength_basis: str
    strength_spread: float
    seed_strength: float
    delay: DelayFigures
    now: str | None
    graph: dict[str, int]
    learnt: FeedEffects
    forecast_record: ForecastRecord


def allocation_table(lists: Sequence[Measurement], ids: pa.Array) -> pa.Table:
    """Return the table `advertiser, rank, user, incentive, engagements`, with a row for each seed of `lists`."""
    lengths = [len(measured.seeds) for measured in lists]
    names = pa.array([measured.ad.name for measured in lists], pa.string())
    users = ids.take(pa.array(np.concatenate([measured.seeds.users for measured in lists])))
    return pa.table(
        {
            "advertiser": names.take(pa.array(np.repeat(np.arange(len(lengths)), lengths))),
            "rank": np.concatenate([np.arange(1, length + 1, dtype=np.int64) for length in lengths]),
            "user": users if pa.types.is_integer(users.type) else users.cast(pa.string()),
            "incentive": np.concatenate([measured.seeds.incentives for measured in lists]),
            "engagements": np.concatenate([measured.marginal_engagements for measured in lists]),
        }
    )


def seed_figures(measured: Measurement, billing: Billing) -> dict[str, Any]:
    """Return one ad's seed count, engagements, revenue, payment and bill, keyed by `BookingFigures` field name.

    `billable` is part of the revenue, so it is capped at the revenue. Uncapped it could be higher, since it comes from
    separate simulations, which may allow for a stronger ad.
    """
    return {
        "seeds": len(measured.seeds),
        **{name: getattr(measured, name) for name in ("engagements", "engagements_low", "engagements_high")},
        **{
            name: getattr(measured, name)
            for name in ("revenue", "incentives", "payment", "payment_low", "payment_high")
        },
        **vars(billing.bill),
        "billable": min(billing.bill.billable, measured.revenue),
        "reach": billing.reach,
    }


def totals(rows: Sequence[dict[str, Any]]) -> dict[str, float]:
    """Sum the bookings' figures. Their confidence limits hold jointly (a union bound), so those are summed too."""
    return {
        "revenue": sum(row["revenue"] for row in rows),
        "revenue_low": sum(row["cpe"] * row["engagements_low"] for row in rows),
        "revenue_high": sum(row["cpe"] * row["engagements_high"] for row in rows),
        **{name: sum(row[name] for row in rows) for name in ("billable", "incentives", "seeds")},
    }


def rival_groups(rows: Sequence[BookingFigures]) -> list[dict[str, Any]]:
    """Return an entry for each `rival_group` of competing advertisers: their names and their summed figures."""
    groups = defaultdict(list)
    for row in rows:
        if row.rival_group and row.lost_to_rivals is not None:
            groups[row.rival_group].append(row)
    return [
        {"rival_group": name, "advertisers": [row.advertiser for row in members]}
        | {key: sum(getattr(row, key) for row in members) for key in ("revenue", "billable", "lost_to_rivals")}
        for name, members in groups.items()
    ]


def changes(previous: Run | None, allocation: pa.Table) -> dict[str, Any] | None:
    """Count the seeds that `allocation` adds, keeps and drops against the `previous` run, in all and by advertiser."""
    if previous is None:
        return None
    before = _seeds_by_advertiser(previous.allocation)
    after = _seeds_by_advertiser(allocation)
    revenues = {row["advertiser"]: row["revenue"] for row in previous.summary["advertisers"] if not row.get("ended")}
    rows: list[dict[str, Any]] = [
        {
            "advertiser": name,
            "added": len(after[name] - before[name]),
            "kept": len(after[name] & before[name]),
            "dropped": len(before[name] - after[name]),
            "previous_revenue": revenues.get(name),
        }
        for name in dict.fromkeys([*after, *revenues])
    ]
    sums = {key: sum(row[key] for row in rows) for key in ("added", "kept", "dropped")}
    summary = previous.summary
    return {"previous_run": summary["run"], "previous_revenue": summary["revenue"], **sums, "advertisers": rows}


def _seeds_by_advertiser(allocation: pa.Table) -> dict[str, set[str]]:
    """Return each advertiser's seed ids as strings, so that runs with integer ids and with text ids can be compared."""
    seeds = defaultdict(set)
    for name, user in zip(allocation["advertiser"].to_pylist(), allocation["user"].to_pylist(), strict=True):
        seeds[name].add(str(user))
    return seeds


def versions(spark_version: str) -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("numba", "numpy", "pyarrow")}
    return {"revmax_spark": __version__, "python": platform.python_version(), "spark": spark_version, **libraries}
