"""Text files as tables."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pyarrow.compute as pc

from revmax_spark.errors import InputError
from revmax_spark.inputs.columns import ExpectedColumns, name_key
from revmax_spark.inputs.faults import counted, shown
from revmax_spark.inputs.table import Batch, Places, Table, flags
from revmax_spark.inputs.text.blocks import Block, not_text
from revmax_spark.inputs.text.cells import integer_columns, split_block
from revmax_spark.inputs.text.dialect import (
    MARKED,
    ONE_COLUMN,
    PADDING,
    SEPARATOR_NAMES,
    Dialect,
    filled,
    is_comment,
    split_line,
)
from revmax_spark.inputs.text.layout import Layout, layout_of, named_layout
from revmax_spark.inputs.values.ids import without_guards
from revmax_spark.kernels.parallel import in_threads

_HEAD_LINES = 5000
"""The header and the first rows must lie within this many lines."""
_SAMPLE_ROWS = 50
_FOOTER_BYTES = 4096
_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n)")
_ROW_COUNT = re.compile(r"\([\d,]+ rows?(\(s\))?( affected)?\)|[\d,]+ rows? (selected|in set|returned)\b.*")
"""This matches the count of rows with which psql, sqlcmd, SQL*Plus and their like end their output."""
_CUT_SHORT = (
    r"(?i)truncated|\b(row|export|download) limit|\b(first|top) [\d,]+ (rows|results|records)|\bpage \d+ of (?!1\b)"
)
"""This matches a title or a footer that says that only some of the rows were exported."""


@dataclass(frozen=True)
class Text:
    """Lines that can be read from the start as often as needed."""

    label: str
    blocks: Callable[[], Iterator[Block]]
    unit: str = "line"

    def head(self) -> list[str]:
        lines = (line for block in self.blocks() for line in _LINE.finditer(block.data))
        return [line[0].decode().rstrip("\r\n") for line in islice(lines, _HEAD_LINES)]


def _footer_lines(lines: list[str], dialect: Dialect) -> int:
    """Count the last lines that are a footer: a count of rows, or sentences set apart by a blank line."""
    count = 0
    has_sentence = False
    for taken, line in enumerate(reversed(lines[1:]), 1):
        cells = filled(split_line(line, dialect.separator))
        if _ROW_COUNT.fullmatch(line.strip()) or (has_sentence and not any(cells)):
            count = taken
            has_sentence = False
        elif len(cells) == 1 < dialect.fewest_cells and " " in cells[0] and not re.match(MARKED, line):
            has_sentence = True
        elif any(cells):
            break
    return count


def _body(text: Text, layout: Layout, footer: list[str]) -> Iterator[Block]:
    """Yield the lines between the header and any footer. `footer` gains the footer's text."""
    last = None
    for block in text.blocks():
        above = layout.skip + 1 - block.first_line
        if above >= block.lines:
            continue
        if above > 0:
            start = next(islice(_LINE.finditer(block.data), above, None)).start()
            block = Block(block.data[start:], layout.skip + 1, block.lines - above)
        if last:
            yield last
        last = block
    if last is None:
        return
    tail = last.data[-_FOOTER_BYTES:].splitlines(keepends=True)
    if count := _footer_lines([line.decode(errors="replace").rstrip("\r\n") for line in tail], layout.dialect):
        data = b"".join(tail[-count:])
        footer.append(data.decode().strip(PADDING + ","))
        last = Block(last.data[: -len(data)], last.first_line, last.lines - count)
    yield last


def _without_headers(batch: Batch, names: list[str]) -> Batch:
    """Drop the copies of the header that files which were joined end to end contain."""
    is_header = np.ones(len(batch), bool)
    for column, name in zip(batch.columns, names, strict=True):
        is_header &= flags(pc.equal(pc.ascii_lower(column), name.encode().lower().decode()))
        if not is_header.any():
            return batch
    return batch.filter(~is_header)


def _split(block: Block, layout: Layout, prefix: str) -> tuple[Batch, list[str]]:
    """Return the block's rows and its comments."""
    dialect = layout.dialect
    where = Places(prefix, range(block.first_line, block.first_line + block.lines))
    if dialect.holds_arcs and dialect.attributes is None and (columns := integer_columns(block, dialect)):
        return Batch(columns, where), []
    batch, comments = split_block(block, dialect, where)
    if dialect.exact:
        batch = Batch(list(map(without_guards, batch.columns)), batch.where)
    return _without_headers(batch, layout.names) if any(layout.names) else batch, comments


def _refuse_incomplete(label: str, remarks: list[str], rows: int) -> None:
    """Refuse a table of `rows` rows whose title or footer counts another number, or says that some are missing."""
    for line in (line.strip() for remark in remarks for line in remark.splitlines()):
        is_miscounted = _ROW_COUNT.fullmatch(line) and re.findall(r"\d+", line.replace(",", ""))[0] != str(rows)
        if is_miscounted or re.search(_CUT_SHORT, line):
            raise InputError(
                f"{label} has {counted(rows, 'row')} and says {shown(line)}, so rows may be missing. Export it again "
                "in full. If it is whole, delete that line."
            )


def _table(text: Text, head: list[str], layout: Layout) -> Table:
    dialect = layout.dialect
    preamble = [line for line in head[: layout.skip] if line.strip(PADDING + ",;")]
    titles = [line for line in preamble[: len(preamble) - any(layout.names)] if not re.match(MARKED, line)]
    notes = [f"took {shown(title)} for a heading" for title in titles]
    comments: list[str] = []

    def batches(positions: Sequence[int]) -> Iterator[Batch]:
        def split(block: Block) -> tuple[Batch, list[str]]:
            if not layout.names:
                raise InputError(f"{text.label} has no row in its first {layout.skip:,} lines. Remove those lines.")
            return _split(block, layout, f"{text.label}, {text.unit}")

        comments.clear()
        footer: list[str] = []
        rows = 0
        blocks = (block for block in _body(text, layout, footer) if layout.names or block.data.strip())
        for batch, skipped in in_threads(split, blocks):
            comments.extend(skipped)
            rows += len(batch)
            if len(batch):
                yield Batch([batch.columns[at] for at in positions], batch.where)
        _refuse_incomplete(text.label, [*titles, *footer], rows)
        if comments:
            notes.append(f"skipped {counted(len(comments), 'comment line')}")
        notes.extend(f"took {shown(lines)} for a footer" for lines in footer)
        comments.extend(footer)

    lines = (line for line in head[layout.skip :] if line.strip(PADDING + ',;|"') and not is_comment(line, dialect))
    sample = [split_line(line, dialect.separator) for line in islice(lines, _SAMPLE_ROWS)]
    separated = f"{SEPARATOR_NAMES.get(dialect.separator, shown(dialect.separator))}-separated text"
    form = "text, one column" if dialect.separator == ONE_COLUMN else separated
    if dialect.attributes is not None:
        form += ", as NetworkX writes it"
    elif any(layout.names):
        form += ", with a header"
    return Table(text.label, form, layout.names, sample, batches, dialect.separator, preamble, comments, notes)


def _own_table(
    text: Text, expected: ExpectedColumns, separator: str | None, header: bool | None
) -> tuple[Table, Layout]:
    """Return a text as a table, and its layout, judging by its own first lines alone."""
    head = text.head()
    start = "".join(head[:20])
    if 4 * start.count("\x00") > len(start):
        raise not_text(text.label, "plain", expected.option)
    layout = layout_of(head, expected, separator, header, text.label)
    if len(head) < _HEAD_LINES and (footer := _footer_lines(head, layout.dialect)):
        head = head[:-footer]
        layout = layout_of(head, expected, separator, header, text.label)
    return _table(text, head, layout), layout


def text_tables(
    texts: list[Text], expected: ExpectedColumns, separator: str | None, header: bool | None
) -> list[Table]:
    """Return a table for each of the `texts`, which are the files of one input.

    The first file that is not empty sets the separator and columns for any later file without a header that we know.
    """
    tables: dict[int, Table] = {}
    for at, text in enumerate(texts):
        tables[at], leading = _own_table(text, expected, separator, header)
        if leading.names:
            break
    for at, text in list(enumerate(texts))[len(tables) :]:
        head = text.head()
        layout = None if header is False else named_layout(head, expected, None, text.label)
        if layout is None:
            first = split_line(head[0], leading.dialect.separator) if head else []
            repeats_header = any(leading.names) and list(map(name_key, first)) == list(map(name_key, leading.names))
            layout = replace(leading, skip=int(repeats_header))
        dialect = replace(
            layout.dialect, fewest_cells=leading.dialect.fewest_cells, holds_arcs=leading.dialect.holds_arcs
        )
        tables[at] = _table(text, head, replace(layout, dialect=dialect))
    return list(tables.values())
