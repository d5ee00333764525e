"""Checks on a built graph for signs that its table was misread: a header taken for an arc, or garbled user ids."""

import re

import numpy as np
import pyarrow as pa

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.column_rule import Rows
from revmax_spark.inputs.faults import listed
from revmax_spark.inputs.graph.arc_columns import pattern_of
from revmax_spark.inputs.table import Table, is_text, matching
from revmax_spark.inputs.values.ids import UNKNOWN, user_numbers
from revmax_spark.inputs.values.spellings import among, containing, refuse_placeholders, refuse_twins, unless_exact
from revmax_spark.model.arrays import from_arrow
from revmax_spark.model.graph import Graph

_FRAGMENT = r"""^-?[0-9]*[.,][0-9]+$|^(=".*"|b?'.*')$|^\[[\d, ]*\]$"""
"""An id that matches is likely a fraction, a list, or text still in its quotes, such as `b'ann'`."""
_CUT_OUT = r"""[{}"]|:$|^[(\[][^)\]]*$|^[^(\[]*[)\]]"""
"""In a file without a header, an id that matches has likely been cut out of a tuple, a list or JSON."""
_MANY_IDS = 20
"""A first row of unrepeated ids is suspect only if the sampled rows below repeat an id, or hold more than this."""


def _may_be_header(sample: list[list[str]], graph: Graph, undirected: bool) -> bool:
    """Say whether the first row, read as an arc, may be a header: its ids look like names and are in no other arc."""
    first = sample[0][:2]
    below = [cell for row in sample if row != sample[0] for cell in row[:2]]
    if set(below).intersection(first) or len(set(below)) == len(below) <= _MANY_IDS:
        return False
    if is_text(graph.ids):
        is_like_the_rest = any(pattern_of(cell) in map(pattern_of, below) for cell in first)
        if is_like_the_rest and not any(re.fullmatch(r"[^\d@/]+", cell) for cell in first):
            return False
    elif first != ["0", "1"] or 2 in from_arrow(graph.ids):  # pandas calls columns without a name 0 and 1.
        return False
    pair = user_numbers(graph.ids, pa.array(first, pa.large_string()))
    inward = np.concatenate([graph.sources[graph.offsets[user] : graph.offsets[user + 1]] for user in pair])
    is_apart = UNKNOWN not in pair and np.isin(inward, pair).all()
    return bool(is_apart and np.isin(graph.sources, pair).sum() == len(inward) <= 1 + undirected)


def check_first_row(rows: Rows, graph: Graph, undirected: bool) -> None:
    """Refuse a graph whose table's first row could be either a header or an arc.

    That is a header whose names are also user ids, or a first arc whose ids look like column names.
    """
    table = rows.table
    if table.has_header:
        first = [table.names[rows.positions[end]] for end in ("src", "dst")]
        # One user among the names is enough if the header was guessed, and not recognised by its names.
        is_unclear = is_text(graph.ids) and len(among(graph.ids, first)) > (rows.expected.recognised(first) > 1)
    else:
        first = table.sample[0][:2]
        is_unclear = _may_be_header(table.sample, graph, undirected)
    if is_unclear:
        raise InputError(
            f"{table.label}: the first row, {listed(first)}, could be a header or an arc. Pass "
            f"{option('header', True)} if it names the columns, or {option('header', False)}."
        )


def check_ids(table: Table, ids: pa.Array) -> None:
    """Refuse suspect user ids: placeholders (`undefined`), lists or their fragments (`[1`), or both `Ann` and `ann`."""
    refuse_placeholders(table.label, ids)
    if not is_text(ids):
        return
    signed = matching(ids, r"[^\w@-]")
    pattern = f"{_FRAGMENT}|{_CUT_OUT}" if table.separator and not table.has_header else _FRAGMENT
    parts = {whole: re.split(r"\s*[,;|]\s*", whole) for whole in containing(ids, signed)}
    known = set(among(ids, {part for pieces in parts.values() for part in pieces}))
    lists = [whole for whole, pieces in parts.items() if all(part in known or part.isdecimal() for part in pieces)]
    if odd := matching(signed, pattern)[:5].to_pylist() or lists:
        raise InputError(
            f"{table.label}: ids such as {listed(odd, 3)} look like pieces of a list, a matrix or a label with "
            "spaces or brackets. " + unless_exact("Write one arc a line, as src,dst, with plain ids")
        )
    refuse_twins(table.label, "user", ids)
