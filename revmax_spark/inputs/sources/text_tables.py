"""Text files as tables."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pyarrow.compute as pc

from revmax_spark.errors import InputError
from revmax_spark.inputs.columns import ExpectedColumns, name_key
from revmax_spark.inputs.faults import refuse_rows, shown
from revmax_spark.inputs.sources.files import Part
from revmax_spark.inputs.table import Batch, Findings, Table, flags, in_parallel, matches
from revmax_spark.inputs.text import line_blocks
from revmax_spark.inputs.text.cells import split_block
from revmax_spark.inputs.text.detection import sniff
from revmax_spark.inputs.text.dialect import MARKED, ONE_COLUMN, PADDING, fits_as_row, footer_lines, without_guards
from revmax_spark.inputs.text.escapes import with_doubled_quotes
from revmax_spark.inputs.text.headers import find_header
from revmax_spark.inputs.text.layout import Layout
from revmax_spark.inputs.text.line_blocks import Block
from revmax_spark.inputs.text.separators import separator_name

_HEAD_LINES = 5000
_KEPT_COMMENTS = 1000
_FOOTER_BYTES = 4096
_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n)")


@dataclass(frozen=True)
class Text:
    """Lines that can be read from the start as often as needed."""

    label: str
    blocks: Callable[[Findings], Iterator[Block]]
    unit: str = "line"

    @classmethod
    def of(cls, part: Part, encoding: str | None) -> "Text":
        def blocks(findings: Findings) -> Iterator[Block]:
            with part.unpacked() as stream:
                yield from line_blocks.blocks(stream, part.label, encoding, findings)

        return cls(part.label, blocks)

    def head(self) -> list[str]:
        lines = (line for block in islice(self.blocks(Findings()), 4) for line in _LINE.finditer(block.data))
        return [with_doubled_quotes(line[0]).decode().rstrip("\r\n") for line in islice(lines, _HEAD_LINES)]


def _below(blocks: Iterator[Block], skip: int) -> Iterator[Block]:
    for block in blocks:
        above = skip + 1 - block.first_line
        if above <= 0:
            yield block
        elif above < block.lines:
            start = next(islice(_LINE.finditer(block.data), above, None)).start()
            yield Block(block.data[start:], skip + 1, block.lines - above)


def _without_headers(batch: Batch, names: list[str]) -> Batch:
    """Files that were joined end to end repeat their header."""
    same = np.ones(len(batch), bool)
    for column, name in zip(batch.columns, names, strict=True):
        same &= flags(pc.equal(column, name))
        if not same.any():
            return batch
    return batch.filter(~same)


def _check_quotes(batch: Batch, separator: str) -> None:
    """Two stray quotes would make one value of all the rows between them."""
    mark = f"\\x{ord(separator):02x}"
    for column in batch.columns:
        refuse_rows(
            matches(column, rf"(?s){mark}.*[\r\n]|[\r\n].*{mark}"),
            lambda row, column=column: (  # type: ignore[misc]
                f"{batch.where(row)}: a quote runs over several rows, giving {shown(column[row].as_py())}. "
                "Double a quote that is part of a value, and put the value in quotes."
            ),
        )


def _rows(block: Block, layout: Layout, positions: Sequence[int], prefix: str) -> tuple[Batch, list[str], int]:
    """The block's rows, its comments, and the number of times that it repeats the header."""
    if not layout.dialect.exact:
        block = replace(block, data=with_doubled_quotes(block.data))
    whole, comments = split_block(block, layout.dialect, prefix)
    batch = _without_headers(whole, layout.names) if any(layout.names) else whole
    batch = Batch([batch.columns[at] for at in positions], batch.where)
    if layout.dialect.exact:
        batch = Batch(list(map(without_guards, batch.columns)), batch.where)
    elif len(batch) < block.lines and b'"' in block.data:
        _check_quotes(batch, layout.dialect.separator)
    return batch, comments, len(whole) - len(batch)


def _rows_among(comments: list[str], layout: Layout) -> list[str]:
    """Warnings for the first few comments that could be rows."""
    header = list(map(name_key, layout.names))
    rows = (line for line in comments if fits_as_row(line, layout.dialect))
    return [
        f"skipped {shown(line)} as a comment, though it fits as a row. Delete it, or quote or rename its first value"
        for line in islice(rows, 3)
        if list(map(name_key, line.split(layout.dialect.separator))) != header
    ]


def _later_layout(text: Text, layout: Layout, expected: ExpectedColumns) -> Layout:
    """A later part may repeat the first one's header, have none, or have its own."""
    own = find_header(text.head(), expected, (layout.dialect.separator,), text.label)
    if own is None or list(map(name_key, own.names)) == list(map(name_key, layout.names)):
        return replace(layout, skip=own.skip if own else 0, sample=[])
    return own


def _without_footer(blocks: Iterator[Block], layout: Layout, fewest: int, remarks: list[str]) -> Iterator[Block]:
    if (last := next(blocks, None)) is None:
        return
    for block in blocks:
        yield last
        last = block
    tail = last.data[-_FOOTER_BYTES:].splitlines(keepends=True)
    if count := footer_lines([line.decode(errors="replace").rstrip("\r\n") for line in tail], layout.dialect, fewest):
        footer = b"".join(tail[-count:])
        remarks.append(f"took {shown(footer.decode(errors='replace').strip(PADDING + ','))} for a footer, not a row")
        last = Block(last.data[: -len(footer)], last.first_line, last.lines - count)
    yield from [last] if last.data else []


def _leading_part(
    texts: list[Text], expected: ExpectedColumns, separator: str | None, header: bool | None
) -> tuple[Text, list[str], Layout]:
    """The first part that has rows, or else a header, with its first lines and its layout."""
    found = []
    for text in texts:
        layout = sniff(head := text.head(), expected, separator, header, text.label)
        if len(head) < _HEAD_LINES and (footer := footer_lines(head, layout.dialect, len(expected.required))):
            layout = sniff(head[:-footer], expected, separator, header, text.label)
        if layout.sample:
            return text, head, layout
        found.append((text, head, layout))
    return max(found, key=lambda part: bool(part[2].names))


def text_tables(
    texts: list[Text], expected: ExpectedColumns, separator: str | None, header: bool | None
) -> list[Table]:
    """A table for each of the parts, all with one separator."""
    first, head, layout = _leading_part(texts, expected, separator, header)
    above = [line for line in head[: layout.skip] if line.strip()]
    mark = layout.dialect.separator
    remarks = [
        f"took {shown(title)} for a heading, not a row" for title in layout.titles[: -1 if layout.counts else None]
    ]
    marked = [line for line in above if re.match(MARKED, line)]
    skipped, comments = Counter({"comment line": len(marked)}), list[str]()
    warnings = [] if any(layout.names) else _rows_among(marked[-1:], layout)
    leading = layout
    passes: dict[str, bool] = {}  # A part may be read twice, but its skipped lines count once.

    def table(text: Text) -> Table:
        layout = leading if text is first or not leading.names else _later_layout(text, leading, expected)

        def batches(positions: Sequence[int]) -> Iterator[Batch]:
            if not layout.names:
                _check_is_blank(text, layout.skip)
                return
            first_pass, passes[text.label] = text.label not in passes, True
            prefix = f"{text.label}, {text.unit}"
            blocks = _without_footer(
                _below(text.blocks(Findings(remarks, warnings)), layout.skip), layout, len(expected.required), remarks
            )
            for batch, lines, headers in in_parallel(lambda block: _rows(block, layout, positions, prefix), blocks):
                if first_pass:
                    skipped.update({"comment line": len(lines), "repeated header": headers})
                    comments.extend(lines[: _KEPT_COMMENTS - len(comments)])
                    warnings.extend(_rows_among(lines[:_KEPT_COMMENTS], layout) if len(warnings) < 3 else ())
                if len(batch):
                    yield batch

        form = "text, one column" if mark == ONE_COLUMN else f"{separator_name(mark)}-separated text"
        form += ", with a header" if any(layout.names) and layout.dialect.attributes is None else ""
        form += ", as NetworkX writes it" if layout.dialect.attributes is not None else ""
        found = Table(text.label, form, layout.names, layout.sample, batches, mark, above, layout.counts, remarks)
        return replace(
            found,
            skipped=skipped,
            warnings=warnings,
            head=head,
            comments=comments,
            guessed_header=layout.guessed_header,
        )

    return list(map(table, texts))


def _check_is_blank(text: Text, seen: int) -> None:
    if any(block.data.strip() for block in _below(text.blocks(Findings()), seen)):
        raise InputError(f"{text.label} has no row in its first {seen:,} lines. Remove the blank lines and comments.")
