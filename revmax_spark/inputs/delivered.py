"""Reading what a campaign has delivered so far."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError, suggestion
from revmax_spark.inputs.columns import ExpectedColumns
from revmax_spark.inputs.faults import Faults, counted, listed, refuse_rows, shown
from revmax_spark.inputs.opt_outs import refuse_slips
from revmax_spark.inputs.sources.any_source import open_table
from revmax_spark.inputs.table import Table, Where
from revmax_spark.inputs.unread_columns import watched
from revmax_spark.inputs.values.currencies import check_one_currency
from revmax_spark.inputs.values.ids import UNKNOWN, checked_ids, look_alike, user_numbers
from revmax_spark.inputs.values.numbers import amounts
from revmax_spark.inputs.values.times import DAY, NO_FORM, moment, optional_times, with_days, written
from revmax_spark.model.actions import TimeForm
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import units_of
from revmax_spark.settings.inputs import ReadingOptions

_DELIVERED = ExpectedColumns("delivered", ("advertiser", "user"), ("incentive", "night", "time"))
NO_NIGHT = -1


@dataclass(frozen=True)
class Feed:
    """The rows of --delivered, checked but not yet matched to the graph and the sheet."""

    table: Table
    where: Where
    advertisers: pa.Array
    users: pa.Array
    incentives: Array
    """NaN where the user was no seed."""
    nights: Array
    """Each row's place among the table's nights, or NO_NIGHT. Without nights, all are 0."""
    dates: Array | None
    """The nights in seconds since 1970, if they are dates. NaN for a blank."""
    times: Array | None
    """In seconds since 1970, if there is a usable column. NaN for a blank."""
    now: float | None
    """--now, or else the latest time."""


@dataclass(frozen=True)
class Engagements:
    """One entry for each advertiser and user of a feed, in their order. The order of its rows makes no difference."""

    rows: Array
    """A row of the feed for each."""
    advertisers: Array
    """Positions in the sheet. Those that it lacks are numbered on from its end."""
    users: Array
    """Positions in the known ids, and then in `other_users`."""
    paid: Array
    """All that the one paid the other; NaN for a user who was no seed."""
    times: Array | None
    """The earliest of the rows' times; NaN if all are blank."""
    late: Array
    """Whether every row is after the advertiser's end, so that only the incentive counts."""
    other_users: pa.Array


def _nights(column: pa.Array, where: Where) -> tuple[Array, Array | None]:
    advice = "Write a number, or a date with the year first, such as 2024-01-31."
    times, forms = optional_times(column, where, "the night", advice)
    rows, places = np.flatnonzero(forms != NO_FORM), np.full(len(column), NO_NIGHT)
    if not len(rows):
        return places, None
    dated = forms[rows] == TimeForm.DATE
    refuse_rows(dated != dated[0], lambda at: f"{where(rows[at])}: the nights mix numbers and dates. Use one kind.")
    places[rows] = np.unique(times[rows] // DAY if dated[0] else times[rows], return_inverse=True)[1]
    return places, times if dated[0] else None


def _times(column: pa.Array, where: Where, table: Table, now: float | None) -> Array | None:
    """Only --now makes the column binding: a feed may have a `time` that means something else."""
    try:
        times = optional_times(column, where)[0]
    except InputError as error:
        if now is not None:
            raise
        table.warnings.append(f"did not use the times. {error.problems[0]}")
        return None
    if now is not None and (times > now).any():
        row = int(np.nanargmax(times))
        raise InputError(
            f"{table.label} has {counted(int((times > now).sum()), 'time')} after --now, {written(now)}. The latest is "
            f"{written(times[row])} ({where(row)}). A time without a zone is UTC. Pass a later --now, or none."
        )
    return times


def given_now(options: ReadingOptions) -> float | None:
    return None if options.now is None else moment(options.now, "--now")


def read_feed(options: ReadingOptions, spark: Any = None) -> Feed:
    """All that can be read and checked without the graph."""
    expected = _DELIVERED.renamed(options.columns)
    table = open_table(options.delivered, expected, options, spark)
    if not table.names:
        raise InputError(f"{table.label} is empty. Before the first night, give it the header advertiser,user.")
    if not table.has_header and any(any(row[2:]) for row in table.sample):
        raise InputError(f"{table.label} has no header line. Add one, such as advertiser,user,incentive,night.")
    bare = not table.has_header and len(table.names) == 2
    found = {"advertiser": 0, "user": 1} if bare else expected.locate(table)
    table = watched(table, found)
    cells, where = table.whole(list(found.values()))
    columns, count, faults = dict(zip(found, cells, strict=True)), len(cells[0]), Faults()
    incentives, nights, dates, times = np.full(count, np.nan), np.zeros(count, np.int64), None, None
    with faults.gathering():
        advertisers = checked_ids(columns["advertiser"], "the advertiser", where)
    with faults.gathering():
        users = checked_ids(columns["user"], "the user", where)
    with faults.gathering():
        if "incentive" in found:
            paid = {"incentive": columns["incentive"]}
            incentives = amounts(paid, where, table, options.decimal, faults, ("incentive",))["incentive"]
    with faults.gathering():
        if "night" in found:
            nights, dates = _nights(columns["night"], where)
    with faults.gathering():
        now = given_now(options)
        if "time" in found:
            times = _times(with_days(columns["time"], columns.get("night")), where, table, now)
    faults.raise_any()
    check_one_currency(table, found)
    if count and "incentive" not in found:
        table.warnings.append(
            "there is no column `incentive`, so nobody counts as a paid seed and no incentive counts as spent. "
            "Add it, or name it with --columns incentive=NAME"
        )
    elif count > 1 and not np.isnan(incentives).any():
        table.warnings.append("every row has an incentive, so each is a paid seed, even at 0. Leave the others blank")
    if now is not None and count and times is None:
        table.warnings.append("--now is given, but there is no column `time`. Add it, or pass --columns time=NAME")
    if now is None and times is not None and not np.isnan(times).all():
        now = float(np.nanmax(times))
    return Feed(table, where, advertisers, users, incentives, nights, dates, times, now)


def _numbered(known: pa.Array, ids: pa.Array) -> tuple[Array, pa.Array]:
    """Each id's position in `known`, and the ids that are not there, which are numbered on from its end."""
    numbers = user_numbers(known, ids).astype(np.int64)
    missing = np.flatnonzero(numbers == UNKNOWN)
    texts = look_alike(ids.take(missing).cast(pa.large_string()))
    others = pc.unique(texts).sort()
    numbers[missing] = len(known) + pc.index_in(texts, value_set=others).to_numpy()
    return numbers, others


def _changes(*columns: Array) -> Array:
    """Which rows differ from the row before."""
    differs = np.ones(len(columns[0]), bool)
    differs[1:] = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    return differs


def _late_rows(feed: Feed, advertisers: Array, sheet: list[Advertiser]) -> Array:
    """Which rows are after their advertiser's end. A night's date serves where there is no time."""
    if all(each.ends is None for each in sheet):
        return np.zeros(len(advertisers), bool)
    ends = np.array([np.inf if each.ends is None else each.ends for each in sheet] + [np.inf])
    ends, times = ends[np.minimum(advertisers, len(sheet))], np.full(len(advertisers), np.nan)
    for known in (feed.times, feed.dates):
        times = times if known is None else np.where(np.isnan(times), known, times)
    could_be_late = ends < (np.inf if feed.now is None else feed.now)
    if len(untimed := np.flatnonzero(np.isnan(times) & could_be_late)):
        feed.table.warnings.append(
            f"counted {counted(len(untimed), 'row')} without a `time`, which may be after the `ends` of "
            f"{listed(pc.unique(feed.advertisers.take(untimed)).to_pylist(), 5)}. Give every row its time"
        )
    if late := int((times > ends).sum()):
        feed.table.remarks.append(f"counted only the incentives of {counted(late, 'row')} after an advertiser's `ends`")
    return np.asarray(times > ends)


def _payments(feed: Feed, advertisers: Array, users: Array) -> tuple[Array, Array, Array]:
    """The rows in order, where each advertiser and user begins among them, and all that the one paid the other.

    The same amount on the same night, or without nights on the same day, is one payment.
    """
    plain, nights = np.isnan(feed.incentives), feed.nights
    if feed.times is not None and nights.max(initial=0) == 0:
        days = feed.times // DAY
        nights = np.where(np.isnan(days), NO_NIGHT, days)
    order = np.lexsort((feed.incentives, nights, plain, users, advertisers))
    first = _changes(advertisers[order], users[order])
    payment = ~plain[order] & (first | _changes(nights[order], feed.incentives[order]))
    rows, pair = order[first], np.cumsum(first) - 1
    paid = np.bincount(pair[payment], feed.incentives[order[payment]], len(rows))
    if merged := int((~first & ~payment).sum()):
        feed.table.remarks.append(f"merged {counted(merged, 'repeated row')}")
    if len(again := np.unique(pair[payment & ~first])):
        row = int(rows[again[0]])
        feed.table.warnings.append(
            f"found {counted(len(again), 'seed')} paid twice by one advertiser, and counted every payment as spent: "
            f"{shown(feed.advertisers[row].as_py())} paid {shown(feed.users[row].as_py())} "
            f"{paid[again[0]]:,.12g} in all ({feed.where(row)})"
        )
    return order, np.flatnonzero(first), np.where(plain[rows], np.nan, paid)


def _warn_of_shared_seeds(feed: Feed, seed_rows: Array, users: Array) -> None:
    _, first, times = np.unique(users[seed_rows], return_index=True, return_counts=True)
    if len(shared := seed_rows[first[times > 1]]):
        feed.table.warnings.append(
            f"found {counted(len(shared), 'seed')} paid twice, by different advertisers, and counted each payment "
            f"against its own budget: {listed(feed.users.take(shared[:6]).to_pylist(), 5)}"
        )


def _warn_of_shared_buyers(feed: Feed, rows: Array, advertisers: Array, users: Array, sheet: list[Advertiser]) -> None:
    """`rows` has one row for each engagement."""
    for group in (unit for unit in units_of(sheet) if len(unit) > 1):
        own = rows[np.isin(advertisers[rows], group)]
        _, first, times = np.unique(users[own], return_index=True, return_counts=True)
        if len(shared := own[first[times > 1]]):
            feed.table.warnings.append(
                f"found {counted(len(shared), 'user')} who engaged with several ads of the rival group "
                f"{shown(sheet[group[0]].rival_group)}, and billed each: "
                f"{listed(feed.users.take(shared[:6]).to_pylist(), 5)}. Check that they are rivals"
            )


def _check_advertisers(table: Table, names: pa.Array, others: pa.Array, engagements: int, paid: float) -> None:
    refuse_slips(table, names, others, "advertiser", "what it spent would count for nobody")
    if len(others):
        table.warnings.append(
            f"the sheet lacks {counted(len(others), 'advertiser')}, {listed(others[:6].to_pylist(), 5)}, whose "
            f"{counted(engagements, 'engagement')} and {paid:,.12g} in incentives count against no budget. Their "
            f"seeds are not hired again.{suggestion(others[0].as_py(), names.to_pylist())}"
        )


def engagements_in(feed: Feed, sheet: list[Advertiser], ids: pa.Array) -> Engagements:
    """`ids` are the known users: the graph's, or an empty array."""
    names = pa.array([each.name for each in sheet], pa.large_string())
    advertisers, other_names = _numbered(names, feed.advertisers)
    users, other_users = _numbered(ids, feed.users)
    order, starts, paid = _payments(feed, advertisers, users)
    rows = order[starts]
    late = np.logical_and.reduceat(_late_rows(feed, advertisers, sheet)[order], starts)
    times = None if feed.times is None else np.fmin.reduceat(feed.times[order], starts)
    _warn_of_shared_seeds(feed, rows[~np.isnan(paid)], users)
    _warn_of_shared_buyers(feed, rows[~late], advertisers, users, sheet)
    strays = paid[advertisers[rows] >= len(sheet)]
    _check_advertisers(feed.table, names, other_names, len(strays), float(np.nansum(strays)))
    return Engagements(rows, advertisers[rows], users[rows], paid, times, late, other_users)
