"""Times as logs have them: Unix seconds or milliseconds, ISO dates, or typed dates."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError
from revmax_spark.inputs.faults import refuse_rows, shown
from revmax_spark.inputs.table import Where, flags, is_text, matches
from revmax_spark.inputs.values.numbers import blanked
from revmax_spark.model.actions import TimeForm
from revmax_spark.model.arrays import Array

DAY = 86_400
NO_FORM = -1
_LEAST_MILLISECONDS = 1e11  # March 1973 in milliseconds, and the year 5138 in seconds.
_TOO_LARGE = 1e14
_NUMBER = r"^-?[0-9]+(\.[0-9]*)?$"
_ZONED = r"[T ][0-9:.]+(Z|[-+][0-9:]+)$"
_RESPELLINGS = (
    (r"^([0-9]{4})[/.]([0-9]{2})[/.]", r"\1-\2-"),
    (r"(\.[0-9]{6})[0-9]+", r"\1"),
    (r" ?(UTC|GMT)$", "Z"),
    (r" ([-+][0-9:]+)$", r"\1"),
)
_ADVICE = (
    "Write Unix seconds or milliseconds, or a date with the year first, such as 2024-01-31 or 2024-01-31 18:30:00."
)


def _from_numbers(numbers: Array) -> Array:
    """Microseconds, or NaN. A double holds them exactly until the year 2255."""
    size = np.abs(numbers)
    return np.where(size < _TOO_LARGE, np.rint(numbers * np.where(size < _LEAST_MILLISECONDS, 1e6, 1e3)), np.nan)


def _floats(column: pa.Array) -> Array:
    return np.array(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _from_iso(texts: pa.Array, zone: str | None) -> Array:
    """Microseconds, with NaN from the first text that is no date."""
    try:
        return _floats(texts.cast(pa.timestamp("us", zone)).cast(pa.int64()))
    except pa.ArrowInvalid:
        if len(texts) == 1:
            return np.full(1, np.nan)
    half = len(texts) // 2
    first = _from_iso(texts[:half], zone)
    rest = np.full(len(texts) - half, np.nan) if np.isnan(first).any() else _from_iso(texts[half:], zone)
    return np.concatenate([first, rest])


def _from_dates(texts: pa.Array, describe: Callable[[int], str]) -> Array:
    usual = texts
    for pattern, replacement in _RESPELLINGS:
        usual = pc.replace_substring_regex(usual, pattern, replacement)
    zoned, times = matches(usual, _ZONED), np.empty(len(texts))
    times[zoned] = _from_iso(usual.filter(pa.array(zoned)), "UTC")
    times[~zoned] = _from_iso(usual.filter(pa.array(~zoned)), None)
    if np.isnan(times).any():
        raise InputError(describe(int(np.isnan(times).argmax())))
    return times


def time_column(column: pa.Array, where: Where, name: str = "the time", advice: str = _ADVICE) -> tuple[Array, Array]:
    """Each time in microseconds since 1970, and its TimeForm. A date without a zone is taken as UTC."""

    def no_time(row: int) -> str:
        value = column[row].as_py()
        return f"{where(row)}: {name} is {'empty' if value in (None, '') else shown(value)}. {advice}"

    kind, forms = column.type, np.full(len(column), TimeForm.DATE, np.int8)
    refuse_rows(flags(column.is_null()), no_time)
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        stamps = column.cast(pa.timestamp("us", getattr(kind, "tz", None)), safe=False)
        return np.asarray(stamps.cast(pa.int64()).to_numpy()), forms
    if is_text(column):
        column = pc.utf8_trim_whitespace(column)
        numeric = matches(column, _NUMBER)
    elif pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        numeric = np.ones(len(column), bool)
    else:
        raise InputError(f"{where(0)}: {name} is of type {kind}. {advice}")
    numbers, times = _floats(column.filter(pa.array(numeric))), np.empty(len(column))
    times[numeric] = _from_numbers(numbers)
    forms[numeric] = np.where(np.abs(numbers) < _LEAST_MILLISECONDS, TimeForm.SECONDS, TimeForm.MILLISECONDS)
    if len(dates := np.flatnonzero(~numeric)):
        times[dates] = _from_dates(column.take(dates), lambda at: no_time(int(dates[at])))
    refuse_rows(np.isnan(times), no_time)
    return times.astype(np.int64), forms


def optional_times(
    column: pa.Array, where: Where, name: str = "the time", advice: str = _ADVICE
) -> tuple[Array, Array]:
    """Each time in seconds since 1970 and its TimeForm, or NaN and NO_FORM for a blank."""
    column = blanked(column)
    blank = flags(pc.is_null(column, nan_is_null=True))
    rows = np.flatnonzero(~(blank | flags(pc.equal(column, "")) if is_text(column) else blank))
    seconds, forms = np.full(len(column), np.nan), np.full(len(column), NO_FORM, np.int8)
    if len(rows):
        times, forms[rows] = time_column(column.take(rows), lambda at: where(int(rows[at])), name, advice)
        seconds[rows] = times / 1e6
    return seconds, forms


def last_moments(column: pa.Array, where: Where, name: str) -> Array:
    """`optional_times` for deadlines: a date without a time of day includes that day."""
    seconds, forms = optional_times(column, where, name)
    bare = ~matches(column, r":|\dT\d|\d{12}") if is_text(column) else pa.types.is_date(column.type)
    return np.where(bare & (forms == TimeForm.DATE), seconds + DAY - 1e-6, seconds)


def moment(text: str, option: str) -> float:
    """An option's time, in seconds since 1970."""
    return float(time_column(pa.array([text]), lambda _: option)[0][0] / 1e6)


def written(seconds: float) -> str:
    """A time as messages and summaries give it, to the second."""
    within_range = min(max(seconds, -6e10), 2.5e11)  # Python's dates run from the year 1 to 9999.
    return (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=within_range // 1)).strftime("%Y-%m-%dT%H:%M:%SZ")
