"""Reading the feed: a row for each engagement so far."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.column_rule import Rows
from revmax_spark.inputs.columns import ExpectedColumns, name_key
from revmax_spark.inputs.faults import Faults, counted, refuse_rows, shown
from revmax_spark.inputs.reading import Reading, given_now
from revmax_spark.inputs.table import Batch, Table, Where, coded, first_places, flags, gathered, plain_values
from revmax_spark.inputs.values import times as clock
from revmax_spark.inputs.values.ids import Ids, id_texts
from revmax_spark.inputs.values.numbers import are_blank
from revmax_spark.inputs.values.times import DAY, EARLIEST_DATE, written
from revmax_spark.memory import release_memory
from revmax_spark.model.actions import TimeForm
from revmax_spark.model.arrays import Array

_DELIVERED = ExpectedColumns("delivered", ("advertiser", "user"), ("incentive", "night", "time", "cpe", "currency"))
_MANY_ROWS = 2_000_000
"""Freed memory is returned to the system after parsing a feed of more rows than this. For fewer it is too slow."""
_STRAY_DAYS = 300
"""A future time is refused if the feed has a gap of more days than this, since that suggests a mistyped year."""


@dataclass(frozen=True)
class Feed:
    """The feed (the option `delivered`) as columns, checked but not yet matched to the graph and the sheet."""

    table: Table
    where: Where
    advertisers: Ids
    users: Ids
    incentives: Array
    """What each row pays, or NaN where the user was no seed."""
    details: dict[int, tuple[str, ...]]
    """Maps each paying row's number to its cells in unread columns, which tell a second payment from a repeated row."""
    rates: Array | None
    """The cpe that each row states, or NaN. None if there is no such column."""
    nights: Array
    """Each row's position in `night_values`. A blank counts as the last night. All are 0 without a `night` column."""
    night_values: Array
    """The table's nights, ascending: their numbers, or the seconds since 1970 at which their days begin."""
    times: Array | None
    """Each row's `time` in seconds since 1970, or NaN. None if no row has one."""
    moments: Array
    """Each row's time, or else its night if that is a date, or else NaN."""
    timed_posts: Array
    """Whether each row both pays a seed and gives a time of day. Other seeds may have posted as late as midnight."""


def _noting_details(rows: Rows, details: dict[int, tuple[str, ...]]) -> Iterator[Batch]:
    """Yield the feed's batches. Fill `details` with the unread cells of each row with an incentive, by row number."""
    unread = [at for at in rows.unread if not rows.is_index(at)] if "incentive" in rows.positions else []
    width = len(rows.positions)
    done = 0
    for batch in rows.batches(unread):
        if unread:
            paying = np.flatnonzero(~are_blank(batch.columns[list(rows.positions).index("incentive")]))
            encoded = (plain_values(column.take(paying)) for column in batch.columns[width:])
            cells = [[values[code] for code in codes] for values, codes in encoded]
            details.update(zip((done + paying).tolist(), zip(*cells, strict=True), strict=True))
        done += len(batch)
        yield Batch(batch.columns[:width], batch.where)


def _refuse_voided(rows: Rows, advertisers: pa.Array, users: pa.Array, where: Where) -> None:
    """Refuse a feed row if a status filter dropped another for the same advertiser and user, which may cancel it."""

    def pairs(*columns: pa.Array) -> pa.Array:
        texts = [id_texts(column, "an id", where) for column in columns]
        return pc.binary_join_element_wise(*texts, pa.scalar("\x1f", pa.large_string()))

    voided = pairs(*gathered((Batch(batch.columns[:2], batch.where) for batch in rows.voided), 2)[0])
    refuse_rows(
        flags(pc.is_in(pairs(advertisers, users), value_set=voided)),
        lambda row: (
            f"{where(row)}: {shown(users[row])} also has a row that {option('where')} leaves out, which may cancel "
            f"this one. Keep only the row that stands. If each row stands alone, pass "
            f"{option('harmless', 'delivered.status')} too, with your name for that column."
        ),
    )


def _nights(column: pa.Array, where: Where) -> tuple[Array, Array, Array]:
    """Parse the feed's `night` column. Return each row's night index, the sorted distinct nights, and each row's date.

    Dates are in seconds since 1970. A row's date is NaN if its night is blank or is a plain number, such as 3.
    """
    distinct, codes = coded(column)
    where = first_places(codes, where)
    seconds, forms = clock.optional_times(distinct, where, "the night")
    given = np.flatnonzero(~np.isnan(seconds))
    dated = forms[given] == TimeForm.DATE
    refuse_rows(dated != dated[:1], lambda at: f"{where(given[at])}: the nights mix numbers and dates. Use one kind.")
    nights, ranks = np.unique(seconds[given] // DAY * DAY if dated.any() else seconds[given], return_inverse=True)
    places = np.full(len(seconds), max(len(nights) - 1, 0), np.int32)
    places[given] = ranks
    return places[codes], nights, np.where(dated.any(), seconds, np.nan)[codes]


def _check_times(times: Array, now: float | None, where: Where, label: str) -> None:
    """Refuse implausible feed times: small numbers mixed with dates, times after `now`, or a far-future outlier."""
    first = int(np.nanargmin(times))
    last = int(np.nanargmax(times))
    clock.refuse_spreadsheet_days(times[first], times[last], f"{label}: the time")
    if times[first] < EARLIEST_DATE <= (times[last] if now is None else now):
        raise InputError(
            f"{where(first)}: the time is {written(times[first])}, though the present is a date. A small number counts "
            "as seconds since 1970. Write every time as a date, and leave a missing one blank."
        )
    if now is not None and times[last] > now:
        raise InputError(
            f"{label} has {counted(int((times > now).sum()), 'time')} after {option('now')}, {written(now)}. The "
            f"latest is {written(times[last])} ({where(last)}). A time without a zone is UTC. "
            f"Pass a later {option('now')}."
        )
    is_ahead = now is None and times[last] > time.time() + DAY
    if is_ahead and np.diff(np.unique(times[~np.isnan(times)] // DAY)).max(initial=0) > _STRAY_DAYS:
        raise InputError(
            f"{where(last)}: the time {written(times[last])} is in the future, and long after the rows before it. "
            "A clock or a year is wrong. Correct that row."
        )


def _vague_name(rows: Rows, role: str) -> str | None:
    """Return the header of the `role` column if it is only a synonym (`fee` for `incentive`), or else None.

    A column that the user chose with the option `columns` also gives None.
    """
    name = rows.table.names[rows.positions[role]]
    return None if name_key(name).startswith(role) or rows.expected.chosen(role, rows.table.names) else name


def _check_all_paid(incentives: Array, rows: Rows) -> None:
    """Interpret a feed's incentive column that has no blanks: replace each 0 by NaN (not a seed), in place.

    If there are several rows and no 0, refuse a column with an ambiguous name such as `fee`, which may be a cpe.
    """
    if not incentives.all():
        incentives[incentives == 0] = np.nan
        rows.table.notes.append("the incentives have no blank, so read 0 as not paid")
    elif len(incentives) > 1 and (name := _vague_name(rows, "incentive")):
        raise InputError(
            f"{rows.table.label}: every row has a {shown(name)}, so it could be what seeds were paid or what each "
            f"engagement cost. Pass {option('columns', {'incentive': name})} if every user was paid so, or "
            f"{option('harmless', f'delivered.{name}')} if not."
        )
    else:
        rows.table.notes.append("every row has an incentive, so every user counts as a paid seed")


def read_feed(reading: Reading) -> Feed:
    """Read the table of the option `delivered`, with every check that needs neither the graph nor the sheet."""
    table, expected = reading.open(reading.options.delivered, _DELIVERED)
    if not table.names:
        raise InputError(f"{table.label} is empty. Before the first night, give it the header advertiser,user.")
    rows = Rows(table, expected, expected.locate(table))
    details: dict[int, tuple[str, ...]] = {}
    cells, where = gathered(_noting_details(rows, details), len(rows.positions))
    columns = dict(zip(rows.positions, cells, strict=True))
    blanks = np.broadcast_to(np.nan, len(cells[0]))
    del cells
    if any(map(len, rows.voided)):
        _refuse_voided(rows, columns["advertiser"], columns["user"], where)

    faults = Faults()
    values = reading.parse(rows, columns, where, faults)
    incentives = values.get("incentive", blanks)
    nights = np.zeros(len(blanks), np.int32)
    night_values = np.zeros(0)
    timed_posts = np.zeros(len(blanks), bool)
    moments = blanks
    times = None
    with faults.gathering():
        clock.refuse_stated_zone(table, [rows.positions[role] for role in ("time", "night") if role in columns][:1])
        if "night" in columns:
            nights, night_values, moments = _nights(columns["night"], where)
        if "time" in columns and not are_blank(columns["time"]).all():
            column = clock.with_days(columns.pop("time"), columns.get("night"))
            times, forms = clock.optional_times(column, where)
            _check_times(times, given_now(reading.options), where, table.label)
            posts = np.flatnonzero(~np.isnan(incentives) & ~np.isnan(times))
            timed_posts[posts] = ~clock.are_days(column.take(posts), times[posts], forms[posts])
            if "night" in columns and (name := _vague_name(rows, "night")):
                refuse_rows(
                    np.abs(times - (moments // DAY + 0.5) * DAY) > DAY * 1.1,  # No time zone explains more.
                    lambda row: (
                        f"{where(row)}: {shown(name)} and the time are days apart, and either could be right. Pass "
                        f"{option('harmless', f'delivered.{name}')}, or {option('columns', {'time': name})}."
                    ),
                )
            moments = np.where(np.isnan(times), moments, times) if "night" in columns else times
    faults.raise_any()
    if len(blanks) > _MANY_ROWS:
        release_memory()
    if len(blanks) and not np.isnan(incentives).any():
        _check_all_paid(incentives, rows)
    elif len(blanks) and "incentive" not in values:
        table.notes.append("there is no column `incentive`, so nobody counts as a paid seed")
    return Feed(
        table,
        where,
        values["advertiser"],
        values["user"],
        incentives,
        details,
        values.get("cpe"),
        nights,
        night_values,
        times,
        moments,
        timed_posts,
    )
