"""Listing the runs in an output folder, each with its state, such as latest, in progress or damaged."""

from enum import StrEnum
from typing import Any

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.sources import run_files
from revmax_spark.inputs.sources.run_folders import latest_name
from revmax_spark.runs.gate import failing_alerts
from revmax_spark.settings.housekeeping import RunsOptions
from revmax_spark.storage import PARTIAL_FILE, Location
from revmax_spark.workdir.leases import Lease, changed_lately, leases
from revmax_spark.workdir.workspace import RUN_NAME, work_folder

_FIGURES = ("algorithm", "seeds", "revenue", "certified")


class RunState(StrEnum):
    LATEST = "latest"
    WHOLE = "whole"
    HELD_BACK = "held back"
    IN_PROGRESS = "in progress"
    UNFINISHED = "unfinished"
    DAMAGED = "damaged"
    NEWER_FORMAT = "newer format"


def folders_of(options: RunsOptions) -> tuple[Location, Location]:
    """Return the output folder and the work folder, and refuse either if it is missing."""
    work = work_folder(options.work_dir, options.out)
    if not options.out or work is None:
        raise InputError(f"{option('out')} is required.")
    out = Location.of(options.out)
    if not out.is_folder():
        raise InputError(f"{option('out')} is {out}, which is not a folder.")
    if options.work_dir and not work.is_folder():
        raise InputError(f"{option('work_dir')} is {work}, which is not a folder.")
    return out, work.as_root()


def list_runs(options: RunsOptions) -> list[dict[str, Any]]:
    """Return each run's name, state and main figures, oldest first. Runs that have written nothing yet are included."""
    out, work = folders_of(options)
    # Read the leases before LATEST. A run sets LATEST and then drops its lease, so one that ends now is still seen.
    # An object store may go on showing a folder that has been emptied.
    names = {folder.name for folder in out.folders(RUN_NAME) if folder.is_local or folder.entries()}
    lease_of = leases(work)
    latest = latest_name(out) or ""
    if RUN_NAME.fullmatch(latest):
        names.add(latest)
    rows: list[dict[str, Any]] = []
    once_latest = {latest}
    for name in sorted(names | lease_of.keys(), reverse=True):  # A summary names the run that was the latest before it.
        try:
            summary = run_files.read_summary(out / name)
        except InputError:
            rows.append({"run": name, "state": RunState.NEWER_FORMAT, **dict.fromkeys(_FIGURES), "damaged": []})
            continue
        if summary and isinstance(changes := summary.get("changes"), dict):
            once_latest.add(str(changes.get("previous_run")))
        state = _state(out / name, summary is not None, latest, name in once_latest, lease_of.get(name))
        if summary and name != latest and failing_alerts(summary):
            state = RunState.HELD_BACK
        is_written = state not in (RunState.IN_PROGRESS, RunState.UNFINISHED)
        damaged = run_files.damaged_files(out / name, summary) if is_written else []
        figures = {figure: (summary or {}).get(figure) for figure in _FIGURES}
        rows.append({"run": name, "state": RunState.DAMAGED if damaged else state, **figures, "damaged": damaged})
    return rows[::-1]


def _state(folder: Location, has_summary: bool, latest: str, was_latest: bool, lease: Lease | None) -> RunState:
    """Classify the run in `folder` as latest, in progress, whole or unfinished. The caller checks for damage."""
    if folder.name == latest:
        return RunState.LATEST
    entries = folder.entries()
    names = {entry.base_name for entry in entries}
    finished = has_summary or was_latest or run_files.SUMMARY in names
    # Without a lease here, a run that is not yet published may still have one in another work folder.
    may_yet_publish = not finished or (has_summary and folder.name > latest)
    if lease.alive if lease else may_yet_publish and changed_lately(entries):
        return RunState.IN_PROGRESS
    return RunState.WHOLE if finished or not _broke_off(names, lease) else RunState.UNFINISHED


def _broke_off(names: set[str], lease: Lease | None) -> bool:
    """Whether a run that lacks summary.json was interrupted, as opposed to finishing and losing the file later.

    `names` are the files in its folder. `lease` is the marker that a run keeps in the work folder until it ends, or
    None if the marker is gone.
    """
    written = names.intersection(run_files.RUN_FILES)
    stopped_early = run_files.REPORT not in written and written == set(run_files.RUN_FILES[: len(written)])
    return stopped_early or lease is not None or any(map(PARTIAL_FILE.fullmatch, names))
