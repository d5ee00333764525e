"""Encoding a Parquet file as a stream of byte chunks, so that the whole file is never in memory."""

import io
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq


def parquet_pieces(
    parts: Iterable[pa.Table | pa.RecordBatch], schema: pa.Schema | None = None, **options: Any
) -> Iterator[bytes]:
    """Encode the tables `parts` as one Parquet file, and yield its bytes: a chunk for each table, then the footer.

    `options` go to the Parquet writer. Without a `schema`, the first table's schema is used.
    """
    sink = io.BytesIO()
    parts = iter(parts)
    first = next(parts)
    with pq.ParquetWriter(pa.PythonFile(sink, "w"), schema or first.schema, **options) as writer:
        for part in chain([first], parts):
            writer.write(part)
            yield sink.getvalue()
            sink.seek(0)
            sink.truncate()
    yield sink.getvalue()
