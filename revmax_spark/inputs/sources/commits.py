"""Finding the files of a folder that were committed, from the records that Databricks and Spark's streams leave."""

import json
import re
from urllib.parse import unquote

from revmax_spark.errors import InputError
from revmax_spark.inputs.faults import listed
from revmax_spark.inputs.sources.delta_log import THROUGH_SPARK
from revmax_spark.storage import Location

STREAM_LOG = "_spark_metadata"

_STARTED, _COMMITTED = "_started_", "_committed_"
_TRANSACTION = re.compile(r"-tid-(\d+)-")
_BATCH = re.compile(r"\d+(\.compact)?")


def committed_parts(folder: Location, names: set[str], parts: list[str]) -> list[str]:
    """Return the file names in `parts` that Databricks' commit files leave standing, or all if there are no commits.

    `names` lists everything in the folder. A folder that is still being written is refused.
    """
    if "_temporary" in names:
        raise InputError(f"{folder} is still being written, or its writer failed. Write it again.")
    started, committed = (
        {name.removeprefix(start) for name in names if name.startswith(start)} for start in (_STARTED, _COMMITTED)
    )
    if pending := min(started - committed, default=None):
        raise InputError(
            f"{folder} is still being written, or its writer failed. Wait for it. If it failed, delete "
            f"{_STARTED}{pending} and the parts with tid-{pending} in their names."
        )
    if not committed:
        return parts
    transactions = {part: match[1] for part in parts if (match := _TRANSACTION.search(part))}
    added: set[str] = set()
    removed: set[str] = set()
    for transaction in sorted(committed):
        marker = folder / f"{_COMMITTED}{transaction}"
        try:
            changes = json.loads(bytes(marker.read() or b""))
            added.update(changes["added"])
            removed.update(changes["removed"])
        except (ValueError, KeyError, TypeError):
            if transactions:
                raise InputError(
                    f"{marker} is damaged, so it does not say which parts are data. Write it again."
                ) from None
    # A part that its own transaction's commit leaves out came from a task that failed or ran twice.
    live = [
        part for part in parts if part not in removed and (part in added or transactions.get(part) not in committed)
    ]
    # VACUUM deletes the commits of earlier appends, whose parts stay data, and it leaves a commit of its own.
    vacuumed = any(transaction.startswith("vacuum") for transaction in committed)
    if (added or removed) and not vacuumed and (unnamed := [part for part in live if part not in added]):
        raise InputError(
            f"{folder} has Databricks' commit files, and none of them names {listed(unnamed)}. If that is not data, "
            f"move it away. If it is, Spark reads it: {THROUGH_SPARK[0].lower()}{THROUGH_SPARK[1:]}"
        )
    return live


def streamed_names(root: Location) -> set[str]:
    """Return the names of the files that a stream's finished batches wrote. Each is unique, by its UUID."""
    names = set()
    for entry in (root / STREAM_LOG).entries():
        if _BATCH.fullmatch(entry.base_name):
            batch = root / STREAM_LOG / entry.base_name
            try:
                _version, *lines = bytes(batch.read() or b"").splitlines()
                names |= {unquote(json.loads(line)["path"].rpartition("/")[2]) for line in lines}
            except (ValueError, KeyError, TypeError):
                raise InputError(f"{batch} is damaged, so it does not say which parts are data.") from None
    return names
