"""Finding a text table's separator, header and first row. Only the layout is taken from the first lines."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.columns import ExpectedColumns
from revmax_spark.inputs.faults import shown
from revmax_spark.inputs.text.dialect import (
    MARKED,
    ONE_COLUMN,
    PADDING,
    SEPARATOR_NAMES,
    SPACES,
    TRAILING_COMMENT,
    Dialect,
    filled,
    is_comment,
    is_number,
    split_line,
    without_attributes,
)
from revmax_spark.text import ALLOCATION_COLUMNS

_SAMPLE_LINES = 200
"""This many rows outvote any titles when the separator and the width are chosen."""
_TITLE_LINES = 30
"""An export's title and details take fewer lines than this."""
_RARE_SEPARATORS = ("~", "^", ":")
"""These count as separators only in a header that we recognise, since ids may hold them too."""
_RULE = r"[-+=|:,;\s]*(---|===)[-+=|:,;\s]*"
"""A database client draws such a line under the header."""

Lines = dict[int, str]
"""Some of a file's lines, by their positions from 0."""


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    names: list[str]
    skip: int
    """The number of lines above the first row."""


def _content(lines: list[str], start: int = 0) -> Lines:
    """Return the first lines that are neither blank nor marked like comments."""
    content: Lines = {}
    for at in range(start, len(lines)):
        if lines[at].strip(PADDING + ',;|"') and not re.match(MARKED, lines[at]):
            content[at] = re.sub(TRAILING_COMMENT, r"\1", lines[at])
            if len(content) == _SAMPLE_LINES:
                break
    return content


def _split(content: Lines, separator: str) -> list[list[str]]:
    return [filled(split_line(line, separator)) for line in content.values()]


def _usual_width(rows: list[list[str]]) -> int:
    """Return the commonest number of cells. Titles come first, so in a tie the later rows win."""
    return Counter(map(len, reversed(rows))).most_common(1)[0][0]


def _possible_headers(lines: list[str]) -> Iterator[tuple[int, str, bool]]:
    """Yield each possible header as the position of its last line, its text, and whether it is a comment."""
    for at in list(_content(lines))[:_TITLE_LINES]:
        above = next((other for other in reversed(range(at)) if lines[other].strip()), None)
        if above is not None and re.match(r"\s*[#%]", lines[above]):
            if re.match(r"#[,;\t]", lines[above]):  # A column of row numbers is often called so.
                yield above, lines[above], False
            yield above, lines[above].lstrip("#% \t"), True
        end = at  # A quoted name may hold line breaks.
        while "".join(lines[at : end + 1]).count('"') % 2 and end < min(at + _TITLE_LINES, len(lines) - 1):
            end += 1
        yield end, " ".join(lines[at : end + 1]), False


def _as_header(
    line: str, is_marked: bool, expected: ExpectedColumns, separator: str | None
) -> tuple[str, list[str]] | None:
    """Return the separator and the names if the line is a header that we know. `is_marked` says it is a comment."""
    marks = [separator] if separator else [ONE_COLUMN, *SEPARATOR_NAMES, *_RARE_SEPARATORS]
    splits = {mark: filled(split_line(line, mark)) for mark in marks if mark in line or mark in (marks[0], SPACES)}
    known = {mark: expected.recognised(names) for mark, names in splits.items()}
    best = max(known, key=known.__getitem__)
    is_prose = best in (SPACES, ":") and len(splits[best]) > 2 * known[best] and "_" not in line
    if known[best] >= min(2, len(expected.required)) and not is_prose:
        return best, splits[best]
    # A comment cannot be a row, so less certain names will do there.
    return next((split for split in splits.items() if is_marked and expected.could_be_header(split[1], [])), None)


def _under_header(lines: list[str], at: int, separator: str, names: list[str]) -> tuple[Layout, list[list[str]]]:
    """Return the layout of a file whose header `names` ends at `lines[at]`, and the cells of the first rows below."""
    skip = at + 1 + bool(re.fullmatch(_RULE, "".join(lines[at + 1 : at + 2])))
    below = _content(lines, skip)
    are_unsplit = all(re.search(r"\d", line) and len(split_line(line, separator)) == 1 for line in below.values())
    if below and len(names) > 1 and are_unsplit:  # A header that was typed by hand may have its own separator.
        fitting = (other for other in SEPARATOR_NAMES if _usual_width(_split(below, other)) == len(names))
        separator = next(fitting, separator)
    rows = [split_line(line, separator) for line in below.values()]
    are_numbered = all(len(filled(row)) == len(names) + 1 and row[0].isdigit() for row in rows)
    if rows and are_numbered and lines[at].startswith('"'):  # R's write.table gives its row numbers no name.
        names = ["", *names]
    is_ours = lines[at] == ",".join(ALLOCATION_COLUMNS)
    return Layout(Dialect(separator, len(names), exact=is_ours, padded=f"{separator} " in lines[at]), names, skip), rows


def named_layout(lines: list[str], expected: ExpectedColumns, separator: str | None, label: str) -> Layout | None:
    """Return the layout under the line that names most of our columns, or None if no line names enough."""
    best = None
    best_score = (False, -1)
    for at, line, is_marked in _possible_headers(lines):
        if not re.search(r"[^\W\d]", line) or not (header := _as_header(line, is_marked, expected, separator)):
            continue
        layout, rows = _under_header(lines, at, *header)
        fits = any(len(layout.names) in (len(row), len(filled(row))) for row in rows)
        score = fits, expected.recognised(layout.names)
        if score > best_score and (fits or not is_marked):
            best = at, layout, rows
            best_score = score
        if score == (True, len(layout.names)):  # No line can do better than to name every column.
            break
    if best is None:
        return None
    at, layout, rows = best
    _refuse_rows_above(lines, at, layout.dialect, rows, label)
    return layout


def _refuse_rows_above(lines: list[str], header: int, dialect: Dialect, rows: list[list[str]], label: str) -> None:
    """Refuse a file in which a line above the header looks like a row and not a title, as happens after sorting."""
    first_cells = {row[0] for row in rows}
    for at, line in _content(lines[:header]).items():
        cells = filled(split_line(line, dialect.separator))
        adjoins = all(other.strip(PADDING + ",;") for other in lines[at:header])
        is_full = len(cells) == dialect.width and all(cells)
        has_values = dialect.width <= 2 or any(map(is_number, cells))
        shares_an_id = len(cells) > 1 and cells[0] in first_cells - {""}
        if shares_an_id or (is_full and ((adjoins and has_values) or all(map(is_number, cells)))):
            raise InputError(
                f"{label}, line {at + 1}: {shown(line)} looks like a row, but is above the header on line "
                f"{header + 1}. Move the header to the top, or put `# ` before this line."
            )


def _chosen_separator(content: Lines, expected: ExpectedColumns, label: str) -> str:
    """Return the separator that gives the most lines one width, and leaves nothing to be split again."""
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
    best = [mark for mark, score in scores.items() if score == max(scores.values())]
    if not best:
        trailing = (mark for mark in ",;\t|" if all(line.endswith(mark) for line in content.values()))
        return next(trailing, ONE_COLUMN)
    if best[0] not in "\x01\t" and any(splits[mark] != splits[best[0]] for mark in best):
        remedy = f"Pass {option('separator')}." if expected.option == "graph" else "Add a header line."
        choices = " or at each ".join(SEPARATOR_NAMES[mark] for mark in best)
        raise InputError(
            f"{label}: lines such as {shown(content[max(content)])} could be split at each {choices}. {remedy}"
        )
    return best[0]


def _is_header(first: list[str], rest: list[list[str]], expected: ExpectedColumns) -> bool:
    """Say whether the row `first` is a header, judging mainly by how it differs from the rows `rest`."""
    if len(first) < 2:
        return False
    if not first[0] and len(first) > 2:  # pandas and R give their index no name.
        return True
    if any(map(is_number, first)):
        numbered = first == list(map(str, range(len(first))))  # pandas numbers the columns that have no names.
        return numbered and bool(rest) and not any(is_number(cell) for row in rest for cell in row[:2])
    rest = [row for row in rest if row != first]  # Files that were joined end to end repeat their header.
    columns = ([row[at] for row in rest if at < len(row) and row[at]] for at in range(len(first)))
    tops_numbers = any(
        name and cells and all(map(is_number, cells)) for name, cells in zip(first, columns, strict=True)
    )
    recurs = any(cell in first for row in rest for cell in row if cell)
    return not recurs and (tops_numbers or expected.could_be_header(first, rest))


def _count_titles(content: Lines, rows: list[list[str]], width: int, expected: ExpectedColumns) -> int:
    """Count the first lines that are no rows: prose above a blank line or above numbers, or a graph's count line."""
    places = list(content)
    if expected.option == "graph" and len(rows[0]) != width and re.fullmatch(r"\d+( \d+){0,2}", " ".join(rows[0])):
        return 1
    for count, row in enumerate(rows[:-1]):
        regular = next((at for at in range(count, len(rows)) if len(rows[at]) == width), count)
        is_set_apart = places[max(regular, count + 1)] - places[count] > max(regular - count, 1)
        tops_numbers = all(is_number(below[0]) for below in rows[regular + 1 :] or rows[regular:])
        if len(row) == width:  # It takes more to show that such a line is neither a row nor the header.
            is_title = is_set_apart and tops_numbers and " " in row[0]
        else:
            is_title = is_set_apart or tops_numbers
        if not is_title or 2 * sum(map(is_number, row)) >= len(row):
            return count
    return len(rows) - 1


def _networkx_layout(content: Lines, expected: ExpectedColumns, separator: str | None, label: str) -> Layout:
    """Return the layout of lines that end in dictionaries, whose keys become columns."""
    parts = {at: without_attributes(line) for at, line in content.items()}
    ends = {at: rest for at, (rest, _) in parts.items()}
    separator = separator or _chosen_separator(ends, expected, label)
    if (width := _usual_width(_split(ends, separator))) != 2:
        raise InputError(
            f"{label}: {shown(content[min(content)])} has {width} columns before its attributes, not 2, as if its "
            "labels hold spaces or commas. Relabel the nodes, or pass the NetworkX graph itself from Python."
        )
    keys = tuple(dict.fromkeys(key for _, attributes in parts.values() for key in attributes))
    return Layout(Dialect(separator, 2, attributes=keys), ["src", "dst", *keys], min(content))


def _guessed_layout(
    lines: list[str], expected: ExpectedColumns, separator: str | None, header: bool | None, label: str
) -> Layout:
    """Return the layout of a file in which no line names our columns."""
    tagged = {at: line for at, line in enumerate(lines) if re.match(r"[#%][^#%]", line)}
    content = _content(lines) or {at: line for at, line in tagged.items() if not line[1].isspace()}
    if not content:
        return Layout(Dialect(ONE_COLUMN, 0), [], len(lines))
    if any(without_attributes(line)[0] != line for line in content.values()):
        return _networkx_layout(content, expected, separator, label)
    separator = separator or _chosen_separator(content, expected, label)
    rows = _split(content, separator)
    are_padded_alike = len({len(split_line(line, separator)) for line in content.values()}) == 1
    width = max(map(len, rows)) if are_padded_alike else _usual_width(rows)
    dialect = Dialect(separator, width, min(width, 2), padded=f"{separator} " in content[max(content)])
    top = min(content)
    while top - 1 in tagged and not is_number(rows[0][0]) and not is_comment(lines[top - 1], dialect):
        top -= 1  # Among names, a line such as `#cats,#dogs` is a row.
        content = {top: lines[top]} | content
    rows = _split(content, separator)
    has_row_names = lines[top].startswith('"') and len(rows[0]) == width - 1 > 1 and not is_number(rows[0][0])
    start = 0 if header is False or has_row_names else _count_titles(content, rows, width, expected)
    first = ["", *rows[0]] if has_row_names else rows[start]  # R's write.table gives its row numbers no name.
    names = [""] * width
    if (header and not start) or (header is None and _is_header(first, rows[start + 1 :], expected)):
        is_count_line = header and all(map(is_number, first))
        names = first if len(first) >= width and not is_count_line else names
        start += 1
    return Layout(replace(dialect, width=len(names)), names, list(content)[start - 1] + 1 if start else top)


def layout_of(
    lines: list[str], expected: ExpectedColumns, separator: str | None, header: bool | None, label: str
) -> Layout:
    """Return the layout of a file that begins with these lines. `separator` and `header` are None unless given."""
    if lines and (hint := re.fullmatch(r'"?sep=([ -~\t])"?[,;\t]*', lines[0])):  # Excel takes its separator from this.
        lines = ["", *lines[1:]]
        separator = separator or hint[1]
    layout = None if header is False else named_layout(lines, expected, separator, label)
    layout = layout or _guessed_layout(lines, expected, separator, header, label)
    fewest = min(layout.dialect.width, len(expected.required))
    body = _content(lines, layout.skip).values()
    is_trailed = all(len(split_line(line, ",")) > layout.dialect.width for line in body)
    dialect = replace(layout.dialect, fewest_cells=fewest, has_trailing_separators=is_trailed)
    return replace(layout, dialect=replace(dialect, holds_arcs=expected.option == "graph"))
