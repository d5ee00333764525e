"""Merging a feed's rows into one engagement for each advertiser and user. Allocations and invoices both start here."""

import time
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.inputs.delivered import NO_NIGHT, Feed
from revmax_spark.inputs.faults import counted, listed, shown
from revmax_spark.inputs.opt_outs import refuse_slips
from revmax_spark.inputs.table import in_parallel, is_text
from revmax_spark.inputs.values.distinct import distinct_ids, run_starts, slices, sorted_order
from revmax_spark.inputs.values.ids import UNKNOWN, look_alike, user_numbers
from revmax_spark.inputs.values.times import DAY, unlike, written
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import groups_of


@dataclass(frozen=True)
class Engagements:
    """One entry for each advertiser and user of a feed, in their order."""

    rows: Array
    """A row of the feed for each."""
    advertisers: Array
    """Positions in the sheet, and then in `other_advertisers`."""
    users: Array
    """Positions in the known ids, and then in `other_users`."""
    paid: Array
    """All that the one paid the other; NaN for a user who was no seed."""
    nights: Array
    """The first night on which a seed was paid, or any other user engaged."""
    times: Array | None
    """The earliest of the rows' times; NaN if all are blank."""
    late: Array
    """Whether every row is after the advertiser's end, so that only the incentive counts."""
    other_advertisers: pa.Array
    other_users: pa.Array
    paid_again: Array
    """The rows of the feed that pay a seed a second time for the same advertiser."""
    untimed: Array
    """The rows of the feed that have no time, and could be after their advertiser's end."""

    def of(self, advertiser: int) -> slice:
        return slice(*np.searchsorted(self.advertisers, np.array([advertiser, advertiser + 1], np.int32)))

    def billed(self, sheet: list[Advertiser], audiences: Mapping[str, Array]) -> Array:
        """Which came in time, from a user whom the advertiser pays for. `audiences` number the users as these do."""
        billed = ~self.late
        for at, each in enumerate(sheet):
            if each.pays_for is not None and each.pays_for in audiences:
                billed[self.of(at)] &= np.isin(self.users[self.of(at)], audiences[each.pays_for])
        return billed


def some(ids: pa.Array) -> str:
    """A few of the ids for a message, whatever their order."""
    ids = pc.unique(ids.dictionary_decode() if pa.types.is_dictionary(ids.type) else ids)
    return listed(ids.take(pc.bottom_k_unstable(ids, 6)).to_pylist(), 5) if len(ids) else ""


def _numbered(known: pa.Array, column: pa.DictionaryArray) -> tuple[Array, pa.Array]:
    """Each row's position in `known`, and the ids that are not there, which are numbered on from its end."""
    others, codes = column.dictionary, column.indices.to_numpy()
    if len(known):
        numbers = user_numbers(known, others)
        missing = np.flatnonzero(numbers == UNKNOWN)
        texts = look_alike(others.take(missing).cast(pa.large_string()))
        others = pc.unique(texts).sort()
        numbers[missing] = len(known) + pc.index_in(texts, value_set=others).to_numpy()
        return numbers[codes], others
    if not is_text(others) or all(in_parallel(lambda ids: look_alike(ids).equals(ids), slices(others))):
        return codes, others
    merged = distinct_ids(look_alike(others))
    return merged.indices.to_numpy()[codes], merged.dictionary


def _late_rows(feed: Feed, advertisers: Array, sheet: list[Advertiser]) -> tuple[Array, Array]:
    """Which rows are after their advertiser's end, and those that might be. A night's date serves for a time."""
    if all(each.ends is None for each in sheet):
        return np.zeros(len(advertisers), bool), np.zeros(0, np.int64)
    ends = np.array([np.inf if each.ends is None else each.ends for each in sheet] + [np.inf])
    ends, times = ends[np.minimum(advertisers, len(sheet))], np.full(len(advertisers), np.nan)
    for known in (feed.times, feed.dates):
        if known is not None:
            np.copyto(times, known, where=np.isnan(times))
    if (odd := unlike(times, ends)).any():
        row = int(odd.argmax())
        feed.table.doubts["ends"] = (
            f"the time {written(times[row])} ({feed.where(row)}) and its advertiser's `ends`, {written(ends[row])}, "
            "cannot be of one kind: a small number counts as seconds since 1970. Write both as dates"
        )
    could_be_late = ends < (time.time() if feed.now is None else feed.now)
    unplaced = np.isnan(times)
    if feed.dates is not None:  # A bare date does not place a row on a day that the campaign ends within.
        by_date = True if feed.times is None else np.isnan(feed.times)
        unplaced |= by_date & (times % DAY == 0) & (times <= ends) & (ends < times + DAY - 1)
    if len(untimed := np.flatnonzero(unplaced & could_be_late)):
        feed.table.warnings.append(
            f"counted {counted(len(untimed), 'row')} without a `time`, which may be after the `ends` of "
            f"{some(feed.advertisers.take(untimed))}. Give every row its time"
        )
    if (late := times > ends).any():
        rows = counted(int(late.sum()), "row")
        feed.table.remarks.append(f"counted only the incentives of {rows} after an advertiser's `ends`")
    return late, untimed


def _payments(feed: Feed, rows: Array, entries: Array) -> tuple[Array, Array]:
    """Of the rows with an incentive and their engagements, those that are payments, in order.

    The same amount on the same night, or without nights on the same day, is one payment.
    """
    nights, amounts = feed.nights[rows], feed.incentives[rows]
    if feed.times is not None and len(feed.night_values) <= 1:
        nights = np.nan_to_num(feed.times[rows] // DAY, nan=NO_NIGHT)
    order = np.lexsort((amounts, nights, entries))
    order = order[run_starts(entries[order], nights[order], amounts[order])]
    return rows[order], entries[order]


def engagements_in(feed: Feed, sheet: list[Advertiser], ids: pa.Array | None = None) -> Engagements:
    """`ids` are the graph's users, if there is a graph."""
    names = pa.array([each.name for each in sheet], pa.large_string())
    advertisers, other_names = _numbered(names, feed.advertisers)
    refuse_slips(feed.table, names, other_names, "advertiser", "what it spent would count for nobody")
    users, other_users = _numbered(names[:0] if ids is None else ids, feed.users)
    late, untimed = _late_rows(feed, advertisers, sheet)
    order = sorted_order(advertisers.astype(np.int64) * (int(users.max(initial=0)) + 1) + users)
    advertisers, users = advertisers[order], users[order]
    starts = run_starts(advertisers, users)
    advertisers, users, rows = advertisers[starts], users[starts], order[starts]
    repeats = np.flatnonzero(~starts)

    def entries(places: Array) -> Array:
        """The engagements of these places in `order`."""
        return places - np.searchsorted(repeats, places, "right")

    def merged(how: np.ufunc, values: Array) -> Array:
        how.at(result := values[rows], entries(repeats), values[order[repeats]])
        return result

    nights = merged(np.minimum, feed.nights) if len(feed.night_values) else feed.nights[: len(rows)].copy()
    times = None if feed.times is None else merged(np.fmin, feed.times)
    late = merged(np.logical_and, late) if late.any() else late[: len(rows)]
    with_incentive = np.flatnonzero(~np.isnan(feed.incentives)[order])
    payments, payees = _payments(feed, order[with_incentive], entries(with_incentive))
    first = run_starts(payees)
    paid = np.full(len(rows), np.nan)
    paid[payees[first]] = np.add.reduceat(feed.incentives[payments], np.flatnonzero(first))
    rows[payees[first]], nights[payees[first]] = payments[first], feed.nights[payments[first]]
    again = payments[~first]
    found = Engagements(rows, advertisers, users, paid, nights, times, late, other_names, other_users, again, untimed)
    if len(repeats) > len(again):
        feed.table.remarks.append(f"merged {counted(len(repeats) - len(again), 'repeated row')}")
    _warn_of_second_payments(feed, found, np.unique(payees[~first]))
    _warn_of_shared_users(feed, found, sheet)
    return found


def _warn_of_second_payments(feed: Feed, found: Engagements, seeds: Array) -> None:
    if len(seeds):
        row = int(found.rows[seeds[0]])
        feed.table.warnings.append(
            f"found {counted(len(seeds), 'seed')} paid twice by one advertiser, and counted every payment as spent: "
            f"{shown(feed.advertisers[row].as_py())} paid {shown(feed.users[row].as_py())} "
            f"{found.paid[seeds[0]]:,.12g} in all ({feed.where(row)})"
        )


def _warn_of_shared_users(feed: Feed, found: Engagements, sheet: list[Advertiser]) -> None:
    def shared(entries: Array) -> tuple[int, str]:
        users = found.users[entries]
        times = np.bincount(users)
        return int((times > 1).sum()), some(feed.users.take(found.rows[entries[times[users] > 1]]))

    count, who = shared(np.flatnonzero(~np.isnan(found.paid)))
    if count:
        feed.table.warnings.append(
            f"found {counted(count, 'seed')} paid twice, by different advertisers, and counted each payment "
            f"against its own budget: {who}"
        )
    for group in (unit for unit in groups_of(sheet) if len(unit) > 1):
        count, who = shared(
            np.concatenate([own.start + np.flatnonzero(~found.late[own]) for own in map(found.of, group)])
        )
        if count:
            feed.table.warnings.append(
                f"found {counted(count, 'user')} who engaged with several ads of the rival group "
                f"{shown(sheet[group[0]].rival_group)}, and billed each: {who}. Check that they are rivals"
            )


def warn_of_users_not_shown(
    feed: Feed, found: Engagements, sheet: list[Advertiser], audiences: Mapping[str, Array]
) -> None:
    for at, each in enumerate(sheet):
        if (shown_to := audiences.get(each.shown_to or "")) is None:
            continue
        own = found.of(at)
        if len(barred := found.rows[own][~found.late[own] & ~np.isin(found.users[own], shown_to)]):
            feed.table.warnings.append(
                f"{counted(len(barred), 'user')} outside {shown(each.shown_to)}, the `shown_to` of {shown(each.name)}, "
                f"engaged with its ad: {some(feed.users.take(barred))}. They count all the same. "
                "Find out how they saw it"
            )
