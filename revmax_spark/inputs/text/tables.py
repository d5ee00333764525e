"""Opening text files as `Table`s, with any title, comment and footer lines set aside from the data rows."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

from revmax_spark.errors import InputError
from revmax_spark.inputs.columns import ExpectedColumns, name_key
from revmax_spark.inputs.faults import counted, shown
from revmax_spark.inputs.table import SAMPLE_ROWS, Batch, Places, Table
from revmax_spark.inputs.text.blocks import Block, Text
from revmax_spark.inputs.text.cells import split_block
from revmax_spark.inputs.text.layout import ONE_COLUMN, SEPARATOR_NAMES, layout_of, named_layout
from revmax_spark.inputs.text.lines import MARKED, PADDING, Layout, all_cells, cells_of
from revmax_spark.kernels.parallel import in_threads

_FOOTER_BYTES = 4096
"""A footer is looked for in this much of a file's end, which holds some fifty lines."""
_ROW_COUNT = re.compile(r"\([\d,]+ rows?(\(s\))?( affected)?\)|[\d,]+ rows? (selected|in set|returned)\b.*")
"""This matches the count of rows with which psql, sqlcmd, SQL*Plus and their like end their output."""
_CUT_SHORT = (
    r"(?i)truncated|\b(row|export|download) limit|\b(first|top) [\d,]+ (rows|results|records)|\bpage \d+ of (?!1\b)"
)
"""This matches a title or a footer that says that only some of the rows were exported."""


def _footer_lines(lines: list[str], layout: Layout) -> int:
    """Count the footer lines at the end of `lines`: a row count such as `(12 rows)`, or prose after a blank line."""
    count = 0
    has_sentence = False
    for taken, line in enumerate(reversed(lines[1:]), 1):
        cells = cells_of(line, layout.separator)
        if _ROW_COUNT.fullmatch(line.strip()) or (has_sentence and not any(cells)):
            count = taken
            has_sentence = False
        elif len(cells) == 1 < layout.fewest_cells and " " in cells[0] and not re.match(MARKED, line):
            has_sentence = True
        elif any(cells) and not line.startswith("Completion time: "):  # SQL Server puts this below its count.
            break
    return count


def _split(block: Block, text: Text, layout: Layout) -> tuple[Batch, list[str]]:
    """Parse a block of the file. Return its data rows, and the other lines: first comments, then any footer."""
    if not layout.names:
        raise InputError(f"{text.label} has no row in its first {layout.skip:,} lines. Remove those lines.")
    tail = block.data[-_FOOTER_BYTES:].splitlines(keepends=True) if block.is_last else []
    lines = [line.decode(errors="replace").rstrip("\r\n") for line in tail]
    kept = len(tail) - _footer_lines(lines, layout)
    data = block.data[: len(block.data) - sum(map(len, tail[kept:]))]
    where = Places(f"{text.label}, {text.unit}", block.lines[: len(block.lines) - len(tail[kept:])])
    batch, comments = split_block(data, layout, where)
    return batch, comments + [words for line in lines[kept:] if (words := line.strip(PADDING + ",;"))]


def _refuse_incomplete(label: str, remarks: list[str], rows: int) -> None:
    """Refuse a table if its title or footer, in `remarks`, says it is truncated or gives a count other than `rows`."""
    for line in (remark.strip() for remark in remarks if not re.match(MARKED, remark)):
        is_miscounted = _ROW_COUNT.fullmatch(line) and re.findall(r"\d+", line.replace(",", ""))[0] != str(rows)
        if is_miscounted or re.search(_CUT_SHORT, line):
            raise InputError(
                f"{label} has {counted(rows, 'row')} and says {shown(line)}, so rows may be missing. Export it again "
                "in full. If it is whole, delete that line."
            )


def _table(text: Text, head: list[str], layout: Layout) -> Table:
    preamble = [line for line in head[: layout.skip] if line.strip(PADDING + ",;")]
    titles = [line for line in preamble[: len(preamble) - any(layout.names)] if not re.match(MARKED, line)]
    notes = [f"took {shown(title)} for a heading" for title in titles]
    comments: list[str] = []

    def batches(positions: Sequence[int], share: tuple[int, int] | None = None) -> Iterator[Batch]:
        comments.clear()
        rows = 0
        blocks = text.blocks(0 if share and share[0] else layout.skip, share)
        for batch, skipped in in_threads(lambda block: _split(block, text, layout), blocks):
            comments.extend(skipped)
            rows += len(batch)
            if len(batch):
                yield Batch([batch.columns[at] for at in positions], batch.where)
        if share and comments:
            raise InputError(f"{text.label} has comments or a footer, so it must be read whole.")
        _refuse_incomplete(text.label, titles + comments, rows)
        if marked := sum(re.match(MARKED, line) is not None for line in comments):
            notes.append(f"skipped {counted(marked, 'comment line')}")
        notes.extend(f"took {shown(line)} for a footer" for line in comments[marked:])

    lines = (line for line in head[layout.skip :] if line.strip(PADDING + ',;|"') and not layout.is_comment(line))
    sample = [all_cells(line, layout.separator) for line in islice(lines, SAMPLE_ROWS)]
    separated = f"{SEPARATOR_NAMES.get(layout.separator, shown(layout.separator))}-separated text"
    form = "text, one column" if layout.separator == ONE_COLUMN else separated
    form += ", as NetworkX writes it" if layout.has_attributes else ", with a header" if any(layout.names) else ""
    return Table(text.label, form, layout.names, sample, batches, layout.separator, preamble, comments, notes)


def text_tables(
    texts: list[Text], expected: ExpectedColumns, separator: str | None, header: bool | None
) -> Iterator[Table]:
    """Yield a table for each of the `texts`, which are the files of one input.

    A later file without a recognised header takes its separator and columns from the first file that is not empty.
    """
    leading = None
    for text in texts:
        head = text.head()
        if leading is None or not leading.names:
            layout = leading = layout_of(head, expected, separator, header, text.label)
            if footer := _footer_lines(head, layout):  # In a short file, the footer may have skewed the layout.
                head = head[:-footer]
                layout = leading = layout_of(head, expected, separator, header, text.label)
        elif header is not False and named_layout(head, expected, None, text.label):
            layout = layout_of(head, expected, None, header, text.label)
        else:
            first = list(map(name_key, all_cells(head[0], leading.separator))) if head else []
            layout = replace(leading, skip=int(any(leading.names) and first == list(map(name_key, leading.names))))
        yield _table(text, head, layout)
