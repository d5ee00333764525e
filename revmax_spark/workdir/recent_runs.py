"""Tidying the work folder automatically after an allocation, since every night of a campaign stores new RR sets."""

from datetime import timedelta

from revmax_spark.errors import StorageError
from revmax_spark.progress import log
from revmax_spark.storage import Location
from revmax_spark.workdir.leftovers import leftovers
from revmax_spark.workdir.manifests import Damaged, read_manifest, write_manifest
from revmax_spark.workdir.workspace import started_at

_RECENT_RUNS = "recent-runs.json"
_RUNS_REMEMBERED = 7
"""How many allocations' samples are kept. A week of nights leaves in place whatever a weekly job needs."""


def drop_what_recent_runs_left_unused(work: Location, run: str) -> None:
    """Record the finished allocation `run`, and delete what has gone unused during the last `_RUNS_REMEMBERED` runs."""
    try:
        runs = sorted([*_remembered(work), run])[-_RUNS_REMEMBERED:]
        write_manifest(work / _RECENT_RUNS, {}, runs=runs)
        if len(runs) == _RUNS_REMEMBERED:
            cutoff = started_at(runs[0]) - timedelta(seconds=1)  # Files' times are coarse.
            for leftover in leftovers(work, cutoff, {}):
                leftover.delete()
    except StorageError as error:  # The run has been published, and must not be reported as failed.
        log.warning("The work folder was not tidied, and the next run will try again. %s", error)


def _remembered(work: Location) -> list[str]:
    try:
        return list((read_manifest(work / _RECENT_RUNS) or {}).get("runs", []))
    except Damaged:
        return []
