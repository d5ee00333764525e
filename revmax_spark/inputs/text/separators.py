"""Telling what separates the columns of a table whose header does not say."""

import re
from collections import Counter

from revmax_spark.errors import InputError
from revmax_spark.inputs.columns import ExpectedColumns
from revmax_spark.inputs.faults import shown
from revmax_spark.inputs.text.dialect import ONE_COLUMN, SPACES, filled, is_number, split_line

SEPARATORS = ("\x01", "\t", ";", "|", ",", SPACES)
RARE_SEPARATORS = ("~", "^", ":", "\x02", "\x1e")
"""Ids may hold these, so only a header that we recognise can show that one separates."""
_NAMES = {"\x01": "Ctrl-A", "\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", SPACES: "space"}


def usual_width(rows: list[list[str]]) -> int:
    """The commonest number of cells. Titles come first, so in a tie the later rows win."""
    return Counter(len(filled(row)) for row in reversed(rows)).most_common(1)[0][0]


def separator_name(separator: str) -> str:
    return _NAMES.get(separator, shown(separator))


def given_separator(option: str | None) -> str | None:
    """The character that --separator means."""
    named = {name: separator for separator, name in _NAMES.items()} | {"\\t": "\t"}
    separator = named.get(option or "", option)
    if separator is not None and (len(separator) != 1 or not separator.isascii() or separator in '"\r\n\x00'):
        raise InputError(f"--separator {shown(option)} must be one ASCII character other than a quote, tab or space.")
    return separator


def _agreement(rows: list[list[str]]) -> int:
    """How many rows have the usual width, if that is more than one cell."""
    width = usual_width(rows)
    return sum(len(filled(row)) == width for row in rows) if width > 1 else 0


def _is_clean(rows: list[list[str]]) -> bool:
    """Whether no cell looks as if it should be split again."""
    cells = [cell for row in rows if len(filled(row)) == len(filled(rows[-1])) for cell in row if not is_number(cell)]
    return not any(re.search(r'[\t;|,]| "', cell) or (cell and all(map(is_number, cell.split()))) for cell in cells)


def choose_separator(lines: list[str], separators: tuple[str, ...], expected: ExpectedColumns, label: str) -> str:
    if len(separators) == 1:
        return separators[0]
    splits = {separator: [split_line(line, separator) for line in lines] for separator in separators}
    scores = {separator: _agreement(rows) for separator, rows in splits.items()}
    clean = {separator for separator in separators if scores[separator] and _is_clean(splits[separator])}
    marks = [separator for separator in separators if scores[separator] and separator != SPACES]
    # Names hold spaces, so spaces separate only where nothing else does as well and nothing is left to split.
    if expected.option == "exclude" or (marks and SPACES not in clean):
        scores[SPACES] = 0
    best = [separator for separator in separators if scores[separator] == max(scores.values()) > 0]
    if not best:
        return next((s for s in separators if s != SPACES and all(line.endswith(s) for line in lines)), ONE_COLUMN)
    if best[0] == "\x01" or (best[0] == "\t" and ("\t" in clean or SPACES not in best)):
        return best[0]
    best = [separator for separator in best if separator in clean] or best
    if len(best) > 1 and list(map(filled, splits[best[0]])) != list(map(filled, splits[best[1]])):
        fix = "Pass --separator." if expected.option == "graph" else "Add a header line."
        names = " or at each ".join(map(separator_name, best))
        raise InputError(f"{label}: lines such as {shown(lines[-1])} could be split at each {names}. {fix}")
    return best[0]
