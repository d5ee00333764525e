"""Recognising a *count line*: a graph file's first row that gives its size, as `users arcs` or `users users arcs`."""

import re

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.column_rule import Rows
from revmax_spark.inputs.faults import counted, shown
from revmax_spark.inputs.graph.builder import Builder
from revmax_spark.inputs.table import Table

_FEW_LINES = 10
"""In a shorter file, a large number in the first row is as likely to be an id as a count of lost lines."""


def _stated_lines(table: Table) -> int | None:
    """Return the edge count from a comment like SNAP's `# Nodes: 5 Edges: 9` or Matrix Market's `% 5 5 9`, or None."""
    match = re.search(r"(?m)Nodes: \d+\s+Edges: (\d{1,18})|^%+\s*(\d+) \2 (\d{1,18})\s*$", "\n".join(table.preamble))
    return match and int(match[1] or match[3])


def _is_count_line(counts: list[int], rest: Builder, where: str) -> bool:
    """Say whether a graph file's first row, `counts`, gives its numbers of users and lines and so is not an arc.

    `rest` holds the other rows. An ambiguous row raises InputError, which cites `where`, its place in the file.
    """
    users = counts[0]
    lines = counts[-1]
    agrees = lines == rest.lines
    if not rest.lines or users < 2:
        return False
    if (largest := rest.numbering.largest_integer()) is None:
        return agrees and users <= 2 * lines
    if len(counts) == 3:  # As an arc it would be a self-loop.
        return lines > 1 and largest <= users
    is_beyond_the_ids = largest <= users < lines - 1
    if not (agrees or is_beyond_the_ids or lines == 2 * rest.lines):
        return False
    ids = rest.numbering.distinct_integers()
    # In a small graph the numbers can agree by chance, and then they are likely to be users' ids as well.
    as_ids = (users in ids) + (lines in ids)
    if agrees and len(ids) <= users and (is_beyond_the_ids or (users == len(ids) and as_ids < 2)):
        return True
    is_cut_short = is_beyond_the_ids and lines > rest.lines >= _FEW_LINES
    if users == len(ids) or is_cut_short or (agrees and len(ids) < users and (largest <= users or not as_ids)):
        raise InputError(
            f"{where}: '{users} {lines}' could be an arc, or a count of users and lines; {counted(len(ids), 'user')} "
            f"and {counted(rest.lines, 'line')} follow. If the file is whole, pass {option('header', True)} to skip "
            f"this line, or {option('header', False)} to keep it."
        )
    return False


def add_all_but_counts(builder: Builder, rows: Rows, is_matrix: bool) -> list[int]:
    """Add a graph file's rows to `builder`, except a first row that only states the numbers of users and arcs.

    Return that row's numbers, or [] if there is no such row. `is_matrix` means a Matrix Market file.
    """
    table = rows.table
    has_no_header = table.separator is not None and not table.has_header
    above = "".join(table.preamble[-1:])
    if has_no_header and re.fullmatch(r"[\s,;]*(\d{1,18}(?:[\s,;]+|$)){1,3}", above):  # Skipped for its width.
        builder.add_table(rows, skipped_rows=0)
        return list(map(int, re.findall(r"\d+", above)))
    forms = r"(N) \1 N|" + ("N N N" if is_matrix else "N N")
    if not has_no_header or not re.fullmatch(forms.replace("N", "(?:0|[1-9][0-9]{0,17})"), " ".join(table.sample[0])):
        builder.add_table(rows, skipped_rows=0)
        return []
    counts = list(map(int, table.sample[0]))
    first = next(rows.batches()).part(slice(1))
    builder.add_table(rows, skipped_rows=1)
    if is_matrix:  # Its size may instead be in a comment, or missing.
        is_counts = _stated_lines(table) != builder.lines + 1 and (counts[0] == counts[1] or counts[2] == builder.lines)
    else:
        is_counts = _is_count_line(counts, builder, first.where(0))
    if not is_counts:
        builder.add_first_row(first)
    return counts if is_counts else []


def check_counts(counts: list[int], rows: Rows, lines: int, users: int) -> None:
    """Refuse a graph file whose stated size disagrees with the numbers of `lines` and `users` that were read.

    A comment may state the size, or the first row may. `counts` has that row's numbers, or is empty.
    """
    table = rows.table
    if not rows.filters and (stated := _stated_lines(table)) not in (None, lines, lines / 2):
        raise InputError(
            f"{table.label}: a comment promises {stated:,} edges, but there are {lines:,}. The file may be truncated. "
            "If it is as you want it, correct or delete that comment."
        )
    if not counts:
        return
    text = shown(" ".join(map(str, counts)))
    if len(counts) == 3 and counts[0] != counts[1] and counts[2] == lines:
        raise InputError(f"{table.label}: the matrix is not square ({text}), so it does not relate users to users.")
    if counts[-1] != lines and counts != [users]:
        raise InputError(
            f"{table.label} begins with {text}, which is not an arc and does not count the {counted(lines, 'line')} "
            f"below it. The file may be truncated. If it is whole, mend that line or pass {option('header', True)} to "
            "skip it. If it is an adjacency list, write one arc a line."
        )
    table.notes.append(f"took {text} for a count line")
    if len(counts) > 1 and counts[0] > users:
        table.notes.append(f"left out {counted(counts[0] - users, 'user')} that it counts but no line names")
