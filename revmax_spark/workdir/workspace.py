"""The work folder, and one run's claim on it.

revmax-work.json                    the format version
recent-runs.json                    the last few allocations, whose samples are kept
inputs/<fingerprint>.json           which snapshot an input file gave
graphs/<content hash>/              a snapshot, with its samples/<purpose>-<key>/
active/<run>/                       a running job's lease.json and scratch files
"""

import contextlib
import json
import os
import re
import secrets
import socket
from datetime import UTC, datetime, timedelta
from types import TracebackType

from revmax_spark.errors import StorageError
from revmax_spark.progress import every
from revmax_spark.storage import Location
from revmax_spark.workdir.manifests import Damaged, read_manifest, write_manifest

MARKER = "revmax-work.json"
LEASE = "lease.json"
USED = "last-used"
KEPT_SUFFIX = ".kept"
"""Scratch files with this suffix are kept until the run ends, and not deleted by `clear_scratch`."""
RUN_NAME = re.compile(r"\d{8}T\d{9}Z-[0-9a-f]{6}")
LEASE_RENEWAL_SECONDS = 60  # Far below the lifetime, so that a slow store or a missed renewal does no harm.
LEASE_LIFETIME = timedelta(minutes=30)
"""A run that has written nothing for this long, not even its lease, counts as dead."""


def work_folder(work_dir: str | None, out: str | None) -> Location | None:
    """Return `work_dir` if it is given, or else the folder `_work` in `out`, or None if neither is given."""
    return Location.of(work_dir) if work_dir else Location.of(out) / "_work" if out else None


def new_run_id() -> str:
    """Make an id for a run that starts now. Ids sort by starting time."""
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S%f}"[:-3] + f"Z-{secrets.token_hex(3)}"


def started_at(run: str) -> datetime:
    return datetime.strptime(run.partition("Z")[0], "%Y%m%dT%H%M%S%f").replace(tzinfo=UTC)


class Workspace:
    """One run's access to the work folder: its scratch folder, and a heartbeat file (lease) that `prune` respects."""

    def __init__(self, location: Location) -> None:
        self.root = location.as_root()
        self.run = new_run_id()
        self.scratch = self.root / "active" / self.run
        self._graph: str | None = None
        self._marked = False
        self._has_begun = False
        self._used: set[Location] = set()
        self._renewal = contextlib.ExitStack()

    def __enter__(self) -> "Workspace":
        try:
            self._marked = read_manifest(self.root / MARKER) is not None
        except Damaged:
            self._marked = False
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None) -> None:
        if not self._has_begun:
            return
        self._renewal.close()
        with contextlib.suppress(StorageError):  # What stays behind, `prune` removes.
            self.clear_scratch((".bin", KEPT_SUFFIX))
            (self.scratch / LEASE).delete()
            self.scratch.delete_if_empty()

    def begin(self, graph: str | None = None) -> None:
        """Start a heartbeat that stops `prune` from deleting the snapshot with hash `graph`, or all of them if None."""
        if not self._marked:
            write_manifest(self.root / MARKER, {})
            self._marked = True
        self._graph = graph
        self._write_lease()
        if not self._has_begun:
            self._renewal.enter_context(every(LEASE_RENEWAL_SECONDS, self._renew_lease))
            self._has_begun = True

    def claim(self, graph: str) -> Location:
        """Protect the snapshot whose hash is `graph` from `prune` while this run lasts, and return its folder."""
        self.begin(graph)
        return self.note_use(self.root / "graphs" / graph)

    def note_use(self, folder: Location) -> Location:
        """Touch the folder's `last-used` file so that `prune` keeps it even if it is only read. Return the folder."""
        if folder not in self._used:
            (folder / USED).write()
            self._used.add(folder)
        return folder

    def clear_scratch(self, suffixes: tuple[str, ...] = (".bin",)) -> None:
        """Delete the files with these suffixes from the run's scratch folder: by default, the tasks' arrays."""
        names = [entry.base_name for entry in self.scratch.entries()]
        self.scratch.delete_files(name for name in names if name.endswith(suffixes))

    def _write_lease(self) -> None:
        lease = {"run": self.run, "host": socket.gethostname(), "pid": os.getpid(), "graph": self._graph}
        (self.scratch / LEASE).write(json.dumps(lease).encode())

    def _renew_lease(self) -> None:
        with contextlib.suppress(StorageError):
            self._write_lease()
