"""`revmax prune`: deleting old runs, and the work folder's unused graphs, samples and scratch files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from revmax_spark.inputs.sources import run_files
from revmax_spark.inputs.sources.run_folders import latest_name
from revmax_spark.progress import log
from revmax_spark.runs.listing import RunState, folders_of, list_runs
from revmax_spark.settings.housekeeping import PruneOptions
from revmax_spark.storage import Location
from revmax_spark.workdir.leftovers import Leftover, is_work_folder, leftovers, our_files, partial_files
from revmax_spark.workdir.workspace import RUN_NAME

_RUN_FILE = re.compile("|".join(map(re.escape, run_files.RUN_FILES + run_files.FEE_FILES + run_files.TABLE_FILES)))


@dataclass(frozen=True)
class Deletion:
    what: str
    folder: str
    bytes: int


def prune(options: PruneOptions) -> Iterator[Deletion]:
    """Delete old or unfinished runs and unused work files, and yield a record of each. `dry_run` only yields."""
    for leftover in _unwanted(options):
        if not options.dry_run:
            leftover.delete()
        if leftover.files:
            yield Deletion(leftover.what, str(leftover.folder), sum(file.size for file in leftover.files))


def _unwanted(options: PruneOptions) -> Iterator[Leftover]:
    out, work = folders_of(options)
    has_work = is_work_folder(work)
    latest_needs = _what_the_latest_run_used(out)  # Both refuse a newer format before anything is deleted.
    yield from _old_runs(out, options)
    yield partial_files(out)
    if has_work:
        yield from leftovers(work, datetime.now(UTC) - timedelta(days=options.keep_samples_days), latest_needs)


def _old_runs(out: Location, options: PruneOptions) -> Iterator[Leftover]:
    rows = list_runs(options)
    for row in rows:
        if row["damaged"]:
            log.warning("Keeping the damaged run %s: see its %s", out / row["run"], ", ".join(row["damaged"]))
    whole = [row["run"] for row in rows if row["state"] in (RunState.WHOLE, RunState.LATEST)]
    # Runs that were held back are counted apart, so that they displace none whose offers were made.
    held = [row["run"] for row in rows if row["state"] == RunState.HELD_BACK]
    old = {*whole[: -options.keep_runs], *held[: -options.keep_runs]}
    states = {row["run"]: row["state"] for row in rows}
    for folder in out.folders(RUN_NAME):
        if states.get(folder.name) == RunState.UNFINISHED:
            yield Leftover("an unfinished run", folder, our_files(folder, _RUN_FILE))
        elif states.get(folder.name) != RunState.LATEST and folder.name in old:
            yield Leftover("an old run", folder, our_files(folder, _RUN_FILE))


def _what_the_latest_run_used(out: Location) -> dict[str, datetime]:
    """Return {the latest run's graph hash: its start time}. Pruning keeps that graph's files used since then."""
    name = latest_name(out) or ""
    if not RUN_NAME.fullmatch(name) or (summary := run_files.read_summary(out / name)) is None:
        return {}
    started = datetime.strptime(name[:15], "%Y%m%dT%H%M%S").replace(tzinfo=UTC)
    graph = summary["inputs"].get("graph") if isinstance(summary["inputs"], dict) else None
    return {str(graph): started - timedelta(seconds=1)}  # Files' times are coarse.
