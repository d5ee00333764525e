"""The allocation table, and the records that summary.json is made from."""

import platform
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import numpy as np
import pyarrow as pa

from revmax_spark.allocation.measurement import Measurement
from revmax_spark.allocation.search.rounds import Round
from revmax_spark.model.alerts import Alert
from revmax_spark.model.arrays import Array
from revmax_spark.model.figures import Allocated, Bill, Expected, Inline, PriceFigures, QuoteRow, Scored
from revmax_spark.model.lessons import FeedEffects, ForecastRecord
from revmax_spark.runs.published import Run
from revmax_spark.version import __version__


@dataclass(frozen=True)
class Totals:
    revenue: float
    revenue_low: float
    revenue_high: float
    billable: float
    incentives: float
    seeds: int

    @classmethod
    def of(cls, rows: Sequence[tuple[Expected, Bill]]) -> "Totals":
        """Add up the advertisers' figures. Their confidence limits add up too, since the risk was split among them."""
        return cls(
            revenue=sum(expected.revenue for expected, _ in rows),
            revenue_low=sum(expected.cpe * expected.engagements_low for expected, _ in rows),
            revenue_high=sum(expected.cpe * expected.engagements_high for expected, _ in rows),
            billable=sum(bill.billable for _, bill in rows),
            incentives=sum(expected.incentives for expected, _ in rows),
            seeds=sum(expected.seeds for expected, _ in rows),
        )


@dataclass(frozen=True)
class RivalGroup:
    rival_group: str
    advertisers: list[str]
    revenue: float
    billable: float
    lost_to_rivals: float


@dataclass(frozen=True)
class DelayFigures:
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


@dataclass(frozen=True)
class Remarks:
    notes: list[str]
    warnings: list[str]
    alerts: list[dict[str, str | None]]

    @classmethod
    def of(cls, notes: Sequence[str], alerts: Sequence[Alert]) -> "Remarks":
        return cls(list(notes), [alert.message for alert in alerts], [alert.entry() for alert in alerts])


@dataclass(frozen=True)
class Sampling:
    rounds: int
    sets_drawn: int
    sets_reused: int
    mixtures: int
    certificate_sets: int
    history: list[Round]


@dataclass(frozen=True)
class Creators:
    """The users who have a price, before tonight's offers. The last four counts add up to the first."""

    roster: int
    free: int
    resting: int
    offered: int
    excluded: int


@dataclass(frozen=True)
class Change:
    advertiser: str
    added: int
    kept: int
    dropped: int
    previous_revenue: float | None


@dataclass(frozen=True)
class Changes:
    previous_run: str
    previous_revenue: float
    added: int
    kept: int
    dropped: int
    advertisers: list[Change]


@dataclass(frozen=True)
class RunSummary:
    format_version: int
    run: str
    created: str
    tonight: str
    algorithm: str
    confidence: float
    totals: Inline[Totals]
    upper_bound: float
    upper_bound_basis: str
    certified: bool
    advertisers: list[Allocated]
    creators: Creators
    rival_groups: list[RivalGroup]
    conditions: Inline[Conditions]
    prices: PriceFigures
    sampling: Sampling
    understood: dict[str, str]
    remarks: Inline[Remarks]
    settings: dict[str, Any]
    inputs: dict[str, str]
    versions: dict[str, str]
    changes: Changes | None
    seconds: dict[str, float]


@dataclass(frozen=True)
class ListFaults:
    """The seeds of an allocation given to `evaluate` that are repeated, excluded or unknown."""

    seeded_twice: list[int | str]
    excluded_seeds: list[dict[str, int | str]]
    unknown_users: list[str]
    unknown_advertisers: list[str | None]


@dataclass(frozen=True)
class ScoreSummary:
    format_version: int
    totals: Inline[Totals]
    confidence: float
    simulations: int
    advertisers: list[Scored]
    rival_groups: list[RivalGroup]
    conditions: Inline[Conditions]
    overspent: list[str]
    too_close_to_tell: list[str]
    faults: Inline[ListFaults]
    remarks: Inline[Remarks]
    settings: dict[str, Any]
    inputs: dict[str, str]
    seconds: dict[str, float]


@dataclass(frozen=True)
class QuoteSummary:
    quotes: list[QuoteRow]
    saturation: dict[str, float | None]
    free_creators: dict[str, int]
    booked_revenue: float
    pages: dict[str, str]
    conditions: Inline[Conditions]
    remarks: Inline[Remarks]
    settings: dict[str, Any]
    inputs: dict[str, str]
    seconds: dict[str, float]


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


def fees_table(allocation: pa.Table, spreads: Array, errors: Array) -> pa.Table:
    """Set each seed's fee beside the spread that it follows from. NaN in the arrays becomes an empty cell."""
    table = allocation.select(["advertiser", "user", "incentive"])
    for name, values in (("spread", spreads), ("spread_error", np.round(errors, 4))):
        table = table.append_column(name, pa.array(values, from_pandas=True))
    return table


def expected_of(measured: Measurement) -> Expected:
    return Expected(
        advertiser=measured.ad.name,
        budget=measured.ad.advertiser.budget,
        cpe=measured.ad.cpe,
        seeds=len(measured.seeds),
        engagements=measured.engagements,
        engagements_low=measured.engagements_low,
        engagements_high=measured.engagements_high,
        revenue=measured.revenue,
        incentives=measured.incentives,
        payment=measured.payment,
        payment_low=measured.payment_low,
        payment_high=measured.payment_high,
    )


def rival_groups(rows: Sequence[Allocated | Scored]) -> list[RivalGroup]:
    groups: dict[str, list[Allocated | Scored]] = {}
    for row in rows:
        if row.so_far.rival_group and row.bill.lost_to_rivals is not None:
            groups.setdefault(row.so_far.rival_group, []).append(row)
    return [
        RivalGroup(
            name,
            [row.expected.advertiser for row in members],
            sum(row.expected.revenue for row in members),
            sum(row.bill.billable for row in members),
            sum(row.bill.lost_to_rivals or 0.0 for row in members),
        )
        for name, members in groups.items()
    ]


def changes(previous: Run | None, allocation: pa.Table) -> Changes | None:
    """Count the seeds that were added, kept and dropped since the folder's previous run."""
    if previous is None:
        return None
    old_pairs = _pairs(previous.allocation)
    new_pairs = _pairs(allocation)
    before = _seeds_by_advertiser(old_pairs)
    after = _seeds_by_advertiser(new_pairs)
    kept = _seeds_by_advertiser(new_pairs.join(old_pairs, new_pairs.column_names, join_type="left semi"))
    revenues = {row["advertiser"]: row["revenue"] for row in previous.summary["advertisers"] if not row.get("ended")}
    rows = [
        Change(name, after[name] - kept[name], kept[name], before[name] - kept[name], revenues.get(name))
        for name in dict.fromkeys([*after, *revenues])
    ]
    return Changes(
        previous_run=previous.summary["run"],
        previous_revenue=previous.summary["revenue"],
        added=after.total() - kept.total(),
        kept=kept.total(),
        dropped=before.total() - kept.total(),
        advertisers=rows,
    )


def _pairs(allocation: pa.Table) -> pa.Table:
    """Return the advertisers and users as text, since one text id in tonight's graph makes all its ids text."""
    return pa.table({name: allocation[name].cast(pa.string()) for name in ("advertiser", "user")})


def _seeds_by_advertiser(pairs: pa.Table) -> Counter[str]:
    return Counter({row["values"]: row["counts"] for row in pairs["advertiser"].value_counts().to_pylist()})


def versions(spark_version: str) -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("numba", "numpy", "pyarrow")}
    return {"revmax_spark": __version__, "python": platform.python_version(), "spark": spark_version, **libraries}
