"""Stored RR sets as a DataFrame with a row for each set."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from revmax_spark.errors import InputError
from revmax_spark.model.graph import ids_from
from revmax_spark.storage import Location
from revmax_spark.workdir.blocks import decode
from revmax_spark.workdir.manifests import Damaged, read_file, read_manifest
from revmax_spark.workdir.mapped_arrays import StoredArrays
from revmax_spark.workdir.sample_store import POOL_FILE

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession


def stored_sets(spark: "SparkSession", folder: Location) -> "DataFrame":
    """Return a DataFrame of the RR sets stored in a snapshot's `folder`, one a row. A damaged file fails the query."""
    if (snapshot := read_manifest(folder / "graph.json")) is None:
        raise InputError(f"{folder} holds no snapshot. It may have been pruned.")
    ids = StoredArrays(folder, {"ids": snapshot["files"]["ids"]}, run=folder.name)
    blocks = [
        (pool.base_name, entry.base_name)
        for pool in (folder / "samples").entries()
        if not pool.is_file
        for entry in (folder / "samples" / pool.base_name).entries()
        if (name := POOL_FILE.fullmatch(entry.base_name)) and name.group(1, 3) == ("block", "json")
    ]

    def rows(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for number in batch.column(0).to_pylist():
                yield _rows(folder / "samples" / blocks[number][0], blocks[number][1], ids_from(ids.map()["ids"]))

    user = "bigint" if snapshot["files"]["ids"]["dtype"] == "<i8" else "string"
    schema = f"purpose string, mixture array<double>, pool string, `set` bigint, root {user}, members array<{user}>"
    return spark.range(0, len(blocks), 1, max(len(blocks) // 4, 1)).mapInArrow(rows, schema)


def _rows(pool: Location, name: str, ids: pa.Array) -> pa.RecordBatch:
    if (manifest := read_manifest(pool / name)) is None:
        raise Damaged(f"{pool / name} is missing")
    members = decode(read_file(pool, manifest["files"]["sets"]))
    starts = np.flatnonzero(members < 0)
    sets = len(starts)
    users = ids.take(pa.array(members ^ (members >> 31)))
    users = users if pa.types.is_integer(users.type) else users.cast(pa.string())
    mixture: Sequence[float] = manifest["mixture"]
    columns = {
        "purpose": pa.repeat(pool.name.rpartition("-")[0], sets),
        "mixture": pa.repeat(pa.scalar(mixture, pa.list_(pa.float64())), sets),
        "pool": pa.repeat(pool.name, sets),
        "set": pa.array(manifest["block"] * manifest["sets"] + np.arange(sets)),
        "root": users.take(pa.array(starts)),
        "members": pa.ListArray.from_arrays(pa.array(np.append(starts, len(members)), pa.int32()), users),
    }
    return pa.RecordBatch.from_pydict(columns)
