"""Reading a text file in blocks of whole lines, converted from its own encoding to UTF-8."""

import codecs
import io
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from revmax_spark.errors import InputError, option
from revmax_spark.inputs import limits

BLOCK_BYTES = 1 << 21
"""A block of this size keeps a thread busy for long enough, and its copies stay in the processor's cache."""
_HEAD_BYTES = 1 << 17
_HEAD_LINES = 2000
"""The header and the first row must lie within this many bytes and lines."""
_QUOTED_LINES = 1000
"""A block is extended by at most this many lines to reach the end of a quoted value."""
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Block:
    """Consecutive whole lines of a file as UTF-8 `data`, line ends included. `lines` is their line numbers, from 1."""

    data: bytes
    lines: range
    is_last: bool


def _count_lines(data: bytes) -> int:
    """Count the line ends (LF, CRLF or a lone CR). NumPy does it several times quicker than `bytes.count`."""
    characters = np.frombuffer(data, np.uint8)
    ends = characters == ord("\n")
    if b"\r" in data:
        returns = characters == ord("\r")
        returns[:-1] &= ~ends[1:]
        ends |= returns
    return int(np.count_nonzero(ends))


@dataclass(frozen=True)
class Text:
    """A text file that is reopened for each pass over its lines. A byte-order mark in it overrides `encoding`."""

    label: str
    open: Callable[..., AbstractContextManager[Any]]
    """Opens a stream of all the bytes if given None, or of piece i of n if given `(i, n)`."""
    encoding: str
    table: str
    """The name of the option that gives the file."""
    unit: str = "line"

    def head(self) -> list[str]:
        data = next((block.data for block in self.blocks(size=_HEAD_BYTES)), b"")
        if 4 * data.count(0, 0, 1000) > min(len(data), 1000):  # UTF-16 without its mark has a zero in each letter.
            raise self._not_text(1)
        return re.split(r"\r\n?|\n", data.decode(), maxsplit=_HEAD_LINES)[:-1]

    def blocks(self, skip: int = 0, share: tuple[int, int] | None = None, size: int | None = None) -> Iterator[Block]:
        """Yield the file's lines, except the first `skip`, in blocks of about `size` bytes.

        `share=(i, n)` reads only piece i of n. A short remainder joins the last block, so a footer is never split.
        """
        size = size or BLOCK_BYTES
        line = skip + 1
        with self.open(share) as stream:
            stream = io.BufferedReader(stream)
            marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if stream.peek(4).startswith(mark))
            # An undecodable byte is kept as an escape, so that encoding the block later shows its line.
            reader = io.TextIOWrapper(stream, next(marked, self.encoding), "surrogateescape", newline="")
            try:
                for _ in range(skip):
                    reader.readline()
                following = reader.read(size)
                while following:
                    text = self._completed(following, reader, line)
                    if len(following := reader.read(size)) < size:
                        text += following
                        following = ""
                    data = (text if text.endswith(("\n", "\r")) else text + "\n").encode()
                    lines = range(line, line + _count_lines(data))
                    yield Block(data, lines, not following)
                    line = lines.stop
            except UnicodeEncodeError as error:
                raise self._not_text(line + _count_lines(error.object[: error.start].encode())) from None
            except UnicodeError:
                raise self._not_text(line) from None

    def _completed(self, text: str, reader: io.TextIOWrapper, line: int) -> str:
        """Extend `text`, by reading on from `reader`, until it ends at a line end that is outside any quoted value."""
        lines = [text]
        quotes = text.count('"') if '"' in text else 0
        while len(lines) == 1 or (quotes % 2 and len(lines) < _QUOTED_LINES):
            lines.append(reader.readline(limits.LINE_BYTES))
            quotes += lines[-1].count('"')
            if len(lines[-1]) == limits.LINE_BYTES:
                line += _count_lines("".join(lines).encode())
                raise InputError(f"{self.label}, line {line} is longer than the limit of {limits.LINE_BYTES:,} bytes.")
        return "".join(lines)

    def _not_text(self, line: int) -> InputError:
        return InputError(
            f"{self.label}, line {line} is not {self.encoding} text. Save the table as UTF-8 CSV, Parquet or .xlsx. Or "
            f"name its encoding, such as cp1252, gbk or utf-16-le, with {option('encoding', f'{self.table}=NAME')}."
        )
