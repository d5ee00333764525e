"""Parsing dates from text. Arrow parses ISO 8601, and other formats are split into date, time of day and zone."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.inputs.table import flags, is_text, matches
from revmax_spark.inputs.values.numbers import as_floats
from revmax_spark.model.arrays import Array

_HOUR = 3600 * 10**6
_ZONES_BY_HOURS = {
    0: "Z UT UTC GMT WET",
    1: "WEST CET",
    2: "CEST EET",
    3: "EEST MSK",
    8: "HKT SGT",
    9: "JST KST",
    10: "AEST",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
    -4: "EDT",
    -5: "EST",
    -6: "MDT",
    -7: "MST PDT",
    -8: "PST",
}
"""These abbreviations have one usual meaning. CST, IST and BST have several."""
_ZONE_HOURS = {"": 0} | {zone: hours for hours, zones in _ZONES_BY_HOURS.items() for zone in zones.split()}
DAY_IN_A_ZONE = r"^(\d{4}-\d\d-\d\d) ([A-Z][\w/]+|[-+]\d\d:\d\d)$"
YEAR_LAST = r"^(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4})"
_ORDERS = {
    r"\3-\2-\1": r"^(1[3-9]|[23]\d)[-/.] ?\d\d?[-/.] ?\d{4}",
    r"\3-\1-\2": r"^\d\d?[-/.] ?(1[3-9]|[23]\d)[-/.] ?\d{4}",
}
"""The two orders of a `YEAR_LAST` date, day first and month first, each as the replacement that gives year-month-day.

Each maps to a pattern for the dates that can only be in that order, because their day is above 12.
"""
_COMPACT = r"^(\d{8})[T_ ]?(\d\d)(\d\d)(\d\d)?\.?(\d*)"
_CLOCKED = (
    r"(?i)^(?P<day>.*?[^\s,])(?:T|[\s,]+(?:at )?|[:_-])(?P<hour>\d\d?)[:.](?P<minute>\d\d)"
    r"(?:[:.](?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?[\s\p{Zs}]*(?P<half>[AP]M\b)?\s*"
    r"(?P<zone>[a-z+\[-].*?)??(?: (?P<year>\d{4}))?$"
)
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(1[0-4]|0?\d)(?::?([0-5]\d))?(?: ?[\[(].*| [A-Z]+| [-+]\d+)?")
"""This matches an offset from UTC. It ignores a zone's name after it, as Java, JavaScript and Go write one."""


def _iso(texts: pa.Array) -> Array | None:
    """Return ISO 8601 texts as microseconds since 1970, or None unless Arrow can read them all."""
    for zone in (None, "UTC"):
        try:
            texts[:16].cast(pa.timestamp("us", zone))  # A cast goes on after it has failed, which is slow.
            return as_floats(texts.cast(pa.timestamp("us", zone)).cast(pa.int64()))
        except pa.ArrowInvalid:
            continue
    return None


def date_orders(columns: Iterable[pa.Array]) -> set[str]:
    """Detect whether the columns' dates put the day first, as 25.06.2026 must, or the month, as 06/25/2026 must.

    Return the orders seen (none, one or both), each as a regex replacement for `with_years_first`.
    """
    texts = filter(is_text, columns)
    return {order for column in texts for order, pattern in _ORDERS.items() if matches(column, pattern).any()}


def with_years_first(column: pa.Array, orders: set[str]) -> pa.Array:
    """Rewrite dates such as 25.06.2026 as 2026-06-25, if `date_orders` found exactly one order of day and month."""
    return (
        pc.replace_substring_regex(column, YEAR_LAST, min(orders)) if len(orders) == 1 and is_text(column) else column
    )


def _midnight(day: str) -> float:
    """Return a date's UTC midnight in microseconds since 1970, or NaN if it is invalid or ambiguous, as 01/02/26 is."""
    from dateutil import parser

    named = re.search(r"(?i)jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", day) and re.search(r"\d{4}", day)
    if year_first := re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|(\d{4})(\d\d)(\d\d)", day):
        day = "{}{:0>2}{:0>2}".format(*filter(None, year_first.groups()))
    elif not named or len(re.findall(r"\d+", day)) != 2:
        return np.nan
    try:
        date = parser.isoparse(day) if year_first else parser.parse(day, ignoretz=True, default=datetime(1, 1, 1))
    except (ValueError, OverflowError):
        return np.nan
    return date.replace(tzinfo=UTC).timestamp() * 1e6 if date.year > 1 else np.nan


def _in_utc(local: Array, zone: str) -> Array:
    """Convert microseconds in `zone` to UTC. Give NaN for an unknown zone, or a time that DST repeats or skips."""
    if offset := _OFFSET.fullmatch(zone):
        return local - int(f"{offset[1]}1") * (int(offset[2]) + int(offset[3] or 0) / 60) * _HOUR
    if (zone := zone.strip("[]").removeprefix("Z[")).upper() in _ZONE_HOURS:
        return local - _ZONE_HOURS[zone.upper()] * _HOUR
    stamps = pa.array(np.nan_to_num(local).astype(np.int64), pa.timestamp("us"), mask=np.isnan(local))
    try:
        early, late = (
            as_floats(pc.assume_timezone(stamps, zone, ambiguous=side, nonexistent=side).cast(pa.int64()))
            for side in ("earliest", "latest")
        )
    except pa.ArrowInvalid:
        return np.full(len(local), np.nan)
    return np.where((early == late) & ("/" in zone), early, np.nan)


def _clock(parts: dict[str, pa.Array]) -> Array:
    """Return microseconds since midnight, or NaN if invalid, from the hour, minute and other groups of `_CLOCKED`."""
    hour, minute, second = (as_floats(pc.utf8_lpad(parts[name], 1, "0")) for name in ("hour", "minute", "second"))
    fraction = as_floats(pc.utf8_rpad(pc.utf8_slice_codeunits(parts["fraction"], 0, 6), 6, "0"))
    half = pc.utf8_upper(parts["half"])
    halved = flags(pc.not_equal(half, ""))
    valid = (hour <= np.where(halved, 12, 23)) & (minute < 60) & (second <= 60)
    hour = np.where(halved, hour % 12 + 12 * flags(pc.equal(half, "PM")), hour)
    return np.where(valid, (hour * 3600 + minute * 60 + second) * 1e6 + fraction, np.nan)


def from_dates(texts: pa.Array) -> Array:
    """Parse dates and times into microseconds since 1970, with NaN for one that cannot be read.

    After such a NaN, the other values may not have been converted to UTC, so the caller must refuse the column.
    """
    if (times := _iso(texts)) is not None:
        return times
    for suffix in (" UTC", " Z"):  # BigQuery's and Snowflake's.
        if texts[0].as_py().endswith(suffix) and (times := _iso(pc.replace_substring(texts, suffix, "Z"))) is not None:
            return times
    texts = pc.replace_substring_regex(texts.cast(pa.string()), DAY_IN_A_ZONE, r"\1 00:00 \2")
    texts = pc.replace_substring_regex(texts, r"^(\d{8}|\d{4}-\d\d-\d\d)[T ]?(\d\d)(Z?)$", r"\1T\2:00\3")
    texts = pc.replace_substring(pc.replace_substring_regex(texts, _COMPACT, r"\1T\2:\3:\4.\5"), ":.", "")
    clocked = pc.extract_regex(pc.replace_substring_regex(texts, r"(:\d\d)\.(\D|$)", r"\1\2"), _CLOCKED)
    parts = {field.name: part.fill_null("") for field, part in zip(clocked.type, clocked.flatten(), strict=True)}
    days = pc.if_else(clocked.is_valid(), pc.binary_join_element_wise(parts["day"], parts["year"], " "), texts)
    days = pc.utf8_trim_whitespace(days).dictionary_encode()
    zones = parts["zone"].dictionary_encode()
    distinct = with_years_first(days.dictionary, date_orders([days.dictionary]))
    times = np.array(list(map(_midnight, distinct.to_pylist())))[days.indices.to_numpy()]
    times += _clock(parts)
    for at, zone in enumerate(zones.dictionary.to_pylist()):
        in_zone = zones.indices.to_numpy() == at
        times[in_zone] = _in_utc(times[in_zone], zone)
        if np.isnan(times[in_zone]).any():  # The column will be refused, and may have any number of such zones.
            break
    return times
