"""A text file as blocks of whole lines in UTF-8."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from revmax_spark.errors import InputError
from revmax_spark.inputs import limits
from revmax_spark.inputs.faults import shown
from revmax_spark.inputs.table import Findings

BLOCK_BYTES = 1 << 22
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as .xlsx or CSV",
    rb"(?s).{257}ustar[\x00 ]": "a tar archive. Unpack it and name the table in it",
    rb"version https://git-lfs": "a Git LFS pointer. Run `git lfs pull`",
    rb"(?i)\s*<(\?xml|!doctype|html|graphml|gexf)": "XML or a web page, not a table. Export it as CSV",
    rb'\s*(\[\s*[\[{]|\{\s*")': "JSON, not a table. Export it as CSV or Parquet",
    rb"(?i)\s*((creator .*\s*)?graph\s*\[|(strict )?(di)?graph\b.*\{\s)": "GML or DOT. Export an edge list",
    rb"(?i)\s*(nodedef|edgedef)>": "a GDF file, which lists users before arcs. Export an edge list",
    rb"(?i)\s*([%#].*+\s*+)*+\*(network|vertices|arcs|edges|node data|tie data)\b": "Pajek or VNA. Export an edge list",
    rb"(?i)\s*(dl\s+n\s*=|leda\.graph|\(tlp\s)": "UCINET's DL, LEDA or Tulip. Export an edge list",
    rb"(c\b.*+\s++)*+p [a-z]+ \d+ \d+\s": "a DIMACS file. Export an edge list",
    rb"(\d+ [^\W\d].*\n)+#\s*\n\d+ \d+": "in the Trivial Graph Format, which lists users first. Export an edge list",
    rb"(?s)(ORC|SEQ|ARROW1|SQLite format 3).{0,60}\x00|Obj\x01.{1,2}avro": (
        "ORC, Avro or another format that we do not read. Export it as Parquet or CSV"
    ),
    rb"7z\xbc\xaf|Rar!\x1a|\x1f\x9d|\x89LZO|\xff\x06\x00\x00sNaPpY|\x82SNAPPY": (
        "compressed in a way that we cannot read. Unpack it, or use gzip or zstd"
    ),
    rb"(?s)PAR1.{0,8}[\x00-\x08\x15]": "a Parquet file in an archive. Unpack it",
}
_CONTROL = re.compile(rb"[\x00\x03-\x08\x0e-\x19]")
"""Hive separates with the two characters that are left out."""
# Western text has an accent here and there. Other scripts, read as Western, give rare signs or words of accents alone.
_ACCENTED = "\xc0-\xd6\xd8-\xf6\xf8-\xff\u0152\u0153\u0160\u0161\u017d\u017e"
_SIGNS = "\xa0\xa1\xa3\xa5\xa9-\xab\xae\xb0\xb4\xb7\xba\xbb\xbf\u2013\u2014\u2018\u2019\u201c\u201d\u2026\u20ac\u2122"
_NOT_WESTERN = re.compile(
    f"[^\0-\x7f{_ACCENTED}{_SIGNS}]|[{_ACCENTED}]{{4}}|[{_SIGNS}]{{3}}"
    f"|(?<![A-Za-z{_ACCENTED}])(?=[^\xa0]{{2}})[{_ACCENTED}{_SIGNS}]{{2,}}(?![A-Za-z{_ACCENTED}])"
)


@dataclass(frozen=True)
class Block:
    data: bytes
    first_line: int
    lines: int


def count_lines(data: bytes) -> int:
    """Line ends of all three kinds."""
    characters = np.frombuffer(data, np.uint8)  # Several times quicker than bytes.count.
    ends = characters == ord("\n")
    if b"\r" in data:
        returns = characters == ord("\r")
        returns[:-1] &= ~ends[1:]
        ends |= returns
    return int(np.count_nonzero(ends))


def _wide_encoding(start: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    even, odd = start[:400:2], start[1:400:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > 0.6 * len(high) and 0 not in low:
            return name
    return None


def _check_is_text(start: bytes, label: str) -> None:
    for pattern, what in _OTHER_FORMATS.items():
        if re.match(pattern, start):
            raise InputError(f"{label} is {what}.")
    if len(_CONTROL.findall(start)) > 8 + len(start) // 20 and not start.startswith(b"advertiser,"):
        raise InputError(f"{label} is not text, Parquet or an .xlsx workbook.")


def _pieces(stream: Any, label: str, findings: Findings) -> Iterator[bytes]:
    """The stream in pieces, in an encoding in which line ends and quotes are single bytes."""
    piece = stream.read(BLOCK_BYTES)
    if (wide := _wide_encoding(piece)) is None:
        piece = piece.removeprefix(codecs.BOM_UTF8)
        _check_is_text(piece[:4096], label)
        yield piece
        yield from iter(lambda: stream.read(BLOCK_BYTES), b"")
        return
    findings.notes.append(f"read as {wide[:6].upper()}")
    decoder = codecs.getincrementaldecoder(wide)()
    try:
        while piece:
            yield decoder.decode(piece).encode()
            piece = stream.read(BLOCK_BYTES)
        decoder.decode(b"", final=True)
    except UnicodeError:
        raise InputError(f"{label} begins as {wide.upper()} but is truncated or damaged. Export it again.") from None


def _line_start(data: bytes, before: int) -> int:
    feed = data.rfind(b"\n", 0, before)
    # A return that comes last may be half of a CRLF.
    return max(feed, data.rfind(b"\r", feed + 1, max(before - 1, 0))) + 1


def _cut(data: bytes) -> int:
    """The end of the last whole line, outside quotes if there is such a place nearby."""
    last = end = _line_start(data, len(data))
    quotes = data.count(b'"', 0, end) if b'"' in data else 0
    while quotes % 2 and end > 0 and last - end < limits.LINE_BYTES // 16:
        earlier = _line_start(data, end - 1)
        quotes -= data.count(b'"', earlier, end)
        end = earlier
    return last if quotes % 2 else end


def _check_line_lengths(data: bytes, first_line: int, label: str) -> None:
    start = 0
    while start + limits.LINE_BYTES < len(data):
        end = start + limits.LINE_BYTES + 1
        found = max(feed := data.rfind(b"\n", start, end), data.rfind(b"\r", max(start, feed), end))
        if found < 0:
            line = first_line + count_lines(data[:start])
            raise InputError(f"{label}, line {line} is longer than the limit of {limits.LINE_BYTES:,} bytes.")
        start = found + 1


def _whole_lines(pieces: Iterator[bytes], label: str) -> Iterator[Block]:
    data, line = next(pieces, b""), 1
    for piece in pieces:
        _check_line_lengths(data, line, label)
        end = _cut(data)
        if end:
            whole = data[:end]
            yield Block(whole, line, lines := count_lines(whole))
            line += lines
        data = data[end:] + piece
    _check_line_lengths(data, line, label)
    if data:
        data += b"" if data.endswith((b"\n", b"\r")) else b"\n"
        yield Block(data, line, count_lines(data))


def _code_page(data: bytes, encoding: str | None) -> str | None:
    """The encoding of bytes that are not UTF-8, or None if it would be a guess."""
    if encoding:
        return encoding
    partly_utf8 = not data.decode("utf-8", "ignore").isascii()
    return None if partly_utf8 or _NOT_WESTERN.search(data.decode("cp1252", "replace")) else "cp1252"


def _undecodable(block: Block, position: int, label: str, encoding: str | None) -> InputError:
    line = block.first_line + count_lines(block.data[:position])
    text = block.data[_line_start(block.data, position + 1) :][:200].splitlines()[0].decode("utf-8", "replace")
    if _CONTROL.search(block.data[max(position - 50, 0) : position + 50]):
        return InputError(f"{label} is not text at line {line}. If it is compressed, unpack it. If not, it is damaged.")
    return InputError(
        f"{label}, line {line}: {shown(text)} is not {encoding or 'UTF-8'} text. Save the file as UTF-8, or name its "
        "code page with --encoding, such as cp1252, cp1251, gbk or cp932."
    )


def check_encoding(encoding: str | None) -> None:
    try:
        b"a\n\n\n".decode(encoding or "utf-8", "ignore")
    except (LookupError, UnicodeError):
        raise InputError(f"--encoding {shown(encoding)} is not an encoding, such as cp1252 or gbk.") from None


def blocks(stream: Any, label: str, encoding: str | None, findings: Findings) -> Iterator[Block]:
    """The stream's lines, a few megabytes at a time. `findings` learns of any encoding other than UTF-8."""
    chosen = None
    for block in _whole_lines(_pieces(stream, label, findings), label):
        if block.data.isascii():
            yield block
            continue
        try:
            try:
                text = block.data.decode(chosen or "utf-8")
                chosen = chosen or "utf-8"
            except UnicodeDecodeError:
                if chosen or (chosen := _code_page(block.data, encoding)) is None:
                    raise
                text = block.data.decode(chosen)
                findings.notes.append(f"read as {chosen}")
                if not encoding:
                    findings.warnings.append(f"guessed the code page {chosen}. Name the right one with --encoding")
        except UnicodeDecodeError as error:
            raise _undecodable(block, error.start, label, chosen) from None
        yield block if chosen == "utf-8" else Block(text.encode(), block.first_line, block.lines)
