"""Serializing Arrow tables to CSV or Parquet bytes, and naming each advertiser's HTML file."""

import csv
import hashlib
import io
import re
import unicodedata

import pyarrow as pa
import pyarrow.csv as pacsv
import pyarrow.parquet as pq

from revmax_spark.inputs.table import rewritten
from revmax_spark.text import guarded


def _guarded(column: pa.ChunkedArray) -> pa.ChunkedArray | pa.Array:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if column.type not in (pa.string(), pa.large_string()):
        return column
    return rewritten(column.combine_chunks(), r"(^|[;\t\r\n])[^0-9A-Za-z]", guarded)


def csv_bytes(table: pa.Table) -> bytes:
    """Return the table as UTF-8 CSV. Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    header = io.StringIO()
    names = _guarded(pa.chunked_array([table.column_names], pa.string()))
    csv.writer(header, lineterminator="\n").writerow(names.to_pylist())
    rows = pa.BufferOutputStream()
    safe = pa.table([_guarded(column) for column in table.columns], names=table.column_names)
    pacsv.write_csv(safe, rows, pacsv.WriteOptions(include_header=False))
    return header.getvalue().encode() + bytes(rows.getvalue())


def parquet_bytes(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink)
    return bytes(sink.getvalue())


def page_name(advertiser: str) -> str:
    """Return the file name of an advertiser's page: an ASCII slug of its name, a hash for uniqueness, and `.html`."""
    unaccented = unicodedata.normalize("NFKD", advertiser).encode("ascii", "ignore").decode()
    readable = re.sub(r"\W+", "-", unaccented).strip("-")[:40] or "advertiser"
    return f"{readable}-{hashlib.sha256(advertiser.encode()).hexdigest()[:12]}.html"
