"""Published runs: a folder for each, and the file LATEST that names the newest whole one."""

import contextlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from revmax_spark.errors import HeldBackError, StorageError
from revmax_spark.inputs.sources import run_files
from revmax_spark.inputs.sources.run_files import (
    ALLOCATION,
    ALLOCATION_CSV,
    FEES,
    FEES_CSV,
    REPORT,
    SUMMARY,
    damaged_files,
    read_summary,
)
from revmax_spark.inputs.sources.run_folders import LATEST, latest_name
from revmax_spark.progress import log
from revmax_spark.runs.gate import failing_alerts
from revmax_spark.runs.table_files import csv_bytes, parquet_bytes
from revmax_spark.storage import Location
from revmax_spark.text import printable
from revmax_spark.workdir.workspace import RUN_NAME

RUN_FORMAT_VERSION = run_files.RUN_FORMAT_VERSION


@dataclass(frozen=True)
class Run:
    summary: dict[str, Any]
    allocation: pa.Table
    fees: pa.Table | None = None
    tables: dict[str, pa.Table] = field(default_factory=dict)
    """Further tables by name. Each is stored as NAME.parquet, which `run_files.TABLE_FILES` must list."""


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
        **({} if run.fees is None else {FEES: parquet_bytes(run.fees), FEES_CSV: csv_bytes(run.fees)}),
        **{f"{name}.parquet": parquet_bytes(table) for name, table in run.tables.items()},
        REPORT: report.encode(),
    }
    run.summary["checksums"] = run_files.checksums(files, run.summary)
    files[SUMMARY] = json.dumps(run.summary, indent=2, allow_nan=False).encode() + b"\n"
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


def refuse_newer(folder: Location) -> None:
    """For an allocation that is given as a run's folder, or as a folder of runs."""
    if folder.is_folder():
        name = latest_name(folder) or ""
        read_summary(folder / name if RUN_NAME.fullmatch(name) else folder)


def read_latest(out: Location) -> Run | None:
    if not (name := latest_name(out)):
        return None
    summary = read_summary(out / name) if RUN_NAME.fullmatch(name) else None
    if summary is not None and not damaged_files(out / name, summary):
        return Run(summary, pq.ParquetFile(pa.BufferReader((out / name / ALLOCATION).read())).read())
    log.warning(
        "%s names %s, which is not a whole run, so its seeds are not looked for or compared", out / LATEST, name
    )
    return None
