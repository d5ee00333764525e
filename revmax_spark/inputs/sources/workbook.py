"""Excel workbooks as tables. A sheet becomes lines of text, so that the rules for text apply to it too."""

import csv
import io
import re
import warnings
import zipfile
from dataclasses import dataclass, replace
from datetime import datetime, time
from typing import Any

from revmax_spark.errors import InputError, option, suggestion
from revmax_spark.inputs import limits
from revmax_spark.inputs.columns import ExpectedColumns, name_key
from revmax_spark.inputs.faults import listed, shown
from revmax_spark.inputs.sources.files import Part
from revmax_spark.inputs.sources.text_tables import Text, text_tables
from revmax_spark.inputs.table import WORKBOOK, Table
from revmax_spark.inputs.text.blocks import blocks

_EXACT_BELOW = 1e15
"""Excel keeps 15 digits, so a larger number must not pass for an exact id."""


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime) and value.time() == time():  # Excel has no type for a date alone.
        return value.date().isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else re.sub(r"[\r\n]+", " ", str(value))
    if not abs(value) < _EXACT_BELOW:
        return f"{value:.14E}"
    if value == int(value):
        return str(int(value))
    # A fourth decimal says that the point in 1.125 does not mark thousands.
    return re.sub(r"^(-?[1-9]\d{0,2}\.\d{3})$", r"\g<1>0", repr(value))


@dataclass(frozen=True)
class _Sheet:
    data: bytes
    number_formats: dict[int, set[str]]


def _read_sheet(sheet: Any) -> _Sheet:
    sheet.reset_dimensions()  # Some writers state too few rows.
    rows = []
    formats: dict[int, set[str]] = {}
    for cells in sheet.iter_rows():
        rows.append([_cell_text(cell.value) for cell in cells])
        for at, cell in enumerate(cells):
            if isinstance(cell.value, int | float):
                formats.setdefault(at, set()).add(cell.number_format or "")
    margin = min((next(at for at, cell in enumerate(row) if cell) for row in rows if any(row)), default=0)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(row[margin:] for row in rows)
    return _Sheet(text.getvalue().encode(), {at - margin: used for at, used in formats.items()})


def _sheets(part: Part) -> dict[str, _Sheet]:
    """Return the visible sheets that hold anything."""
    import openpyxl

    with part.reading(), part.location.open() as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which we do not read.
        if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > limits.WORKBOOK_BYTES:
            raise InputError(f"{part.label} unpacks to over {limits.WORKBOOK_BYTES >> 20} MB. Save it as CSV.")
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {sheet.title: _read_sheet(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"}
        except (KeyError, ValueError, TypeError, IndexError, SyntaxError) as error:
            raise InputError(f"{part.label} is a damaged workbook: {shown(error)}. Save it again.") from None
    return {title: sheet for title, sheet in sheets.items() if sheet.data.strip(b',"\n')}


def _table(label: str, sheet: _Sheet, expected: ExpectedColumns, header: bool | None) -> Table:
    text = Text(label, lambda: blocks(io.BytesIO(sheet.data), label, "utf-8", expected.option), "row")
    (table,) = text_tables([text], expected, ",", header)
    return replace(table, format=WORKBOOK, separator=WORKBOOK, number_formats=sheet.number_formats)


def workbook_table(part: Part, expected: ExpectedColumns, header: bool | None) -> Table:
    """Open the worksheet that has the expected columns.

    If several do, the option `sheet` chooses, or else a title that matches the table's option, such as `costs`.
    """
    sheets = _sheets(part) or {"": _Sheet(b"", {})}
    wanted = expected.options.sheet
    if wanted and len(sheets) > 1 and wanted not in sheets:
        hint = suggestion(wanted, sheets)
        raise InputError(f"{part.label} has no sheet {shown(wanted)}, only {listed(list(sheets))}.{hint}")

    def table(title: str) -> Table:
        return _table(f"{part.label}, sheet {shown(title)}", sheets[title], expected, header)

    def fits(title: str) -> bool:
        try:
            names = table(title).names
        except InputError:
            return True  # It may be the one that was meant.
        return all(expected.find(role, names) is not None for role in expected.required)

    fitting = list(filter(fits, sheets)) or list(sheets)
    namesakes = [title for title in fitting if name_key(title) == name_key(expected.option)]
    chosen = [title for title in fitting if title == wanted] or namesakes or fitting
    if len(chosen) > 1:
        raise InputError(
            f"{part.label}: the sheets {listed(chosen)} could each be {option(expected.option)}. "
            f"Pass {option('sheet', 'NAME')}."
        )
    opened = table(chosen[0])
    if len(sheets) > 1 or wanted:
        opened.notes.append(f"read the sheet {shown(chosen[0])} of {len(sheets)}")
    return opened
