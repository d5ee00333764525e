"""Moving tables between Spark and the driver.

Rows travel as serialised Arrow batches through `mapInArrow`, which Spark 3.5 and 4, classic and Connect, all have.
The functions that run on executors are nested, so that they are sent whole and need only PyArrow there.
"""

import math
import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import pyarrow as pa

from revmax_spark.errors import RevmaxError

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, Row, SparkSession

_PARTITION_BYTES = 1 << 25  # The driver's JVM holds a partition at a time, and its heap may be 1 GB.
_DEFAULT_RESULT_LIMIT = 1 << 30  # Spark's own default.
_BATCH_ROWS = 1 << 16  # A batch is one value to Spark, so it is kept to a few megabytes.


def _size(frame: "DataFrame") -> tuple[int, int]:
    """Return the DataFrame's number of rows and its estimated size in bytes as an Arrow table."""
    from pyspark.sql import functions

    texts = [name for name, kind in frame.dtypes if kind in ("string", "binary")]
    lengths = [functions.sum(functions.octet_length(name)) for name in texts]
    rows, *text_bytes = frame.agg(functions.count(functions.lit(1)), *lengths).collect()[0]
    row_bytes = sum(4 if kind in ("int", "float") else 16 if "decimal" in kind else 8 for _, kind in frame.dtypes)
    return rows, rows * row_bytes + sum(size or 0 for size in text_bytes)


def _result_limit(spark: "SparkSession") -> int:
    """Return `spark.driver.maxResultSize` in bytes, or Spark's default of 1 GiB if it is unlimited or unreadable."""
    from pyspark.errors import PySparkException

    try:
        setting = spark.conf.get("spark.driver.maxResultSize", "")
    except PySparkException:
        setting = ""
    size = re.fullmatch(r"([1-9]\d*)([kmgt]?)b?", (setting or "").strip().lower())
    return int(size[1]) * 1024 ** " kmgt".index(size[2] or " ") if size else _DEFAULT_RESULT_LIMIT


def _packed(frame: "DataFrame") -> "DataFrame":
    """Return a DataFrame with one binary column, each value of which is a serialised Arrow batch of `frame`'s rows."""

    def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            sink = pa.BufferOutputStream()
            with pa.ipc.new_stream(sink, batch.schema) as writer:
                writer.write_batch(batch)
            yield pa.RecordBatch.from_arrays([pa.array([sink.getvalue().to_pybytes()], pa.binary())], ["packed"])

    return frame.mapInArrow(pack, "packed binary")


def _unpacked(rows: Iterable["Row"]) -> Iterator[pa.RecordBatch]:
    for row in rows:
        yield from pa.ipc.open_stream(pa.py_buffer(row[0]))


def _by_partition(frame: "DataFrame", pieces: int, counted_rows: int) -> Iterator[pa.RecordBatch]:
    """Fetch a DataFrame in `pieces` partitions, one at a time, since classic Spark applies maxResultSize to each.

    Rows are partitioned by hash, since round-robin partitioning could lose or duplicate rows when a task is retried.
    `counted_rows` is unused, and is there to match the signature of `_by_hash`.
    """
    return _unpacked(_packed(frame.repartition(pieces, *frame.columns)).toLocalIterator())


def _by_hash(frame: "DataFrame", pieces: int, counted_rows: int) -> Iterator[pa.RecordBatch]:
    """Fetch a DataFrame in `pieces` queries, split by row hash, since Spark Connect applies maxResultSize to a query.

    The table may change between queries, so `RevmaxError` is raised unless `counted_rows` rows arrive in all.
    """
    from pyspark.sql import functions

    piece = functions.pmod(functions.xxhash64(*frame.columns), functions.lit(pieces))
    fetched_rows = 0
    for number in range(pieces):
        for batch in _unpacked(_packed(frame.where(piece == number)).toLocalIterator()):
            fetched_rows += batch.num_rows
            yield batch
    if fetched_rows != counted_rows:
        raise RevmaxError(
            f"A table that is too large for one Spark Connect query changed between queries: it had {counted_rows:,} "
            f"rows, then {fetched_rows:,}. Pass one version of it, as `VERSION AS OF` gives, or a saved copy."
        )


def arrow_batches(df: "DataFrame", piece_bytes: int | None = None) -> Iterator[pa.RecordBatch]:
    """Fetch a DataFrame to the driver in pieces of about `piece_bytes`, and yield its rows as Arrow batches.

    The default size is well below `spark.driver.maxResultSize`. Row order is kept only if everything fits in one piece.
    Rows are counted first to choose the number of pieces, and rows added after that count are read too. Under Spark
    Connect, however, a fetch in several pieces raises `RevmaxError` if the number of rows changes.
    """
    names = df.columns
    frame = df.toDF(*(f"c{position}" for position in range(len(names))))  # Names may repeat or hold dots.
    is_connect = ".connect." in type(df).__module__
    if piece_bytes is None:
        limit = _result_limit(df.sparkSession)
        piece_bytes = limit // 2 if is_connect else min(limit // 4, _PARTITION_BYTES)
    rows, size = _size(frame)
    pieces = math.ceil(size / piece_bytes)
    if pieces <= 1:
        batches = _unpacked(_packed(frame).collect())
    else:
        batches = (_by_hash if is_connect else _by_partition)(frame, pieces, rows)
    for batch in batches:
        yield pa.RecordBatch.from_arrays(batch.columns, names)


def _spark_type(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        return _spark_type(kind.value_type)
    return pa.string() if kind in (pa.large_string(), pa.null()) else kind


def to_spark(spark: "SparkSession", arrow_table: pa.Table) -> "DataFrame":
    """Convert an Arrow table to a Spark DataFrame, preserving row order, exact 64-bit integers, nulls and NaN."""
    from pyspark.sql.pandas.types import from_arrow_schema

    schema = pa.schema([(field.name, _spark_type(field.type)) for field in arrow_table.schema])

    def unpack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for packed in batch.column(0):
                yield pa.ipc.read_record_batch(pa.py_buffer(packed.as_py()), schema)

    if not arrow_table.num_rows:
        return spark.createDataFrame([], from_arrow_schema(schema))
    batches = arrow_table.cast(schema).combine_chunks().to_batches(_BATCH_ROWS)
    rows = [(bytearray(batch.serialize()),) for batch in batches]
    return spark.createDataFrame(rows, "packed binary").mapInArrow(unpack, from_arrow_schema(schema))
