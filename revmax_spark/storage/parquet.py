"""A Parquet file as a stream of bytes, so that it is never whole in memory."""

import io
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq


def parquet_pieces(
    parts: Iterable[pa.Table | pa.RecordBatch], schema: pa.Schema | None = None, **options: Any
) -> Iterator[bytes]:
    """Yield the bytes of one Parquet file that holds all the `parts`, a piece after each part and the footer last.

    `options` go to the Parquet writer. Without a `schema`, the first part's schema is used.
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
