"""Parsing numbers as spreadsheets write them, with decimal commas, thousands separators, currencies or `%`."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError
from revmax_spark.inputs.faults import refuse_rows, shown
from revmax_spark.inputs.table import NO_VALUE, Where, coded, flags, is_text, matches
from revmax_spark.inputs.text.lines import PADDING
from revmax_spark.inputs.values.currencies import BESIDE_AMOUNT
from revmax_spark.model.arrays import Array, from_arrow

_PRICED = re.compile(rf"([-+]?)({BESIDE_AMOUNT})? ?(.*?) ?({BESIDE_AMOUNT})?", re.DOTALL)
_TYPOGRAPHY = {0x2212: "-", 0x2019: "'", 0xB2: "^2", 0xB3: "^3", 0xB9: "^1"}
"""Replacements made before Unicode normalisation: an ASCII minus and apostrophe, and `^2` so that 10² is not 102."""
_BLANKS = ("", *NO_VALUE, "NA", "None", "nan", "null", "-", "--", "\u2013", "\u2014", "$-", "$ -")
"""R, Python, ad platforms and Excel write these for no number or time. Some could be ids, so `NO_VALUE` lacks them."""


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    """Return a regex for numbers with the decimal `mark` and the digit separator `group`, as in 1,500 or 1,50,000."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d{{2}})+[{group}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d{{1,3}})?", re.ASCII)


_POINT = _pattern(".", ",")
_COMMA = _pattern(",", ".")


@dataclass(frozen=True)
class WrittenNumbers:
    """A column of numbers, parsed under both conventions for the decimal mark.

    For the cell `1.500`, `point` holds 1.5 and `comma` holds 1500. Each holds NaN where its convention does not fit.
    """

    name: str
    cells: pa.Array
    where: Where
    point: Array
    comma: Array
    currencies: frozenset[str] = frozenset()

    def marks(self) -> set[str]:
        """Return which of "point" and "comma" some cell must have as its decimal mark: `2,5` proves "comma"."""
        has_point = np.isfinite(self.point)
        has_comma = np.isfinite(self.comma)
        shown_by = {"point": has_point & ~has_comma, "comma": has_comma & ~has_point}
        return {mark for mark, rows in shown_by.items() if rows.any()}

    def two_ways(self) -> Array:
        """Return a mask of the cells whose value depends on the decimal mark, such as `1.500` (1.5 or 1500)."""
        return np.asarray(np.isfinite(self.point) & np.isfinite(self.comma) & (self.point != self.comma))

    def values(self, mark: str, may_be_blank: bool, most: float = np.inf, advice: str = "") -> Array:
        """Return the numbers as floats, with NaN for an allowed blank. Refuse any other cell not from 0 to `most`.

        `mark` ("point" or "comma") is the decimal mark of ambiguous cells such as 1.500. `advice` is added to errors.
        """
        preferred, other = (self.comma, self.point) if mark == "comma" else (self.point, self.comma)
        values = np.where(np.isnan(preferred), other, preferred) + 0.0  # Adding zero turns -0 into 0.

        def describe(row: int) -> str:
            cell = self.cells[row].as_py()
            outside = "negative" if most == np.inf else f"not between 0 and {most:g}"
            fault = f"{shown(cell)}, which is {outside if np.isfinite(values[row]) else 'not a number'}"
            return f"{self.where(row)}: {self.name} is {'empty' if cell in ('', None) else fault}.{advice}"

        is_right = np.isfinite(values) & (values >= 0) & (values <= most)
        refuse_rows(~(is_right | are_blank(self.cells) if may_be_blank else is_right), describe)
        return np.asarray(values)


def are_blank(column: pa.Array) -> Array:
    """Return a mask of the blanks in a column of numbers or times: null, NaN, empty, or text such as `NA` or `-`."""
    is_null = flags(pc.is_null(column, nan_is_null=True))
    return is_null | flags(pc.is_in(column, pa.array(_BLANKS, column.type))) if is_text(column) else is_null


def as_floats(column: pa.Array) -> Array:
    floats = column.cast(pa.float64(), safe=False)
    return from_arrow(floats.fill_null(np.nan) if floats.null_count else floats)


def _plain_floats(texts: pa.Array) -> Array | None:
    try:
        as_floats(texts[:16])  # A cast goes on after it has failed, which is slow.
        return as_floats(texts)
    except pa.ArrowInvalid:
        return None


def _readings(text: str, is_share: bool) -> tuple[float, float, set[str]]:
    """Parse a cell. Return its value if `.` is the decimal mark, its value if `,` is, and its currency signs."""
    text = unicodedata.normalize("NFKC", text.translate(_TYPOGRAPHY)).strip(PADDING)
    sign, before, digits, after = _PRICED.fullmatch(text).groups()  # type: ignore[union-attr]
    digits = text.removesuffix("%").rstrip() if is_share else sign + digits
    digits = re.sub(r"(?<=\d[.,])[-\u2013\u2014]+$", "00", digits)  # 100,- is a whole amount in much of Europe.
    scale = 100 if text.endswith("%") else 1
    point = float(re.sub("[, ']", "", digits)) if _POINT.fullmatch(digits) else np.nan
    comma = float(re.sub("[. ']", "", digits).replace(",", ".")) if _COMMA.fullmatch(digits) else np.nan
    if is_share:  # It has no thousands.
        point = comma = np.fmin(point, comma) / scale
    return point, comma, {before, after} - {None}


def written_numbers(column: pa.Array, name: str, where: Where, is_share: bool = False) -> WrittenNumbers:
    """Parse a column of numbers twice: once assuming a decimal point, and once assuming a decimal comma.

    If `is_share`, the numbers are fractions, which may be percentages and have no thousands separator or currency.
    """
    kind = column.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        # Through text, a decimal or a float32 becomes the double nearest to what its owner sees.
        values = as_floats(column.cast(pa.string()) if kind == pa.float32() or pa.types.is_decimal(kind) else column)
        return WrittenNumbers(name, column, where, values, values)
    if not is_text(column):
        raise InputError(f"{where(0)}: {name} is of type {kind}, not a number.")
    texts = pc.if_else(are_blank(column), None, column)
    if (plain := _plain_floats(pc.replace_substring(texts, ",", ".") if is_share else texts)) is not None:
        if is_share:
            return WrittenNumbers(name, column, where, plain, plain)
        comma = np.where(flags(pc.match_substring(texts, ".")), np.nan, plain)
        comma = np.where(matches(texts, r"^[-+]?[1-9]\d{0,2}\.\d{3}$"), np.round(1000 * plain), comma)
        return WrittenNumbers(name, column, where, plain, comma)
    distinct, codes = coded(texts.fill_null(""))  # Each distinct value passes through Python once.
    points, commas, signs = zip(*(_readings(text, is_share) for text in distinct.to_pylist()), strict=True)
    currencies = frozenset[str]().union(*signs)
    return WrittenNumbers(name, column, where, np.array(points)[codes], np.array(commas)[codes], currencies)


def shares(column: pa.Array, name: str, where: Where, advice: str = "", may_be_blank: bool = False) -> Array:
    """Parse cells like `0.5`, `0,5` or `50%` to floats in [0, 1] (an allowed blank is NaN). Errors end in `advice`."""
    plain = _plain_floats(column) if is_text(column) or pa.types.is_floating(column.type) else None
    if plain is not None and ((plain >= 0) & (plain <= 1)).all():
        return plain
    return written_numbers(column, name, where, is_share=True).values("point", may_be_blank, 1, advice)
