"""A settlement's summary and files. They hold no clock's time, so settling again writes the same bytes."""

import json
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

import pyarrow.compute as pc

from revmax_spark.inputs.values.times import written
from revmax_spark.runs.table_files import csv_bytes, page_name, parquet_bytes
from revmax_spark.settlement.books import Books
from revmax_spark.settlement.invoices import invoice_table
from revmax_spark.storage import Location

FORMAT_VERSION = 1
SUMMARY, STATEMENTS = "settlement.json", "statements"
TABLE_FILES = tuple(f"{name}.{kind}" for name in ("invoices", "payouts", "set-apart") for kind in ("csv", "parquet"))
_STATEMENT = re.compile(r"[\w-]*-[0-9a-f]{12}\.html")


def _for_json(rows: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """A double prints an amount exactly up to 15 digits."""
    return [{key: float(value) if isinstance(value, Decimal) else value for key, value in row.items()} for row in rows]


def summary_of(books: Books) -> dict[str, Any]:
    invoices = invoice_table([account.invoice for account in books.accounts])
    totals = {name: pc.sum(invoices[name]).as_py() for name in invoices.column_names[1:]}
    return {
        "format_version": FORMAT_VERSION,
        "through": None if books.through is None else written(books.through),
        **_for_json([totals])[0],
        "invoices": _for_json(invoices.to_pylist()),
        "payouts": _for_json(books.payouts.to_pylist()),
        "set_apart": _for_json(books.set_apart_totals()),
        "statements": {name: f"{STATEMENTS}/{page_name(name)}" for name in invoices["advertiser"].to_pylist()},
        "warnings": [alert.message for alert in books.alerts],
        "alerts": [alert.entry() for alert in books.alerts],
        "notes": books.notes,
    }


def write_settlement(out: Location, books: Books, summary: Mapping[str, Any], pages: Iterable[tuple[str, str]]) -> None:
    """`pages` are the advertisers' names and statements. The summary goes first and comes last, so a folder that has
    one holds a single settlement, whole."""
    (out / SUMMARY).delete()
    tables = invoice_table([account.invoice for account in books.accounts]), books.payouts, books.set_apart
    contents = (encode(table) for table in tables for encode in (csv_bytes, parquet_bytes))
    for name, data in zip(TABLE_FILES, contents, strict=True):
        (out / name).write(data, durable=True)
    stale = {entry.base_name for entry in (out / STATEMENTS).entries() if _STATEMENT.fullmatch(entry.base_name)}
    for name in stale - set(map(page_name, summary["statements"])):
        (out / STATEMENTS / name).delete()
    for advertiser, page in pages:
        (out / STATEMENTS / page_name(advertiser)).write(page.encode(), durable=True)
    (out / SUMMARY).write(json.dumps(summary, allow_nan=False).encode() + b"\n", durable=True)
