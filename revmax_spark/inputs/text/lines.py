"""The rules for one line of a text table: whether it is a comment, and what its cells are."""

import ast
import csv
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain

from revmax_spark.inputs.faults import counted

SPACES = " "
"""This separator stands for any run of spaces and tabs."""
PADDING = " \t\r\n\x00\x1a\xa0\u2009\u200b\u202f\u3000\ufeff"
MARKED = r"^\s*(#|%|//|```)"
"""A line that matches this is a comment, unless `Layout.is_comment` finds that it reads as a row."""
SPREADSHEET_ERROR = r"^(#N/A|#NAME\?|#(DIV/0|NULL|NUM|REF|VALUE|SPILL)!)"
TRAILING_COMMENT = r"^([\d \t.,;]*\d)[ \t]+#[ \t].*"
"""This matches a line of numbers that ends in a `#` comment. Other lines have none, since a name may hold `#`."""
is_number = re.compile(r"[-+]?[$€£]?(\d[\d.,]*\d|\d|[.,]\d+)\.?([eE][-+]?\d+)?\s?[%€]?").fullmatch


def _csv_row(first: str, rest: Iterable[str], separator: str, is_standard: bool = False) -> tuple[list[str], int]:
    """Return the cells of the CSV row that begins with the line `first`, and the number of lines that it spans.

    A quoted cell may continue in the lines `rest`. If `is_standard`, a backslash never escapes a quote.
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


def all_cells(line: str, separator: str) -> list[str]:
    """Split a line into trimmed cells, keeping any empty ones at its end."""
    if '"' in line and len(line) < csv.field_size_limit():
        cells = _csv_row(line, [], separator)[0]
    else:
        cells = re.split(r"[ \t]+", line.strip(PADDING)) if separator == SPACES else line.split(separator)
    return [cell.strip(PADDING) for cell in cells]


def filled(cells: list[str]) -> list[str]:
    """Return the cells without the empty ones that trailing separators leave."""
    return cells[: max((at for at, cell in enumerate(cells) if cell), default=0) + 1]


def cells_of(line: str, separator: str) -> list[str]:
    """Split a line into trimmed cells, dropping any empty ones at its end."""
    return filled(all_cells(line, separator))


def without_attributes(line: str) -> tuple[str, dict[str, str]]:
    """Split a NetworkX line: `1 2 {'p': 0.5}` gives `('1 2', {'p': '0.5'})`. Any other line gives `(line, {})`."""
    if not (match := re.search(r"[\s,;|]\s*(\{('.*)?\})\s*$", line)):
        return line, {}
    try:
        attributes = ast.literal_eval(re.sub(r"\bnp\.\w+\(", "(", match[1]))
        return line[: match.start()], {key: str(value) for key, value in attributes.items()}
    except (ValueError, SyntaxError, TypeError, AttributeError, RecursionError):
        return line, {}


@dataclass(frozen=True)
class Layout:
    """How to parse a text table: its separator, column names (empty strings if it has no header) and first row."""

    separator: str
    names: list[str]
    skip: int
    """The number of lines above the first row."""
    fewest_cells: int = 2
    """A line with fewer cells than this cannot be a row."""
    holds_arcs: bool = False
    has_attributes: bool = False
    """Whether the columns after the second are written as a dictionary, as NetworkX does."""
    exact: bool = False
    """Whether the file is an allocation that we wrote, whose cells must not be trimmed of spaces."""
    padded: bool = False
    """Whether the file writes a space after each separator, as prose does."""
    has_trailing_separators: bool = False

    @property
    def width(self) -> int:
        """The number of separated cells in a row. A NetworkX row has 2, since its dictionary is not counted."""
        return 2 if self.has_attributes else len(self.names)

    def is_comment(self, line: str) -> bool:
        """Say whether a line is a comment. Its first character is not proof: `% Roast,100,1` can be a data row."""
        if not re.match(MARKED, line) or re.match(SPREADSHEET_ERROR, line):
            return False
        cells = cells_of(line, self.separator)
        is_disused_arc = self.holds_arcs and all(map(is_number, cells_of(line.lstrip("#%/ \t"), self.separator)))
        if is_disused_arc or line.lstrip().startswith("```") or not cells[0].strip("#%/"):
            return True
        if self.separator == SPACES:
            return len(cells) != self.width
        is_prose = not self.padded and all(rest.startswith(" ") for rest in line.split(self.separator)[1:])
        is_too_wide = len(cells) > self.width and not line.startswith("%")
        return bool(is_prose and re.match(r"\s*[#%/]+\s", line)) or is_too_wide or len(cells) < self.fewest_cells

    def row_at(self, lines: list[str], at: int) -> tuple[list[str], int]:
        """Return the cells of the row that starts at `lines[at]`, and its number of lines. Raise ValueError if invalid.

        `lines` must keep their line ends and finish with an extra blank line, which only an unclosed quote can reach.
        """
        line = lines[at].rstrip("\r\n")
        if re.match(r"\s*(#|//)\s", line):
            raise ValueError("could be a comment or a row. Delete it, or put its first value in quotes.")
        line, attributes = without_attributes(line) if self.has_attributes else (line, {})
        if not attributes.keys() <= set(self.names):
            raise ValueError("has an attribute that the first lines lack. Give every edge the same attributes.")
        taken = 1
        if '"' in line and self.separator != SPACES:
            cells, taken = self._quoted_row(lines, at)
        else:
            is_typed_in = self.separator == "\t" and re.fullmatch(r"\d+ +\d+", line)
            cells = all_cells(re.sub(TRAILING_COMMENT, r"\1", line), SPACES if is_typed_in else self.separator)
        if not any(cells):
            return [], taken
        width = len(filled(cells))
        if width == self.width and not self.has_trailing_separators and re.search(r"\d,\d{3}\b", line):
            width = len(cells)  # The comma in 1,500 can push a row's cells along into a blank last column.
        # Between spaces there is no telling which cell is missing.
        if width > self.width or (width < self.width and self.separator == SPACES):
            raise ValueError(
                f"has {counted(width, 'column')}, not {self.width}. Give every line the same columns, with quotes "
                "around a value that holds the separator."
            )
        cells = (cells + [""] * self.width)[: self.width]
        return cells + [attributes.get(key, "") for key in self.names[self.width :]], taken

    def _quoted_row(self, lines: list[str], at: int) -> tuple[list[str], int]:
        rest = (lines[later] for later in range(at + 1, len(lines)))
        try:
            cells, taken = _csv_row(lines[at], rest, self.separator, self.exact)
        except csv.Error:
            taken = len(lines) - at
        if at + taken == len(lines):
            raise ValueError("has a quote that is never closed.")
        if self.exact:
            return cells, taken
        # Two stray quotes would make one value of the rows between them. Prose has a space after each comma.
        between_cells = re.escape(self.separator) + ("" if self.padded else "(?! )")
        swallowed = [len(re.findall(between_cells, cell)) for cell in cells if len(cell.splitlines()) > 1]
        if max(swallowed, default=0) >= max(self.width - 1, 1):
            raise ValueError("has a quote that runs over several rows. Double a quote that is part of a value.")
        return [cell.strip(PADDING) for cell in cells], taken
