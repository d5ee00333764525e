"""Splitting lines of text into columns.

Arrow's CSV parser takes every block that is regular. A block with comments, ragged lines or odd spacing is taken
line by line instead, with the same result.
"""

import csv
import io
import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pacsv

from revmax_spark.errors import InputError
from revmax_spark.inputs.faults import counted, shown
from revmax_spark.inputs.table import Batch, Places, flags, matches
from revmax_spark.inputs.text.blocks import Block
from revmax_spark.inputs.text.dialect import (
    MARKED,
    PADDING,
    SPACES,
    TRAILING_COMMENT,
    Dialect,
    filled,
    is_comment,
    next_row,
    split_line,
    without_attributes,
)


def _has_empty(column: pa.Array) -> bool:
    return bool(pc.min(pc.binary_length(column)).as_py() == 0)


def _is_irregular(data: bytes, dialect: Dialect) -> bool:
    """Say whether a block may have comments after its cells, or quotes that Arrow reads otherwise than `next_row`."""
    # The search for one byte is far quicker than the search for several.
    if b"#" in data and (b" # " in data or b"\t# " in data):
        return True
    if b'"' not in data:
        return False
    is_odd = data.count(b'"') % 2 == 1 or b'\\"' in data or dialect.separator == SPACES
    return is_odd or any(before + b' "' in data for before in (dialect.separator.encode(), b" ", b"\n"))


def _may_have_comments(data: bytes, columns: list[pa.Array]) -> bool:
    """Say whether any row that Arrow has parsed could be a comment. A row such as `#Summer,ann` cannot."""
    if not any(mark in data for mark in b"#%/`"):
        return False
    is_alone = flags(pc.equal(columns[min(len(columns) - 1, 1)], ""))
    is_set_off = matches(columns[0], r"^(#|%|//)[#%/]*(\s|[\d.]*$)|^```")
    return bool((is_set_off | (is_alone & matches(columns[0], MARKED))).any())


def _parsed(block: Block, dialect: Dialect, width: int, kind: pa.DataType) -> list[pa.Array] | None:
    """Return the block's columns as Arrow parses them, or None unless every line is one row of this width."""
    data = block.data
    names = [str(position) for position in range(width)]
    try:
        table = pacsv.read_csv(
            pa.BufferReader(data),
            pacsv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            pacsv.ParseOptions(
                delimiter="\t" if dialect.separator == SPACES and b"\t" in data else dialect.separator,
                quote_char='"' if b'"' in data else False,
                newlines_in_values=b'"' in data,
            ),
            pacsv.ConvertOptions(column_types=dict.fromkeys(names, kind), check_utf8=False, null_values=[]),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != block.lines:
        return None
    return [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns]


def integer_columns(block: Block, dialect: Dialect) -> list[pa.Array] | None:
    """Return the columns as int64 if every cell is written as that integer would be, so not `007`, `+7` or `0x7`."""
    characters = np.frombuffer(block.data, np.uint8)
    if characters.max() > ord("9") or any(sign in block.data for sign in b'+-."'):
        return None
    is_digit = characters >= ord("0")
    leading_zeros = characters[:-1] == ord("0")
    leading_zeros &= is_digit[1:]
    leading_zeros[1:] &= ~is_digit[:-2]
    return None if leading_zeros.any() else _parsed(block, dialect, dialect.width, pa.int64())


def _by_arrow(block: Block, dialect: Dialect) -> list[pa.Array] | None:
    """Return the trimmed columns of a block in which every line is one row; otherwise None."""
    data = block.data
    if b" " in data and b"\t" in data and dialect.separator == SPACES:
        return None
    first = re.split(rb"[\r\n]", data[: 1 << 16], maxsplit=1)[0].decode(errors="ignore")
    width = len(re.split("[ \t]", first) if dialect.separator == SPACES else split_line(first, dialect.separator))
    if (columns := _parsed(block, dialect, max(width, dialect.width), pa.string())) is None:
        return None
    padding = (character.encode() for character in " \t\x00\x1a" if character != dialect.separator)
    if not dialect.exact and (not data.isascii() or any(character in data for character in padding)):
        columns = [pc.utf8_trim(column, PADDING) for column in columns]
    if any(pc.max(pc.binary_length(surplus)).as_py() for surplus in columns[dialect.width :]):
        return None
    columns = columns[: dialect.width]
    return None if dialect.separator == SPACES and any(map(_has_empty, columns)) else columns


def _singly_spaced(block: Block) -> Block:
    """Turn a block whose columns are aligned by spaces and tabs into one that Arrow can parse."""
    lines = pa.array(block.data.splitlines(), pa.string())
    cells = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    return replace(block, data="\n".join([*pc.binary_join(cells, " ").to_pylist(), ""]).encode())


def _row_at(lines: list[str], at: int, dialect: Dialect) -> tuple[list[str], int]:
    """Return the cells of the row that starts at `lines[at]`, and how many lines it takes, or raise ValueError."""
    line = lines[at].rstrip("\r\n")
    if re.match(r"\s*(#|//)\s", line):
        raise ValueError("could be a comment or a row. Delete it, or put its first value in quotes.")
    attributes: dict[str, str] = {}
    if dialect.attributes is not None:
        line, attributes = without_attributes(line)
        if not attributes.keys() <= set(dialect.attributes):
            raise ValueError("has an attribute that the first lines lack. Give every edge the same attributes.")
    taken = 1
    if '"' in line and dialect.separator != SPACES:
        rest = (lines[later] for later in range(at + 1, len(lines)))
        cells, taken = next_row(lines[at], rest, dialect.separator, dialect.exact)
        if at + taken == len(lines):
            raise ValueError("has a quote that is never closed.")
        # Two stray quotes would make one value of the rows between them. Prose has a space after each comma.
        between_cells = re.escape(dialect.separator) + ("" if dialect.padded else "(?! )")
        swallowed = [len(re.findall(between_cells, cell)) for cell in cells if len(cell.splitlines()) > 1]
        if not dialect.exact and max(swallowed, default=0) >= max(dialect.width - 1, 1):
            raise ValueError("has a quote that runs over several rows. Double a quote that is part of a value.")
        cells = cells if dialect.exact else [cell.strip(PADDING) for cell in cells]
    else:
        is_typed_in = dialect.separator == "\t" and re.fullmatch(r"\d+ +\d+", line)
        cells = split_line(re.sub(TRAILING_COMMENT, r"\1", line), SPACES if is_typed_in else dialect.separator)
    if not any(cells):
        return [], taken
    width = len(filled(cells))
    if dialect.separator == "," and len(cells) > width == dialect.width and re.search(r"\d,\d{3}\b", line):
        # The comma in 1,500 can push a row's cells along into a blank last column.
        width = width if dialect.has_trailing_separators else len(cells)
    # Between spaces there is no telling which cell is missing.
    if width > dialect.width or (width < dialect.width and dialect.separator == SPACES):
        raise ValueError(
            f"has {counted(width, 'column')}, not {dialect.width}. Give every line the same columns, with quotes "
            "around a value that holds the separator."
        )
    padded = (cells + [""] * dialect.width)[: dialect.width]
    return padded + [attributes.get(key, "") for key in dialect.attributes or ()], taken


def _by_line(block: Block, dialect: Dialect, where: Places) -> tuple[Batch, list[str]]:
    """Return the rows and the comments of a block that is too irregular for Arrow."""
    lines = [*io.StringIO(block.data.decode(), newline=""), "\n"]  # A quote that is never closed runs into the last.
    rows: dict[int, list[str]] = {}
    comments = []
    at = 0
    while at < len(lines) - 1:
        line = lines[at].rstrip("\r\n")
        if is_comment(line, dialect):
            comments.append(line)
            at += 1
            continue
        try:
            cells, taken = _row_at(lines, at, dialect)
        except (ValueError, csv.Error) as fault:
            reason = "has a quote that is never closed." if isinstance(fault, csv.Error) else fault
            raise InputError(f"{where(at)}: {shown(line)} {reason}") from None
        if cells:
            rows[block.first_line + at] = cells
        at += taken
    width = dialect.width + len(dialect.attributes or ())
    columns = [pa.array([cells[at] for cells in rows.values()], pa.string()) for at in range(width)]
    return Batch(columns, Places(where.prefix, np.array(list(rows), np.int64))), comments


def split_block(block: Block, dialect: Dialect, where: Places) -> tuple[Batch, list[str]]:
    """Return the block's rows, without blank ones, and its comments."""
    if dialect.attributes is not None or _is_irregular(block.data, dialect):
        return _by_line(block, dialect, where)
    columns = _by_arrow(block, dialect)
    if columns is None and dialect.separator == SPACES:
        columns = _by_arrow(_singly_spaced(block), dialect)
    if columns is None or _may_have_comments(block.data, columns):
        return _by_line(block, dialect, where)
    batch = Batch(columns, where)
    if _has_empty(columns[0]):
        batch = batch.filter(np.any([flags(pc.not_equal(column, "")) for column in columns], axis=0))
    return batch, []
