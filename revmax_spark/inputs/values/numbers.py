"""Money, weights and probabilities as spreadsheets write them."""

import unicodedata
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError
from revmax_spark.inputs.faults import refuse_rows, shown
from revmax_spark.inputs.table import Where, flags, is_text, matches
from revmax_spark.inputs.text.dialect import PADDING
from revmax_spark.inputs.values.currencies import BESIDE_AMOUNT
from revmax_spark.inputs.values.ids import without_nulls
from revmax_spark.model.arrays import Array, from_arrow

_PRICED = rf"^(?P<sign>[-+]?)(?P<before>{BESIDE_AMOUNT})? ?(?P<digits>.*?) ?(?P<after>{BESIDE_AMOUNT})?$"
_TWO_WAYS = r"^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}$"


def _pattern(mark: str, group: str) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+|[1-9][0-9]?(?:[{group}][0-9]{{2}})+[{group}][0-9]{{3}}"
    return rf"^[-+]?(?:(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]{{1,3}})?$"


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


def _tidy(texts: pa.Array) -> pa.Array:
    """Turn full-width digits, thin spaces and typographic signs into ASCII."""
    odd = pc.match_substring_regex(texts, r"[^ -~\p{Sc}]|[\x{FF00}-\x{FFEF}]")
    signs = {0x2212: "-", 0x2019: "'", 0xB2: "^2", 0xB3: "^3", 0xB9: "^1"}  # A raised digit is not a digit.
    plain = [unicodedata.normalize("NFKC", text.translate(signs)) for text in texts.filter(odd).to_pylist()]
    return pc.utf8_trim(pc.replace_with_mask(texts, odd, pa.array(plain, texts.type)) if plain else texts, PADDING)


def _reading(digits: pa.Array, pattern: str, group: str) -> Array:
    valid = pc.if_else(pc.match_substring_regex(digits, pattern), digits, pa.scalar(None, digits.type))
    return as_floats(pc.replace_substring(pc.replace_substring_regex(valid, f"[{group} '+]", ""), ",", "."))


def _written_text(cells: pa.Array, share: bool) -> WrittenNumbers:
    if (plain := _plain_floats(cells)) is not None:
        comma = plain
        if not share:
            comma = np.where(flags(pc.match_substring(cells, ".")), np.nan, plain)
            both = matches(cells, _TWO_WAYS)
            comma[both] = np.round(1000 * plain[both])
        return WrittenNumbers(cells, plain, comma, flags(cells.is_null()))
    texts = _tidy(cells.cast(pa.string()).fill_null(""))
    blank = flags(pc.equal(texts, ""))
    currencies = frozenset[str]()
    scale = np.where(flags(pc.ends_with(texts, "%")), 100.0, 1.0)
    if share:
        digits = pc.replace_substring_regex(texts, r" ?%$", "")
    else:
        sign, before, digits, after = pc.extract_regex(texts, _PRICED).flatten()
        digits = pc.binary_join_element_wise(sign, digits, "")
        marks = {*pc.unique(before).to_pylist(), *pc.unique(after).to_pylist()} - {"", None}
        currencies = frozenset(marks)
    return WrittenNumbers(
        cells, _reading(digits, _POINT, ",") / scale, _reading(digits, _COMMA, ".") / scale, blank, currencies
    )


def written_numbers(column: pa.Array, name: str, where: Where, share: bool = False) -> WrittenNumbers:
    """Read a column both ways. A `share` may be a percentage, and has neither thousands nor a currency."""
    kind = column.type
    if is_text(column):
        return _written_text(column, share)
    if not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)):
        raise InputError(f"{where(0)}: {name} is of type {kind}, not a number.")
    # Through text, a decimal or a float32 becomes the double nearest to what its owner sees.
    values = as_floats(column.cast(pa.string()) if kind == pa.float32() or pa.types.is_decimal(kind) else column)
    return WrittenNumbers(column, values, values, flags(pc.is_null(column, nan_is_null=True)))


def shares(column: pa.Array, name: str, where: Where, advice: str = "", blank: float = np.nan) -> Array:
    """Read numbers from 0 to 1, which may be percentages. They have no thousands, so either mark is a decimal mark."""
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
    """Blank the marks of a missing value. Among numbers, R's `NA` and Python's `None` and `nan` cannot be names."""
    return without_nulls(column, ("NA", "None", "nan", "null")) if is_text(column) else column
