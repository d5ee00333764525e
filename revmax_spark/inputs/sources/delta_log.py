"""Finding the live files of a Delta table, which hold its current rows, by replaying its log.

A table that cannot be read just by choosing files, such as one with deletion vectors, is refused.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from revmax_spark.errors import InputError
from revmax_spark.inputs.faults import listed
from revmax_spark.storage import Location

DELTA_LOG = "_delta_log"
THROUGH_SPARK = "Pass it as table:NAME or as a DataFrame, or export it to a new Parquet folder."

_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
_KNOWN_FEATURES = {
    *("columnMapping", "deletionVectors", "v2Checkpoint"),  # Refused below, where they are in use.
    *("timestampNtz", "typeWidening", "vacuumProtocolCheck", "variantType"),
}

Names = tuple[str, ...]
Partition = tuple[tuple[str, str], ...]


class _Unreadable(Exception):
    """A table needs more than we can do. The message completes a sentence that ends in "a Delta table"."""


def live_files(root: Location, below: tuple[str, ...]) -> tuple[list[tuple[Names, Partition]], Names]:
    """Return the live files of the Delta table at `root` that lie in its subfolder `below`, and the column names.

    Each file is a path relative to that subfolder, with the values of the partition columns that `below` leaves open.
    """
    try:
        files, description = _replay(root / DELTA_LOG)
        keys = description["partitionColumns"]
        columns = (field["name"] for field in json.loads(description["schemaString"])["fields"])
        return list(_chosen(files, keys, below)), tuple(name for name in columns if name not in keys[: len(below)])
    except _Unreadable as reason:
        raise InputError(f"{root} is a Delta table {reason}. {THROUGH_SPARK}") from None
    except (ValueError, KeyError, TypeError, AttributeError, OSError, pa.ArrowException):
        raise InputError(f"{root} is a Delta table whose log is damaged. {THROUGH_SPARK}") from None


def _chosen(
    files: list[dict[str, Any]], columns: list[str], below: tuple[str, ...]
) -> Iterator[tuple[tuple[str, ...], Partition]]:
    for file in sorted(files, key=lambda file: file["path"]):
        path = tuple(unquote(file["path"]).split("/"))
        if re.match(r"/|[a-zA-Z][\w+.-]*:/", file["path"]) or ".." in path:
            raise _Unreadable("with files outside its folder")
        if below and "=" in below[-1] and not all("=" in name for name in path[:-1] or [""]):
            raise _Unreadable("that does not keep all of a partition in its folder")
        if path[: len(below)] != below:
            continue
        if file.get("deletionVector"):
            raise _Unreadable("with deletion vectors, so its files hold deleted rows")
        values = dict(file["partitionValues"])
        yield path[len(below) :], tuple((column, values[column] or "") for column in columns[len(below) :])


def _replay(log: Location) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """Return the log's `add` action for each file that has not been removed since, and its newest `metaData` action."""
    files: dict[tuple[str, str], dict[str, Any]] = {}
    newest: dict[str, Any] = {}
    for action in _actions(log):
        if added := action.get("add"):
            files[_identity(added)] = added
        if removed := action.get("remove"):
            files.pop(_identity(removed), None)
        if action.get("sidecar"):
            raise _Unreadable("with V2 checkpoints")
        newest |= {kind: action[kind] for kind in ("protocol", "metaData") if action.get(kind)}
    protocol = newest["protocol"]
    description = newest["metaData"]
    if protocol["minReaderVersion"] > 3:
        raise _Unreadable(f"for readers of version {protocol['minReaderVersion']}")
    if unknown := sorted(set(protocol.get("readerFeatures") or ()) - _KNOWN_FEATURES):
        raise _Unreadable(f"that needs {listed(unknown)}")
    if dict(description.get("configuration") or ()).get("delta.columnMapping.mode", "none").lower() != "none":
        raise _Unreadable("with column mapping, so its files have other names for the columns")
    return list(files.values()), description


def _identity(file: dict[str, Any]) -> tuple[str, str]:
    """Return what identifies a file in the log: its path and deletion vector, since a commit may swap the latter."""
    vector = file.get("deletionVector") or {}
    return unquote(file["path"]), repr([vector.get(key) for key in ("storageType", "pathOrInlineDv", "offset")])


def _actions(log: Location) -> Iterator[dict[str, Any]]:
    """Yield the actions of the newest whole checkpoint, and of every commit since."""
    import pyarrow.parquet as pq

    names = [entry.base_name for entry in log.entries()]
    commits = {int(match[1]): match[0] for match in map(_COMMIT.fullmatch, names) if match}
    checkpoints: dict[tuple[int, int], list[str]] = defaultdict(list)
    for match in filter(None, map(_CHECKPOINT.fullmatch, names)):
        checkpoints[int(match[1]), int(match[2] or 1)].append(match[0])
    whole = {version: parts for (version, count), parts in checkpoints.items() if len(parts) == count}
    start = max(whole, default=-1)
    for name in whole.get(start, ()):
        checkpoint = pq.ParquetFile(pa.BufferReader((log / name).read()))
        kinds = [kind for kind in ("add", "protocol", "metaData", "sidecar") if kind in checkpoint.schema_arrow.names]
        yield from checkpoint.read(kinds).to_pylist()
    for version in range(start + 1, max(commits, default=start) + 1):
        if version not in commits:
            raise _Unreadable(f"whose log has no version {version}, and no classic checkpoint after it")
        yield from (json.loads(line) for line in bytes((log / commits[version]).read() or b"").splitlines() if line)
