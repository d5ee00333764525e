"""Merging a feed's rows into one engagement for each advertiser and user. Allocations and invoices both start here."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.audiences import are_members
from revmax_spark.inputs.delivered import Feed
from revmax_spark.inputs.faults import counted, listed, refuse_rows, shown
from revmax_spark.inputs.findings import Findings
from revmax_spark.inputs.table import is_text, matching
from revmax_spark.inputs.values.distinct import distinct_ids, run_starts, slices, sorted_order
from revmax_spark.inputs.values.ids import UNKNOWN, look_alike, user_numbers
from revmax_spark.inputs.values.spellings import (
    among,
    near_misses,
    refuse_placeholders,
    refuse_slips,
    refuse_strangers,
    twins,
    unless_exact,
)
from revmax_spark.inputs.values.times import DAY, EARLIEST_DATE, written
from revmax_spark.kernels.parallel import in_threads
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.arrays import Array

_CROWD = (
    r"(?i)^(guest|anon|visitor|others?|unidentified|unattributed|n\.?a\.?|tbd|-1|redacted|hidden|private|\*+|xxx+"
    r"|\w+ (user|member|account))$"
)
"""This matches ids such as `guest`, which platforms write for any user whom they cannot or may not name."""
_SEVERAL = r"(?i)^(all users|(sub)?totals?[: ].*|.+ (sub)?totals?:?|.+\w; ?\w.+|[\w@.-]+(, ?[\w@.-]+){2,})$"
"""This matches a cell that names a total or lists several users, in place of one user's id."""


@dataclass(frozen=True)
class Engagements:
    """One entry for each advertiser and user of a feed, ordered by advertiser and then by user."""

    rows: Array
    """A row of the feed for each entry. For a seed, it is the row that pays."""
    advertisers: Array
    """Each entry's advertiser, as a position in the sheet followed by `other_advertisers`, which the sheet lacks."""
    users: Array
    """Each entry's user, as a position in the graph's ids followed by `other_users`, who are not in the graph."""
    paid: Array
    """What the advertiser paid the user, or NaN for a user who was no seed."""
    nights: Array
    """The night on which a seed was paid, or on which any other user first engaged."""
    times: Array | None
    """Each entry's earliest `time` within the booking's dates, or its `first_seen` if no row is within them.

    A blank is NaN. The field is None if the feed has no times.
    """
    first_seen: Array
    """The earliest time or dated night of any row, within the dates or not. It is NaN if there is none."""
    outside: Array
    """Whether every row lies outside the booking's dates, so that only the incentive counts."""
    other_advertisers: pa.Array
    other_users: pa.Array

    def of(self, advertiser: int) -> slice:
        """Return the slice of the entries that belong to the advertiser at this position in the sheet."""
        return slice(*np.searchsorted(self.advertisers, np.array([advertiser, advertiser + 1], np.int32)))

    def billed(self, sheet: list[Advertiser], audiences: Mapping[str, Array]) -> Array:
        """Return which entries came within their booking's dates, from a user whom the advertiser pays for."""
        billed = ~self.outside
        for at, booking in enumerate(sheet):
            if booking.pays_for is not None and booking.pays_for in audiences:
                billed[self.of(at)] &= are_members(self.users[self.of(at)], audiences[booking.pays_for])
        return billed


def _numbered(known: pa.Array, column: pa.DictionaryArray) -> tuple[Array, pa.Array]:
    """Return a number for each row's id, and the distinct ids that `known` lacks.

    The number is a position in `known` followed by those other ids.
    """
    others = column.dictionary
    codes = column.indices.to_numpy()
    if len(known):
        numbers = user_numbers(known, others)
        missing = np.flatnonzero(numbers == UNKNOWN)
        texts = look_alike(others.take(missing).cast(pa.large_string()))
        others = pc.unique(texts).sort()
        numbers[missing] = len(known) + pc.index_in(texts, value_set=others).to_numpy()
        return numbers[codes], others
    if not is_text(others) or all(in_threads(lambda ids: look_alike(ids).equals(ids), slices(others))):
        return codes, others
    merged = distinct_ids(look_alike(others))
    return merged.indices.to_numpy()[codes], merged.dictionary


def _by_row(values: list[float | None], advertisers: Array, missing: float) -> Array:
    """Return for each row the entry of `values` that belongs to its advertiser.

    `missing` stands in where that entry is None, or the advertiser is not in the sheet.
    """
    terms = np.array([missing if value is None else value for value in [*values, None]])
    return terms[np.minimum(advertisers, len(values))]


def _placed(feed: Feed, starts: Array | float, ends: Array) -> tuple[Array, Array]:
    """Return two masks: the rows outside `starts` and `ends`, and those whose time is too vague to tell."""
    moments = feed.moments
    for dates in (np.broadcast_to(starts, len(moments)), ends):
        refuse_rows(
            np.isfinite(moments + dates) & ((moments < EARLIEST_DATE) != (dates < EARLIEST_DATE)),
            lambda row: (
                f"{feed.where(row)}: the time {written(moments[row])} cannot be set against its booking's `starts` "
                "and `ends`, since a small number counts as seconds since 1970. Write them all as dates."
            ),
        )
    unplaced = np.isnan(moments) & (np.isfinite(starts) | (ends <= feed.present))
    if moments is not feed.times:  # A bare date does not place a row on a day that the booking starts or ends within.
        is_a_day = (moments % DAY == 0) & (True if feed.times is None else np.isnan(feed.times))
        splits_the_day = ((moments <= ends) & (ends < moments + DAY - 1)) | (
            (moments < starts) & (starts < moments + DAY)
        )
        unplaced |= is_a_day & splits_the_day
    return ((moments < starts) | (moments > ends)) & ~unplaced, unplaced


def _check_terms(feed: Feed, advertisers: Array, sheet: list[Advertiser], findings: Findings) -> None:
    """Refuse a feed row whose `cpe` differs from the sheet's, or that falls on a day which `ends` may not include."""
    if feed.rates is not None:
        rates = feed.rates
        prices = _by_row([booking.cpe for booking in sheet], advertisers, np.nan)
        refuse_rows(
            np.abs(rates - prices) > 1e-9 * prices,
            lambda row: (
                f"{feed.where(row)}: the feed's `cpe` is {rates[row]:.12g}, but the sheet's is {prices[row]:.12g}. "
                "Give each rate a booking of its own. To bill every row at the sheet's rate, pass "
                f"{option('harmless', 'delivered.cpe')}."
            ),
        )
    if findings.ends_at_midnight:
        doubtful = [booking.ends if booking.name in findings.ends_at_midnight else None for booking in sheet]
        ends = _by_row(doubtful, advertisers, np.nan)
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
                f"{feed.where(again)}: {shown(feed.advertisers[again].as_py())} pays {shown(feed.users[again].value)} "
                f"a second time, {feed.incentives[again]:.12g} after {feed.incentives[first]:.12g} "
                f"({feed.where(first)}). Remove the payment that is wrong, or if both stand, put their sum in one row."
            )


def _refuse_twins(feed: Feed, engagements: Engagements, known: int) -> None:
    """Refuse two ids that engaged with one ad and may spell the same user.

    Only users outside the graph are compared. `known` is the number of users in the graph.
    """
    spelling = np.full(len(engagements.other_users) + known, UNKNOWN, np.int64)
    for number, group in enumerate(twins(engagements.other_users)):
        spelling[np.add(group, known)] = number
    first: dict[tuple[int, int], int] = {}
    for entry in np.flatnonzero(spelling[engagements.users] != UNKNOWN).tolist():
        key = engagements.advertisers[entry], spelling[engagements.users[entry]]
        if (other := first.setdefault(key, entry)) != entry:
            pair = sorted(feed.users.take(engagements.rows[[other, entry]]).to_pylist())
            raise InputError(
                f"{feed.table.label}: {shown(pair[0])} and {shown(pair[1])} engaged with the same ad, and may be one "
                "user who is counted twice. " + unless_exact("Spell each user in one way")
            )


def _refuse_crowds(feed: Feed, repeats: Array, ids: pa.Array | None) -> None:
    """Refuse user ids that may stand for several people, unless the graph's `ids` have them.

    Those are subtotals and lists in any row, and ids such as `guest` in `repeats`, the rows that repeat an advertiser
    and user.
    """
    users = feed.users.dictionary
    if not is_text(users):
        return
    repeated = users.take(np.unique(feed.users.indices.to_numpy()[repeats]))
    crowds = matching(repeated, _CROWD).to_pylist() + matching(matching(users, "[ ,;:]"), _SEVERAL).to_pylist()
    if crowds := sorted(set(crowds).difference(among(ids, crowds) if ids else ())):
        raise InputError(
            f"{feed.table.label}: {listed(crowds)} may stand for several users, but would count as one. "
            + unless_exact("Give each user an id and a row, or remove those rows")
        )


class _Pairs:
    """A feed's rows, grouped into pairs of advertiser and user. `chosen` flags the rows to use, or is None for all."""

    def __init__(self, advertisers: Array, users: Array, chosen: Array | None) -> None:
        order = sorted_order(advertisers.astype(np.int64) * (int(users.max(initial=0)) + 1) + users)
        self.order = order if chosen is None else order[chosen[order]]
        """The rows, with those of one pair next to each other."""
        is_first = run_starts(advertisers[self.order], users[self.order])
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


def _in_period(feed: Feed, through: float) -> Array:
    """Return which rows come no later than `through`. A row whose time cannot tell is refused."""
    later, unplaced = _placed(feed, -np.inf, np.full(len(feed.moments), through))
    refuse_rows(
        unplaced | np.isnan(feed.moments),
        lambda row: f"{feed.where(row)} cannot be placed against {option('through')}. Give every row its `time`.",
    )
    return ~later


def _within_dates(feed: Feed, pairs: _Pairs, advertisers: Array, sheet: list[Advertiser]) -> tuple[Array, Array]:
    """Return masks of the rows surely within their booking's dates, and of the pairs that have such a row.

    A row whose time cannot tell is refused, unless its pair has another row that is surely within the dates.
    """
    starts = _by_row([booking.starts for booking in sheet], advertisers, -np.inf)
    ends = _by_row([booking.ends for booking in sheet], advertisers, np.inf)
    outside, unplaced = _placed(feed, starts, ends)
    rows_within = ~outside & ~unplaced
    pairs_within = pairs.merged(np.logical_or, rows_within)
    if unplaced.any():
        is_unsettled = np.zeros(len(unplaced), bool)
        is_unsettled[pairs.order] = ~pairs_within[pairs.entries]
        refuse_rows(
            unplaced & is_unsettled,
            lambda row: (
                f"{feed.where(row)} has no `time`, so it may lie outside the `starts` and `ends` of "
                f"{shown(feed.advertisers[row].as_py())}. Give it its time, or leave those dates blank."
            ),
        )
    return rows_within, pairs_within


def engagements_in(
    feed: Feed,
    sheet: list[Advertiser],
    findings: Findings,
    exact_ids: bool,
    ids: pa.Array | None = None,
    through: float | None = None,
) -> Engagements:
    """Return one engagement for each advertiser and user of the feed, leaving out rows after the time `through`.

    `ids` are the graph's users, if there is a graph. `exact_ids` turns off the checks for misspelt ids.
    """
    label = feed.table.label
    names = pa.array([booking.name for booking in sheet], pa.large_string())
    advertisers, other_names = _numbered(names, feed.advertisers)
    users, other_users = _numbered(names[:0] if ids is None else ids, feed.users)
    if not exact_ids:
        refuse_slips(label, "advertiser", near_misses(names, other_names))
        refuse_placeholders(label, other_users if ids is None else feed.users.dictionary, ids)
        if ids is not None:
            refuse_strangers(label, ids, other_users, len(feed.users.dictionary) - len(other_users))
    _check_terms(feed, advertisers, sheet, findings)

    pairs = _Pairs(advertisers, users, None if through is None else _in_period(feed, through))
    rows_within, pairs_within = _within_dates(feed, pairs, advertisers, sheet)
    first_seen = pairs.merged(np.fmin, feed.moments)
    times = None
    if feed.times is not None:
        times = np.where(pairs_within, pairs.merged(np.fmin, np.where(rows_within, feed.times, np.nan)), first_seen)

    paying = np.flatnonzero(~np.isnan(feed.incentives)[pairs.order])
    payments = pairs.order[paying]
    seeds = pairs.entries[paying]
    _refuse_second_payments(feed, payments, seeds)
    rows = pairs.firsts.copy()
    rows[seeds] = payments
    nights = pairs.merged(np.minimum, feed.nights)
    nights[seeds] = feed.nights[payments]

    engagements = Engagements(
        rows=rows,
        advertisers=advertisers[rows],
        users=users[rows],
        paid=feed.incentives[rows],
        nights=nights,
        times=times,
        first_seen=first_seen,
        outside=~pairs_within,
        other_advertisers=other_names,
        other_users=other_users,
    )
    if not exact_ids:
        _refuse_twins(feed, engagements, 0 if ids is None else len(ids))
        _refuse_crowds(feed, pairs.order[pairs.repeats], ids)
    if len(pairs.repeats):
        feed.table.notes.append(f"merged {counted(len(pairs.repeats), 'repeated row')}")
    if outside := int(engagements.outside.sum()):
        feed.table.notes.append(f"counted only the incentives of {counted(outside, 'user')} outside a booking's dates")
    return engagements


def warn_of_users_not_shown(
    feed: Feed, engagements: Engagements, sheet: list[Advertiser], audiences: Mapping[str, Array], findings: Findings
) -> None:
    """Warn of engagements from outside an ad's `shown_to`. They count either way, but the targeting has a leak."""
    for at, booking in enumerate(sheet):
        if (shown_to := audiences.get(booking.shown_to or "")) is None:
            continue
        span = engagements.of(at)
        barred = engagements.rows[span][~engagements.outside[span] & ~are_members(engagements.users[span], shown_to)]
        if len(barred):
            examples = listed(sorted(feed.users.take(barred).to_pylist()), 5)
            findings.warnings.append(
                f"Delivered: {counted(len(barred), 'user')} outside {shown(booking.shown_to)}, the `shown_to` of "
                f"{shown(booking.name)}, engaged with its ad: {examples}. They count all the same."
            )
