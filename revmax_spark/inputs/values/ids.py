"""Reading and matching the ids of users and advertisers, so that the integer 7 and the text `7` are the same id."""

import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError
from revmax_spark.inputs.faults import counted, refuse_rows, shown
from revmax_spark.inputs.table import (
    NO_VALUE,
    Where,
    changed_where,
    coded,
    first_places,
    flags,
    is_text,
    matches,
    rewritten,
)
from revmax_spark.inputs.text.lines import PADDING, SPREADSHEET_ERROR
from revmax_spark.inputs.values.distinct import SPARSEST, distinct_ids
from revmax_spark.model.arrays import Array, to_arrow
from revmax_spark.text import unguarded

UNKNOWN = -1
INTEGER = r"^(0|-?[1-9][0-9]*)$"
_POINT_ZERO = r"^(0|-?[1-9][0-9]*)\.(?:0|00|0000+)$"
"""This matches an integer written as a float, such as 7.0. It skips 7.000, whose point might mark thousands."""
_EXPONENT = r"^-?[0-9]((\.[0-9]+)?[eE]\+[0-9]{2}|\.[0-9]+E[0-9]{1,2})$|^0\.?E-[0-9]+$"
_DAMAGED = rf"{SPREADSHEET_ERROR}$|{_EXPONENT}|^-?[0-9]{{16,}}\.0+$|^({'|'.join(map(re.escape, NO_VALUE))})$"
"""An id that matches is missing, or may have been destroyed by a spreadsheet or a column of floats."""
_UNUSUAL = r"(?i)[^\w@.-]|^[a-z_.-]*$|^[-\d.e]*$|^(0{8}|f{8}|d41d8cd9|e3b0c442)"
"""Every id that is damaged, a placeholder, a list, or not in its normal form matches this. Most others do not."""
_UUID = r"(?i)^\{?([0-9a-f]{8})-?([0-9a-f]{4})-?([0-9a-f]{4})-?([0-9a-f]{4})-?([0-9a-f]{12})\}?$"


def as_integers(texts: pa.Array) -> pa.Array | None:
    """Return the texts as int64, or None unless all are integers in canonical form (not `007`, `+7` or `0x7`)."""
    try:
        texts[:1].cast(pa.int64())  # A cast goes on after it has failed, which is slow.
        integers = texts.cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    if not len(texts):
        return integers
    _, offsets, data = texts.buffers()
    width = np.int32 if texts.type == pa.string() else np.int64
    bounds: Array = np.frombuffer(offsets, width, len(texts) + 1, texts.offset * np.dtype(width).itemsize)
    odd = to_arrow(np.flatnonzero(np.frombuffer(data, np.uint8).take(bounds[:-1]) <= ord("0")))  # A zero or a sign.
    if len(odd) and not integers.take(odd).cast(texts.type).equals(texts.take(odd)):
        return None
    return integers


def _from_floats(column: pa.Array, name: str, where: Where) -> pa.Array:
    values = column.to_numpy(zero_copy_only=False)
    is_exact = (np.abs(values) < 2.0 ** (np.finfo(values.dtype).nmant + 1)) & (values == np.floor(values))
    refuse_rows(
        ~is_exact & ~np.isnan(values),
        lambda row: f"{where(row)}: {name} is {values[row]}, which is no exact id. Store ids as integers or text.",
    )
    return pa.array(np.nan_to_num(values).astype(np.int64), mask=~is_exact)


def _from_bytes(column: pa.Array) -> pa.Array:
    """Convert a binary column of raw 16-byte UUIDs to their text form. Return any other column as large_binary."""
    is_fixed = pa.types.is_fixed_size_binary(column.type)
    column = column.cast(pa.large_binary())
    lengths = pc.unique(pc.binary_length(column)).drop_null().to_pylist()
    if lengths != [16] or not (is_fixed or matches(column, "[^ -~]").any()):
        return column
    encoded = column.dictionary_encode()
    texts = pa.array([value.hex() for value in encoded.dictionary.to_pylist()], pa.large_string())
    return plain_uuids(texts).take(encoded.indices)


def id_texts(column: pa.Array, name: str, where: Where) -> pa.Array:
    """Convert a column of ids, whether numbers, bytes or text, to large_string. A null becomes the empty string."""
    column = getattr(column, "storage", column)  # Of an extension type, such as Arrow's UUID.
    kind = column.type
    if pa.types.is_floating(kind):
        column = _from_floats(column, name, where)
    elif pa.types.is_decimal(kind):
        column = pc.replace_substring_regex(column.cast(pa.string()), r"\.0+$|^(0)\.?E-\d+$", r"\1")
    elif "binary" in str(kind):
        column = _from_bytes(column)
    elif not (is_text(column) or pa.types.is_integer(kind)):
        raise InputError(f"{where(0)}: {name} is of type {kind}. Store ids as integers or text.")
    try:
        texts = column.cast(pa.large_string())
    except pa.ArrowInvalid:
        raise InputError(f"{where(0)}: {name} holds bytes that are not text. Store ids as integers or text.") from None
    return texts.fill_null("") if texts.null_count else texts


def id_column(column: pa.Array, name: str, where: Where) -> pa.Array:
    """Return the ids as int64 if all are plainly integers, and otherwise as large_string. An empty id is refused."""
    if pa.types.is_signed_integer(column.type) and not column.null_count:
        return column.cast(pa.int64())
    texts = id_texts(column, name, where)
    if (integers := as_integers(texts)) is not None:
        return integers
    refuse_rows(pc.binary_length(texts).to_numpy() == 0, lambda row: f"{where(row)}: {name} is empty.")
    return texts


def checked_ids(column: pa.Array, name: str, where: Where, may_be_missing: bool = False) -> pa.Array:
    """Return the ids as int64 or text, refusing empty ones and those that a spreadsheet or floats may have damaged.

    A mark for a missing id, such as NULL, is refused too, unless `may_be_missing`.
    """
    ids = id_column(column, name, where)
    for row in np.flatnonzero(matches(ids, _DAMAGED)).tolist() if is_text(ids) else ():
        text = ids[row].as_py()
        if text in NO_VALUE and may_be_missing:
            continue
        if text in NO_VALUE or text.startswith("#"):
            fault = "is a spreadsheet's error" if text.startswith("#") else "marks a missing id"
            raise InputError(f"{where(row)}: {name} is no id: {shown(text)} {fault}. Mend or remove such rows.")
        # Java writes 1.0E7, without a plus, and never drops a digit.
        if abs(Decimal(text)) >= 2**53 or ("+" in text and int(Decimal(text).as_tuple().exponent) > 0):
            raise InputError(
                f"{where(row)}: ids such as {shown(text)} may have been rounded by a spreadsheet or a column of "
                "floats, and then users cannot be told apart. Export the ids as integers or text."
            )
    return ids


def _without_floats(texts: pa.Array) -> pa.Array:
    """Write `7.0` and `7.000000e+00` as `7`."""
    texts = pc.replace_substring_regex(texts, _POINT_ZERO, r"\1")
    return rewritten(texts, _EXPONENT, lambda text: text if float(text) % 1 else str(int(Decimal(text))))


def usual_spelling(texts: pa.Array) -> pa.Array:
    """Normalise texts to Unicode NFC (in Python, as some Arrow versions fail to) and replace no-break spaces."""
    return rewritten(texts, "[^\x00-\x7f]", lambda text: unicodedata.normalize("NFC", text).replace("\xa0", " "))


def look_alike(texts: pa.Array) -> pa.Array:
    """Normalise ids for matching: trim padding, apply Unicode NFC, and turn exports' `="7"` or `7.0` into `7`."""

    def plain(odd: pa.Array) -> pa.Array:
        odd = pc.replace_substring_regex(rewritten(pc.utf8_trim(odd, PADDING), "'", unguarded), '^="(.+)"$', r"\1")
        return _without_floats(usual_spelling(odd))

    return changed_where(texts, r"""[^!-~]|['"]|^-?\d+\.[\d+eE-]+$|^\d[eE][-+]""", plain)


def plain_uuids(texts: pa.Array) -> pa.Array:
    """Return the texts with each UUID in small letters, with dashes and without braces."""
    dashed = r"\1-\2-\3-\4-\5"
    return changed_where(texts, _UUID, lambda uuids: pc.replace_substring_regex(pc.ascii_lower(uuids), _UUID, dashed))


def respelled(ids: pa.Array, label: str, remarks: list[str]) -> pa.Array:
    """Return a graph's distinct text ids in the same order, with two Unicode spellings of one id made equal.

    If all ids are whole numbers, and some are written like `7.0`, return int64. Any change is noted in `remarks`.
    """
    if not len(others := pc.filter(ids, ~matches(ids, INTEGER))):
        return ids
    checked_ids(others, "the id", lambda _: label)
    if as_integers(_without_floats(others[:1])) is not None and (whole := as_integers(_without_floats(ids))):
        remarks.append(f"read ids such as {shown(others[0].as_py())} as integers")
        return whole
    usual = usual_spelling(ids)
    if usual.equals(ids) or not (twice := flags(pc.not_equal(usual, ids)) & flags(pc.is_in(usual, ids))).any():
        return ids
    remarks.append(f"merged {counted(int(twice.sum()), 'id')} whose accents or spaces were stored in two ways")
    return pc.if_else(twice, usual, ids)


def _positions(values: pa.Array, known: pa.Array) -> Array:
    return np.array(pc.index_in(values, value_set=known).fill_null(UNKNOWN).to_numpy(), np.int32)


def _integer_positions(ids: pa.Array, known: pa.Array) -> Array:
    """Return each id's index in `known`, or UNKNOWN. If `known` is dense, a lookup array replaces slower hashing."""
    ours = known.to_numpy()
    if not len(ours) or ours.min() < 0 or (end := int(ours.max()) + 1) > SPARSEST * len(ours):
        return _positions(ids, known)
    table = np.full(end + 1, UNKNOWN, np.int32)
    table[ours] = np.arange(len(ours), dtype=np.int32)
    return table[np.clip(ids.to_numpy(), -1, end)]


def user_numbers(known: pa.Array, ids: pa.Array) -> Array:
    """Return the int32 index in `known` of each of `ids` (int64 or text), or UNKNOWN for an id that is not there.

    An id with no exact match still matches if normalising, such as `7.0` to `7`, makes it equal just one known id.
    """
    if known.type == ids.type == pa.int64():
        return _integer_positions(ids, known)
    known = known.cast(pa.large_string())
    ids = ids.cast(pa.large_string())
    numbers = _positions(ids, known)
    if len(missing := np.flatnonzero(numbers == UNKNOWN)):
        wanted = look_alike(ids.take(missing))
        loose = look_alike(known)
        if matches(wanted, _UUID).any():
            wanted = plain_uuids(wanted)
            loose = plain_uuids(loose)
        near = np.flatnonzero(flags(pc.is_in(loose, value_set=wanted)))
        first = _positions(wanted, loose.take(near))
        last = _positions(wanted, loose.take(near[::-1]))
        single = (first != UNKNOWN) & (first == len(near) - 1 - last)
        numbers[missing[single]] = near[first[single]]
    return numbers


@dataclass(frozen=True)
class Ids:
    """A dictionary-encoded column of ids: row i has the id `distinct[codes[i]]`."""

    distinct: pa.Array
    codes: Array
    unusual: pa.Array
    """The distinct ids that may be damaged, placeholders or lists, and so need checking. All, if they are integers."""

    @classmethod
    def of(cls, column: pa.Array, role: str, where: Where, may_be_blank: bool = False) -> "Ids":
        """Read a column of ids of one `role`, such as "user". Unless `may_be_blank`, refuse blank or damaged ids."""
        name = f"the {role}"
        ids = id_column(column, name, where) if role == "user" else id_texts(column, name, where)
        if may_be_blank and role not in ("shown_to", "pays_for"):  # A blank audience is everybody, so it must be meant.
            ids = pc.if_else(pc.is_in(ids, pa.array(NO_VALUE, ids.type)), "", ids)
        distinct, codes = distinct_ids(ids) if role == "user" else coded(ids)
        if not is_text(distinct):
            return cls(distinct, codes, distinct)
        odd = np.flatnonzero(matches(distinct, _UNUSUAL))
        if not may_be_blank:
            checked_ids(distinct.take(odd), name, lambda at: first_places(codes, where)(odd[at]))
        return cls(distinct, codes, distinct.take(odd))

    def at(self, rows: Any) -> list[Any]:
        """Return the ids in `rows`, which may be row numbers, a mask, or `...` for all."""
        return list(self.distinct.take(self.codes[rows]).to_pylist())

    def numbered(self, known: pa.Array) -> tuple[Array, pa.Array]:
        """Return an integer for each row's id, and `others`: the distinct ids not in `known`, in normalised spelling.

        The integer is the id's index in `known` followed by `others`, so unknown ids are numbered from `len(known)`.
        """
        if not len(known) and (not is_text(self.unusual) or look_alike(self.unusual).equals(self.unusual)):
            return self.codes, self.distinct
        numbers = user_numbers(known, self.distinct)
        missing = np.flatnonzero(numbers == UNKNOWN)
        texts = look_alike(self.distinct.take(missing).cast(pa.large_string()))
        others = pc.unique(texts).sort()
        numbers[missing] = len(known) + _positions(texts, others)
        return numbers[self.codes], others
