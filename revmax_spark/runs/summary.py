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
    """The time that followers take to engage. `basis` says whether it was `given`, `estimated` or taken as `none`."""

    median_seconds: float
    p90_seconds: float
    basis: str


@dataclass(frozen=True)
class Conditions:
    """The assumptions behind a summary's figures: the ads' strength, the delay, the time, and what the feed taught."""

    strength_basis: str
    strength_spread: float
    seed_strength: float
    delay: DelayFigures
    now: str | None
    graph: dict[str, int]
    learnt: FeedEffects
    forecast_record: ForecastRecord


def allocation_table(lists: Sequence[Measurement], ids: pa.Array) -> pa.Table:
    """Return a row for each seed, advertiser by advertiser and in order of rank."""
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
    """Return the fields of `BookingFigures` that say what one list of seeds adds.

    `billable` is capped at the revenue, of which it is a part. It could come out higher, since it is estimated on other
    simulations, which may allow for a stronger ad.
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
    """Add up the bookings' figures. Confidence limits may be added, since the chance of error was split among them."""
    return {
        "revenue": sum(row["revenue"] for row in rows),
        "revenue_low": sum(row["cpe"] * row["engagements_low"] for row in rows),
        "revenue_high": sum(row["cpe"] * row["engagements_high"] for row in rows),
        **{name: sum(row[name] for row in rows) for name in ("billable", "incentives", "seeds")},
    }


def rival_groups(rows: Sequence[BookingFigures]) -> list[dict[str, Any]]:
    """Return a summary's entry for each group of rivals: its members, and the sums of their figures."""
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
    """Count the seeds that were added, kept and dropped since the folder's previous run."""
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
    """Return each advertiser's seeds as text, since one text id in tonight's graph makes all its ids text."""
    seeds = defaultdict(set)
    for name, user in zip(allocation["advertiser"].to_pylist(), allocation["user"].to_pylist(), strict=True):
        seeds[name].add(str(user))
    return seeds


def versions(spark_version: str) -> dict[str, str]:
    """Return the versions of this package and of the software that shapes its results."""
    libraries = {name: metadata.version(name) for name in ("numba", "numpy", "pyarrow")}
    return {"revmax_spark": __version__, "python": platform.python_version(), "spark": spark_version, **libraries}
