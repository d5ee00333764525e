"""Writing and reading a settlement's folder. No file records the current time, so a rerun writes the same bytes."""

import json
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.inputs.values.times import written
from revmax_spark.runs.table_files import csv_bytes, page_name, parquet_bytes
from revmax_spark.settlement.books import Books
from revmax_spark.settlement.ledger import ENGAGED_FILE, FORMAT_VERSION, Ledger, read_ledger
from revmax_spark.storage import Location
from revmax_spark.storage.whole_folders import finish_replacing, replace_folder

SUMMARY = "settlement.json"
FILE_NAMES = re.compile(
    r"settlement\.json|engaged\.bin|(invoices|payouts|set-apart)\.(csv|parquet)|statements/[^/]*-[0-9a-f]{12}\.html"
)
"""This matches every file that a settlement may have."""


def _for_json(rows: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Return the rows with each `Decimal` as a float. JSON prints those exactly up to 15 significant digits."""
    return [{key: float(value) if isinstance(value, Decimal) else value for key, value in row.items()} for row in rows]


def summary_of(books: Books) -> dict[str, Any]:
    invoices = books.tables["invoices"]
    totals = {name: pc.sum(invoices[name]).as_py() for name in invoices.column_names[1:]}
    columns = [books.payouts["user"], books.payouts["advertiser"], books.payouts["amount"].cast(pa.string())]
    payouts = zip(*(column.to_numpy().tolist() for column in columns), strict=True)  # `to_pylist` is ten times slower.
    paid = [{"user": user, "advertiser": name, "amount": due} for (name, user), due in books.previous.payouts.items()]
    alerts = list(books.alerts())
    return {
        "format_version": FORMAT_VERSION,
        **{side: None if time is None else written(time) for side, time in vars(books.period).items()},
        "currency": books.feed.money.code or books.previous.currency,
        "decimals": books.feed.money.decimals,
        **_for_json([totals])[0],
        "invoices": _for_json(invoices.to_pylist()),
        "payouts": [{"user": user, "advertiser": name, "amount": float(amount)} for user, name, amount in payouts],
        "set_apart": _for_json(books.set_apart_totals),
        "statements": {name: f"statements/{page_name(name)}" for name in invoices["advertiser"].to_pylist()},
        "earlier": {"invoices": _for_json(map(vars, books.previous.invoices.values())), "payouts": _for_json(paid)},
        "engaged": {name: count for name, count in books.feed.counts().items() if count},
        "warnings": [alert.message for alert in alerts],
        "alerts": [alert.entry() for alert in alerts],
        "notes": books.feed.notes,
    }


def write_settlement(out: Location, books: Books, summary: Mapping[str, Any], statements: Mapping[str, str]) -> None:
    """Write a settlement to `out`, replacing any old one all or nothing. `statements` has each advertiser's HTML."""
    files = {summary["statements"][name]: page.encode() for name, page in statements.items()}
    for name, table in books.tables.items():
        stem = name.replace("_", "-")
        files[f"{stem}.csv"] = csv_bytes(table)
        files[f"{stem}.parquet"] = parquet_bytes(table)
    files[ENGAGED_FILE] = b"".join(books.feed.user_hashes[name].tobytes() for name in summary["engaged"])
    files[SUMMARY] = json.dumps(summary, allow_nan=False).encode() + b"\n"
    replace_folder(out, files, SUMMARY, FILE_NAMES)


def ledger_in(folder: Location) -> Ledger | None:
    """Return the `Ledger` of the settlement in `folder`, or None if there is none. Completes an interrupted write."""
    finish_replacing(folder, SUMMARY, FILE_NAMES)
    return read_ledger(folder / SUMMARY) if (folder / SUMMARY).exists() else None
