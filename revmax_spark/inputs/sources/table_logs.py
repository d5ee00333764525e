"""Finding a table's current files from its Delta log, Databricks commit files or Spark Structured Streaming log."""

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
STREAM_LOG = "_spark_metadata"
THROUGH_SPARK = "Pass it as table:NAME or as a DataFrame, or export it to a new Parquet folder."
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
_KNOWN_FEATURES = {
    *("columnMapping", "deletionVectors", "v2Checkpoint"),  # Refused below, where they are in use.
    *("timestampNtz", "typeWidening", "vacuumProtocolCheck", "variantType"),
}

Partition = tuple[tuple[str, str], ...]
"""The column and value from each folder named `column=value` that a file lies in."""


class _Unreadable(Exception):
    """This reader cannot read a Delta table's files. The message is a clause, such as "with V2 checkpoints"."""


def _lines(file: Location) -> list[bytes]:
    return bytes(file.read() or b"").strip().splitlines()


def delta_files(root: Location, below: tuple[str, ...]) -> tuple[dict[str, Partition], tuple[str, ...]]:
    """Return ({file's path: partition values}, column names) for the current files of the Delta table at `root`.

    `below` is a subfolder, like ("day=1",). Only its files count, paths are relative to it, and `day` is left out.
    """
    try:
        files, description = _replay(root / DELTA_LOG)
        keys = description["partitionColumns"]
        columns = (field["name"] for field in json.loads(description["schemaString"])["fields"])
        return dict(_chosen(files, keys, below)), tuple(name for name in columns if name not in keys[: len(below)])
    except _Unreadable as reason:
        raise InputError(f"{root} is a Delta table {reason}. {THROUGH_SPARK}") from None
    except (ValueError, KeyError, TypeError, AttributeError, OSError, pa.ArrowException):
        raise InputError(f"{root} is a Delta table whose log is damaged. {THROUGH_SPARK}") from None


def _chosen(files: list[dict[str, Any]], keys: list[str], below: tuple[str, ...]) -> Iterator[tuple[str, Partition]]:
    for file in sorted(files, key=lambda file: file["path"]):
        path = tuple(unquote(file["path"]).split("/"))
        if re.match(r"/|[a-zA-Z][\w+.-]*:/", file["path"]) or ".." in path:
            raise _Unreadable("with files outside its folder")
        if below and "=" in below[-1] and not all("=" in name for name in path[:-1] or [""]):
            raise _Unreadable("that does not keep all of a partition in its folder")
        if path[: len(below)] == below:
            if file.get("deletionVector"):
                raise _Unreadable("with deletion vectors, so its files hold deleted rows")
            values = dict(file["partitionValues"])
            yield "/".join(path[len(below) :]), tuple((key, values[key] or "") for key in keys[len(below) :])


def _replay(log: Location) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """Replay a Delta log, and return the `add` actions of its current files and its newest `metaData` action."""
    files: dict[str, dict[str, Any]] = {}
    newest: dict[str, Any] = {}
    for action in _actions(log):
        if added := action.get("add"):
            files[_identity(added)] = added
        if removed := action.get("remove"):
            files.pop(_identity(removed), None)
        if action.get("sidecar"):
            raise _Unreadable("with V2 checkpoints")
        newest |= {kind: action[kind] for kind in ("protocol", "metaData") if action.get(kind)}
    if (version := newest["protocol"]["minReaderVersion"]) > 3:
        raise _Unreadable(f"for readers of version {version}")
    if unknown := sorted(set(newest["protocol"].get("readerFeatures") or ()) - _KNOWN_FEATURES):
        raise _Unreadable(f"that needs {listed(unknown)}")
    if dict(newest["metaData"].get("configuration") or ()).get("delta.columnMapping.mode", "none").lower() != "none":
        raise _Unreadable("with column mapping, so its files have other names for the columns")
    return list(files.values()), newest["metaData"]


def _identity(file: dict[str, Any]) -> str:
    """Return a file's key in a Delta log: its path and deletion vector, since a commit may replace only the vector."""
    vector = file.get("deletionVector") or {}
    return repr([unquote(file["path"]), *map(vector.get, ("storageType", "pathOrInlineDv", "offset"))])


def _actions(log: Location) -> Iterator[dict[str, Any]]:
    """Yield a Delta log's actions: first its newest complete checkpoint's, then every later commit's, in order."""
    import pyarrow.parquet as pq

    names = [entry.base_name for entry in log.entries()]
    commits = {int(name[:20]): name for name in names if re.fullmatch(r"\d{20}\.json", name)}
    checkpoints: dict[tuple[int, int], list[str]] = defaultdict(list)
    for match in filter(None, map(_CHECKPOINT.fullmatch, names)):
        checkpoints[int(match[1]), int(match[2] or 1)].append(match[0])
    whole = {version: parts for (version, count), parts in checkpoints.items() if len(parts) == count}
    start = max(whole, default=-1)
    for name in whole.get(start, ()):
        checkpoint = pq.ParquetFile(pa.BufferReader((log / name).read()))
        yield from checkpoint.read(["add", "protocol", "metaData", "sidecar"]).to_pylist()
    for version in range(start + 1, max(commits, default=start) + 1):
        if version not in commits:
            raise _Unreadable(f"whose log has no version {version}, and no classic checkpoint after it")
        yield from map(json.loads, filter(None, _lines(log / commits[version])))


def committed_parts(folder: Location, names: list[str], parts: list[str]) -> list[str]:
    """Filter the file names `parts` to those that Databricks' `_committed_*` files keep. `names` lists the folder."""
    committed = [name.removeprefix("_committed_") for name in names if name.startswith("_committed_")]
    for pending in (name.removeprefix("_started_") for name in names if name.startswith("_started_")):
        if pending not in committed:
            raise InputError(
                f"{folder} is still being written, or its writer failed. Wait for it. If it failed, delete "
                f"_started_{pending} and the parts with tid-{pending} in their names."
            )
    transactions = {part: match[1] for part in parts if (match := re.search(r"-tid-(\d+)-", part))}
    added: set[str] = set()
    removed: set[str] = set()
    for marker in (folder / f"_committed_{transaction}" for transaction in committed):
        try:
            changes = json.loads(b"".join(_lines(marker)))
            added.update(changes["added"])
            removed.update(changes["removed"])
        except (ValueError, KeyError, TypeError):
            if transactions:
                raise InputError(f"{marker} is damaged, so the data is unknown. Write the folder again.") from None
    # A part that its own transaction's commit leaves out came from a task that failed or ran twice.
    removed |= {part for part, transaction in transactions.items() if transaction in committed and part not in added}
    live = [part for part in parts if part not in removed]
    # VACUUM deletes the commits of earlier appends, whose parts stay data, and it leaves a commit of its own.
    is_vacuumed = any(transaction.startswith("vacuum") for transaction in committed)
    if (added or removed) and not is_vacuumed and (unnamed := [part for part in live if part not in added]):
        raise InputError(
            f"{folder} has Databricks' commit files, and none of them names {listed(unnamed)}. If that is not data, "
            f"move it away. If it is, Spark can read the folder. {THROUGH_SPARK}"
        )
    return live


def streamed_names(root: Location) -> set[str]:
    """Return the names of the files that Spark's streaming log under `root` has committed. UUIDs make them unique."""
    log = root / STREAM_LOG
    batches = [log / entry.base_name for entry in log.entries() if re.fullmatch(r"\d+(\.compact)?", entry.base_name)]
    try:
        if all(logged := list(map(_lines, batches))):  # The first line of each is its format's version.
            return {unquote(json.loads(line)["path"].rpartition("/")[2]) for lines in logged for line in lines[1:]}
    except (ValueError, KeyError, TypeError):
        pass
    raise InputError(f"{log} is damaged, so it does not say which parts are data. {THROUGH_SPARK}")
