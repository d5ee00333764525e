"""The log's rows, stored by item. This is the only shuffle: a task then holds whole cascades."""

import json
import math
from dataclasses import dataclass

import pandas as pd
import pyarrow as pa

from revmax_spark.errors import InputError
from revmax_spark.learning.stored_table import StoredTable, write_piece
from revmax_spark.model.actions import ACTION_ROWS, TimeForm
from revmax_spark.spark import sql
from revmax_spark.storage import Location
from revmax_spark.workdir.manifests import Entry

STRANGER = -1
"""The number of a user who is not in the graph."""
SHARD_ROWS = pa.schema(ACTION_ROWS.field(name) for name in ("item", "user", "time", "topic", "spelling"))

_ROWS_IN_A_SHARD = 1 << 19


@dataclass(frozen=True)
class ShardedLog:
    shards: list[Entry]
    """Tables of SHARD_ROWS, each sorted by item, user and time."""
    end: int
    """The time of the last row."""
    counts: dict[str, int]


def write_shard(scratch: Location, rows: pd.DataFrame) -> Entry:
    """The rows are sorted, so that sums do not depend on Spark's order."""
    table = pa.Table.from_pandas(rows, SHARD_ROWS, preserve_index=False)
    return write_piece(scratch, table.sort_by([(name, "ascending") for name in ("item", "user", "time")]))


def shard_log(spark: "sql.SparkSession", log: StoredTable) -> ShardedLog:
    F, rows, scratch = sql.functions, log.frame(spark, ACTION_ROWS), log.scratch
    columns = {
        "rows": F.count(F.lit(1)),
        "rows_of_unknown_users": F.count("stranger"),
        "unknown_users": F.count_distinct("stranger"),
        "rows_without_topic": F.count_if(F.col("topic").isNull()),
        "example": F.min("stranger"),
        "end": F.max("time"),
        **{f"times_as_{form.name.lower()}": F.count_if(F.col("time_form") == int(form)) for form in TimeForm},
    }
    counts = rows.agg(*(column.alias(name) for name, column in columns.items())).collect()[0].asDict()
    example, end = counts.pop("example"), counts.pop("end")
    if counts["rows"] == counts["rows_of_unknown_users"]:
        raise InputError(f"--actions: no row is for a user of the graph. It names users such as {example!r:.60}.")

    def write(own):  # type: ignore[no-untyped-def]  # PySpark would choose a kind of UDF by the annotations.
        return pd.DataFrame({"shard": own["shard"].to_numpy()[:1], "entry": [json.dumps(write_shard(scratch, own))]})

    shard = F.pmod(F.xxhash64("item"), F.lit(math.ceil(counts["rows"] / _ROWS_IN_A_SHARD))).cast("int")
    rows = rows.fillna({"user": STRANGER}).select(*SHARD_ROWS.names, shard.alias("shard"))
    written = rows.groupBy("shard").applyInPandas(write, "shard int, entry string").collect()
    return ShardedLog([json.loads(row.entry) for row in sorted(written)], end, counts)
