"""Detecting a text table's layout (its separator, header and first data row) from the file's first lines."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.columns import ExpectedColumns
from revmax_spark.inputs.faults import shown
from revmax_spark.inputs.text.lines import (
    MARKED,
    PADDING,
    SPACES,
    TRAILING_COMMENT,
    Layout,
    all_cells,
    cells_of,
    is_number,
    without_attributes,
)
from revmax_spark.text import ALLOCATION_COLUMNS

ONE_COLUMN = "\x1f"
"""No file holds this separator, so it leaves each line whole."""
SEPARATOR_NAMES = {"\x01": "Ctrl-A", "\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", SPACES: "space"}
_SAMPLE_LINES = 100
"""The separator and the width are chosen from this many lines, which is enough to outnumber any titles."""
_TITLE_LINES = 30
"""An export's title and details take fewer lines than this."""
_RULE = r"[-+=|:,;\s]*(---|===)[-+=|:,;\s]*"
"""A database client draws such a line under the header."""
_OTHER_FORMS = {r"\+[-=]+\+[-=+]*$|[┌╔┏╭]": "a table drawn in a box", r'\[?\s*\{\s*"[^"]*"\s*:|[\[{]$': "JSON"}
"""A pattern for the first line of each format that is refused. A boxed table often has rows and values cut short."""

Lines = dict[int, str]
"""Some of a file's lines, as a map from each line's position, counted from 0, to its text."""


def content_of(lines: list[str], start: int = 0) -> Lines:
    """Return {index: text} for the first `_SAMPLE_LINES` lines from `start` on, skipping blanks and comments."""
    filled = (at for at in range(start, len(lines)) if lines[at].strip(PADDING + ',;|"'))
    unmarked = (at for at in filled if not re.match(MARKED, lines[at]))
    return {at: re.sub(TRAILING_COMMENT, r"\1", lines[at]) for at in islice(unmarked, _SAMPLE_LINES)}


def _split(content: Lines, separator: str) -> list[list[str]]:
    return [cells_of(line, separator) for line in content.values()]


def _usual_width(rows: list[list[str]]) -> int:
    """Return the most common row length. In a tie the later rows win, since the first ones may be titles."""
    return Counter(map(len, reversed(rows))).most_common(1)[0][0]


def _possible_headers(lines: list[str]) -> Iterator[tuple[int, str, bool]]:
    """Yield (index of its last line, text, whether it is commented out) for each candidate for the file's header."""
    for at in list(content_of(lines))[:_TITLE_LINES]:
        above = next((other for other in reversed(range(at)) if lines[other].strip()), at)
        if re.match(r"#[,;\t]", lines[above]):  # A column of row numbers is often named `#`.
            yield above, lines[above], False
        if re.match(r"\s*[#%]", lines[above]):
            yield above, lines[above].lstrip("#% \t"), True
        end = at  # A quoted name may hold line breaks.
        while "".join(lines[at : end + 1]).count('"') % 2 and end < min(at + _TITLE_LINES, len(lines) - 1):
            end += 1
        yield end, " ".join(lines[at : end + 1]), False


def _as_header(line: str, is_comment: bool, expected: ExpectedColumns, separator: str | None) -> str | None:
    """Return the line's separator if it is a header of `expected` columns, or None. Try only `separator` if given."""
    # `~`, `^` and `:` are separators only in a header that we recognise, since ids may hold them too.
    marks = [separator] if separator else [mark for mark in f"\x01\t;|,{ONE_COLUMN} ~^:" if mark in line + ONE_COLUMN]
    known, best = max(((expected.recognised(cells_of(line, mark)), mark) for mark in marks), key=lambda pair: pair[0])
    is_prose = best in (SPACES, ":") and len(cells_of(line, best)) > 2 * known and "_" not in line
    if known >= min(2, len(expected.required)) and not is_prose:
        return best
    # A comment cannot be a row, so less certain names will do there.
    return next((mark for mark in marks if is_comment and expected.could_be_header(cells_of(line, mark), [])), None)


def _under_header(lines: list[str], at: int, separator: str, names: list[str]) -> tuple[Layout, bool]:
    """Return the file's layout, given that its header has the column `names` and ends at `lines[at]`.

    Also return whether any row below has as many cells as the header.
    """
    skip = at + 1 + bool(re.fullmatch(_RULE, "".join(lines[at + 1 : at + 2])))
    below = content_of(lines, skip)
    are_unsplit = all(re.search(r"\d", line) and len(all_cells(line, separator)) == 1 for line in below.values())
    if below and len(names) > 1 and are_unsplit:  # A header that was typed by hand may have its own separator.
        fitting = (mark for mark in SEPARATOR_NAMES if _usual_width(_split(below, mark)) == len(names))
        separator = next(fitting, separator)
    rows = _split(below, separator)
    if rows and lines[at].startswith('"') and all(len(row) == len(names) + 1 and row[0].isdigit() for row in rows):
        names = ["", *names]  # R's write.table gives its row numbers no name.
    fits = len(names) in [*map(len, rows), *(len(all_cells(line, separator)) for line in below.values())]
    is_ours = lines[at] == ",".join(ALLOCATION_COLUMNS)
    return Layout(separator, names, skip, exact=is_ours, padded=f"{separator} " in lines[at]), fits


def named_layout(lines: list[str], expected: ExpectedColumns, separator: str | None, label: str) -> Layout | None:
    """Find the header line with the most `expected` column names, and return the file's layout. None if no header."""
    best = None
    best_score = (False, -1)
    for at, line, is_comment in _possible_headers(lines):
        if re.search(r"[^\W\d]", line) and (mark := _as_header(line, is_comment, expected, separator)):
            layout, fits = _under_header(lines, at, mark, cells_of(line, mark))
            score = fits, expected.recognised(layout.names)
            if score > best_score and (fits or not is_comment):
                best = layout
                best_score = score
                header = at
            if score == (True, len(layout.names)):  # No line can do better than to name every column.
                break
    if best is not None:
        _refuse_rows_above(lines, header, best, label)
    return best


def _refuse_rows_above(lines: list[str], header: int, layout: Layout, label: str) -> None:
    """Refuse a file in which a line above the header looks like a row and not a title, as happens after sorting."""
    for at, line in content_of(lines[:header]).items():
        first_cells = {row[0] for row in _split(content_of(lines, layout.skip), layout.separator)} - {""}
        cells = cells_of(line, layout.separator)
        adjoins = all(other.strip(PADDING + ',;"') for other in lines[at:header])
        has_values = layout.width <= 2 or any(map(is_number, cells))
        is_full = len(cells) == layout.width and all(cells) and ((adjoins and has_values) or all(map(is_number, cells)))
        if is_full or (len(cells) > 1 and cells[0] in first_cells):
            raise InputError(
                f"{label}, line {at + 1}: {shown(line)} looks like a row, but is above the header on line "
                f"{header + 1}. Move the header to the top, or put `# ` before this line."
            )


def _chosen_separator(content: Lines, expected: ExpectedColumns, label: str) -> str:
    """Guess a file's separator: the one that splits the most lines into the same number of cells.

    In a tie, prefer one that leaves no other separator inside the cells. Refuse a choice that is still unclear.
    """
    splits = {mark: _split(content, mark) for mark in SEPARATOR_NAMES}
    scores: dict[str, tuple[int, bool]] = {}
    for mark, rows in splits.items():
        width = _usual_width(rows)
        regular = [row for row in rows if len(row) == width > 1]
        texts = [cell for row in regular for cell in row if cell and not is_number(cell)]
        is_clean = not any(re.search(r'[\t;|,]| "', text) or all(map(is_number, text.split())) for text in texts)
        # Names hold spaces, so spaces separate only where nothing else does, or where they leave clean cells.
        if regular and (mark != SPACES or (len(expected.required) > 1 and (is_clean or not scores))):
            scores[mark] = len(regular), is_clean
    if {"\t", SPACES} <= scores.keys() and content[min(content)].endswith("\t") and len(splits["\t"][0]) == 1:
        del scores[SPACES]  # A spreadsheet pads a title with tabs, and its spaces separate nothing.
    if not (best := [mark for mark, score in scores.items() if score == max(scores.values())]):
        return next((mark for mark in ",;\t|" if all(line.endswith(mark) for line in content.values())), ONE_COLUMN)
    if best[0] not in "\x01\t" and any(splits[mark] != splits[best[0]] for mark in best):
        remedy = f"Pass {option('separator')}." if expected.option == "graph" else "Add a header line."
        choices = " or at each ".join(SEPARATOR_NAMES[mark] for mark in best)
        raise InputError(f"{label}: {shown(content[max(content)])} could be split at each {choices}. {remedy}")
    return best[0]


def _is_header(first: list[str], rest: list[list[str]], expected: ExpectedColumns) -> bool:
    """Say whether the row `first` is a header, judging mainly by how it differs from the rows `rest`."""
    if len(first) < 2 or (not first[0] and len(first) > 2):  # pandas and R give their index no name.
        return len(first) > 2
    if any(map(is_number, first)):
        numbered = first == list(map(str, range(len(first))))  # pandas numbers the columns that have no names.
        return numbered and bool(rest) and not any(is_number(cell) for row in rest for cell in row[:2])
    rest = [row for row in rest if row != first]  # Files that were joined end to end repeat their header.
    columns = ([row[at] for row in rest if at < len(row) and row[at]] for at, name in enumerate(first) if name)
    tops_numbers = any(cells and all(map(is_number, cells)) for cells in columns)
    recurs = any(cell in first for row in rest for cell in row if cell)
    return not recurs and (tops_numbers or expected.could_be_header(first, rest))


def _count_titles(places: list[int], rows: list[list[str]], width: int, expected: ExpectedColumns) -> int:
    """Count the leading `rows` that come before the table: titles, or a graph's line of node and arc counts.

    `rows` has each line's cells, `places` each line's index in the file, and `width` the usual number of cells.
    """
    if expected.option == "graph" and len(rows[0]) != width and re.fullmatch(r"\d+( \d+){0,2}", " ".join(rows[0])):
        return 1
    for count, row in enumerate(rows[:-1]):
        regular = next((at for at in range(count, len(rows)) if len(rows[at]) == width), count)
        is_set_apart = places[max(regular, count + 1)] - places[count] > max(regular - count, 1)
        tops_numbers = all(is_number(below[0]) for below in rows[regular + 1 :] or rows[regular:])
        # A line with as many cells as the data rows needs stronger evidence to count as a title.
        is_surely_title = is_set_apart and tops_numbers and " " in row[0]
        is_title = is_surely_title if len(row) == width else is_set_apart or tops_numbers
        if not is_title or 2 * sum(map(bool, map(is_number, row))) >= len(row):
            return count
    return len(rows) - 1


def _networkx_layout(content: Lines, expected: ExpectedColumns, separator: str | None, label: str) -> Layout:
    """Return the layout of a NetworkX edge list, with lines like `1 2 {'p': 0.5}`. Each key becomes a column."""
    ends = {at: without_attributes(line)[0] for at, line in content.items()}
    separator = separator or _chosen_separator(ends, expected, label)
    if (width := _usual_width(_split(ends, separator))) != 2:
        raise InputError(
            f"{label}: {shown(content[min(content)])} has {width} columns before its attributes, not 2, as if its "
            "labels hold spaces or commas. Relabel the nodes, or pass the NetworkX graph itself from Python."
        )
    keys = dict.fromkeys(key for line in content.values() for key in without_attributes(line)[1])
    return Layout(separator, ["src", "dst", *keys], min(content), has_attributes=True)


def _guessed_layout(
    lines: list[str], expected: ExpectedColumns, separator: str | None, header: bool | None, label: str
) -> Layout:
    """Guess a file's separator, header and first row from its values, when no header was found by column names."""
    tagged = {at: line for at, line in enumerate(lines) if re.match(r"[#%][^#%]", line)}
    content = content_of(lines) or {at: line for at, line in tagged.items() if not line[1].isspace()}
    if not content:
        return Layout(ONE_COLUMN, [], len(lines))
    if any(without_attributes(line)[0] != line for line in content.values()):
        return _networkx_layout(content, expected, separator, label)
    separator = separator or _chosen_separator(content, expected, label)
    rows = _split(content, separator)
    are_padded_alike = len({len(all_cells(line, separator)) for line in content.values()}) == 1
    width = max(map(len, rows)) if are_padded_alike else _usual_width(rows)
    top = min(content)
    layout = Layout(separator, [""] * width, top, min(width, 2), padded=f"{separator} " in content[max(content)])
    while top - 1 in tagged and not is_number(rows[0][0]) and not layout.is_comment(lines[top - 1]):
        top -= 1  # Among names, a line such as `#cats,#dogs` is a row.
        content = {top: lines[top]} | content
    rows = _split(content, separator)
    if lines[top].startswith('"') and len(rows[0]) == width - 1 > 1 and not is_number(rows[0][0]):
        rows[0].insert(0, "")  # R's write.table gives its row numbers no name.
    start = 0 if header is False else _count_titles(list(content), rows, width, expected)
    if (header and not start) or (header is None and _is_header(rows[start], rows[start + 1 :], expected)):
        is_count_line = header and all(map(is_number, rows[start]))
        layout = layout if is_count_line or len(rows[start]) < width else replace(layout, names=rows[start])
        start += 1
    return replace(layout, skip=list(content)[start - 1] + 1 if start else top)


def layout_of(
    lines: list[str], expected: ExpectedColumns, separator: str | None, header: bool | None, label: str
) -> Layout:
    """Detect a file's layout from its first `lines`. `separator` and `header` are the user's options, or None."""
    for pattern, form in _OTHER_FORMS.items():
        if any(re.match(pattern, line) for line in list(content_of(lines).values())[:2]):
            raise InputError(f"{label} is {form}, which is not read. Export its rows as CSV or Parquet.")
    if lines and (hint := re.fullmatch(r'"?sep=([ -~\t])"?[,;\t]*', lines[0])):  # Excel takes its separator from this.
        lines = ["", *lines[1:]]
        separator = separator or hint[1]
    layout = None if header is False else named_layout(lines, expected, separator, label)
    layout = layout or _guessed_layout(lines, expected, separator, header, label)
    body = content_of(lines, layout.skip).values()
    return replace(
        layout,
        fewest_cells=min(layout.width, len(expected.required)),
        holds_arcs=expected.option == "graph",
        has_trailing_separators=layout.separator != "," or all(len(all_cells(row, ",")) > layout.width for row in body),
    )
