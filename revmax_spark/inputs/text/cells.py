"""Splitting a block of delimited text into Arrow columns.

Arrow's CSV parser is the fast path. A block with comments, rows of unequal length or unusual quoting is parsed line by
line in Python instead, by rules that give the same cells.
"""

import io
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pacsv

from revmax_spark.errors import InputError
from revmax_spark.inputs.faults import shown
from revmax_spark.inputs.table import Batch, Places, flags, matches, rewritten
from revmax_spark.inputs.text.lines import MARKED, PADDING, SPACES, Layout, all_cells
from revmax_spark.text import unguarded


def _parsed(data: bytes, rows: int, separator: str, width: int, kind: pa.DataType) -> list[pa.Array] | None:
    """Parse CSV `data` with Arrow into `width` columns of type `kind`. Return None on failure or a wrong row count."""
    names = [str(position) for position in range(width)]
    delimiter = "\t" if separator == SPACES and b"\t" in data else separator
    try:
        table = pacsv.read_csv(
            pa.BufferReader(data),
            pacsv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            pacsv.ParseOptions(delimiter=delimiter, quote_char=b'"' in data and '"', newlines_in_values=b'"' in data),
            pacsv.ConvertOptions(column_types=dict.fromkeys(names, kind), check_utf8=False, null_values=[]),
        )
    except pa.ArrowInvalid:
        return None
    return [column.chunk(0) for column in table.combine_chunks().columns] if table.num_rows == rows else None


def _has_only_plain_integers(data: bytes) -> bool:
    """Say whether a block has nothing but digits and separators, and no number with a zero in front."""
    characters = np.frombuffer(data, np.uint8)
    if characters.max() > ord("9") or any(sign in data for sign in b'+-."'):
        return False
    is_digit = characters >= ord("0")
    leading_zeros = characters[:-1] == ord("0")
    leading_zeros &= is_digit[1:]
    leading_zeros[1:] &= ~is_digit[:-2]
    return not leading_zeros.any()


def _is_irregular(data: bytes, separator: str) -> bool:
    """Say whether Arrow might misparse the text: it may have `# comments` after cells, or unusual quoting."""
    if b"#" in data and (b" # " in data or b"\t# " in data):  # The search for one byte is far the quicker.
        return True
    odd_quotes = (b'\\"', separator.encode() + b' "', b'  "', b'\n "')
    return b'"' in data and (separator == SPACES or data.count(b'"') % 2 == 1 or any(odd in data for odd in odd_quotes))


def _has_empty(column: pa.Array) -> bool:
    return bool(pc.min(pc.binary_length(column)).as_py() == 0)


def _by_arrow(data: bytes, rows: int, layout: Layout) -> list[pa.Array] | None:
    """Parse `rows` lines with Arrow into trimmed text columns. Return None if they need the line-by-line parser."""
    separator = layout.separator
    if separator == SPACES and b" " in data and b"\t" in data:
        return None
    first = re.split(rb"[\r\n]", data[: 1 << 16], maxsplit=1)[0].decode(errors="ignore")
    width = len(re.split("[ \t]", first) if separator == SPACES else all_cells(first, separator))
    if (columns := _parsed(data, rows, separator, max(width, layout.width), pa.string())) is None:
        return None
    padding = (character.encode() for character in " \t\x00\x1a" if character != separator)
    if not layout.exact and (not data.isascii() or any(character in data for character in padding)):
        columns = [pc.utf8_trim(column, PADDING) for column in columns]
    if any(pc.max(pc.binary_length(surplus)).as_py() for surplus in columns[layout.width :]):
        return None
    if any(mark in data for mark in b"#%/`") and (is_marked := matches(columns[0], MARKED)).any():
        is_set_off = matches(columns[0], r"^(#|%|//)[#%/]*(\s|[\d.]*$)|^```")  # Unlike the row `#Summer,ann`.
        if len(columns) == 1 or (is_set_off | (is_marked & matches(columns[1], "^$"))).any():
            return None
    return None if separator == SPACES and any(map(_has_empty, columns[: layout.width])) else columns[: layout.width]


def _by_line(data: bytes, layout: Layout, where: Places, comments: list[str]) -> Batch:
    lines = [*io.StringIO(data.decode(), newline=""), "\n"]
    rows: dict[int, list[str]] = {}
    at = 0
    while at < len(lines) - 1:
        line = lines[at].rstrip("\r\n")
        if layout.is_comment(line):
            comments.append(line)
            at += 1
            continue
        try:
            cells, taken = layout.row_at(lines, at)
        except ValueError as fault:
            raise InputError(f"{where(at)}: {shown(line)} {fault}") from None
        if cells:
            rows[where.numbers[at]] = cells
        at += taken
    columns = [pa.array([cells[at] for cells in rows.values()], pa.string()) for at in range(len(layout.names))]
    return Batch(columns, Places(where.prefix, np.array(list(rows), np.int64)))


def _rows_equal_to(batch: Batch, cells: list[str]) -> np.ndarray:
    are_equal = np.ones(len(batch), bool)
    for column, cell in zip(batch.columns, cells, strict=True):
        if are_equal.any():
            are_equal &= flags(pc.equal(pc.ascii_lower(column), cell.encode().lower().decode()))
    return are_equal


def split_block(data: bytes, layout: Layout, where: Places) -> tuple[Batch, list[str]]:
    """Parse `data` into a batch of rows and a list of comment lines, dropping blank rows and repeated headers."""
    rows = len(where.numbers)
    may_be_integers = layout.holds_arcs and not layout.has_attributes and _has_only_plain_integers(data)
    if may_be_integers and (integers := _parsed(data, rows, layout.separator, layout.width, pa.int64())):
        return Batch(integers, where), []
    columns = None
    if not layout.has_attributes and not _is_irregular(data, layout.separator):
        columns = _by_arrow(data, rows, layout)
        if columns is None and layout.separator == SPACES:  # The columns may be aligned by runs of spaces.
            columns = _by_arrow(b"".join(b" ".join(line.split()) + b"\n" for line in data.splitlines()), rows, layout)
    comments: list[str] = []
    batch = _by_line(data, layout, where, comments) if columns is None else Batch(columns, where)
    if _has_empty(batch.columns[0]):
        batch = batch.filter(~_rows_equal_to(batch, [""] * len(layout.names)))
    if any(layout.names):
        batch = batch.filter(~_rows_equal_to(batch, layout.names))
    if layout.exact:
        batch = Batch([rewritten(column, "'", unguarded) for column in batch.columns], batch.where)
    return batch, comments
