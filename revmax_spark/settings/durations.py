"""Parsing and validating the options that are durations, such as `15m` or `2d`."""

import re
from datetime import timedelta
from typing import Annotated, Any

from pydantic import BeforeValidator

from revmax_spark.settings.base import Converted

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def microseconds_in(duration: str, may_be_zero: bool = False) -> int:
    """Return the microseconds in a length of time such as `90s` or `1.5d`, or raise `ValueError`."""
    if may_be_zero and re.fullmatch(r"[0.]+ ?[smhd]?", duration.strip()):
        return 0
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?([smhd])", duration.strip())
    microseconds = round(float(match[1]) * _SECONDS[match[2]] * 1e6) if match else 0
    if not 0 < microseconds < 2**62:
        raise ValueError("it should be a positive number with a unit, such as 90s, 15m, 12h or 30d")
    return microseconds


def seconds_in(duration: str | None) -> float | None:
    """Convert a duration such as `15m` to seconds. None stays None."""
    return None if duration is None else microseconds_in(duration, may_be_zero=True) / 1e6


def _readable(may_be_zero: bool) -> BeforeValidator:
    def checked(duration: Any) -> str | None:
        if duration is None:
            return None
        microseconds_in(str(duration), may_be_zero)
        return str(duration)

    return BeforeValidator(checked)


Duration = Annotated[Converted[timedelta | str | None, str | None], _readable(may_be_zero=False)]
"""A positive length of time, held as it was written."""

DurationOrZero = Annotated[Converted[timedelta | str | None, str | None], _readable(may_be_zero=True)]
"""A length of time that may be zero, held as it was written."""
