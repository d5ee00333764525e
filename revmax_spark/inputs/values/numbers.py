"""Money, weights and probabilities as spreadsheets write them."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError
from revmax_spark.inputs.faults import refuse_rows, shown
from revmax_spark.inputs.table import Where, flags, is_text, matches
from revmax_spark.inputs.text.lines import PADDING
from revmax_spark.inputs.values.currencies import BESIDE_AMOUNT
from revmax_spark.inputs.values.ids import without_nulls
from revmax_spark.model.arrays import Array, from_arrow

_PRICED = re.compile(rf"([-+]?)({BESIDE_AMOUNT})? ?(.*?) ?({BESIDE_AMOUNT})?", re.DOTALL)
_TWO_WAYS = r"^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
_TYPOGRAPHY = {0x2212: "-", 0x2019: "'", 0xB2: "^2", 0xB3: "^3", 0xB9: "^1"}
"""Replacements made before Unicode normalisation: an ASCII minus and apostrophe, and `^2` so that 10² is not 102."""
_NO_NUMBER = ("NA", "None", "nan", "null", "-", "--", "\u2013", "\u2014", "$-", "$ -")
"""R, Python, ad platforms and Excel write these for no number. They are not in `NO_VALUE`, as some could be ids."""


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark, and with digits in groups of three or as in India."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d{{2}})+[{group}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d{{1,3}})?", re.ASCII)


_POINT = _pattern(".", ",")
_COMMA = _pattern(",", ".")


@dataclass(frozen=True)
class WrittenNumbers:
    """A column of numbers, read with each decimal mark. Where a reading is impossible it is NaN."""

    cells: pa.Array
    point: Array
    comma: Array
    blank: Array
    currencies: frozenset[str] = frozenset()

    def text(self, row: int) -> str:
        return shown(self.cells[row].as_py())

    def fault(self, row: int, value: float) -> str:
        """Say what is wrong with a cell that was read as `value`."""
        if self.cells[row].as_py() in ("", None):
            return "is empty"
        return f"is {self.text(row)}, which is {'negative' if value < 0 else 'not a number'}"

    def marks(self) -> set[str]:
        """Return the decimal marks that the column shows, by numbers that can be read in only one way."""
        has_point = np.isfinite(self.point)
        has_comma = np.isfinite(self.comma)
        shown_by = {"point": has_point & ~has_comma, "comma": has_comma & ~has_point}
        return {mark for mark, rows in shown_by.items() if rows.any()}

    def two_ways(self) -> Array:
        """Return which cells, such as 1.500, are one number with a decimal point and another with a comma."""
        return np.asarray(np.isfinite(self.point) & np.isfinite(self.comma) & (self.point != self.comma))


def as_floats(column: pa.Array) -> Array:
    """Return the column as float64, with NaN for null."""
    floats = column.cast(pa.float64(), safe=False)
    return from_arrow(floats.fill_null(np.nan) if floats.null_count else floats)


def _plain_floats(texts: pa.Array) -> Array | None:
    try:
        as_floats(texts[:16])  # A cast goes on after it has failed, which is slow.
        return as_floats(texts)
    except pa.ArrowInvalid:
        return None


def _readings(text: str, share: bool) -> tuple[float, float, set[str]]:
    """Return a cell's value with a decimal point and with a decimal comma, and the currencies beside it."""
    text = unicodedata.normalize("NFKC", text.translate(_TYPOGRAPHY)).strip(PADDING)
    sign, before, digits, after = _PRICED.fullmatch(text).groups()  # type: ignore[union-attr]
    digits = text.removesuffix("%").rstrip() if share else sign + digits
    digits = re.sub(r"(?<=\d[.,])[-\u2013\u2014]+$", "00", digits)  # 100,- is a whole amount in much of Europe.
    scale = 100 if text.endswith("%") else 1
    point = float(re.sub("[, ']", "", digits)) if _POINT.fullmatch(digits) else np.nan
    comma = float(re.sub("[. ']", "", digits).replace(",", ".")) if _COMMA.fullmatch(digits) else np.nan
    return point / scale, comma / scale, {before, after} - {None}


def _written_text(cells: pa.Array, share: bool) -> WrittenNumbers:
    if (plain := _plain_floats(pc.replace_substring(cells, ",", ".") if share else cells)) is not None:
        comma = plain
        if not share:
            comma = np.where(flags(pc.match_substring(cells, ".")), np.nan, plain)
            comma = np.where(matches(cells, _TWO_WAYS), np.round(1000 * plain), comma)
        return WrittenNumbers(cells, plain, comma, flags(cells.is_null()))
    encoded = cells.fill_null("").dictionary_encode()  # Each distinct value passes through Python once.
    texts = encoded.dictionary.to_pylist()
    codes = encoded.indices.to_numpy()
    points, commas, currencies = zip(*(_readings(text, share) for text in texts), strict=True)
    blank = np.array([not text.strip(PADDING) for text in texts])[codes]
    return WrittenNumbers(
        cells, np.array(points)[codes], np.array(commas)[codes], blank, frozenset().union(*currencies)
    )


def written_numbers(column: pa.Array, name: str, where: Where, share: bool = False) -> WrittenNumbers:
    """Read a column with each decimal mark. A `share` may be a percentage, and has no thousands or currency."""
    kind = column.type
    if is_text(column):
        return _written_text(column, share)
    if not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)):
        raise InputError(f"{where(0)}: {name} is of type {kind}, not a number.")
    # Through text, a decimal or a float32 becomes the double nearest to what its owner sees.
    values = as_floats(column.cast(pa.string()) if kind == pa.float32() or pa.types.is_decimal(kind) else column)
    return WrittenNumbers(column, values, values, flags(pc.is_null(column, nan_is_null=True)))


def shares(column: pa.Array, name: str, where: Where, advice: str = "", blank: float = np.nan) -> Array:
    """Return a column as numbers from 0 to 1, written with a decimal point or comma or as percentages.

    An empty cell gives `blank`, and is refused if that is NaN. `advice` is added to the message for a bad cell.
    """
    plain = _plain_floats(column) if is_text(column) or pa.types.is_floating(column.type) else None
    if plain is not None and ((plain >= 0) & (plain <= 1)).all():
        return plain
    written = written_numbers(column, name, where, share=True)
    values = np.where(written.blank, blank, np.fmin(written.point, written.comma))

    def describe(row: int) -> str:
        outside = f"is {written.text(row)}, which is not between 0 and 1"
        fault = outside if np.isfinite(values[row]) else written.fault(row, values[row])
        return f"{where(row)}: {name} {fault}.{advice}"

    refuse_rows(~((values >= 0) & (values <= 1)), describe)
    return values


def blanked(column: pa.Array) -> pa.Array:
    """Blank the marks of a missing value in a column of numbers or times."""
    return without_nulls(column, _NO_NUMBER) if is_text(column) else column
