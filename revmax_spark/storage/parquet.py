"""A Parquet file as a stream of bytes, so that it is never whole in memory."""

import contextlib
import io
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq


def parquet_pieces(
    parts: Iterable[pa.Table | pa.RecordBatch], schema: pa.Schema | None = None, **options: Any
) -> Iterator[bytes]:
    """Yield the bytes of one Parquet file that holds all the `parts`, a piece after each part and the footer last.

    `options` go to the Parquet writer. Without a `schema`, the first part's schema is used.
    """

    def drained() -> bytes:
        written = sink.getvalue()
        sink.seek(0)
        sink.truncate()
        return written

    sink, writer = io.BytesIO(), None
    with contextlib.ExitStack() as stack:
        for part in parts:
            writer = writer or stack.enter_context(
                pq.ParquetWriter(pa.PythonFile(sink, "w"), schema or part.schema, **options)
            )
            writer.write(part)
            yield drained()
    yield drained()
