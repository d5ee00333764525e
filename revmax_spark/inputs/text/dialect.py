"""How a text table writes its cells and comments."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass

SPACES = " "
"""This separator stands for any run of spaces and tabs."""
ONE_COLUMN = "\x1f"
"""No file holds this separator, so it leaves each line whole."""
SEPARATOR_NAMES = {"\x01": "Ctrl-A", "\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", SPACES: "space"}
PADDING = " \t\r\n\x00\x1a\xa0\u2009\u200b\u202f\u3000\ufeff"
MARKED = r"^\s*(#|%|//|```)"
"""A line that begins so is a comment, unless it reads as a row."""
SPREADSHEET_ERROR = r"^(#N/A|#NAME\?|#(DIV/0|NULL|NUM|REF|VALUE|SPILL)!)"
TRAILING_COMMENT = r"^([\d \t.,;]*\d)[ \t]+#[ \t].*"
"""Only a line of numbers can end in a comment, since a name may hold the mark."""
ATTRIBUTES = r"[\s,;|]\s*\{('.*)?\}\s*$"
"""NetworkX ends each line of an edge list with such a dictionary."""
ATTRIBUTE_KEY = r"[{,]\s*'([^']+)':"
_NUMBER = re.compile(r"[-+]?[$€£]?(\d[\d.,]*\d|\d|[.,]\d+)\.?([eE][-+]?\d+)?\s?[%€]?")


@dataclass(frozen=True)
class Dialect:
    separator: str
    width: int
    fewest_cells: int = 1
    """A line with fewer cells than this cannot be a row."""
    attributes: tuple[str, ...] | None = None
    """The keys of a NetworkX edge list. They become columns after `width`."""
    exact: bool = False
    """Whether this is one of our own allocations, in which spaces count."""
    padded: bool = False
    """Whether the file writes a space after each separator, as prose does."""


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def filled(cells: list[str]) -> list[str]:
    """Return the cells without the empty ones that trailing separators leave."""
    end = len(cells)
    while end > 1 and not cells[end - 1]:
        end -= 1
    return cells[:end]


def next_row(lines: Iterator[str], separator: str) -> tuple[list[str], int]:
    """Return the next row, and the number of lines that it takes."""
    if separator == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return next(reader, []), reader.line_num


def split_line(line: str, separator: str) -> list[str]:
    """Return the trimmed cells of one line."""
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next_row(iter([line]), separator)[0]
    else:
        cells = re.split(r"[ \t]+", line.strip(PADDING)) if separator == SPACES else line.split(separator)
    return [cell.strip(PADDING) for cell in cells]


def is_comment(line: str, dialect: Dialect) -> bool:
    """Say whether a line begins like a comment and cannot be a row. So `% Roast,100,1` is a row, wherever it stands."""
    if not re.match(MARKED, line) or re.match(SPREADSHEET_ERROR, line):
        return False
    cells = filled(split_line(line, dialect.separator))
    unmarked = filled(split_line(line.lstrip("#%/ \t"), dialect.separator))
    if line.lstrip().startswith("```") or all(map(is_number, unmarked)) or not cells[0].strip("#%/"):
        return True
    if dialect.separator == SPACES:
        return len(cells) != dialect.width
    if dialect.separator not in line:
        return dialect.fewest_cells > 1 or re.match(r"\s*[#%/]+\s", line) is not None
    is_prose = f"{dialect.separator} " in line and not dialect.padded
    return is_prose or not dialect.fewest_cells <= len(cells) <= dialect.width


def _line_quoted_as(inside: bytes) -> re.Pattern[bytes]:
    return re.compile(rb'(?:[^"]++|(?<![^,;|\t ])"(?:' + inside + rb')*+"(?![^,;|\t \r\n]))*+')


_DOUBLED_QUOTES = _line_quoted_as(rb'[^"]++|""')
_ESCAPED_QUOTES = _line_quoted_as(rb'[^"\\]++|\\.')


def with_doubled_quotes(data: bytes) -> bytes:
    """Rewrite as standard CSV the lines whose quotes pair up only with backslashes as escapes, as Spark writes them."""

    def standard(line: bytes) -> bytes:
        if b'\\"' not in line or _DOUBLED_QUOTES.fullmatch(line) or not _ESCAPED_QUOTES.fullmatch(line):
            return line
        return re.sub(rb'\\(["\\])', lambda escape: b'""' if escape[1] == b'"' else b"\\", line)

    return b"".join(map(standard, data.splitlines(keepends=True))) if b"\\" in data else data
