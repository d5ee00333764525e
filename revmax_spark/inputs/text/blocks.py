"""A text file as blocks of whole lines in UTF-8."""

import codecs
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from revmax_spark.errors import InputError, option
from revmax_spark.inputs import limits

BLOCK_BYTES = 1 << 21
"""A block of this size keeps a thread busy for long enough, and its copies stay in the processor's cache."""
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Block:
    data: bytes
    first_line: int
    lines: int


def _count_lines(data: bytes) -> int:
    """Count line ends of all three kinds. NumPy does it several times quicker than `bytes.count`."""
    characters = np.frombuffer(data, np.uint8)
    ends = characters == ord("\n")
    if b"\r" in data:
        returns = characters == ord("\r")
        returns[:-1] &= ~ends[1:]
        ends |= returns
    return int(np.count_nonzero(ends))


def not_text(place: str, encoding: str, table: str) -> InputError:
    """Return the error for bytes that are not text in this encoding. `table` is the name of the file's option."""
    return InputError(
        f"{place} is not {encoding} text. Save the table as UTF-8 CSV, Parquet or .xlsx. Or name its encoding, such "
        f"as cp1252, cp1251, gbk or utf-16-le, with {option('encoding', f'{table}=NAME')}."
    )


def _line_start(data: bytes, before: int) -> int:
    feed = data.rfind(b"\n", 0, before)
    # A return that comes last may be half of a CRLF.
    return max(feed, data.rfind(b"\r", feed + 1, max(before - 1, 0))) + 1


def _cut(data: bytes) -> int:
    """Return the end of the last whole line, outside quotes if there is such a place nearby."""
    last = end = _line_start(data, len(data))
    quotes = data.count(b'"', 0, end) if b'"' in data else 0
    while quotes % 2 and end > 0 and last - end < limits.LINE_BYTES // 16:
        earlier = _line_start(data, end - 1)
        quotes -= data.count(b'"', earlier, end)
        end = earlier
    return last if quotes % 2 else end


def blocks(stream: Any, label: str, encoding: str, table: str) -> Iterator[Block]:
    """Yield the stream's lines, a few megabytes at a time. A byte-order mark overrules `encoding`."""
    piece = stream.read(BLOCK_BYTES)
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if piece.startswith(mark))
    decoder = codecs.getincrementaldecoder(next(marked, encoding))()
    data = b""
    line = 1
    while piece:
        following = stream.read(BLOCK_BYTES)
        try:
            data += decoder.decode(piece, final=not following).encode()
        except UnicodeError as error:
            line += _count_lines(data + piece[: getattr(error, "start", 0)])
            raise not_text(f"{label}, line {line}", encoding, table) from None
        if not following and not data.endswith((b"\n", b"\r")):
            data += b"\n"
        end = _cut(data) if following else len(data)
        if end:
            whole = data[:end]
            yield Block(whole, line, lines := _count_lines(whole))
            line += lines
        data = data[end:]
        if len(data) > limits.LINE_BYTES:
            raise InputError(f"{label}, line {line} is longer than the limit of {limits.LINE_BYTES:,} bytes.")
        piece = following
