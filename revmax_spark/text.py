"""Making users' text safe to show in a terminal, a log or a spreadsheet."""

import re

_AZURE_CONTAINER = r"abfss?://[\w$-]+@"  # A container or an account, which is no credential.
_USER_INFO = re.compile(rf"(?!{_AZURE_CONTAINER})(?P<scheme>\b[a-zA-Z][\w+.-]*://)(?:[^/\s:]*:\S*|[^/\s]*)@")
_QUERY = re.compile(r"(?P<url>\b[a-zA-Z][\w+.-]*://[^\s?'\"]*)\?[^\s'\"]*[^\s'\".,:;)]")
_SPARK_CONNECT_PARAMETERS = re.compile(r"(?P<url>\bsc://[^\s;]*);[^\s'\"]*")

ALLOCATION_COLUMNS = ("advertiser", "rank", "user", "incentive", "engagements")
"""The header of our allocation CSV. Its cells are written unchanged, except for the apostrophes that `guarded` adds."""

_FORMULA = r"[=+\-@\t\r\uff1d\uff0b\uff0d\uff20]"
_GUARDED_PLACE = re.compile(rf"""^(?=['\s]*{_FORMULA})|(?<=[;\t\r\n])(?=['"\s]*{_FORMULA})""")
"""Matches where a spreadsheet might see a formula begin: at a value's start, or after a semicolon, tab or newline.
A formula already behind an apostrophe matches too, so removing one apostrophe at each match always undoes `guarded`."""
_GUARD = re.compile(f"(?:{_GUARDED_PLACE.pattern})'")


def guarded(text: str) -> str:
    """Return `text` with an apostrophe before anything that a spreadsheet would run as a formula."""
    return _GUARDED_PLACE.sub("'", text)


def unguarded(text: str) -> str:
    return _GUARD.sub("", text)


def without_credentials(text: str) -> str:
    """Return `text` with the user, password and parameters of every URL in it removed."""
    text = _USER_INFO.sub(r"\g<scheme>", text)
    return _SPARK_CONNECT_PARAMETERS.sub(r"\g<url>", _QUERY.sub(r"\g<url>", text))


def printable(text: str) -> str:
    """Return `text` with newlines, terminal control codes and other unprintable characters as backslash escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
