"""Parquet files and Arrow, pandas and Spark tables: the sources whose columns have types."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from revmax_spark.errors import InputError
from revmax_spark.inputs.faults import shown
from revmax_spark.inputs.sources.files import Part
from revmax_spark.inputs.table import SAMPLE_ROWS, Batch, Places, Table
from revmax_spark.model.traits import TRAITS_KEY
from revmax_spark.spark.frames import arrow_batches

_BATCH_ROWS = 1 << 18
"""Batches of this many rows make the cost of each call on them negligible."""
_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"


def _plain(column: pa.Array) -> pa.Array:
    """Convert a column of an extension, dictionary or other special type to one that all Arrow functions accept."""
    column = getattr(column, "storage", column)
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if getattr(column.type, "tz", None):  # Arrow does not know all of Spark's session zones, and needs none.
        return column.view(pa.timestamp(column.type.unit, "UTC"))
    return column.cast(pa.large_string()) if str(column.type) in ("string_view", "null") else column


def _traits(metadata: dict[bytes, bytes] | None) -> str | None:
    """Return the `Traits` JSON (learnt delay and strengths) from the schema metadata of a learnt graph, or None."""
    metadata = metadata or {}
    if (key := TRAITS_KEY.encode()) in metadata:
        return metadata[key].decode(errors="replace")
    if key not in metadata.get(_SPARK_SCHEMA, b""):
        return None
    try:
        fields = json.loads(metadata[_SPARK_SCHEMA])["fields"]
        return next(filter(None, (field.get("metadata", {}).get(TRAITS_KEY) for field in fields)), None)
    except (ValueError, LookupError, TypeError, AttributeError):
        return "an unreadable Spark schema"  # For the graph's reader to refuse.


def _table(label: str, form: str, head: pa.Table, read: Callable[..., Iterable[pa.RecordBatch]]) -> Table:
    """Wrap a typed source as a `Table`. `head` holds its first rows, and `form` names its format, such as "Parquet".

    `read` takes distinct column positions, and yields batches of all the rows in those columns.
    """

    def batches(positions: Sequence[int], *share: Any) -> Iterator[Batch]:
        distinct = list(dict.fromkeys(positions))
        row = 1
        for batch in filter(len, read(distinct, *share)):
            columns = [_plain(batch.column(distinct.index(at))) for at in positions]
            yield Batch(columns, Places(f"{label}, row", range(row, row + len(batch))))
            row += len(batch)

    names = head.column_names
    counts_up = any(names == list(map(str, range(start, start + len(names)))) for start in (0, 1))
    if (counts_up and names != ["1"]) or all(re.fullmatch(r"(_c?|f|column_?)\d+|", name) for name in names):
        names = [""] * len(names)  # A library made these names up.
    # pandas gives these names to a column and to an index that have none.
    names = [re.sub(r"^__index_level_\d+__$", "row number", re.sub(r"^Unnamed: \d+$", "", name)) for name in names]
    # Not every date has a Python value, and none is needed here.
    columns = [pa.nulls(len(head)) if pa.types.is_temporal(column.type) else column for column in head.columns]
    rows = zip(*(column.to_pylist() for column in columns), strict=True)
    sample = [["" if cell is None else str(cell) for cell in row] for row in rows]
    return Table(label, form, names, sample, batches, traits=_traits(head.schema.metadata))


def _parquet_file(file: pa.NativeFile, buffer_size: int) -> Any:
    import pyarrow.parquet as pq

    # Spark's INT96 timestamps would be read as nanoseconds, which wrap around after the year 2262.
    return pq.ParquetFile(file, buffer_size=buffer_size, pre_buffer=False, coerce_int96_timestamp_unit="us")


def parquet_table(part: Part) -> Table:
    with part.open() as file:
        parquet = _parquet_file(file, 1 << 16)
        first = [next(parquet.iter_batches(SAMPLE_ROWS))] if parquet.metadata.num_rows else []
        head = pa.Table.from_batches(first, parquet.schema_arrow)
    names = head.column_names

    def read(positions: Sequence[int], share: tuple[int, int] | None = None) -> Iterator[pa.RecordBatch]:
        wanted = [names[at] for at in positions]
        if repeated := [name for name in wanted if names.count(name) > 1]:
            raise InputError(f"{part.label} has two columns named {shown(repeated[0])}. Rename one.")
        index, count = share or (0, 1)
        with part.open() as file:
            parquet = _parquet_file(file, 1 << 20)
            groups = parquet.num_row_groups
            for group in range(groups * index // count, groups * (index + 1) // count):
                # One reader over all groups would keep each one's buffers.
                yield from (batch.select(wanted) for batch in parquet.iter_batches(_BATCH_ROWS, [group], wanted))

    return _table(part.label, "Parquet", head, read)


def arrow_table(table: pa.Table, label: str, form: str = "Arrow table") -> Table:
    return _table(label, form, table[:SAMPLE_ROWS], lambda positions: table.select(positions).to_batches(_BATCH_ROWS))


def _from_series(series: Any) -> pa.Array:
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # Mixed types, or integers beyond 64 bits.
        return pa.array([None if no else str(value) for value, no in zip(series, series.isna(), strict=True)])


def pandas_table(frame: Any, label: str) -> Table:
    if named := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(named)
    columns = [_from_series(frame.iloc[:, at]) for at in range(frame.shape[1])]
    names = [""] * len(columns) if frame.columns.dtype.kind == "i" else list(map(str, frame.columns))
    table = arrow_table(pa.table(columns, names=names), label, "pandas DataFrame")
    return replace(table, traits=frame.attrs.get(TRAITS_KEY))


def spark_table(source: Any, label: str, form: str = "Spark DataFrame") -> Table:
    frame = source.toDF(*(f"c{at}" for at in range(len(source.columns))))

    def read(positions: Sequence[int]) -> Iterator[pa.RecordBatch]:
        waiting: list[pa.RecordBatch] = []  # Spark's batches are small, so they are joined.
        for batch in arrow_batches(frame.select([f"c{at}" for at in positions])):
            waiting.append(batch)
            if sum(map(len, waiting)) >= _BATCH_ROWS:
                yield from pa.Table.from_batches(waiting).combine_chunks().to_batches()
                waiting = []
        yield from waiting

    first = frame.select([frame[name].cast("string") for name in frame.columns]).limit(SAMPLE_ROWS).collect()
    columns = [pa.array([row[at] for row in first], pa.string()) for at in range(len(frame.columns))]
    head = pa.table(columns, names=source.columns, metadata={_SPARK_SCHEMA: source.schema.json()})
    return replace(_table(label, form, head, read), frame=frame)
