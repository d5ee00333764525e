"""Parsing times, given as Unix times or dates, in action logs, feeds, sheets and options."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.faults import refuse_rows, shown
from revmax_spark.inputs.table import Table, Where, flags, is_text, matches
from revmax_spark.inputs.values.dates import DAY_IN_A_ZONE, from_dates
from revmax_spark.inputs.values.ids import as_integers
from revmax_spark.inputs.values.numbers import are_blank, as_floats
from revmax_spark.model.actions import TimeForm
from revmax_spark.model.arrays import Array

DAY = 86_400
NO_FORM = -1
EARLIEST_DATE = 1e8
"""A time below this, which is in 1973, is taken for a night's number or seconds into the campaign, and not a date."""
_SPREADSHEET_DAYS = (40_000, 55_000)
"""A spreadsheet stores the days from 2009 to 2050 as these numbers."""
_UNIT_LIMITS = np.array([1e11, 1e14, 1e17, 9e18])
"""The upper limits of Unix times in seconds, milliseconds, microseconds and nanoseconds.

The year 5138 in one unit is 1973 in the next, so the size of a time gives its unit.
"""
_UNITS = np.array([TimeForm.SECONDS, TimeForm.MILLISECONDS, TimeForm.MICROSECONDS, TimeForm.NANOSECONDS, NO_FORM])
_MICROSECONDS = np.array([1e6, 1e3, 1, 1e-3, np.nan])
_COMPACT_DIGITS = {8: 1970, 10: 2005, 12: 1970, 14: 1970, 17: 1970}
"""For each number of digits in a date such as 20240131183000, the earliest year that is read as such a date.

Ten digits start later, since a number such as 2000000000 is more likely a Unix time.
"""
_NUMBER = r"^-?[0-9]+(\.[0-9]*)?$|^[0-9]\.[0-9]+E[0-9]{1,2}$"
_CLOCK = r":|\d[T ]\d\dZ?$|\dT\d|\d{10}|\d[ -]\d\d?\.\d\d\.\d\d\b"
_STATED_ZONE = (
    r"(?i:time ?zone|zeitzone|fuseau)(?!\W*(Etc/)?(UTC|GMT|Z)\b(?! ?[-+]0?[1-9]))"
    r"|(?i:\b(pacific|eastern|central|local) time)|\b(America|Europe|Asia|Australia)/[A-Z]|\b(UTC|GMT) ?[-+]0?[1-9]"
    r"|(?<![A-Za-z])([PMCE][SD]T|[CE]ES?T|[BIJK]ST|AE[SD]T)\b"
)
"""This matches a title or a column's name that puts the times in a zone other than UTC."""
_WITHOUT_ZONE = r"(?i)^(?!\d{9}|.*(Z|:\d\d(\.\d+)? ?[-+][\d:]+|\d ?([AP]M )?[a-z]{3}[\w/]*)$).*\d{4}"
"""This matches a date that ends in no zone or offset, and is no Unix time."""
_ADVICE = (
    "Write a Unix time, or a date with the year first, such as 2024-01-31 or 2024-01-31 18:30:00. An offset such as "
    "+01:00 settles any zone. The year may come last only where some day above 12 shows the order."
)


def _as_compact_dates(numbers: Array) -> Array | None:
    """Read numbers such as 20240131 as microseconds since 1970, with NaN for an invalid date.

    Return None unless all the numbers have that form, and at least half of a sample are valid.
    """
    for digits, first_year in _COMPACT_DIGITS.items():
        scale = 10.0 ** (digits - 4)
        if first_year * scale <= numbers.min() and numbers.max() < 2100 * scale and (numbers % 1 == 0).all():
            texts = pa.array(numbers.astype(np.int64)).cast(pa.string())
            if np.isnan(from_dates(texts[:: len(texts) // 100 + 1])).mean() <= 0.5:
                return from_dates(texts)
    return None


def _from_numbers(column: pa.Array) -> tuple[Array, Array | int]:
    """Convert Unix times, or dates such as 20240131, to microseconds since 1970 (or NaN). Also return the TimeForms."""
    whole = as_integers(column) if is_text(column) else column if pa.types.is_integer(column.type) else None
    numbers = as_floats(column) if whole is None else whole.to_numpy()
    if (dates := _as_compact_dates(numbers)) is not None:
        return dates, TimeForm.DATE
    units = np.searchsorted(_UNIT_LIMITS, np.abs(numbers), "right")
    return np.rint(numbers * _MICROSECONDS[units]), _UNITS[units]


def _read(column: pa.Array, where: Where, name: str) -> tuple[Array, Array]:
    """Parse a column without nulls. Return microseconds since 1970 (NaN if invalid), and each cell's TimeForm."""
    kind = column.type
    forms = np.full(len(column), TimeForm.DATE, np.int8)
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return column.cast(pa.timestamp("us", getattr(kind, "tz", None)), safe=False).cast(pa.int64()).to_numpy(), forms
    if is_text(column) and (whole := as_integers(column)) is None:
        column = pc.utf8_trim_whitespace(column)
        numeric = matches(column, _NUMBER)
    elif is_text(column) or pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        column = whole if is_text(column) else column
        numeric = np.ones(len(column), bool)
    else:
        raise InputError(f"{where(0)}: {name} is of type {kind}. {_ADVICE}")
    times = np.empty(len(column))
    if numeric.any():
        times[numeric], forms[numeric] = _from_numbers(column if numeric.all() else column.filter(pa.array(numeric)))
    if not numeric.all():
        times[~numeric] = from_dates(column.filter(pa.array(~numeric)) if numeric.any() else column)
    return times, forms


def time_column(column: pa.Array, where: Where, name: str = "the time") -> tuple[Array, Array]:
    """Parse times into int64 microseconds since 1970, refusing blank or invalid ones. UTC is the default zone.

    Also return each cell's TimeForm, which says whether it was a date or a Unix time, and in which unit.
    """

    def no_time(row: int) -> str:
        value = column[row].as_py()
        return f"{where(row)}: {name} is {'empty' if value in (None, '') else shown(value)}. {_ADVICE}"

    refuse_rows(flags(column.is_null()), no_time)
    times, forms = _read(column, where, name)
    refuse_rows(np.isnan(times), no_time)
    return times.astype(np.int64), forms


def optional_times(column: pa.Array, where: Where, name: str = "the time") -> tuple[Array, Array]:
    """Parse times into seconds since 1970 and each cell's format (a TimeForm). A blank gives NaN and NO_FORM."""
    rows = np.flatnonzero(~are_blank(column))
    seconds = np.full(len(column), np.nan)
    forms = np.full(len(column), NO_FORM, np.int8)
    if len(rows):
        given = column if len(rows) == len(column) else column.take(rows)
        times, forms[rows] = time_column(given, lambda at: where(int(rows[at])), name)
        seconds[rows] = times / 1e6
    return seconds, forms


def refuse_spreadsheet_days(earliest: float, latest: float, subject: str) -> None:
    """Refuse times if `earliest` and `latest`, read as seconds, both look like Excel serial dates, such as 45000."""
    if _SPREADSHEET_DAYS[0] <= earliest <= latest < _SPREADSHEET_DAYS[1]:
        raise InputError(
            f"{subject} has numbers such as {earliest:g}, which could be seconds or a spreadsheet's days. "
            "Format the column as dates, and export it again."
        )


def refuse_stated_zone(table: Table, positions: list[int]) -> None:
    """Refuse times that lack a zone, in the columns at `positions`, if a header or title names a non-UTC zone."""
    bare = [at for at in positions if any(re.match(_WITHOUT_ZONE, cell) for cell in table.sampled(at))]
    for text in [*map(table.title, bare), *table.remarks] if bare else []:
        if re.search(_STATED_ZONE, text):
            raise InputError(
                f"{table.label}: {shown(text)} states a time zone, but a time without one is read as UTC. Export the "
                "table in UTC, or put the zone after each time, as in 2026-09-07 18:30 America/Chicago."
            )


def with_days(times: pa.Array, days: pa.Array | None) -> pa.Array:
    """Prefix each time of day, such as 18:30:00, with its row's date in `days`. Return other columns unchanged."""
    if days is None or not (pa.types.is_time(times.type) or (is_text(times) and matches(times, r"^\d\d?:\d\d").any())):
        return times
    times = times.cast(pa.string())
    return pc.if_else(are_blank(times), times, pc.binary_join_element_wise(days.cast(pa.string()), times, " "))


def last_moments(column: pa.Array, where: Where, name: str) -> tuple[Array, Array]:
    """Parse deadlines into seconds since 1970 (NaN if blank) and TimeForms. A date alone means the end of that day."""
    if is_text(column):  # A day in a zone may have 23 or 25 hours.
        column = pc.replace_substring_regex(column, DAY_IN_A_ZONE, r"\1 23:59:59.999999 \2")
    seconds, forms = optional_times(column, where, name)
    return np.where(are_days(column, seconds, forms), seconds + DAY - 1e-6, seconds), forms


def are_days(column: pa.Array, seconds: Array, forms: Array) -> Array:
    """Return a mask of the dates with no time of day. `seconds` and `forms` come from `optional_times(column)`."""
    if pa.types.is_timestamp(column.type):  # pandas has no type for a date, and stores midnights without a zone.
        return np.full(len(column), column.type.tz is None and not np.nansum(seconds % DAY))
    return np.asarray(~matches(column.cast(pa.string()), _CLOCK) & (forms == TimeForm.DATE))


def moment(text: str, name: str) -> float:
    """Parse `text`, a date or Unix time given for the option `name`, into seconds since 1970."""
    return float(time_column(pa.array([text]), lambda _: option(name))[0][0] / 1e6)


def last_moment(text: str, name: str) -> float:
    """Parse the deadline `text` of the option `name` into seconds since 1970. A date alone means that day's end."""
    moment(text, name)  # This refuses a blank.
    return float(last_moments(pa.array([text]), lambda _: option(name), "the time")[0][0])


def written(seconds: float) -> str:
    """Write seconds since 1970 as text for messages and summaries, such as 2024-01-31T18:30:00Z."""
    within_range = min(max(seconds, -6e10), 253_402_300_799)  # Python's dates run from the year 1 to 9999.
    return (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=int(within_range // 1))).strftime("%Y-%m-%dT%H:%M:%SZ")
