"""The templates' filters for numbers, times and text. Rounding never shows a small figure as 0, or 99.99% as 100%."""

import math
import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

from markupsafe import Markup, escape

from revmax_spark.inputs.values.times import written
from revmax_spark.model.traits import Traits
from revmax_spark.text import printable, without_credentials

MISSING = "\N{EN DASH}"
MINUS = "\N{MINUS SIGN}"
_STEERING = re.compile("[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
"""Matches control and bidirectional-override characters, but not zero-width joiners, which Persian and emoji need."""


def visible(text: str) -> str:
    """Return the text with escape sequences in place of any characters that could hide or reorder a page's text."""
    return _STEERING.sub(lambda match: printable(match[0]), text)


def amount(value: float | Decimal | None, decimals: int = 2) -> str:
    """Format a number with `decimals` places (1,234.50), or with two significant digits if it is tiny (0.0012)."""
    if value is None or not math.isfinite(value):
        return MISSING
    if 0 < abs(float(value)) < 10**-decimals:
        decimals = min(1 - math.floor(math.log10(abs(float(value)))), 12)
    return f"{value:z,.{decimals}f}".replace("-", MINUS)


def headline(value: float) -> str:
    """Format money with two decimals, or with none from 1,000 up."""
    return amount(value, 0 if abs(value) >= 1000 else 2)


def price(value: float) -> str:
    """Format a number that the user gave, such as a cpe, to 12 significant digits and without trailing zeros."""
    return f"{Decimal(f'{value:.12g}'):,f}"


def signed(change: float) -> str:
    return ("+" if change > 0 else "") + amount(change)


def count(value: int, noun: str = "") -> str:
    return f"{value:,} {noun}{'' if value == 1 else 's'}" if noun else f"{value:,}"


def percent(share: float) -> str:
    text = f"{100 * share:.1f}%"
    if text == "100.0%" and not math.isclose(share, 1):
        return "99.9%" if share < 1 else "100.1%"
    return "under 0.1%" if text == "0.0%" and share > 0 else text


def chance(share: float) -> str:
    """Write a share as a whole percentage, with "under 1%" and "over 99%" near the ends."""
    return "under 1%" if 0 < share < 0.01 else "over 99%" if 0.99 < share < 1 else f"{share:.0%}"


def exact_percent(share: float) -> str:
    return f"{(100 * Decimal(str(share))).normalize():f}%"


def duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 120 else "{:,} min {} s".format(*divmod(round(seconds), 60))


def moment(time: str | float) -> str:
    """Write a time, given as ISO text or as seconds since 1970, to the minute."""
    when = datetime.fromisoformat(time if isinstance(time, str) else written(time))
    return f"{when.astimezone(UTC) if when.tzinfo else when:%Y-%m-%d %H:%M} UTC"


def day(time: str | float) -> str:
    return moment(time).partition(" ")[0]


def time_span(seconds: float) -> str:
    """Format seconds in the largest unit that gives at least 2, such as "36 hours" or "2.5 days"."""
    units = {"day": 86_400, "hour": 3600, "minute": 60}
    unit = next((name for name, size in units.items() if seconds >= 2 * size), "second")
    length = seconds / units.get(unit, 1)
    return f"{length:,.3g} {unit}s" if length < 1000 else f"{length:,.0f} {unit}s"


def clipped(text: Any, length: int = 120) -> str:
    text = str(text)
    return text if len(text) <= length else text[: length - 1] + "\N{HORIZONTAL ELLIPSIS}"


def plain(value: Any) -> str:
    """Return a value as at most 1,000 characters of text, without credentials. None is "not set", and True "yes"."""
    if value is None or isinstance(value, bool):
        return {None: "not set", True: "yes", False: "no"}[value]
    return clipped(without_credentials(str(value)), 1000)


def worded(message: str) -> Markup:
    """Return a message as escaped HTML, with each name in backticks turned into a <code> element."""
    return Markup(re.sub(r"`([\w ]{1,30})`", r"<code>\1</code>", str(escape(visible(plain(message))))))


def traits(learnt: Mapping[str, float | None]) -> str:
    return Traits(**learnt).words()


def table(rows: Sequence[Mapping[str, Any]], columns: Sequence[str] = (), decimals: int = 2) -> Markup:
    """Lay out rows for a terminal, with text to the left and numbers to the right. No rows give no text.

    The default `columns` are all that have a value in some row.
    """
    if not rows:
        return Markup()
    columns = columns or [name for name in rows[0] if any(row[name] not in (None, "") for row in rows)]
    padded = []
    for name in columns:
        cells = [name, *(_cell(row[name], decimals) for row in rows)]
        width = max(map(len, cells))
        pad = str.ljust if any(isinstance(row[name], str) for row in rows) else str.rjust
        padded.append([pad(cell, width) for cell in cells])
    return Markup("\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True)))


def _cell(value: Any, decimals: int) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:,}" if isinstance(value, int) else f"{value:,.{decimals}f}"
    return "" if value is None else printable(str(value))


_NUMBERS = amount, headline, price, signed, count, percent, chance, exact_percent, duration, time_span
FILTERS = {function.__name__: function for function in (*_NUMBERS, moment, day, clipped, plain, worded, traits, table)}
