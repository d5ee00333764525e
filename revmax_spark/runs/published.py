"""Published runs: a folder for each, and the file LATEST that names the newest whole one."""

import contextlib
import csv
import io
import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from revmax_spark.errors import HeldBackError, InputError, StorageError
from revmax_spark.inputs.sources.run_folders import ALLOCATION, LATEST, latest_name
from revmax_spark.progress import log
from revmax_spark.runs.gate import failing_alerts
from revmax_spark.runs.table_files import csv_bytes, parquet_bytes
from revmax_spark.storage import Location
from revmax_spark.text import printable
from revmax_spark.workdir.workspace import RUN_NAME

RUN_FORMAT_VERSION = 1
SUMMARY, ALLOCATION_CSV, REPORT = "summary.json", "allocation.csv", "report.html"
RUN_FILES = (ALLOCATION, ALLOCATION_CSV, REPORT, SUMMARY)
"""In the order in which they are written."""


@dataclass(frozen=True)
class Run:
    summary: dict[str, Any]
    allocation: pa.Table


def publish(
    out: Location | None, run: Run, report: str, add_to_table: Callable[[], None] | None = None
) -> Location | None:
    """Write the run's folder, then any catalog table, and LATEST last. A run that is held back gets only its folder."""
    folder = write_run(out, run, report) if out else None
    if failing := failing_alerts(run.summary):
        where = f" LATEST is unchanged. See {folder / REPORT}" if folder else ""
        lines = [f"  - {alert['code']}: {printable(alert['message'])}" for alert in failing]
        message = "\n".join([f"--fail-on holds this run back.{where}", *lines])
        raise HeldBackError(message, run.summary, folder.address if folder else None)
    if add_to_table:
        add_to_table()
    if out:
        set_latest(out, run.summary["run"])
        log.info("Published %s", folder)
    return folder


def write_run(out: Location, run: Run, report: str) -> Location:
    """The summary goes last, so a folder that has one is whole. If a write fails, the folder is taken away again."""
    folder = out / run.summary["run"]
    files = {
        ALLOCATION: parquet_bytes(run.allocation),
        ALLOCATION_CSV: csv_bytes(run.allocation),
        REPORT: report.encode(),
        SUMMARY: json.dumps(run.summary, indent=2, allow_nan=False).encode() + b"\n",
    }
    try:
        for name, data in files.items():
            (folder / name).write(data, durable=True)
    except StorageError:
        with contextlib.suppress(StorageError):  # The first error is the one to report.
            for name in reversed(files):
                (folder / name).delete()
        folder.delete_if_empty()
        raise
    return folder


def set_latest(out: Location, run: str) -> None:
    (out / LATEST).write(f"{run}\n".encode(), durable=True)


def read_summary(folder: Location) -> dict[str, Any] | None:
    """None if the summary is missing or damaged."""
    data = (folder / SUMMARY).read()
    try:
        summary = json.loads(data.to_pybytes() if data is not None else b"")
        newer = summary["format_version"] > RUN_FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        return None
    if newer:
        raise InputError(
            f"{folder / SUMMARY} has run format version {summary['format_version']}, and this release reads up to "
            f"{RUN_FORMAT_VERSION}. Upgrade revmax-spark, or choose another folder."
        )
    return dict(summary) if {"run", "revenue", "advertisers", "inputs"} <= summary.keys() else None


def _read_allocation(folder: Location) -> pa.Table | None:
    data = (folder / ALLOCATION).read()
    try:
        return pq.ParquetFile(pa.BufferReader(data or b"")).read()
    except (pa.ArrowException, OSError, ValueError):
        return None


def damaged_files(folder: Location, summary: dict[str, Any] | None) -> list[str]:
    """The run's files that are missing, cut short or unreadable, or that disagree about the number of seeds."""
    allocation = _read_allocation(folder)
    seeds = summary.get("seeds") if summary else None if allocation is None else len(allocation)
    text, report = (bytes((folder / name).read() or b"") for name in (ALLOCATION_CSV, REPORT))
    try:
        rows = sum(1 for _ in csv.reader(io.StringIO(text.decode(), newline=""))) - 1
    except (ValueError, csv.Error):
        rows = -1
    sound = {
        ALLOCATION: allocation is not None and len(allocation) == seeds,
        ALLOCATION_CSV: text.endswith(b"\n") and seeds in (rows, None),
        REPORT: report.rstrip().endswith(b"</html>"),
        SUMMARY: summary is not None,
    }
    return [name for name in RUN_FILES if not sound[name]]


def refuse_newer(folder: Location) -> None:
    """For an allocation that is given as a run's folder, or as a folder of runs."""
    if folder.is_folder():
        name = latest_name(folder) or ""
        read_summary(folder / name if RUN_NAME.fullmatch(name) else folder)


def read_latest(out: Location) -> Run | None:
    if not (name := latest_name(out)):
        return None
    summary = read_summary(out / name) if RUN_NAME.fullmatch(name) else None
    if summary is not None and (allocation := _read_allocation(out / name)) is not None:
        return Run(summary, allocation)
    log.warning("%s names %s, which is not a whole run, so changes since then are not shown", out / LATEST, name)
    return None
