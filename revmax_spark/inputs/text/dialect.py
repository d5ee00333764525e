"""How a text table writes its cells and comments."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa

from revmax_spark.inputs.table import rewritten
from revmax_spark.text import unguarded

SPACES = " "
"""The separator that stands for any run of spaces and tabs."""
ONE_COLUMN = "\x1f"
PADDING = " \t\r\n\x00\x1a\xa0\u2009\u200b\u202f\u3000\ufeff"
MARKED = r"^\s*(#|%|//|```)"
"""A comment, unless it reads as a row whose first id begins so."""
COMMENT = r"^\s*((#+|%+|//)(\s|$)|##|%%|```)"
SPREADSHEET_ERROR = r"^(#N/A|#NAME\?|#(DIV/0|NULL|NUM|REF|VALUE|SPILL)!)"
TRAILING_COMMENT = r"(\d)[ \t]+#[ \t].*"
ATTRIBUTES = r"[\s,;|]\s*\{('.*)?\}\s*$"
"""The dictionary that ends a line of a NetworkX edge list."""
_ROW_COUNT = re.compile(r"\([\d,]+ rows?(\(s\))?( affected)?\)|[\d,]+ rows? (selected|in set|returned)\b.*")
"""As psql, sqlcmd, SQL*Plus and their like end their output."""
_NUMBER = re.compile(r"[-+]?[$€£]?(\d[\d.,]*\d|\d|[.,]\d+)\.?([eE][-+]?\d+)?\s?[%€]?")


@dataclass(frozen=True)
class Dialect:
    separator: str
    width: int
    numbered: bool = False
    """Rows begin with a number, so every marked line is a comment."""
    attributes: tuple[str, ...] | None = None
    """The keys of a NetworkX edge list. They become columns after `width`."""
    exact: bool = False
    """One of our own files, in which spaces count."""
    blank_ends: bool = False
    """The last column is blank in some rows, so the comma in 1,500 can push a row along without overfilling it."""
    numeric: tuple[int, ...] = ()
    """The columns that hold an amount in each of the first rows."""


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_amount(cell: str) -> bool:
    """A number, perhaps with spaces in it or a currency beside it."""
    return re.fullmatch(r"[^\da-z]{0,4}\d[\d\s.,'eE+-]*[^\da-z]{0,4}", cell) is not None


def filled(cells: list[str]) -> list[str]:
    """The cells without the empty ones that trailing separators leave."""
    end = len(cells)
    while end > 1 and not cells[end - 1]:
        end -= 1
    return cells[:end]


def next_row(lines: Iterator[str], separator: str) -> tuple[list[str], int]:
    """The next row and the number of lines that it takes."""
    if separator == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return next(reader, []), reader.line_num


def split_line(line: str, separator: str) -> list[str]:
    """The trimmed cells of one line."""
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next_row(iter([line]), separator)[0]
    else:
        cells = re.split(r"[ \t]+", line.strip(PADDING)) if separator == SPACES else line.split(separator)
    return [cell.strip(PADDING) for cell in cells]


def without_guards(texts: pa.Array) -> pa.Array:
    """The texts without the apostrophe that our CSV files put before a formula."""
    return rewritten(texts, "'", unguarded)


def fits_as_row(line: str, dialect: Dialect) -> bool:
    """Whether a line that begins like a comment also has the cells of a row: its numbers, or else no prose."""
    if dialect.separator == SPACES or dialect.separator not in line:
        return False
    cells = filled(split_line(line, dialect.separator))
    if dialect.numbered and is_number(cells[0].lstrip("#%/ ")):  # A row that was put out of use.
        return False
    numbers = [at for at in dialect.numeric if at]
    fewest = max(numbers) + 1 if numbers else dialect.width
    fits = fewest <= len(cells) <= dialect.width and all(is_amount(cells[at]) for at in numbers)
    return fits and (bool(numbers) or not (dialect.numbered or f"{dialect.separator} " in line))


def is_percent_row(line: str, dialect: Dialect) -> bool:
    """`%` marks comments only in formats whose ids are numbers. Elsewhere a line that fits as a row is one."""
    return line.startswith("% ") and not dialect.numbered and fits_as_row(line, dialect)


def footer_lines(lines: list[str], dialect: Dialect, fewest_cells: int) -> int:
    """How many of a file's last lines are a footer: a count of rows, or sentences set apart by a blank line."""
    count, found = 0, False
    for taken, line in enumerate(reversed(lines[1:]), 1):
        cells = filled(split_line(line, dialect.separator))
        if _ROW_COUNT.fullmatch(line.strip()):
            count = taken
        elif not any(cells):
            count, found = taken if found else count, False
        elif (
            fewest_cells > 1
            and dialect.width > 1
            and len(cells) == 1
            and len(cells[0].split()) > 2
            and not re.match(MARKED, line)
        ):
            found = True
        else:
            break
    return count
