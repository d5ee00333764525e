"""Merging a feed's rows into one engagement for each advertiser and user. Allocations and invoices both start here."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.audiences import are_members
from revmax_spark.inputs.delivered import Feed, read_feed
from revmax_spark.inputs.faults import counted, listed, refuse_rows, shown
from revmax_spark.inputs.reading import Reading, given_now
from revmax_spark.inputs.values import spellings
from revmax_spark.inputs.values.distinct import run_starts, sorted_order
from revmax_spark.inputs.values.times import DAY, EARLIEST_DATE, written
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.arrays import Array


@dataclass(frozen=True)
class Engagements:
    """A feed's engagements as arrays, with an entry for each pair of advertiser and user, sorted in that order."""

    feed: Feed
    sheet: list[Advertiser]
    rows: Array
    """A row of the feed for each entry. For a seed, it is the row that pays."""
    advertisers: Array
    """Each entry's advertiser, as a position in `names`: the sheet's advertisers, then `other_advertisers`."""
    users: Array
    """Each entry's user number. The graph's users come first, and then `other_users`, who are not in the graph."""
    paid: Array
    """What the advertiser paid the user, or NaN for a user who was no seed."""
    nights: Array
    """The night on which a seed was paid, or any other user first engaged, as a position in `feed.night_values`."""
    times: Array | None
    """Each entry's earliest `time` within the booking's dates, or else `first_seen`. None if the feed has no times."""
    first_seen: Array
    """Each entry's earliest time or night's date, even if outside the booking's dates. NaN if there is none."""
    outside: Array
    """Whether every row lies outside the booking's dates, so that only the incentive counts."""
    other_advertisers: list[str]
    other_users: pa.Array
    now: float | None
    """The option `now` in seconds since 1970, or else the feed's latest time, or else None."""

    @property
    def names(self) -> list[str]:
        return [booking.name for booking in self.sheet] + self.other_advertisers

    def of(self, advertiser: int) -> slice:
        """Return the slice of the entries that belong to the advertiser with this number."""
        return slice(*np.searchsorted(self.advertisers, np.array([advertiser, advertiser + 1], np.int32)))

    def billed(self, audiences: Mapping[str, Array]) -> Array:
        """Return a mask of the billed engagements: those within the booking's dates and its `pays_for` audience."""
        billed = ~self.outside
        for at, booking in enumerate(self.sheet):
            if booking.pays_for is not None:
                billed[self.of(at)] &= are_members(self.users[self.of(at)], audiences[booking.pays_for])
        return billed

    def leaks(self, audiences: Mapping[str, Array]) -> Iterator[str]:
        """Yield a warning for each ad that users outside its `shown_to` audience engaged with. Those still count."""
        for at, booking in enumerate(self.sheet):
            if booking.shown_to is None:
                continue
            span = self.of(at)
            is_barred = ~self.outside[span] & ~are_members(self.users[span], audiences[booking.shown_to])
            if users := sorted(self.feed.users.at(self.rows[span][is_barred])):
                yield (
                    f"Delivered: {counted(len(users), 'user')} outside {shown(booking.shown_to)}, the `shown_to` of "
                    f"{shown(booking.name)}, engaged with its ad: {listed(users, 5)}. They count all the same."
                )


def by_row(values: list[float | None], advertisers: Array, missing: float = np.nan) -> Array:
    """Expand one value per advertiser to one per row of `advertisers`. None or an index too large gives `missing`."""
    terms = np.array([missing if value is None else value for value in [*values, None]])
    if not np.isfinite(terms).any():
        return np.broadcast_to(missing, len(advertisers))
    return terms.take(advertisers, mode="clip")


def _placed(feed: Feed, starts: Array, ends: Array, present: float) -> tuple[Array, Array]:
    """Compare each feed row's time with its `starts` and `ends`. Return the masks (outside, cannot tell).

    A row with only a date, or no time at all, may be undecidable. One with no time is no later than `present`.
    """
    moments = feed.moments
    are_mixed = [
        np.isfinite(dates) & ((moments < EARLIEST_DATE) != (dates < EARLIEST_DATE)) for dates in (starts, ends)
    ]
    refuse_rows(
        (are_mixed[0] | are_mixed[1]) & ~np.isnan(moments),
        lambda row: (
            f"{feed.where(row)}: the time {written(moments[row])} cannot be set against its booking's `starts` and "
            "`ends`, since a small number counts as seconds since 1970. Write them all as dates."
        ),
    )
    unplaced = np.isnan(moments) & (np.isfinite(starts) | (ends <= present))
    if moments is not feed.times and len(feed.night_values):  # A date cannot place a row on a booking's partial day.
        is_a_day = (moments % DAY == 0) & (feed.times is None or np.isnan(feed.times))
        unplaced |= is_a_day & (moments <= ends) & (ends < moments + DAY - 1)
        unplaced |= is_a_day & (moments < starts) & (starts < moments + DAY)
    return ((moments < starts) | (moments > ends)) & ~unplaced, unplaced


def _check_terms(feed: Feed, advertisers: Array, sheet: list[Advertiser], ends_at_midnight: set[str]) -> None:
    """Refuse a feed row whose `cpe` differs from the sheet's, or that falls on its booking's ambiguous last day.

    `advertisers` has each row's position in the sheet. `ends_at_midnight` names the bookings whose `ends` is a midnight
    that could mean either the start of that day or all of it.
    """
    if (rates := feed.rates) is not None:
        prices = by_row([booking.cpe for booking in sheet], advertisers)
        refuse_rows(
            np.abs(rates - prices) > 1e-9 * prices,
            lambda row: (
                f"{feed.where(row)}: the feed's `cpe` is {rates[row]:.12g}, but the sheet's is {prices[row]:.12g}. "
                "Give each rate a booking of its own. To bill every row at the sheet's rate, pass "
                f"{option('harmless', 'delivered.cpe')}."
            ),
        )
    if ends_at_midnight:
        ends = by_row([booking.ends if booking.name in ends_at_midnight else None for booking in sheet], advertisers)
        refuse_rows(
            (ends < feed.moments) & (feed.moments < ends + DAY),
            lambda row: (
                f"{feed.where(row)} falls on the day of its booking's `ends`, a midnight that could stand for that "
                "whole day. Write `ends` as a date to include the day, or as 23:59:59 of the day before."
            ),
        )


def _refuse_second_payments(feed: Feed, rows: Array, entries: Array) -> None:
    """Refuse a second payment by one advertiser to one seed, unless its row is an exact repeat of the first.

    `rows` are the feed's rows with an incentive. `entries` numbers their advertiser-user pairs, in ascending order.
    """
    for place in np.flatnonzero(~run_starts(entries)):
        first, again = sorted(rows[place - 1 : place + 1].tolist())
        columns = (feed.incentives, feed.nights, feed.moments)
        is_repeat = all(np.array_equal(column[first], column[again], equal_nan=True) for column in columns)
        if not is_repeat or feed.details.get(first) != feed.details.get(again):
            raise InputError(
                f"{feed.where(again)}: {listed(feed.advertisers.at([again]))} pays {listed(feed.users.at([again]))} "
                f"a second time, {feed.incentives[again]:.12g} after {feed.incentives[first]:.12g} "
                f"({feed.where(first)}). Remove the payment that is wrong, or if both stand, put their sum in one row."
            )


def _check_ids(engagements: Engagements, ids: pa.Array, repeats: Array) -> None:
    """Refuse suspect user ids in the feed: typos, placeholders, shared ids like `guest`, or one user spelt two ways.

    `ids` are the graph's users, which are never refused. `repeats` are the feed's rows that repeat an engagement.
    """
    feed = engagements.feed
    label = feed.table.label
    others = engagements.other_users
    spellings.refuse_placeholders(label, feed.users.unusual, ids)
    if len(ids):
        spellings.refuse_strangers(label, ids, others, len(feed.users.distinct) - len(others))
    spellings.refuse_crowds(label, feed.users, repeats, ids)
    spelling = {len(ids) + user: number for number, group in enumerate(spellings.twins(others)) for user in group}
    first: dict[tuple[int, int], int] = {}
    for entry in np.flatnonzero(np.isin(engagements.users, list(spelling))).tolist() if spelling else ():
        key = engagements.advertisers[entry], spelling[engagements.users[entry]]
        if (other := first.setdefault(key, entry)) != entry:
            one, another = map(shown, sorted(feed.users.at(engagements.rows[[other, entry]])))
            remedy = spellings.unless_exact("Spell each user in one way")
            raise InputError(f"{label}: {one} and {another} may be one user, who would be counted twice. {remedy}")


class _Pairs:
    """A group-by of a feed's rows on (advertiser, user). `chosen` is a mask of the rows to use, or None for all."""

    def __init__(self, advertisers: Array, users: Array, chosen: Array | None) -> None:
        keys = np.multiply(advertisers, int(users.max(initial=0)) + 1, dtype=np.int64)
        keys += users
        order = sorted_order(keys)
        self.order = order if chosen is None else order[chosen[order]]
        """The rows, with those of one pair next to each other."""
        is_first = run_starts(keys[self.order])
        self.entries = np.cumsum(is_first, dtype=np.int32) - 1
        """The number of the pair at each place in `order`."""
        self.firsts = self.order[is_first]
        self.repeats = np.flatnonzero(~is_first)
        """The places in `order` of the rows that repeat a pair."""

    def merged(self, how: np.ufunc, values: Array) -> Array:
        """Return one value for each pair, by combining its rows' values with `how`, such as `np.fmin`."""
        result = values[self.firsts]
        how.at(result, self.entries[self.repeats], values[self.order[self.repeats]])
        return result


def read_engagements(
    reading: Reading, sheet: list[Advertiser], ids: pa.Array | None, through: float | None = None
) -> Engagements | None:
    """Read the feed into one engagement for each advertiser and user, leaving out rows after the time `through`.

    `ids` are the graph's users, if there is a graph. Without a sheet, the feed is only checked, and this returns None.
    """
    feed = read_feed(reading)
    if not sheet:
        return None
    names = pa.array([booking.name for booking in sheet], pa.large_string())
    ids = names[:0] if ids is None else ids
    advertisers, other_names = feed.advertisers.numbered(names)
    users, other_users = feed.users.numbered(ids)
    if not reading.options.exact_ids:
        spellings.refuse_slips(feed.table.label, "advertiser", names, other_names, marks="")
    _check_terms(feed, advertisers, sheet, reading.ends_at_midnight)
    now = given_now(reading.options)
    latest = None if feed.times is None else float(np.nanmax(feed.times))
    present = max(time.time(), latest or 0) if now is None else now

    in_period = None
    if through is not None:
        later, unplaced = _placed(feed, np.array(-np.inf), np.array(through), present)
        no_time = f"cannot be placed against {option('through')}. Give every row its `time`."
        refuse_rows(unplaced | np.isnan(feed.moments), lambda row: f"{feed.where(row)} {no_time}")
        in_period = ~later
    pairs = _Pairs(advertisers, users, in_period)
    starts = by_row([booking.starts for booking in sheet], advertisers, -np.inf)
    outside, unplaced = _placed(feed, starts, by_row([booking.ends for booking in sheet], advertisers, np.inf), present)
    rows_within = ~outside & ~unplaced
    pairs_within = pairs.merged(np.logical_or, rows_within)
    if unplaced.any():  # Such a row does no harm if its pair has another that is surely within the dates.
        vague = pairs.order[unplaced[pairs.order] & ~pairs_within[pairs.entries]]
        no_time = "has no `time`, so it may lie outside `starts` and `ends`. Give it one, or clear those dates."
        refuse_rows(np.bincount(vague) > 0, lambda row: f"{feed.where(row)} {no_time}")
    is_dated = feed.times is not None or len(feed.night_values) > 0
    first_seen = pairs.merged(np.fmin, feed.moments) if is_dated else feed.moments[: len(pairs.firsts)]
    times = feed.times
    if times is not None:
        times = np.where(pairs_within, pairs.merged(np.fmin, np.where(rows_within, times, np.nan)), first_seen)

    paying = np.flatnonzero(~np.isnan(feed.incentives)[pairs.order])
    payments = pairs.order[paying]
    seeds = pairs.entries[paying]
    _refuse_second_payments(feed, payments, seeds)
    rows = pairs.firsts.copy()
    rows[seeds] = payments
    nights = pairs.merged(np.minimum, feed.nights)
    nights[seeds] = feed.nights[payments]
    engagements = Engagements(
        feed,
        sheet,
        rows,
        advertisers[rows],
        users[rows],
        feed.incentives[rows],
        nights,
        times,
        first_seen,
        ~pairs_within,
        other_names.to_pylist(),
        other_users,
        latest if now is None else now,
    )
    if not reading.options.exact_ids:
        _check_ids(engagements, ids, pairs.order[pairs.repeats])
    if len(pairs.repeats):
        feed.table.notes.append(f"merged {counted(len(pairs.repeats), 'repeated row')}")
    if late := int(engagements.outside.sum()):
        feed.table.notes.append(f"counted only the incentives of {counted(late, 'user')} outside a booking's dates")
    return engagements
