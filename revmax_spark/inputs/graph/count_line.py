"""The count line that some graph files begin with: `users arcs`, or Matrix Market's `users users arcs`."""

import re

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.faults import counted, shown
from revmax_spark.inputs.graph.builder import Builder
from revmax_spark.inputs.table import Table

_FEW_LINES = 10
"""In a shorter file, a large number in the first row is as likely to be an id as a count of lost lines."""


def counts_above(table: Table) -> tuple[int, ...]:
    """Return the numbers of a count line that has too few or too many cells to be a row."""
    line = table.preamble[-1] if table.preamble and not table.has_header else ""
    is_counts = re.fullmatch(r"[\s,;]*(\d{1,18}(?:[\s,;]+|$)){1,3}", line)
    return tuple(map(int, re.findall(r"\d+", line))) if is_counts else ()


def possible_counts(table: Table, has_size_line: bool) -> tuple[int, ...]:
    """Return the numbers in the first row, if it could be a count line. Only the rest of the file can tell."""
    first = table.sample[0] if table.sample else []
    if table.separator is None or table.has_header or counts_above(table) or len(first) not in (2, 3):
        return ()
    if not all(re.fullmatch(r"0|[1-9][0-9]{0,17}", cell) for cell in first):
        return ()
    square = len(first) == 3 and first[0] == first[1]
    fits = square or (len(first) == 3 if has_size_line else len(first) == 2)
    return tuple(map(int, first)) if fits else ()


def is_size_line(counts: tuple[int, ...], rest: Builder, table: Table) -> bool:
    """Say whether `counts`, the first row of a Matrix Market file, gives the matrix's size and so is not an arc.

    The size may instead be in a comment, or missing. `rest` holds all the other rows.
    """
    stated = _stated_lines(table)
    return stated != rest.lines + 1 and (counts[0] == counts[1] or counts[2] == rest.lines)


def is_count_line(counts: tuple[int, ...], rest: Builder, where: str) -> bool:
    """Say whether `counts`, the first row, counts the users and lines in `rest`, and so is not an arc.

    A row that could be either is refused.
    """
    users = counts[0]
    lines = counts[-1]
    largest = rest.numbering.largest_integer()
    if not rest.lines or users < 2:
        return False
    if largest is None:
        return lines == rest.lines and users <= 2 * lines
    if len(counts) == 3:  # As an arc it would be a self-loop.
        return lines > 1 and largest <= users
    agrees = lines == rest.lines
    beyond = largest <= users < lines - 1
    if not (agrees or beyond or lines == 2 * rest.lines):
        return False
    ids = rest.numbering.distinct_integers()
    # In a small graph the numbers can agree by chance, and then they are likely to be users' ids as well.
    if agrees and (beyond or (users == len(ids) and not (users in ids and lines in ids))) and len(ids) <= users:
        return True
    unseen = users not in ids and lines not in ids
    cut_short = beyond and lines > rest.lines >= _FEW_LINES
    if users == len(ids) or cut_short or (agrees and len(ids) < users and (largest <= users or unseen)):
        raise InputError(
            f"{where}: '{users} {lines}' could be an arc, or a count of users and lines; {counted(len(ids), 'user')} "
            f"and {counted(rest.lines, 'line')} follow. If the file is whole, pass {option('header', True)} to skip "
            f"this line, or {option('header', False)} to keep it."
        )
    return False


def check_counts(counts: tuple[int, ...], lines: int, users: int, label: str) -> list[str]:
    """Refuse a file that does not match the numbers on its count line, and otherwise return notes on that line."""
    text = shown(" ".join(map(str, counts)))
    if len(counts) == 3 and counts[0] != counts[1] and counts[2] == lines:
        raise InputError(f"{label}: the matrix is not square ({text}), so its rows and columns are not the same users.")
    if counts[-1] != lines and (len(counts) > 1 or counts[0] != users):
        raise InputError(
            f"{label} begins with {text}, which is not an arc and does not count the {counted(lines, 'line')} below "
            f"it. The file may be truncated. If it is whole, mend that line or pass {option('header', True)} to skip "
            "it. If it is an adjacency list, write one arc a line."
        )
    notes = [f"took {text} for a count line"]
    if len(counts) > 1 and counts[0] > users:
        notes.append(f"left out {counted(counts[0] - users, 'user')} that it counts but no line names")
    return notes


def _stated_lines(table: Table) -> int | None:
    """Return the number of lines that a comment promises, as SNAP or Matrix Market gives it."""
    for comment in table.preamble:
        if match := re.search(r"Nodes: \d+\s+Edges: (\d{1,18})|^%+\s*(\d+) \2 (\d{1,18})\s*$", comment):
            return int(match[1] or match[3])
    return None


def check_stated_lines(table: Table, lines: int) -> None:
    """Refuse a file that has another number of lines than a comment promises."""
    if (stated := _stated_lines(table)) not in (None, lines, lines / 2):
        raise InputError(
            f"{table.label}: a comment promises {stated:,} edges, but there are {lines:,}. The file may be truncated. "
            "If it is as you want it, correct or delete that comment."
        )
