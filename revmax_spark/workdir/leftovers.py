"""Finding the work folder's files that can be deleted. A file counts only if its name is one this package gives."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

import pyarrow.fs as pafs

from revmax_spark.storage import PARTIAL_FILE, Location
from revmax_spark.workdir.leases import changed_lately, changed_since, leases
from revmax_spark.workdir.manifests import Damaged, read_manifest
from revmax_spark.workdir.sample_store import POOL_FILE
from revmax_spark.workdir.snapshot import SNAPSHOT_FILE
from revmax_spark.workdir.workspace import LEASE, MARKER, USED

_GRAPH_NAME = re.compile(r"[0-9a-f]{24}")
_POOL_NAME = re.compile(r"[a-z-]+-[0-9a-f]{24}")
_POINTER_FILE = re.compile(r"[0-9a-f]{32}\.json")
_SCRATCH_FILE = re.compile(rf"[0-9a-f]{{32}}\.bin|[0-9a-f]{{24}}\.kept|\d+-[0-9a-f]{{32}}\.step|{re.escape(LEASE)}")
"""Matches the names that this or an earlier release gives to files in a run's scratch folder."""


@dataclass(frozen=True)
class Leftover:
    """Files of one folder that can be deleted. `what` describes them for the log."""

    what: str
    folder: Location
    files: Sequence[pafs.FileInfo]
    with_folder: bool = True

    def delete(self) -> None:
        """Delete the files, JSON ones first, so that an interruption leaves no manifest or summary without its data."""
        self.folder.delete_files(file.base_name for file in self.files if file.extension == "json")
        self.folder.delete_files(file.base_name for file in self.files if file.extension != "json")
        if self.with_folder:
            self.folder.delete_if_empty()


def our_files(folder: Location, names: re.Pattern[str]) -> list[pafs.FileInfo]:
    """List the files that this package wrote in a folder: those matching `names`, partial writes and `last-used`."""
    return [
        file
        for file in folder.entries()
        if file.is_file and (names.fullmatch(name := file.base_name) or PARTIAL_FILE.fullmatch(name) or name == USED)
    ]


def partial_files(folder: Location) -> Leftover:
    """Return a `Leftover` of the half-written files that killed processes left in a folder. The folder is kept."""
    files = [file for file in folder.entries() if file.is_file and PARTIAL_FILE.fullmatch(file.base_name)]
    return Leftover("partial files", folder, [file for file in files if not changed_lately([file])], False)


def is_work_folder(work: Location) -> bool:
    """Tell whether this is a work folder, and raise if it is one of a newer format."""
    try:
        return read_manifest(work / MARKER) is not None
    except Damaged:
        return True


def leftovers(work: Location, cutoff: datetime, earlier_cutoffs: Mapping[str, datetime]) -> Iterator[Leftover]:
    """Yield the files to delete: dead runs' scratch files, and the samples and snapshots unused since `cutoff`.

    `earlier_cutoffs` maps a snapshot's hash to an earlier cutoff of its own, which keeps more of its samples.
    """
    for run, lease in leases(work).items():
        if not lease.alive:
            scratch = work / "active" / run
            yield Leftover("scratch of a killed run", scratch, our_files(scratch, _SCRATCH_FILE))
    unused = set()
    for graph in (work / "graphs").folders(_GRAPH_NAME):
        since = min(cutoff, earlier_cutoffs.get(graph.name, cutoff))
        for leftover in _of_snapshot(graph, since):
            if _is_held(work, graph.name):  # Asked again before each deletion, since a run may start meanwhile.
                break
            if leftover.folder == graph and leftover.with_folder:
                unused.add(graph.name)
            yield leftover
    yield _stale_pointers(work / "inputs", unused, cutoff)
    yield partial_files(work / "inputs")
    yield partial_files(work)


def _stale_pointers(inputs: Location, unused_snapshots: set[str], cutoff: datetime) -> Leftover:
    """Return the stale pointers in the folder `inputs`. A *pointer* is a file that maps an input to its snapshot.

    A pointer is stale if its snapshot is unused, or if it predates `cutoff` and a newer one names the same snapshot.
    """
    pointers = [file for file in inputs.entries() if _POINTER_FILE.fullmatch(file.base_name)]
    stale = []
    seen_snapshots = set()
    for file in sorted(pointers, key=lambda file: file.mtime_ns or 0, reverse=True):
        snapshot = _snapshot_of(inputs / file.base_name)
        if snapshot in unused_snapshots or (snapshot in seen_snapshots and not changed_since([file], cutoff)):
            stale.append(file)
        seen_snapshots.add(snapshot)
    return Leftover("pointers to unused snapshots", inputs, stale, with_folder=False)


def _is_held(work: Location, graph: str) -> bool:
    return any(lease.alive and lease.graph in (graph, None) for lease in leases(work).values())


def _of_snapshot(graph: Location, since: datetime) -> Iterator[Leftover]:
    wanted = False
    for pool in (graph / "samples").folders(_POOL_NAME):
        files = our_files(pool, POOL_FILE)
        in_use = changed_since(files, since)
        wanted |= in_use
        yield partial_files(pool) if in_use else Leftover("unused samples", pool, files)
    files = our_files(graph, SNAPSHOT_FILE)
    if wanted or changed_since(files, since):
        yield partial_files(graph)
    else:
        yield Leftover("an empty folder", graph / "samples", [])
        yield Leftover("an unused snapshot", graph, files)


def _snapshot_of(pointer: Location) -> str | None:
    try:
        return (read_manifest(pointer) or {}).get("graph")
    except Damaged:
        return None
