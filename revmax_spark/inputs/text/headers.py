"""Finding a header whose names we know, among titles and comments."""

import re
from dataclasses import replace

from revmax_spark.errors import InputError
from revmax_spark.inputs.column_words import side
from revmax_spark.inputs.columns import ExpectedColumns
from revmax_spark.inputs.faults import shown
from revmax_spark.inputs.text.dialect import (
    MARKED,
    ONE_COLUMN,
    SPACES,
    Dialect,
    filled,
    is_number,
    split_line,
)
from revmax_spark.inputs.text.layout import TITLE_LINES, Layout, Lines, content_lines, is_numbered, unmarked
from revmax_spark.inputs.text.separators import RARE_SEPARATORS, SEPARATORS, usual_width
from revmax_spark.text import ALLOCATION_COLUMNS

_RULE = r"[-+=|:,;\s]*(---|===)[-+=|:,;\s]*"
"""The line under the header in a database client's output."""
_WRAPPED_LINES = 20


def _recognised(names: list[str], expected: ExpectedColumns, is_comment: bool) -> int:
    """A comment cannot be a row, so it is enough that its first two words speak of the two ends of an arc."""
    ends = is_comment and expected.option == "graph" and sorted(map(side, names[:2])) == [-1, 1]
    return max(expected.recognised(names), 2 * ends)


def _as_header(
    line: str, expected: ExpectedColumns, separators: tuple[str, ...], is_comment: bool
) -> tuple[str, list[str]] | None:
    """The separator and names under which the line is a header that we recognise."""
    if not re.search(r"[^\W\d]", line):
        return None
    present = [s for s in separators if s in line or s == SPACES or len(separators) == 1]
    splits = [(separator, split_line(line, separator)) for separator in present]
    if len(separators) > 1:
        splits.insert(len(splits) - 1, (ONE_COLUMN, split_line(line, ONE_COLUMN)))
        rare = [(separator, split_line(line, separator)) for separator in RARE_SEPARATORS if separator in line]
        splits += [split for split in rare if expected.recognised(split[1]) > 1]
    separator, names = max(splits, key=lambda split: _recognised(split[1], expected, is_comment))
    known = _recognised(names, expected, is_comment)
    prose = separator == SPACES and len(names) > 2 * known and not any("_" in n for n in names)
    return None if prose or known < min(2, len(expected.required)) else (separator, names)


def _check_titles(above: Lines, at: int, separator: str, width: int, label: str) -> None:
    """Refuse to skip a line above the header that could be a row."""
    for index, (position, line) in enumerate(above):
        cells = filled(split_line(line, separator))
        adjoins = at - position == len(above) - index and (width <= 2 or any(map(is_number, cells)))
        if len(cells) == width and all(cells) and (adjoins or all(map(is_number, cells))):
            raise InputError(
                f"{label}, line {position + 1}: {shown(line)} looks like a row, but is above the header on line "
                f"{at + 1}. Move the header to the top, or put `# ` before this line."
            )


def _header_lines(lines: list[str]) -> list[tuple[int, str, bool]]:
    """The lines that could be the header, and whether each is a comment. A comment must be the last of its run."""
    plain = unmarked(content_lines(lines))[:TITLE_LINES]
    found = [(at, line, False) for at, line in plain]
    for end in [at for at, _ in plain] or [len(lines)]:
        at = next((at for at in reversed(range(end)) if lines[at].strip()), None)
        if at is not None and re.match(r"\s*[#%]", lines[at]):
            found.append((at, re.sub(r"^\s*[#%]+ *", "", lines[at]), True))
    return sorted(found)


def _separator_below(below: list[str], separator: str, width: int, expected: ExpectedColumns) -> str:
    """A header that was typed by hand may have another separator than the rows."""
    if not below or width < 2 or any(len(split_line(text, separator)) > 1 for text in below):
        return separator
    if separator == "\t" or len(expected.required) > 1:  # Otherwise a row may have one cell, and that may hold spaces.
        for other in SEPARATORS:
            if usual_width([split_line(text, other) for text in below]) == width:
                return other
    return separator


def _under(lines: list[str], at: int, separator: str, names: list[str], expected: ExpectedColumns) -> Layout:
    """The layout that follows from a header on this line."""
    skip = at + 1 + bool(re.fullmatch(_RULE, "".join(lines[at + 1 : at + 2])))
    below = [text for _, text in unmarked(content_lines(lines, skip))]
    separator = _separator_below(below, separator, len(names), expected)
    rows = [split_line(text, separator) for text in below]
    exact = lines[at] == ",".join(ALLOCATION_COLUMNS)
    blank_ends = any(len(row) == len(names) and not row[-1] for row in rows)
    dialect = Dialect(separator, len(names), is_numbered(rows), exact=exact, blank_ends=blank_ends)
    return Layout(dialect, names, skip, rows)


def _fits(layout: Layout, strictly: bool) -> bool:
    """Whether the rows are as wide as the header, or may be so but for blank cells."""
    if not layout.sample:
        return not strictly
    width, columns = usual_width(layout.sample), len(layout.names)
    return width == columns or (not strictly and layout.dialect.separator != SPACES and 1 < width < columns)


def _unwrapped(lines: list[str], expected: ExpectedColumns, separators: tuple[str, ...]) -> list[str]:
    """A header whose quoted names hold line breaks, as one line where it ends."""
    start = next((at for at, line in enumerate(lines[:TITLE_LINES]) if line.count('"') % 2), len(lines))
    for end in range(start + 2, min(start + _WRAPPED_LINES, len(lines)) + 1):
        if (whole := " ".join(lines[start:end])).count('"') % 2 == 0:
            is_header = _as_header(whole, expected, separators, is_comment=False)
            return [*lines[:start], *[""] * (end - start - 1), whole, *lines[end:]] if is_header else lines
    return lines


def find_header(lines: list[str], expected: ExpectedColumns, separators: tuple[str, ...], label: str) -> Layout | None:
    """The layout under the line that best names our columns, if there is one. A title may use their names too."""
    found, lines = [], _unwrapped(lines, expected, separators)
    for at, line, is_comment in _header_lines(lines):
        if header := _as_header(line, expected, separators, is_comment):
            layout = _under(lines, at, header[0], filled(header[1]), expected)
            if not is_comment or _fits(layout, strictly=True):
                found.append((at, layout))
    if not found:
        return None
    place, best = max(found, key=lambda own: (_fits(own[1], strictly=False), expected.recognised(own[1].names)))
    above = [(at, line) for at, line in content_lines(lines) if at < place and not re.match(MARKED, line)]
    _check_titles(above, place, best.dialect.separator, len(best.names), label)
    return replace(best, titles=[line for _, line in above])
