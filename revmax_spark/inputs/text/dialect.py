"""How a text table writes its cells and comments."""

import ast
import csv
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain

SPACES = " "
"""This separator stands for any run of spaces and tabs."""
ONE_COLUMN = "\x1f"
"""No file holds this separator, so it leaves each line whole."""
SEPARATOR_NAMES = {"\x01": "Ctrl-A", "\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", SPACES: "space"}
PADDING = " \t\r\n\x00\x1a\xa0\u2009\u200b\u202f\u3000\ufeff"
MARKED = r"^\s*(#|%|//|```)"
"""A line that matches this is a comment, unless `is_comment` finds that it reads as a row."""
SPREADSHEET_ERROR = r"^(#N/A|#NAME\?|#(DIV/0|NULL|NUM|REF|VALUE|SPILL)!)"
TRAILING_COMMENT = r"^([\d \t.,;]*\d)[ \t]+#[ \t].*"
"""This matches a line of numbers that ends in a `#` comment. Other lines have none, since a name may hold `#`."""
_NUMBER = re.compile(r"[-+]?[$€£]?(\d[\d.,]*\d|\d|[.,]\d+)\.?([eE][-+]?\d+)?\s?[%€]?")


@dataclass(frozen=True)
class Dialect:
    separator: str
    width: int
    fewest_cells: int = 1
    """A line with fewer cells than this cannot be a row."""
    attributes: tuple[str, ...] | None = None
    """The attribute names of a NetworkX edge list, or None for another file. They follow the `width` plain columns."""
    exact: bool = False
    """Whether the file is an allocation that we wrote, whose cells must not be trimmed of spaces."""
    padded: bool = False
    """Whether the file writes a space after each separator, as prose does."""
    has_trailing_separators: bool = False
    holds_arcs: bool = False


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def filled(cells: list[str]) -> list[str]:
    """Return the cells without the empty ones that trailing separators leave."""
    end = len(cells)
    while end > 1 and not cells[end - 1]:
        end -= 1
    return cells[:end]


def next_row(first: str, rest: Iterable[str], separator: str, is_standard: bool = False) -> tuple[list[str], int]:
    """Return the cells of the CSV row that begins with the line `first`, and the number of lines that it takes.

    A quoted cell may run on into `rest`. `is_standard` rules out backslashes as escapes for quotes.
    """
    lines = [first.replace("\t", " ").strip()] if separator == SPACES else chain([first], rest)
    escape = None
    if '\\"' in first and not is_standard:
        try:
            next(csv.reader([first], delimiter=separator, skipinitialspace=True, strict=True))
        except csv.Error:  # This is not standard CSV. Spark and Hive escape a quote with a backslash.
            escape = "\\"
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, escapechar=escape)
    return next(reader, []), reader.line_num


def split_line(line: str, separator: str) -> list[str]:
    """Return the trimmed cells of one line."""
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next_row(line, [], separator)[0]
    else:
        cells = re.split(r"[ \t]+", line.strip(PADDING)) if separator == SPACES else line.split(separator)
    return [cell.strip(PADDING) for cell in cells]


def without_attributes(line: str) -> tuple[str, dict[str, str]]:
    """Return the line without the dictionary that NetworkX ends it with, and that dictionary, empty if unreadable."""
    if not (match := re.search(r"[\s,;|]\s*(\{('.*)?\})\s*$", line)):
        return line, {}
    try:
        attributes = ast.literal_eval(re.sub(r"\bnp\.\w+\(", "(", match[1]))
        return line[: match.start()], {key: str(value) for key, value in attributes.items()}
    except (ValueError, SyntaxError, TypeError, AttributeError, RecursionError):
        return line, {}


def is_comment(line: str, dialect: Dialect) -> bool:
    """Say whether a line begins like a comment and cannot be a row. So `% Roast,100,1` is a row, wherever it stands."""
    if not re.match(MARKED, line) or re.match(SPREADSHEET_ERROR, line):
        return False
    cells = filled(split_line(line, dialect.separator))
    if line.lstrip().startswith("```") or not cells[0].strip("#%/"):
        return True
    if dialect.holds_arcs and all(map(is_number, filled(split_line(line.lstrip("#%/ \t"), dialect.separator)))):
        return True  # This is an arc that was put out of use.
    if dialect.separator == SPACES:
        return len(cells) != dialect.width
    is_set_off = re.match(r"\s*[#%/]+\s", line) is not None
    if len(cells) == 1:
        return dialect.fewest_cells > 1 or is_set_off
    is_prose = not dialect.padded and all(rest.startswith(" ") for rest in line.split(dialect.separator)[1:])
    is_too_wide = len(cells) > dialect.width and not line.startswith("%")
    return (is_set_off and is_prose) or is_too_wide or len(cells) < dialect.fewest_cells
