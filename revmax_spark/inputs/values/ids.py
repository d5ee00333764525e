"""Ids of users and advertisers: one id is the same whether its column is typed or text."""

import unicodedata
from collections.abc import Callable
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError
from revmax_spark.inputs.faults import refuse_rows, shown
from revmax_spark.inputs.table import Where, flags, is_text, matches, rewritten
from revmax_spark.inputs.text.lines import PADDING, SPREADSHEET_ERROR
from revmax_spark.model.arrays import Array, to_arrow
from revmax_spark.text import unguarded

UNKNOWN = -1
NO_VALUE = ("\\N", "\\\\N", "NULL", "NaN", "NaT", "<NA>", "N/A", "(null)", "[null]", "<null>", "[NULL]", "<nil>")
"""The marks that programs write for a missing value, and that nobody has as a name."""
_POINT_ZERO = r"^(0|-?[1-9][0-9]*)\.(?:0|00|0000+)$"
"""This matches an integer written as a float, such as 7.0. It skips 7.000, whose point might mark thousands."""
_EXPONENT = r"^-?[0-9]((\.[0-9]+)?[eE]\+[0-9]{2}|\.[0-9]+E[0-9]{1,2})$|^0\.?E-[0-9]+$"
_LONG_FLOAT = r"^-?[0-9]{16,}\.0+$"
FLOAT = f"{_POINT_ZERO}|{_EXPONENT}"
UUID = r"(?i)^\{?([0-9a-f]{8})-?([0-9a-f]{4})-?([0-9a-f]{4})-?([0-9a-f]{4})-?([0-9a-f]{12})\}?$"
_DASHED = r"\1-\2-\3-\4-\5"
_SPARSEST = 8
"""Ids index an array if the largest is within this many times their number. Arrow's hash would take more memory."""
_UUID_BYTES = 16


def as_integers(texts: pa.Array) -> pa.Array | None:
    """Return the texts as int64 if each is exactly how that integer is written, so not `007`, `+7` or `0x7`."""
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


def _whole_floats(column: pa.Array, name: str, where: Where) -> pa.Array:
    values = column.to_numpy(zero_copy_only=False)
    exact_below = 2.0 ** (np.finfo(values.dtype).nmant + 1)
    refuse_rows(
        ~(np.abs(values) < exact_below) | (values != np.floor(values)),
        lambda row: f"{where(row)}: {name} is {values[row]}, which is no exact id. Store ids as integers or text.",
    )
    return pa.array(values.astype(np.int64))


def _from_bytes(column: pa.Array) -> pa.Array:
    """Read bytes as text, or else as the UUIDs that databases store as 16 bytes."""
    fixed = pa.types.is_fixed_size_binary(column.type)
    column = column.cast(pa.large_binary())
    if pc.unique(pc.binary_length(column)).drop_null().to_pylist() != [_UUID_BYTES]:
        return column
    if not fixed and not matches(column, "[^ -~]").any():
        return column
    coded = column.dictionary_encode()
    texts = pa.array([value.hex() for value in coded.dictionary.to_pylist()], pa.large_string())
    return plain_uuids(texts).take(coded.indices)


def id_texts(column: pa.Array, name: str, where: Where) -> pa.Array:
    """Return the ids as text, and empty text where there is none."""
    column = getattr(column, "storage", column)  # Of an extension type, such as Arrow's UUID.
    kind = column.type
    if pa.types.is_floating(kind):
        missing = pc.is_null(column, nan_is_null=True)
        whole = _whole_floats(pc.if_else(missing, pa.scalar(0, kind), column), name, where)
        column = pc.if_else(missing, pa.scalar(None, pa.int64()), whole)
    elif pa.types.is_decimal(kind):
        column = pc.replace_substring_regex(column.cast(pa.string()), r"\.0+$|^(0)\.?E-\d+$", r"\1")
    elif pa.types.is_fixed_size_binary(kind) or kind in (pa.binary(), pa.large_binary()):
        column = _from_bytes(column)
    elif not (is_text(column) or pa.types.is_integer(kind)):
        raise InputError(f"{where(0)}: {name} is of type {kind}. Store ids as integers or text.")
    try:
        texts = column if is_text(column) else column.cast(pa.large_string())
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
    return texts.cast(pa.large_string())


def without_floats(texts: pa.Array) -> pa.Array:
    """Write `7.0` and `7.000000e+00` as `7`."""

    def plain(text: str) -> str:
        return str(int(number)) if (number := Decimal(text)) == int(number) else text

    return rewritten(pc.replace_substring_regex(texts, _POINT_ZERO, r"\1"), _EXPONENT, plain)


def check_undamaged(texts: pa.Array, where: Where) -> None:
    """Refuse the ids that a spreadsheet or a column of floats has destroyed."""
    for row in np.flatnonzero(matches(texts, f"{SPREADSHEET_ERROR}$|{_EXPONENT}|{_LONG_FLOAT}")).tolist():
        if (text := texts[row].as_py()).startswith("#"):
            raise InputError(f"{where(row)}: {shown(text)} is a spreadsheet's error, not an id. Mend those lines.")
        # Java writes 1.0E7, without a plus, and never drops a digit.
        if abs(Decimal(text)) >= 2**53 or ("+" in text and int(Decimal(text).as_tuple().exponent) > 0):
            raise InputError(
                f"{where(row)}: ids such as {shown(text)} may have been rounded by a spreadsheet or a column of "
                "floats, and then users cannot be told apart. Export the ids as integers or text."
            )


def without_nulls(texts: pa.Array, more_marks: tuple[str, ...] = ()) -> pa.Array:
    """Put a blank for each mark of a missing value."""
    marked = pc.is_in(texts, value_set=pa.array(NO_VALUE + more_marks, texts.type))
    return pc.if_else(marked, pa.scalar("", texts.type), texts) if pc.any(marked).as_py() else texts


def checked_ids(column: pa.Array, name: str, where: Where) -> pa.Array:
    """Return the ids as `id_column` does, and also refuse damaged ones and marks of a missing one, such as NULL."""
    ids = id_column(column, name, where)
    if is_text(ids):
        check_undamaged(ids, where)
        refuse_rows(
            flags(pc.equal(without_nulls(ids), "")),
            lambda row: (
                f"{where(row)}: {name} is {shown(ids[row].as_py())}, which marks a missing id. Remove this row."
            ),
        )
    return ids


def usual_spelling(texts: pa.Array) -> pa.Array:
    """Return the texts in Unicode's composed form (NFC), with plain spaces for no-break ones."""
    unusual = pc.invert(pc.string_is_ascii(texts))  # Arrow's own NFC does not compose in every version.
    usual = [unicodedata.normalize("NFC", text).replace("\xa0", " ") for text in texts.filter(unusual).to_pylist()]
    return pc.replace_with_mask(texts, unusual, pa.array(usual, texts.type)) if usual else texts


def changed_where(texts: pa.Array, pattern: str, change: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """Apply `change` only to the texts that match, so that plain ids cost one search."""
    chosen = pc.match_substring_regex(texts, pattern)
    return pc.replace_with_mask(texts, chosen, change(texts.filter(chosen))) if pc.any(chosen).as_py() else texts


def without_guards(texts: pa.Array) -> pa.Array:
    """Take off the apostrophe that our CSV files put before a formula."""
    return rewritten(texts, "'", unguarded)


def look_alike(texts: pa.Array) -> pa.Array:
    """Return the ids' normal form, without the differences that nobody can see or that an export adds."""

    def plain(odd: pa.Array) -> pa.Array:
        odd = pc.replace_substring_regex(without_guards(pc.utf8_trim(odd, PADDING)), '^="(.+)"$', r"\1")
        return without_floats(usual_spelling(odd))

    return changed_where(texts, r"[^\w-]|^0E-", plain)


def plain_uuids(texts: pa.Array) -> pa.Array:
    """Return the texts with each UUID in small letters, with dashes and without braces."""
    return changed_where(texts, UUID, lambda uuids: pc.replace_substring_regex(pc.ascii_lower(uuids), UUID, _DASHED))


def _positions(values: pa.Array, known: pa.Array) -> Array:
    return np.array(pc.index_in(values, value_set=known).fill_null(UNKNOWN).to_numpy(), np.int32)


def _integer_positions(ids: pa.Array, known: pa.Array) -> Array:
    """Return each id's position in `known`, or UNKNOWN. Dense ids index a table, which is quicker than a hash."""
    ours = known.to_numpy()
    if not len(ours) or ours.min() < 0 or (end := int(ours.max()) + 1) > _SPARSEST * len(ours):
        return _positions(ids, known)
    table = np.full(end + 1, UNKNOWN, np.int32)
    table[ours] = np.arange(len(ours), dtype=np.int32)
    return table[np.clip(ids.to_numpy(), -1, end)]


def user_numbers(known: pa.Array, ids: pa.Array) -> Array:
    """Return the position in `known` of each id from `id_column`, as int32, or UNKNOWN.

    An id that is not there as written still matches if exactly one known id looks the same.
    """
    if known.type == ids.type == pa.int64():
        return _integer_positions(ids, known)
    known = known.cast(pa.large_string())
    ids = ids.cast(pa.large_string())
    numbers = _positions(ids, known)
    if len(missing := np.flatnonzero(numbers == UNKNOWN)):
        wanted = look_alike(ids.take(missing))
        loose = look_alike(known)
        if matches(wanted, UUID).any():
            wanted = plain_uuids(wanted)
            loose = plain_uuids(loose)
        near = np.flatnonzero(flags(pc.is_in(loose, value_set=wanted)))
        first = _positions(wanted, loose.take(near))
        last = _positions(wanted, loose.take(near[::-1]))
        single = (first != UNKNOWN) & (first == len(near) - 1 - last)
        numbers[missing[single]] = near[first[single]]
    return numbers
