"""Writing and reading runs. Each has its own folder, and the file LATEST names the one published last."""

import contextlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from revmax_spark.errors import HeldBackError, StorageError, option
from revmax_spark.inputs.sources import run_files
from revmax_spark.inputs.sources.run_files import ALLOCATION, REPORT, SUMMARY, damaged_files, read_summary
from revmax_spark.inputs.sources.run_folders import LATEST, latest_name
from revmax_spark.progress import log
from revmax_spark.runs.gate import failing_alerts
from revmax_spark.runs.publishers import sole_publisher
from revmax_spark.runs.table_files import csv_bytes, parquet_bytes
from revmax_spark.storage import Location
from revmax_spark.text import printable
from revmax_spark.workdir.workspace import RUN_NAME

_MOST_ROWS_TO_INDENT = 100
"""A summary of more advertisers than this is not indented: nobody reads it, and indenting is five times slower."""


@dataclass(frozen=True)
class Run:
    """A run's summary and tables, in memory."""

    summary: dict[str, Any]
    allocation: pa.Table
    fees: pa.Table | None = None
    tables: dict[str, pa.Table] = field(default_factory=dict)
    """Further tables by name. Each is stored as NAME.parquet, which `run_files.TABLE_FILES` must list."""


def publish(
    out: Location | None,
    run: Run,
    report: str,
    exports: Sequence[Callable[[], None]] = (),
    follows: str | None = None,
) -> Location | None:
    """Write the run's folder, call each of `exports`, update LATEST, and return the folder (None without `out`).

    `follows` is the run that LATEST named when this run began. If LATEST has changed since, nothing is written. If an
    alert matches `--fail-on`, only the folder is written. Both cases raise `HeldBackError`.
    """
    if alerts := failing_alerts(run.summary):
        raise _held_back(run, alerts, write_run(out, run, report) if out else None)
    if out is None:
        for export in exports:
            export()
        return None
    with sole_publisher(out, run.summary["run"]):
        if (latest := latest_name(out)) != follows:
            raise HeldBackError(
                f"Another run, {latest}, published in {out} while this one ran. Both would promise the same money, "
                "so this one wrote nothing. Send the offers of that run.",
                run.summary,
            )
        folder = write_run(out, run, report)
        for export in exports:
            export()
        (out / LATEST).write(f"{folder.name}\n".encode(), durable=True)
    log.info("Published %s", folder)
    return folder


def _held_back(run: Run, alerts: Sequence[dict[str, Any]], folder: Location | None) -> HeldBackError:
    where = f" LATEST is unchanged. See {folder / REPORT}" if folder else ""
    lines = [f"  - {alert['code']}: {printable(alert['message'])}" for alert in alerts]
    opening = f"{option('fail_on')} holds this run back, so send none of its offers. Mend the cause and run it again."
    message = "\n".join([opening + where, *lines])
    return HeldBackError(message, run.summary, folder.address if folder else None)


def write_run(out: Location, run: Run, report: str) -> Location:
    """Write a run's files and return its folder. The summary goes last, and a failed write removes the folder."""
    folder = out / run.summary["run"]
    files = {
        ALLOCATION: parquet_bytes(run.allocation),
        run_files.ALLOCATION_CSV: csv_bytes(run.allocation),
        **({} if run.fees is None else {"fees.parquet": parquet_bytes(run.fees), "fees.csv": csv_bytes(run.fees)}),
        **{f"{name}.parquet": parquet_bytes(table) for name, table in run.tables.items()},
        REPORT: report.encode(),
    }
    run.summary["checksums"] = run_files.checksums(files, run.summary)
    indent = 2 if len(run.summary["advertisers"]) <= _MOST_ROWS_TO_INDENT else None
    files[SUMMARY] = json.dumps(run.summary, indent=indent, allow_nan=False).encode() + b"\n"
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


def refuse_newer(folder: Location) -> None:
    """Raise `InputError` if the run in `folder`, or the one that its LATEST names, has a newer release's format."""
    if folder.is_folder():
        name = latest_name(folder) or ""
        read_summary(folder / name if RUN_NAME.fullmatch(name) else folder)


def read_table(file: Location) -> pa.Table:
    return pq.ParquetFile(pa.BufferReader(file.read())).read()


def read_run(out: Location, name: str) -> Run | None:
    """Read a run's summary and allocation, or return None if the run is missing or damaged."""
    summary = read_summary(out / name) if RUN_NAME.fullmatch(name) else None
    if summary is None or damaged_files(out / name, summary):
        return None
    return Run(summary, read_table(out / name / ALLOCATION))


def read_latest(out: Location) -> Run | None:
    """Read the run that LATEST names. Return None if there is no LATEST, or if that run is missing or damaged."""
    name = latest_name(out)
    run = read_run(out, name) if name else None
    if name and run is None:
        log.warning("%s names %s, which is not a whole run, so tonight is not compared with it", out / LATEST, name)
    return run
