"""When each booking of the sheet runs: its `starts`, its `ends` and its `status`."""

import re
import time
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError
from revmax_spark.inputs.faults import refuse_rows, shown
from revmax_spark.inputs.table import Where, is_text, matches, plain_values
from revmax_spark.inputs.values.dates import date_orders, with_years_first
from revmax_spark.inputs.values.times import DAY, EARLIEST_DATE, last_moments, optional_times, refuse_spreadsheet_days
from revmax_spark.model.actions import TimeForm
from revmax_spark.model.arrays import Array

_NO_END = r"(?i)^\s*(ongoing|never|none|open|no end( date)?|-+)\s*$"
"""Ad platforms write these for a campaign without an end."""
_FAR_FUTURE = 7.25e9
"""An end after this time, in the year 2199, means no end. Warehouses write dates such as 9999-12-31 for that."""
_RUNNING = (
    r"|active|enabled|live|running|booked|confirmed|approved|scheduled|delivering|serving|eligible|learning"
    r"|in[ _]progress"
)


def read_dates(columns: Mapping[str, pa.Array], where: Where, count: int, label: str) -> tuple[Array, Array]:
    """Return the `starts` and the `ends` of the `count` bookings, in seconds since 1970, with NaN for none."""
    dates = {"starts": np.full(count, np.nan), "ends": np.full(count, np.nan)}
    orders = date_orders(columns[name] for name in dates if name in columns)
    for name, read in (("starts", optional_times), ("ends", last_moments)):
        if name not in columns:
            continue
        column = with_years_first(columns[name], orders)
        column = pc.replace_substring_regex(column, _NO_END, "") if is_text(column) else column
        seconds, forms = read(column, where, name)
        for early in seconds[seconds < EARLIEST_DATE]:
            refuse_spreadsheet_days(early, early, f"{label}: `{name}`")
        for row in np.flatnonzero((seconds < EARLIEST_DATE) & (forms == TimeForm.DATE)).tolist():
            raise InputError(
                f"{where(row)}: `{name}` is before 1973, as a missing date is often stored. "
                "Leave the cell blank for none, or correct it."
            )
        dates[name] = seconds
    dates["ends"][dates["ends"] > _FAR_FUTURE] = np.nan
    refuse_rows(
        dates["starts"] > dates["ends"],
        lambda row: f"{where(row)}: the booking starts after it ends. Correct one of the two dates.",
    )
    return dates["starts"], dates["ends"]


def could_be_whole_days(column: pa.Array, ends: Array, is_from_spark: bool) -> bool:
    """Say whether the ends are all midnights without a stated zone, which an export may have made of plain dates.

    If so, an end might include the day that it begins. `ends` is `column` in seconds since 1970.
    """
    if is_text(column):
        lacks_a_zone = matches(column, ":").any() and not matches(column, r":\d\d(\.\d+)? ?[-+A-Za-z]").any()
    else:  # Spark gives every timestamp a zone, whether or not its owner did.
        lacks_a_zone = is_from_spark and pa.types.is_timestamp(column.type)
    return bool(lacks_a_zone and not np.nansum(ends % DAY))


def check_statuses(column: pa.Array, ends: Array, now: float | None, where: Where) -> None:
    """Refuse a booking whose status says that it may have stopped, unless `ends` says so too."""
    statuses, codes = plain_values(column)
    is_running = np.array([re.fullmatch(_RUNNING, status) is not None for status in statuses])[codes]
    has_ended = ends <= (time.time() if now is None else now) + DAY
    refuse_rows(
        ~is_running & ~has_ended,
        lambda row: (
            f"{where(row)}: the status is {shown(statuses[codes[row]])}, but the booking has not ended. Keep its row, "
            "and fill `ends` with its last day, so that what it delivered is still billed. If that status means "
            "that it runs, write `active`."
        ),
    )
