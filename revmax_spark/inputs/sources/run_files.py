"""The names of a published run's files, and the checks that none is missing or altered."""

import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pacsv
import pyarrow.parquet as pq

from revmax_spark.errors import InputError
from revmax_spark.storage import Location

RUN_FORMAT_VERSION = 1
ALLOCATION, ALLOCATION_CSV, REPORT, SUMMARY = "allocation.parquet", "allocation.csv", "report.html", "summary.json"
RUN_FILES = (ALLOCATION, ALLOCATION_CSV, REPORT, SUMMARY)
"""The files that every run has, in the order in which they are written."""
FEES, FEES_CSV = FEE_FILES = "fees.parquet", "fees.csv"
"""The files of fees, which are written before the report. A run may lack them, as those of earlier releases do."""
TABLE_FILES = ("offers.parquet", "offers_before.parquet", "standings.parquet", "track_records.parquet")
"""Further tables that a run may have, which are also written before the report."""

_COLUMNS = pa.schema(
    {"advertiser": "string", "rank": "int64", "user": "string", "incentive": "double", "engagements": "double"}.items()
)
_UNREADABLE = (pa.ArrowException, OSError, ValueError, KeyError, TypeError)


def checksums(files: Mapping[str, bytes], summary: Mapping[str, Any]) -> dict[str, str]:
    """Map the name of each of `files`, and of the summary's file, to its SHA-256 in hexadecimal.

    The summary holds these checksums, so its hash is taken of its JSON with sorted keys and without `checksums`.
    """
    entries = json.loads(json.dumps({key: value for key, value in summary.items() if key != "checksums"}))
    contents = {**files, SUMMARY: json.dumps(entries, sort_keys=True).encode()}
    return {name: hashlib.sha256(data).hexdigest() for name, data in contents.items()}


def read_summary(folder: Location) -> dict[str, Any] | None:
    """Return a run's summary, or None if it is missing or unreadable."""
    try:
        summary = json.loads(bytes((folder / SUMMARY).read() or b""))
        newer = summary["format_version"] > RUN_FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        return None
    if newer:
        raise InputError(
            f"{folder / SUMMARY} has run format version {summary['format_version']}, and this release reads up to "
            f"{RUN_FORMAT_VERSION}. Upgrade revmax-spark, or choose another folder."
        )
    return dict(summary) if {"run", "revenue", "advertisers", "inputs"} <= summary.keys() else None


def damaged_files(folder: Location, summary: Mapping[str, Any] | None) -> list[str]:
    """Return the names of the files in a run's `folder` that are missing or have changed since it was published."""
    files = {name: bytes((folder / name).read() or b"") for name in RUN_FILES if name != SUMMARY}
    if summary and isinstance(recorded := summary.get("checksums"), dict):
        files |= {name: bytes((folder / name).read() or b"") for name in FEE_FILES + TABLE_FILES if name in recorded}
        return [name for name, digest in checksums(files, summary).items() if recorded.get(name) != digest]
    return _inconsistent(files, summary)


def _inconsistent(files: Mapping[str, bytes], summary: Mapping[str, Any] | None) -> list[str]:
    """Name the damaged files of a run without checksums, by cross-checking its Parquet, its CSV and its summary."""
    tables = {name: _seeds(name, files[name]) for name in (ALLOCATION, ALLOCATION_CSV)}
    sound = {name: seeds is not None and (not summary or _adds_up(seeds, summary)) for name, seeds in tables.items()}
    if all(sound.values()) and tables[ALLOCATION] != tables[ALLOCATION_CSV]:
        sound = dict.fromkeys(tables, False)
    sound |= {REPORT: files[REPORT].rstrip().endswith(b"</html>"), SUMMARY: summary is not None}
    return [name for name in RUN_FILES if not sound[name]]


def _seeds(name: str, data: bytes) -> pa.Table | None:
    """Parse the allocation file `name` from `data` for comparison, or return None if it is unreadable.

    Apostrophes are removed from names, since the CSV file adds them to keep spreadsheets from running formulas.
    """
    try:
        if name == ALLOCATION:
            table = pq.ParquetFile(pa.BufferReader(data)).read()
        elif data.endswith(b"\n"):
            parsing, types = pacsv.ParseOptions(newlines_in_values=True), pacsv.ConvertOptions(column_types=_COLUMNS)
            table = pacsv.read_csv(pa.BufferReader(data), parse_options=parsing, convert_options=types)
        else:
            return None
        table.validate(full=True)
        columns = {field.name: table[field.name].cast(field.type) for field in _COLUMNS}
        return pa.table(columns | {key: pc.replace_substring(columns[key], "'", "") for key in ("advertiser", "user")})
    except _UNREADABLE:
        return None


def _adds_up(seeds: pa.Table, summary: Mapping[str, Any]) -> bool:
    try:
        sums = seeds.group_by("advertiser").aggregate([("incentive", "count"), ("incentive", "sum")]).to_pylist()
        for totals in sums:
            rows = [row for row in summary["advertisers"] if row["advertiser"].replace("'", "") == totals["advertiser"]]
            count, paid = (sum(row[key] for row in rows) for key in ("seeds", "incentives"))
            if count != totals["incentive_count"] or not math.isclose(paid, totals["incentive_sum"]):
                return False
        return bool(len(seeds) == summary["seeds"])
    except (*_UNREADABLE, AttributeError):
        return False
