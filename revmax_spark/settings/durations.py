"""Lengths of time, as options give them."""

import re

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def microseconds_in(duration: str, may_be_zero: bool = False) -> int:
    if may_be_zero and re.fullmatch(r"[0.]+ ?[smhd]?", duration.strip()):
        return 0
    found = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?([smhd])", duration.strip())
    if not found or not 0 < (microseconds := round(float(found[1]) * _SECONDS[found[2]] * 1e6)) < 2**62:
        raise ValueError("it should be a positive number with a unit, such as 90s, 15m, 12h or 30d")
    return microseconds
