"""Undoing the marks that spreadsheets and exports leave on a graph's text ids."""

import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.inputs.faults import counted, shown
from revmax_spark.inputs.table import flags, matches
from revmax_spark.inputs.values.ids import FLOAT, as_integers, check_undamaged, usual_spelling, without_floats
from revmax_spark.inputs.values.spellings import INTEGER


def _merged(ids: pa.Array, remarks: list[str]) -> pa.Array:
    """Return the ids, giving one spelling to those that differ only in how an accent or a space is encoded."""
    usual = usual_spelling(ids)
    twice = flags(pc.not_equal(usual, ids))
    if twice.any() and (twice := twice & flags(pc.is_in(usual, value_set=ids))).any():
        remarks.append(f"merged {counted(int(twice.sum()), 'id')} whose accents or spaces were stored in two ways")
        return pc.if_else(pa.array(twice), usual, ids)
    return ids


def respelled(ids: pa.Array, label: str, remarks: list[str]) -> pa.Array:
    """Return a graph's distinct text ids in the same order, with equal values where two spell one user.

    Ids such as `7.0` become integers if all ids can. `remarks` gains a note of any change.
    """
    others = ids.filter(pc.invert(pc.match_substring_regex(ids, INTEGER)))
    if not len(others):
        return ids
    check_undamaged(others, lambda _: label)
    if _all_match(others, FLOAT) and (whole := as_integers(without_floats(ids))) is not None:
        remarks.append(f"read ids such as {shown(others[0].as_py())} as integers")
        return whole
    return _merged(ids, remarks)


def _all_match(texts: pa.Array, pattern: str) -> bool:
    return bool(matches(texts[:1], pattern).all() and matches(texts, pattern).all())
