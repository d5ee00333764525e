"""Money, weights and probabilities as spreadsheets write them."""

import unicodedata
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError
from revmax_spark.inputs.faults import Faults, listed, shown
from revmax_spark.inputs.table import WORKBOOK, Table, Where, flags, is_text, matches
from revmax_spark.inputs.text.dialect import PADDING
from revmax_spark.inputs.values.currencies import BESIDE_AMOUNT
from revmax_spark.inputs.values.ids import without_nulls
from revmax_spark.model.arrays import Array
from revmax_spark.text import ALLOCATION_COLUMNS

_PRICED = rf"^(?P<sign>[-+]?)(?P<before>{BESIDE_AMOUNT})? ?(?P<digits>.*?) ?(?P<after>{BESIDE_AMOUNT})?$"
_SAME_CURRENCY = {"USD": "$", "US$": "$", "EUR": "€", "GBP": "£", "INR": "₹", "JPY": "¥"}
_TWO_WAYS = r"^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}$"


def _pattern(mark: str, group: str) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+|[1-9][0-9]?(?:[{group}][0-9]{{2}})+[{group}][0-9]{{3}}"
    return rf"^[-+]?(?:(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]{{1,3}})?$"


_POINT, _COMMA = _pattern(".", ","), _pattern(",", ".")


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

    def two_ways(self) -> Array:
        return np.asarray(np.isfinite(self.point) & np.isfinite(self.comma) & (self.point != self.comma))


def _floats(column: pa.Array) -> Array:
    return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _plain_floats(texts: pa.Array) -> Array | None:
    try:
        _floats(texts[:16])  # A cast goes on after it has failed, which is slow.
        return _floats(texts)
    except pa.ArrowInvalid:
        return None


def _tidy(texts: pa.Array) -> pa.Array:
    """Full-width digits, thin spaces and typographic signs as ASCII."""
    odd = pc.match_substring_regex(texts, r"[^ -~\p{Sc}]|[\x{FF00}-\x{FFEF}]")
    signs = {0x2212: "-", 0x2019: "'", 0xB2: "^2", 0xB3: "^3", 0xB9: "^1"}  # A raised digit is not a digit.
    plain = [unicodedata.normalize("NFKC", text.translate(signs)) for text in texts.filter(odd).to_pylist()]
    return pc.utf8_trim(pc.replace_with_mask(texts, odd, pa.array(plain, texts.type)) if plain else texts, PADDING)


def _reading(digits: pa.Array, pattern: str, group: str) -> Array:
    valid = pc.if_else(pc.match_substring_regex(digits, pattern), digits, pa.scalar(None, digits.type))
    return _floats(pc.replace_substring(pc.replace_substring_regex(valid, f"[{group} '+]", ""), ",", "."))


def _written_text(cells: pa.Array, share: bool) -> WrittenNumbers:
    if (plain := _plain_floats(cells)) is not None:
        comma = plain
        if not share:
            comma = np.where(flags(pc.match_substring(cells, ".")), np.nan, plain)
            both = matches(cells, _TWO_WAYS)
            comma[both] = np.round(1000 * plain[both])
        return WrittenNumbers(cells, plain, comma, flags(cells.is_null()))
    texts = _tidy(cells.cast(pa.string()).fill_null(""))
    blank, currencies = flags(pc.equal(texts, "")), frozenset[str]()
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


def _written(column: pa.Array, name: str, where: Where, share: bool) -> WrittenNumbers:
    kind = column.type
    if is_text(column):
        return _written_text(column, share)
    if not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)):
        raise InputError(f"{where(0)}: {name} is of type {kind}, not a number.")
    # Through text, a decimal or a float32 becomes the double nearest to what its owner sees.
    values = _floats(column.cast(pa.string()) if kind == pa.float32() or pa.types.is_decimal(kind) else column)
    return WrittenNumbers(column, values, values, flags(pc.is_null(column, nan_is_null=True)))


def _describe(column: WrittenNumbers, values: Array, row: int) -> str:
    if column.blank[row] and column.cells[row].as_py() in ("", None):
        return "is empty"
    return f"is {column.text(row)}, which is {'negative' if values[row] < 0 else 'not a number'}"


def shares(column: pa.Array, name: str, where: Where, advice: str = "", blank: float = np.nan) -> Array:
    """Numbers from 0 to 1, which may be percentages. They have no thousands, so either mark is a decimal mark."""
    if pa.types.is_floating(column.type):
        values = np.asarray(column.to_numpy(zero_copy_only=False))
        if not len(values) or (values.min() >= 0 and values.max() <= 1):
            return values
    written = _written(column, name, where, share=True)
    values = np.where(written.blank, blank, np.fmin(written.point, written.comma))

    def describe(row: int) -> str:
        outside = f"is {written.text(row)}, which is not between 0 and 1"
        return f"{where(row)}: {name} {outside if np.isfinite(values[row]) else _describe(written, values, row)}."

    faults = Faults()
    faults.add_rows(~((values >= 0) & (values <= 1)), describe)
    if faults.found:
        faults.found[-1] += advice
    faults.raise_any()
    return values


def _evident_mark(columns: list[WrittenNumbers], table: Table) -> str | None:
    """The decimal mark that these columns show, by numbers that can be read only one way. "both" if they differ."""
    if table.format.startswith(WORKBOOK):  # Its true numbers say nothing about the cells that were typed as text.
        return None
    ours = table.separator == "," and tuple(table.names) == ALLOCATION_COLUMNS
    if ours and not any(matches(column.cells, ",").any() for column in columns):
        return "point"
    point = any((np.isfinite(column.point) & np.isnan(column.comma)).any() for column in columns)
    comma = any((np.isfinite(column.comma) & np.isnan(column.point)).any() for column in columns)
    return "both" if point and comma else "point" if point else "comma" if comma else None


def _customary_mark(columns: list[WrittenNumbers], table: Table) -> str | None:
    """The point, where the currency or the separator makes any other reading far-fetched."""
    commas = np.concatenate([(column.point > column.comma)[column.two_ways()] for column in columns])
    if currencies := {_SAME_CURRENCY.get(currency, currency) for column in columns for currency in column.currencies}:
        return "point" if currencies <= {"$", "£"} and commas.all() else None
    by_program = table.separator in (" ", None) and not table.format.startswith(WORKBOOK)
    return "point" if table.separator == "," or (by_program and not commas.any()) else None


def _decimal_mark(
    column: WrittenNumbers, columns: list[WrittenNumbers], table: Table, decimal: str | None
) -> str | None:
    """How to read the column's numbers that have two readings, or None if nothing settles it."""
    if not len(rows := np.flatnonzero(column.two_ways())):
        return None
    # The option is for all tables, so it must not overrule a column that shows its own mark.
    evident = _evident_mark([column] if decimal else columns, table)
    if evident in ("point", "comma"):
        return evident
    mark = decimal or (None if evident else _customary_mark(columns, table))
    if mark:
        value = (column.point if mark == "point" else column.comma)[rows[0]]
        words = f"read {column.text(rows[0])} as {value:g}"
        if not decimal and (column.point < column.comma)[rows].any():  # Only custom says that 1.500 is not 1500.
            table.warnings.append(f"{words}, though the point may mark thousands. Pass --decimal point or comma")
        else:
            table.remarks.append(words + ("" if decimal else " (see --decimal)"))
    return mark


def blanked(column: pa.Array) -> pa.Array:
    """Among numbers, R's `NA` and Python's `None` and `nan` cannot be names."""
    return without_nulls(column, ("NA", "None", "nan", "null")) if is_text(column) else column


def amounts(
    columns: dict[str, pa.Array],
    where: Where,
    table: Table,
    decimal: str | None,
    faults: Faults,
    may_be_blank: tuple[str, ...] = (),
) -> dict[str, Array]:
    """Columns of numbers from 0 up, with NaN for a blank. They are read together because they share a decimal mark.

    Cells that are wrong are added to `faults`, which the caller must raise.
    """
    columns = {name: blanked(cells) if name in may_be_blank else cells for name, cells in columns.items()}
    written = {name: _written(column, name, where, share=False) for name, column in columns.items()}
    table.currencies.update(marks := {mark for column in written.values() for mark in column.currencies})
    if len({_SAME_CURRENCY.get(mark, mark) for mark in marks}) > 1:
        faults.add(f"{table.label} mixes the currencies {listed(sorted(marks))}. Convert them to one.")
    found = {}
    for name, column in written.items():
        mark = _decimal_mark(column, list(written.values()), table, decimal)
        found[name] = _settled(column, name, mark, where, faults, name in may_be_blank)
    return found


def _settled(
    column: WrittenNumbers, name: str, mark: str | None, where: Where, faults: Faults, optional: bool
) -> Array:
    first, second = (column.comma, column.point) if mark == "comma" else (column.point, column.comma)
    values = np.where(np.isnan(first), second, first) + 0.0  # Adding zero turns -0 into 0.
    faults.add_rows(
        column.two_ways() & (mark is None),
        lambda row: (
            f"{where(row)}: {name} {column.text(row)} is {column.point[row]:g} with --decimal point and "
            f"{column.comma[row]:g} with --decimal comma. Pass one of them."
        ),
    )
    wrong = ~(np.isfinite(values) & (values >= 0)) & ~(column.blank & optional)
    faults.add_rows(wrong, lambda row: f"{where(row)}: {name} {_describe(column, values, row)}.")
    return values
