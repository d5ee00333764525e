"""Splitting lines of text into columns.

Arrow's CSV parser takes every block that is regular. A block with comments, ragged lines or odd spacing is taken
line by line instead, with the same result.
"""

import csv
import io
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pacsv

from revmax_spark.errors import InputError
from revmax_spark.inputs.faults import counted, refuse_rows, shown
from revmax_spark.inputs.table import Batch, Places, flags, matches
from revmax_spark.inputs.text.blocks import Block
from revmax_spark.inputs.text.dialect import (
    ATTRIBUTE_KEY,
    ATTRIBUTES,
    MARKED,
    PADDING,
    SPACES,
    TRAILING_COMMENT,
    Dialect,
    is_comment,
    next_row,
    split_line,
)


def _has_empty(column: pa.Array) -> bool:
    return bool(pc.min(pc.binary_length(column)).as_py() == 0)


def _is_irregular(data: bytes, dialect: Dialect) -> bool:
    if dialect.attributes is not None:
        return True
    for mark in (b"#", b"%", b"//", b"```"):
        # The search for one byte is far quicker than the search for a pattern.
        if mark[:1] in data and (data.startswith(mark) or any(c + mark in data for c in (b"\n", b"\r", b" ", b"\t"))):
            return True
    if dialect.separator == SPACES:
        return b'"' in data or (b" " in data and b"\t" in data)
    return b'"' in data and any(before + b' "' in data for before in (dialect.separator.encode(), b" ", b"\n"))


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
    data = block.data
    if _is_irregular(data, dialect) or (b'"' in data and data.count(b'"') % 2):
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


def _quoted_rows(lines: list[str], dialect: Dialect, where: Places) -> tuple[list[int], list[list[str]]]:
    """Return the line on which each row starts, and its cells."""
    lines = [*lines, "\n"]  # A quote that is never closed runs into this line.
    starts: list[int] = []
    rows: list[list[str]] = []
    at = 0
    while at < len(lines) - 1:
        try:
            rest = (lines[index] for index in range(at, len(lines)))
            cells, taken = ([], 1) if is_comment(lines[at].rstrip(), dialect) else next_row(rest, dialect.separator)
        except csv.Error:
            taken = len(lines)
        if at + taken >= len(lines) or (taken > 1 and dialect.separator == SPACES):
            raise InputError(f"{where(at)}: a quote in {shown(lines[at].rstrip())} is never closed.")
        starts.append(at)
        rows.append(cells or [""])
        at += taken
    return starts, rows


def _rows(block: Block, dialect: Dialect, where: Places) -> tuple[pa.Array, pa.Array, Places]:
    """Return each row's first line, the list of its cells, and its place."""
    text = block.data.decode()
    whole = pa.array([text.replace("\r\n", "\n").replace("\r", "\n")[:-1]], pa.string())
    lines = cleaned = pc.split_pattern(whole, "\n").values
    if dialect.attributes is not None:
        cleaned = pc.replace_substring_regex(cleaned, ATTRIBUTES, "")
    if "#" in text and not dialect.exact:
        cleaned = pc.replace_substring_regex(cleaned, TRAILING_COMMENT, r"\1")
    if '"' in text:
        ended = io.StringIO(text, newline="") if cleaned is lines else (f"{line}\n" for line in cleaned.to_pylist())
        starts, rows = _quoted_rows(list(ended), dialect, where)
        places = Places(where.prefix, block.first_line + np.array(starts))
        return lines.take(starts), pa.array(rows, pa.list_(pa.string())), places
    if dialect.separator == SPACES:
        return lines, pc.ascii_split_whitespace(pc.utf8_trim(cleaned, PADDING)), where
    if dialect.separator == "\t" and " " in text:  # A line may have been typed into a file of tabs.
        cleaned = pc.replace_substring_regex(cleaned, r"^(\d+) +(\d+)$", "\\1\t\\2")
    return lines, pc.split_pattern(cleaned, dialect.separator), where


def _attribute_columns(lines: pa.Array, keys: tuple[str, ...], where: Places) -> list[pa.Array]:
    """Return a column for each key of the lines' dictionaries. A key that the first lines did not have is refused."""
    known = "|".join(map(re.escape, keys)) or "$^"
    refuse_rows(
        matches(pc.replace_substring_regex(lines, rf"'({known})':", ""), ATTRIBUTE_KEY),
        lambda row: f"{where(row)} has an attribute that the first lines lack. Give every edge the same attributes.",
    )
    patterns = (rf"[{{,]\s*'{re.escape(key)}':\s*(?:np\.\w+\()?'?(?P<value>[^,')}}]*)" for key in keys)
    return [pc.extract_regex(lines, pattern).flatten()[0].fill_null("") for pattern in patterns]


def _by_line(block: Block, dialect: Dialect, where: Places) -> tuple[Batch, list[str]]:
    lines, rows, where = _rows(block, dialect, where)
    cells = rows.values if dialect.exact else pc.utf8_trim(rows.values, PADDING)
    offsets = rows.offsets.to_numpy()
    starts = offsets[:-1]
    sizes = np.diff(offsets)
    filled_ends = np.where(pc.binary_length(cells).to_numpy() > 0, np.arange(1, len(cells) + 1), 0)
    widths = np.maximum(np.maximum.reduceat(filled_ends, starts) - starts, 0)  # Trailing separators do not count.
    comments = matches(lines, MARKED).copy()
    comments[comments] = [is_comment(line, dialect) for line in lines.filter(pa.array(comments)).to_pylist()]
    keep = ~comments & (widths > 0) & ~(dialect.exact & matches(lines, r"^[\s,]*$"))
    refuse_rows(
        keep & matches(lines, r"^\s*(#|//)\s"),
        lambda row: (
            f"{where(row)}: {shown(lines[row].as_py())} could be a comment or a row. Delete it, or put its first "
            "value in quotes."
        ),
    )
    # Between spaces there is no telling which cell is missing.
    wrong = (widths > dialect.width) | ((widths < dialect.width) & (dialect.separator == SPACES))
    if dialect.separator == "," and (sizes[keep] == dialect.width).any():
        # The comma in 1,500 can push a row's cells along into a blank last column.
        shifted = (sizes > dialect.width) & (widths == dialect.width) & matches(lines, r"[0-9],[0-9]{3}\b")
        wrong |= shifted
        widths = np.where(shifted, sizes, widths)
    refuse_rows(
        keep & wrong,
        lambda row: (
            f"{where(row)}: {shown(lines[row].as_py())} has {counted(widths[row], 'column')}, not {dialect.width}. "
            "Give every line the same columns, with quotes around a value that holds the separator."
        ),
    )
    columns = [cells.take(pa.array(starts + at, mask=sizes <= at)).fill_null("") for at in range(dialect.width)]
    if dialect.attributes is not None:
        columns += _attribute_columns(lines, dialect.attributes, where)
    return Batch(columns, where).filter(keep), lines.filter(pa.array(comments)).to_pylist()


def split_block(block: Block, dialect: Dialect, where: Places) -> tuple[Batch, list[str]]:
    """Return the block's rows, without blank ones, and its comments."""
    columns = _by_arrow(block, dialect)
    if columns is None:
        return _by_line(block, dialect, where)
    batch = Batch(columns, where)
    if dialect.separator != SPACES and _has_empty(columns[0]):
        batch = batch.filter(np.any([flags(pc.not_equal(column, "")) for column in columns], axis=0))
    return batch, []
