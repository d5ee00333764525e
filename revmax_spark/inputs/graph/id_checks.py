"""Refusing a graph whose header, first row or ids show that its table may have been misread."""

import re

import numpy as np
import pyarrow as pa

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.faults import listed
from revmax_spark.inputs.graph.arc_columns import pattern_of
from revmax_spark.inputs.table import Table, is_text, matching
from revmax_spark.inputs.values.ids import UNKNOWN, user_numbers
from revmax_spark.inputs.values.spellings import (
    among,
    containing,
    refuse_placeholders,
    refuse_twins,
    unless_exact,
)
from revmax_spark.model.graph import Graph

_FRAGMENT = r"""^-?[0-9]*[.,][0-9]+$|^(=".*"|b?'.*')$|^\[[\d, ]*\]$"""
"""An id that matches is likely a fraction, a list, or text with its wrapping."""
_CUT_OUT = r"""[{}"]|:$|^[(\[][^)\]]*$|^[^(\[]*[)\]]"""
"""In a file without a header, an id that matches has likely been cut out of a tuple, a list or JSON."""
_MANY_IDS = 20
"""A first row of unrepeated ids is suspect only if the sampled rows below repeat an id, or hold more than this."""


def check_is_no_matrix(table: Table) -> None:
    """Refuse a square of numbers with zeros down its diagonal, with or without a label before each row."""
    for margin in (0, 1):
        diagonal = ["".join(row[at + margin : at + margin + 1]) for at, row in enumerate(table.sample)]
        if len(diagonal) > 2 and all(re.fullmatch(r"0([.,]0*)?(e\+00)?", cell) for cell in diagonal):
            raise InputError(f"{table.label} looks like an adjacency matrix. Write one arc a line, as src,dst.")


def _lists(ids: pa.Array, candidates: pa.Array) -> list[str]:
    """Return the ids that are nothing but other ids with separators between them."""
    parts = {whole: re.split(r"\s*[,;|]\s*", whole) for whole in containing(ids, candidates)}
    known = set(among(ids, {part for pieces in parts.values() for part in pieces}))
    return [whole for whole, pieces in parts.items() if all(part in known or part.isdecimal() for part in pieces)]


def check_header(table: Table, names: list[str], is_guessed: bool, graph: Graph) -> None:
    """Refuse a header that could be an arc, because the `names` of its src and dst columns are ids in the graph.

    Both names must be ids, but one is enough if the header `is_guessed`, and was not recognised by its names.
    """
    if is_text(graph.ids) and len(among(graph.ids, names)) > (not is_guessed):
        raise InputError(
            f"{table.label}: {listed(names)} could be the header or an arc, since it names users. "
            f"Pass {option('header', True)} or {option('header', False)}."
        )


def check_first_row(table: Table, graph: Graph, undirected: bool) -> None:
    """Refuse a first row that was kept as an arc, though it could be a header: neither of its ids occurs again."""
    first = table.sample[0][:2]
    below = [cell for row in table.sample if row != table.sample[0] for cell in row[:2]]
    stands_out = len(set(below)) < len(below) or len(below) > _MANY_IDS
    if not stands_out or set(below).intersection(first):
        return
    if is_text(graph.ids):
        is_like_a_header = any(re.fullmatch(r"[^\d@/]+", cell) for cell in first)
        is_like_a_header |= not any(pattern_of(cell) in map(pattern_of, below) for cell in first)
    else:  # pandas calls columns without a name 0 and 1.
        is_like_a_header = first == ["0", "1"] and not among(graph.ids, ["2"])
    if not is_like_a_header:
        return
    pair = user_numbers(graph.ids, pa.array(first, pa.large_string()))
    inward = np.concatenate([graph.sources[graph.offsets[user] : graph.offsets[user + 1]] for user in pair])
    if (
        UNKNOWN not in pair
        and np.isin(inward, pair).all()
        and np.isin(graph.sources, pair).sum() == len(inward) <= 1 + undirected
    ):
        raise InputError(
            f"{table.label}: the first row, {listed(first)}, could be a header or an arc, since neither id occurs "
            f"again. Pass {option('header', True)} if it names the columns, or {option('header', False)}."
        )


def check_ids(table: Table, ids: pa.Array) -> None:
    """Refuse ids that are placeholders or scraps of a list, or that spell one user in two ways."""
    refuse_placeholders(table.label, ids)
    if not is_text(ids):
        return
    signed = matching(ids, r"[^\w@-]")
    pattern = f"{_FRAGMENT}|{_CUT_OUT}" if table.separator and not table.has_header else _FRAGMENT
    if odd := matching(signed, pattern)[:5].to_pylist() or _lists(ids, signed):
        raise InputError(
            f"{table.label}: ids such as {listed(odd, 3)} look like pieces of a list, a matrix or a label with "
            "spaces or brackets. " + unless_exact("Write one arc a line, as src,dst, with plain ids")
        )
    refuse_twins(table.label, "user", ids)
