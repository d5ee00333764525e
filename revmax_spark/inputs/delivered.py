"""Reading the feed: a row for each engagement so far."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.column_rule import Rows
from revmax_spark.inputs.columns import ExpectedColumns, name_key
from revmax_spark.inputs.faults import Faults, counted, refuse_rows, shown
from revmax_spark.inputs.findings import Findings
from revmax_spark.inputs.sources.any_source import open_table
from revmax_spark.inputs.table import Batch, Table, Where, flags, gathered, is_text, plain_values
from revmax_spark.inputs.values.distinct import coded, distinct_ids, first_places, slices
from revmax_spark.inputs.values.ids import checked_ids, id_column, id_texts
from revmax_spark.inputs.values.money import amounts
from revmax_spark.inputs.values.numbers import blanked
from revmax_spark.inputs.values.times import (
    DAY,
    EARLIEST_DATE,
    NO_FORM,
    are_days,
    moment,
    optional_times,
    refuse_spreadsheet_days,
    refuse_stated_zone,
    with_days,
    written,
)
from revmax_spark.kernels.parallel import in_threads
from revmax_spark.memory import release_memory
from revmax_spark.model.actions import TimeForm
from revmax_spark.model.arrays import Array
from revmax_spark.settings.inputs import ReadingOptions

_DELIVERED = ExpectedColumns("delivered", ("advertiser", "user"), ("incentive", "night", "time", "cpe", "currency"))
_STRAY_DAYS = 300
"""A future time is refused if the feed has a gap of more days than this, since that suggests a mistyped year."""


@dataclass(frozen=True)
class Feed:
    """The rows of the option `delivered`, checked but not yet matched to the graph and the sheet."""

    table: Table
    where: Where
    advertisers: pa.DictionaryArray
    users: pa.DictionaryArray
    incentives: Array
    """What each row pays, or NaN where the user was no seed."""
    details: dict[int, tuple[str, ...]]
    """By row number, the unread cells of each row with an incentive. They tell a second payment from a repeated row."""
    rates: Array | None
    """The cpe that each row states, or NaN. None if there is no such column."""
    nights: Array
    """Each row's position in `night_values`. It is 0 if there is no such column, and the last night for a blank."""
    night_values: Array
    """The table's nights, ascending: their numbers, or the seconds since 1970 at which their days begin."""
    times: Array | None
    """Each row's `time` in seconds since 1970, or NaN. None if no row has one."""
    moments: Array
    """Each row's time, or else its night if that is a date, or else NaN."""
    timed_posts: Array
    """Whether each row pays a seed and gives the time of day. Any other post may have come at the end of its day."""
    now: float | None
    """The option `now` in seconds since 1970, or else the feed's latest time, or else None."""
    present: float
    """The latest that a row with no time could be: the option `now`, or else the later of the clock and any row."""


def _noting_details(rows: Rows, details: dict[int, tuple[str, ...]]) -> Iterator[Batch]:
    """Yield the columns that are read, and put the unread cells of each paying row in `details`, by row number."""
    unread = [at for at in rows.unread if not rows.is_index(at)] if "incentive" in rows.positions else []
    width = len(rows.positions)
    done = 0
    for batch in rows.batches(unread):
        if unread:
            incentives = blanked(batch.columns[list(rows.positions).index("incentive")])
            paying = np.flatnonzero(
                flags(pc.not_equal(incentives, "") if is_text(incentives) else incentives.is_valid())
            )
            encoded = (plain_values(column.take(paying)) for column in batch.columns[width:])
            cells = [[values[code] for code in codes] for values, codes in encoded]
            details.update(zip((done + paying).tolist(), zip(*cells, strict=True), strict=True))
        done += len(batch)
        yield Batch(batch.columns[:width], batch.where)


def _users(column: pa.Array, where: Where) -> pa.DictionaryArray:
    """Return the feed's users as distinct ids with a code for each row, refusing damaged or missing ones."""
    users = distinct_ids(id_column(column, "the user", where))
    try:  # Each distinct id is checked once, and only a refusal looks for its row.
        list(in_threads(lambda ids: checked_ids(ids, "the user", str), slices(users.dictionary)))
    except InputError:
        checked_ids(column, "the user", where)
    return users


def _money(name: str, columns: dict[str, pa.Array], where: Where, rows: Rows, findings: Findings) -> Array:
    """Return each row's amount in the column `name`, or NaN for a blank. Each distinct value is parsed once."""
    encoded = coded(columns[name])
    codes = encoded.indices.to_numpy()
    cells = {name: encoded.dictionary} | {role: columns[role] for role in ("currency",) if role in columns}
    return np.asarray(amounts(cells, first_places(codes, where), rows, findings, [name])[name][codes])


def _nights(column: pa.Array, where: Where) -> tuple[Array, Array, Array | None]:
    """Return each row's place among the nights, the nights, and each row's night in seconds if they are dates."""
    encoded = coded(column)
    codes = encoded.indices.to_numpy()
    where = first_places(codes, where)
    times, forms = optional_times(encoded.dictionary, where, "the night")
    given = np.flatnonzero(forms != NO_FORM)
    dated = forms[given] == TimeForm.DATE
    refuse_rows(dated != dated[:1], lambda at: f"{where(given[at])}: the nights mix numbers and dates. Use one kind.")
    nights, ranks = np.unique(times[given] // DAY * DAY if dated.any() else times[given], return_inverse=True)
    places = np.full(len(times), max(len(nights) - 1, 0), np.int32)
    places[given] = ranks
    return places[codes], nights, times[codes] if dated.any() else None


def _check_times(times: Array, now: float | None, where: Where, label: str) -> None:
    """Refuse times that cannot all be right: small numbers among dates, or a time after `now` or far ahead."""
    first = int(np.nanargmin(times))
    last = int(np.nanargmax(times))
    refuse_spreadsheet_days(times[first], times[last], f"{label}: the time")
    if times[first] < EARLIEST_DATE <= (times[last] if now is None else now):
        raise InputError(
            f"{where(first)}: the time is {written(times[first])}, though the present is a date. A small number counts "
            "as seconds since 1970. Write every time as a date, and leave a missing one blank."
        )
    if now is not None and times[last] > now:
        raise InputError(
            f"{label} has {counted(int((times > now).sum()), 'time')} after {option('now')}, {written(now)}. The "
            f"latest is {written(times[last])} ({where(last)}). A time without a zone is UTC. Pass a later one."
        )
    if now is None and times[last] > time.time() + DAY:
        days = np.unique(times[~np.isnan(times)] // DAY)
        if np.diff(days).max(initial=0) > _STRAY_DAYS:
            raise InputError(
                f"{where(last)}: the time {written(times[last])} is in the future, and long after the rows before it. "
                "A clock or a year is wrong. Correct that row."
            )


def _check_dates_agree(times: Array, dates: Array, rows: Rows, where: Where) -> None:
    """Refuse a row whose date, in a column such as `date`, is further from its time than a time zone explains.

    A column that is named `night`, or chosen as the night by the option `columns`, is not checked.
    """
    name = rows.table.names[rows.positions["night"]]
    if name_key(name) != "night" and not rows.expected.chosen("night", rows.table.names):
        refuse_rows(
            np.abs(times - (dates // DAY + 0.5) * DAY) > DAY * 1.1,
            lambda row: (
                f"{where(row)}: {shown(name)} and the time are days apart, and either could say when the user engaged. "
                f"Pass {option('harmless', f'delivered.{name}')}, or {option('columns', {'time': name})}."
            ),
        )


def _refuse_voided(rows: Rows, columns: dict[str, pa.Array], where: Where) -> None:
    """Refuse a row if a status filter dropped another of the same advertiser and user, which may cancel it."""

    def pairs(advertisers: pa.Array, users: pa.Array) -> pa.Array:
        texts = [id_texts(column, "an id", where).cast(pa.large_string()) for column in (advertisers, users)]
        return pc.binary_join_element_wise(*texts, pa.scalar("\x1f", pa.large_string()))

    voided = pairs(*gathered((Batch(batch.columns[:2], batch.where) for batch in rows.voided), 2)[0])
    refuse_rows(
        flags(pc.is_in(pairs(columns["advertiser"], columns["user"]), value_set=voided)),
        lambda row: (
            f"{where(row)}: {shown(columns['user'][row])} also has a row that {option('where')} leaves out, which may "
            f"cancel this one. Keep only the row that stands. If each row stands alone, pass "
            f"{option('harmless', 'delivered.status')} too, with your name for that column."
        ),
    )


def given_now(options: ReadingOptions) -> float | None:
    """Return the option `now` in seconds since 1970, or None if it is not given."""
    return None if options.now is None else moment(options.now, "now")


def read_feed(options: ReadingOptions, findings: Findings, spark: Any = None) -> Feed:
    """Return the option `delivered` as a Feed, after every check that needs neither the graph nor the sheet."""
    expected = _DELIVERED.given(options)
    table = open_table(options.delivered, expected, spark)
    findings.tables.append((table, expected))
    if not table.names:
        raise InputError(f"{table.label} is empty. Before the first night, give it the header advertiser,user.")
    rows = Rows(table, expected, expected.locate(table))
    details: dict[int, tuple[str, ...]] = {}
    cells, where = gathered(_noting_details(rows, details), len(rows.positions))
    columns = dict(zip(rows.positions, cells, strict=True))
    count = len(cells[0])
    del cells
    if any(map(len, rows.voided)):
        _refuse_voided(rows, columns, where)

    faults = Faults()
    incentives = np.full(count, np.nan)
    nights = np.zeros(count, np.int32)
    night_values = np.zeros(0)
    timed_posts = np.zeros(count, bool)
    dates = times = None
    with faults.gathering():
        names = coded(id_texts(columns.pop("advertiser"), "the advertiser", where))
        checked = checked_ids(names.dictionary, "the advertiser", first_places(names.indices.to_numpy(), where))
        advertisers = pa.DictionaryArray.from_arrays(names.indices, checked)
    with faults.gathering():
        users = _users(columns.pop("user"), where)
    with faults.gathering():
        incentives = _money("incentive", columns, where, rows, findings) if "incentive" in columns else incentives
        rates = _money("cpe", columns, where, rows, findings) if "cpe" in columns else None
    with faults.gathering():
        now = given_now(options)
        refuse_stated_zone(table, [rows.positions[role] for role in ("time", "night") if role in columns][:1])
        if "night" in columns:
            nights, night_values, dates = _nights(columns["night"], where)
        if "time" in columns:
            columns["time"] = with_days(columns["time"], columns.get("night"))
            times, forms = optional_times(columns["time"], where)
            posts = np.flatnonzero(~np.isnan(incentives) & ~np.isnan(times))
            timed_posts[posts] = ~are_days(columns.pop("time").take(posts), times[posts], forms[posts])
            times = None if np.isnan(times).all() else times
        if times is not None:
            _check_times(times, now, where, table.label)
        if times is not None and dates is not None:
            _check_dates_agree(times, dates, rows, where)
    faults.raise_any()
    release_memory()

    if count and not np.isnan(incentives).any():
        _check_all_paid(incentives, rows)
    elif count and "incentive" not in columns:
        table.notes.append("there is no column `incentive`, so nobody counts as a paid seed")
    moments = np.full(count, np.nan) if dates is None else dates
    present = max(time.time(), np.fmax.reduce(times, initial=0) if times is not None else 0) if now is None else now
    if times is not None:
        moments = times if dates is None else np.where(np.isnan(times), dates, times)
        now = float(np.nanmax(times)) if now is None else now
    return Feed(
        table,
        where,
        advertisers,
        users,
        incentives,
        details,
        rates,
        nights,
        night_values,
        times,
        moments,
        timed_posts,
        now,
        present,
    )


def _check_all_paid(incentives: Array, rows: Rows) -> None:
    """Handle a column of incentives with no blank, which would make every user a seed.

    Zeros become NaN in place, for not paid. With no zeros either, a column under a name such as `fee` is refused, since
    it may hold the cost of each engagement.
    """
    name = rows.table.names[rows.positions["incentive"]]
    is_named = name_key(name).startswith("incentive") or rows.expected.chosen("incentive", rows.table.names)
    if not incentives.all():
        incentives[incentives == 0] = np.nan
        rows.table.notes.append(f"{shown(name)} has no blank, so read 0 as not paid")
    elif len(incentives) > 1 and not is_named:
        raise InputError(
            f"{rows.table.label}: every row has a {shown(name)}, so it could be what seeds were paid or what each "
            f"engagement cost. Pass {option('columns', {'incentive': name})} if every user was paid so, or "
            f"{option('harmless', f'delivered.{name}')} if not."
        )
