"""Reading Excel workbooks as tables. A worksheet is converted to CSV and then parsed like any text file."""

import csv
import io
import re
import warnings
import zipfile
from collections import defaultdict
from dataclasses import replace
from datetime import datetime, time
from typing import Any

from revmax_spark.errors import InputError, option, suggestion
from revmax_spark.inputs import limits
from revmax_spark.inputs.columns import ExpectedColumns, name_key
from revmax_spark.inputs.faults import listed, shown
from revmax_spark.inputs.sources.files import Part
from revmax_spark.inputs.table import WORKBOOK, Table
from revmax_spark.inputs.text.blocks import Text
from revmax_spark.inputs.text.tables import text_tables

_EXACT_BELOW = 1e15
"""Excel keeps 15 digits, so a larger number must not pass for an exact id."""

Sheet = tuple[bytes, dict[int, set[str]]]
"""A worksheet as CSV, and the formats of the numbers in each of its columns."""


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime) and value.time() == time():  # Excel has no type for a date alone.
        return value.date().isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else re.sub(r"[\r\n]+", " ", str(value))
    if not abs(value) < _EXACT_BELOW:
        return f"{value:.14E}"
    # A fourth decimal says that the point in 1.125 does not mark thousands.
    return str(int(value)) if value == int(value) else re.sub(r"^(-?[1-9]\d{0,2}\.\d{3})$", r"\g<1>0", repr(value))


def _read_sheet(sheet: Any) -> Sheet:
    sheet.reset_dimensions()  # Some writers state too few rows.
    rows = []
    formats = defaultdict(set)
    for cells in sheet.iter_rows():
        rows.append([_cell_text(cell.value) for cell in cells])
        for at, cell in enumerate(cells):
            if isinstance(cell.value, int | float):
                formats[at].add(cell.number_format or "")
    margin = min((next(at for at, cell in enumerate(row) if cell) for row in rows if any(row)), default=0)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(row[margin:] for row in rows)
    return text.getvalue().encode(), {at - margin: used for at, used in formats.items()}


def _sheets(part: Part) -> dict[str, Sheet]:
    """Map the title of each visible worksheet that is not empty to its contents."""
    import openpyxl

    with part.open() as file, warnings.catch_warnings(action="ignore"):  # About styles, which we do not read.
        if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > limits.WORKBOOK_BYTES:
            raise InputError(f"{part.label} unpacks to over {limits.WORKBOOK_BYTES >> 20} MB. Save it as CSV.")
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {sheet.title: _read_sheet(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"}
        except (KeyError, ValueError, TypeError, IndexError, SyntaxError) as error:
            raise InputError(f"{part.label} is a damaged workbook: {shown(error)}. Save it again.") from None
    return {title: sheet for title, sheet in sheets.items() if sheet[0].strip(b',"\n')}


def workbook_table(part: Part, expected: ExpectedColumns, header: bool | None) -> Table:
    """Open the worksheet that has the expected columns, as a `Table`.

    If several do, prefer the one that the option `sheet` names, then one titled like the input, such as `costs`.
    """
    sheets = _sheets(part) or {"": (b"", {})}
    wanted = expected.options.sheet
    if wanted and len(sheets) > 1 and wanted not in sheets:
        hint = suggestion(wanted, sheets)
        raise InputError(f"{part.label} has no sheet {shown(wanted)}, only {listed(list(sheets))}.{hint}")

    def table(title: str) -> Table:
        data, formats = sheets[title]
        text = Text(f"{part.label}, sheet {shown(title)}", lambda _: io.BytesIO(data), "utf-8", expected.option, "row")
        (opened,) = text_tables([text], expected, ",", header)
        return replace(opened, format=WORKBOOK, separator=WORKBOOK, number_formats=formats)

    def fits(title: str) -> bool:
        try:
            names = table(title).names
            return all(expected.find(role, names) is not None for role in expected.required)
        except InputError:
            return True  # It may be the one that was meant.

    fitting = list(filter(fits, sheets)) or list(sheets)
    namesakes = [title for title in fitting if name_key(title) == name_key(expected.option)]
    chosen = [title for title in fitting if title == wanted] or namesakes or fitting
    if len(chosen) > 1:
        remedy = f"Pass {option('sheet', 'NAME')}."
        raise InputError(f"{part.label}: the sheets {listed(chosen)} could each be {option(expected.option)}. {remedy}")
    opened = table(chosen[0])
    if len(sheets) > 1 or wanted:
        opened.notes.append(f"read the sheet {shown(chosen[0])} of {len(sheets)}")
    return opened
