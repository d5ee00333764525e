"""The one test for an unknown id that is a known one but for a slip, for every table that is matched to the graph."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.inputs.table import is_text, matches
from revmax_spark.inputs.values.ids import changed_where, look_alike

_WRAPPED = r"""^(?:b?['"`]|[{\[(<]|urn:uuid:)+(.+?)['"`}\])>]*$"""
_SLIPS = r"^[@+]+|\s+|[\x{300}-\x{36f}\p{Cf}]|\b[-\x{2010}-\x{2015}]\b|\.$"
"""An @ or a plus in front, spaces, accents, invisible marks, dashes, and a full stop at the end."""
_GROUPED = r"^\d{1,3}([,.'_]\d{3})+$"
_LONG = r"^[1-9][0-9]{15,18}$"
_SPREADSHEET_DIGITS = 15
_DENSE = 100
"""Where known ids lie closer than this, an unknown one is some rounded id by chance."""
_EXAMINED = 100_000


def loose_spelling(ids: pa.Array) -> pa.Array:
    """The ids without what people and programs change by accident: case, wrapping, zeros at the ends, and _SLIPS."""
    texts = ids.cast(pa.large_string())
    if not is_text(ids):
        return texts

    def loose(odd: pa.Array) -> pa.Array:
        odd = pc.replace_substring_regex(pc.utf8_lower(pc.utf8_normalize(look_alike(odd), "NFKD")), _WRAPPED, r"\1")
        return pc.replace_substring_regex(pc.replace_substring_regex(odd, _SLIPS, ""), r"^0+(.)|(\d)\.0+$", r"\1\2")

    return pc.ascii_lower(changed_where(texts, r"\W|^0", loose))


def _roundings(number: int) -> set[int]:
    """What a spreadsheet, a double and a double's shortest text make of a long id."""
    unit = 10 ** (len(str(number)) - _SPREADSHEET_DIGITS)
    cut = {number // unit * unit, (number + unit // 2) // unit * unit}
    return cut | {int(float(number)), int(Decimal(repr(float(number)))), int(Decimal(f"{float(number):.17g}"))}


def _long_integers(ids: pa.Array) -> np.ndarray:
    if is_text(ids):
        return np.asarray(ids.filter(pc.match_substring_regex(ids, _LONG)).cast(pa.uint64()).to_numpy())
    numbers = np.asarray(ids.to_numpy())
    return numbers[numbers >= 10**_SPREADSHEET_DIGITS].astype(np.uint64)


def _rounded(known: pa.Array, unknown: pa.Array) -> dict[str, str]:
    """The long ids of which one side has lost the last digits."""
    if not len(theirs := _long_integers(unknown)[:_EXAMINED]):
        return {}
    ours, found = np.sort(_long_integers(known)), dict[str, str]()
    for number, place in zip(theirs.tolist(), np.searchsorted(ours, theirs).tolist(), strict=True):
        beside = ours[max(place - 1, 0) : place + 1].tolist()
        if len(beside) < 2 or beside[1] - beside[0] > _DENSE:
            near = (own for own in beside if abs(own - number) < 10**5)
            found |= {str(number): str(own) for own in near if number in _roundings(own) or own in _roundings(number)}
    return found


def near_misses(known: pa.Array, unknown: pa.Array) -> dict[str, str]:
    """For each unknown id that is a known one but for a slip, that known id."""
    slips = _rounded(known, unknown) if len(unknown) else {}
    if not len(unknown) or known.type == unknown.type == pa.int64():
        return slips
    spellings, loose = [loose_spelling(unknown)], loose_spelling(known)
    if is_text(unknown) and matches(unknown, _GROUPED).any():  # 7.000 may be 7 or 7000.
        spellings.append(changed_where(unknown, _GROUPED, lambda ids: pc.replace_substring_regex(ids, r"\D", "")))
    for spelling in spellings:
        found = known.take(pc.index_in(spelling, value_set=loose))
        pairs = zip(unknown.filter(found.is_valid()).to_pylist(), found.drop_null().to_pylist(), strict=True)
        slips |= {str(theirs): str(ours) for theirs, ours in pairs}
    return slips
