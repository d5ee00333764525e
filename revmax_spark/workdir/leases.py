"""Finding which runs are using the work folder. A live run keeps rewriting a heartbeat file there, its *lease*."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime

import pyarrow.fs as pafs

from revmax_spark.storage import Location
from revmax_spark.workdir.workspace import LEASE, LEASE_LIFETIME, RUN_NAME


@dataclass(frozen=True)
class Lease:
    """The state of a run's heartbeat file. `alive` means that the run wrote a file within `LEASE_LIFETIME`."""

    alive: bool
    graph: str | None
    """The snapshot that the run uses, or None if the lease does not say."""


def changed_since(files: Iterable[pafs.FileInfo], moment: datetime) -> bool:
    """Tell whether any of the files has changed since `moment`. A file whose time is unknown counts as changed."""
    return any(file.is_file and (file.mtime is None or file.mtime >= moment) for file in files)


def changed_lately(files: Iterable[pafs.FileInfo]) -> bool:
    """Tell whether any of the files changed within `LEASE_LIFETIME`, so that a live run may still be writing them."""
    return changed_since(files, datetime.now(UTC) - LEASE_LIFETIME)


def leases(work: Location) -> dict[str, Lease]:
    """Return each run's lease in the work folder, keyed by the run's id. A run that ended cleanly has none."""
    by_run = {}
    for scratch in (work / "active").folders(RUN_NAME):
        try:
            graph = json.loads(bytes((scratch / LEASE).read() or b""))["graph"]
        except (ValueError, KeyError, TypeError):
            graph = None
        if files := scratch.entries():
            by_run[scratch.name] = Lease(changed_lately(files), graph)
    return by_run
