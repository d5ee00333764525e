"""Parquet files and Arrow, pandas and Spark tables: the sources whose columns have types."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from revmax_spark.errors import InputError
from revmax_spark.inputs.faults import shown
from revmax_spark.inputs.sources.files import Part
from revmax_spark.inputs.sources.stored_traits import traits_in_arrow, traits_in_spark
from revmax_spark.inputs.table import Batch, Places, Table
from revmax_spark.model.traits import TRAITS_KEY
from revmax_spark.spark.frames import arrow_batches

_BATCH_ROWS = 1 << 18
_SAMPLE_ROWS = 50

Columns = Callable[[Sequence[int]], Iterable[pa.RecordBatch]]


def _plain(column: pa.Array) -> pa.Array:
    """Return the column in a type that all of Arrow's functions take."""
    column = getattr(column, "storage", column)
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if getattr(column.type, "tz", None):  # Arrow does not know all of Spark's session zones, and needs none.
        return column.view(pa.timestamp(column.type.unit, "UTC"))
    return column.cast(pa.large_string()) if str(column.type) in ("string_view", "null") else column


def _table(label: str, form: str, names: list[str], first: Iterable[Sequence[Any]], read: Columns) -> Table:
    def batches(positions: Sequence[int]) -> Iterator[Batch]:
        distinct = list(dict.fromkeys(positions))
        row = 1
        for batch in read(distinct):
            columns = [_plain(batch.column(distinct.index(at))) for at in positions]
            if batch.num_rows:
                yield Batch(columns, Places(f"{label}, row", range(row, row + batch.num_rows)))
            row += batch.num_rows

    counts_up = any(names == list(map(str, range(start, start + len(names)))) for start in (0, 1))
    if (counts_up and names != ["1"]) or all(re.fullmatch(r"(_c?|f|column_?)\d+|", name) for name in names):
        names = [""] * len(names)  # A library made these names up.
    names = ["" if re.fullmatch(r"Unnamed: \d+", name) else name for name in names]
    # pandas stores an unnamed index last, under such a name.
    names = ["row number" if re.fullmatch(r"__index_level_\d+__", name) else name for name in names]
    sample = [["" if cell is None else str(cell) for cell in row] for row in first]
    return Table(label, form, names, sample, batches)


def _first_rows(table: pa.Table | pa.RecordBatch) -> Iterable[Sequence[Any]]:
    def cells(column: pa.Array) -> list[Any]:  # Not every date has a Python value, and none is needed here.
        return [None] * len(column) if pa.types.is_temporal(column.type) else list(column.to_pylist())

    return zip(*map(cells, table.slice(0, _SAMPLE_ROWS).columns), strict=True)


def _parquet_file(file: pa.NativeFile, buffer_size: int) -> Any:
    import pyarrow.parquet as pq

    # Spark's INT96 timestamps would be read as nanoseconds, which wrap around after the year 2262.
    return pq.ParquetFile(file, buffer_size=buffer_size, pre_buffer=False, coerce_int96_timestamp_unit="us")


def parquet_table(part: Part) -> Table:
    with part.reading(), part.location.open() as file:
        try:
            parquet = _parquet_file(file, 1 << 16)
        except pa.ArrowInvalid:
            if part.kind() == "parquet" or part.location.name.endswith(".parquet"):
                raise
            raise InputError(f"{part.label} is not Parquet, unlike the files beside it. Move it away.") from None
        names = parquet.schema_arrow.names
        traits = traits_in_arrow(parquet.schema_arrow)
        head = next(parquet.iter_batches(_SAMPLE_ROWS), None) if parquet.metadata.num_rows else None

    def read(positions: Sequence[int]) -> Iterator[pa.RecordBatch]:
        wanted = [names[at] for at in positions]
        if repeated := [name for name in wanted if names.count(name) > 1]:
            raise InputError(f"{part.label} has two columns named {shown(repeated[0])}.")
        with part.reading(), part.location.open() as file:
            parquet = _parquet_file(file, 1 << 20)
            for group in range(parquet.num_row_groups):  # One reader over all groups would keep each one's buffers.
                for batch in parquet.iter_batches(_BATCH_ROWS, [group], wanted):
                    yield batch.select(wanted)

    return replace(_table(part.label, "Parquet", names, [] if head is None else _first_rows(head), read), traits=traits)


def arrow_table(table: pa.Table, label: str, form: str = "Arrow table") -> Table:
    def read(positions: Sequence[int]) -> Iterable[pa.RecordBatch]:
        return list(table.select(list(positions)).to_batches(_BATCH_ROWS))

    return replace(
        _table(label, form, table.column_names, _first_rows(table), read), traits=traits_in_arrow(table.schema)
    )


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


def _gathered(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Join Spark's small batches into fewer."""
    waiting: list[pa.RecordBatch] = []
    for batch in batches:
        waiting.append(batch)
        if sum(map(len, waiting)) >= _BATCH_ROWS:
            yield from pa.Table.from_batches(waiting).combine_chunks().to_batches()
            waiting = []
    yield from waiting


def spark_table(df: Any, label: str, form: str = "Spark DataFrame") -> Table:
    names = [f"c{at}" for at in range(len(df.columns))]
    frame = df.toDF(*names)

    def read(positions: Sequence[int]) -> Iterable[pa.RecordBatch]:
        return _gathered(arrow_batches(frame.select([names[at] for at in positions])))

    first = frame.select([frame[name].cast("string") for name in names]).limit(_SAMPLE_ROWS).collect()
    return replace(_table(label, form, list(df.columns), first, read), traits=traits_in_spark(df.schema.jsonValue()))
