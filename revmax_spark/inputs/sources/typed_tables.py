"""Parquet files and Arrow, pandas and Spark tables: the sources whose columns have types."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from revmax_spark.errors import InputError
from revmax_spark.inputs.faults import listed, shown
from revmax_spark.inputs.sources.files import Part
from revmax_spark.inputs.sources.stored_traits import traits_in_arrow, traits_in_spark
from revmax_spark.inputs.table import Batch, Places, Table
from revmax_spark.model.traits import TRAITS_KEY
from revmax_spark.spark.frames import arrow_batches

_BATCH_ROWS = 1 << 18
_SAMPLE_ROWS = 50

Columns = Callable[[Sequence[int]], Iterable[pa.RecordBatch]]


def _plain(column: pa.Array) -> pa.Array:
    column = getattr(column, "storage", column)
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    return column.cast(pa.large_string()) if str(column.type) in ("string_view", "null") else column


def _count_up(names: list[str]) -> bool:
    return any(names == list(map(str, range(start, start + len(names)))) for start in (0, 1))


def _table(label: str, form: str, names: list[str], first: Iterable[Sequence[Any]], read: Columns) -> Table:
    def batches(positions: Sequence[int]) -> Iterator[Batch]:
        distinct, row = list(dict.fromkeys(positions)), 1
        for batch in read(distinct):
            columns = [_plain(batch.column(distinct.index(at))) for at in positions]
            if batch.num_rows:
                yield Batch(columns, Places(f"{label}, row", range(row, row + batch.num_rows)))
            row += batch.num_rows

    warnings = []
    if all(name.isdecimal() for name in names) and len(names) > 1 and not _count_up(names):
        warnings.append(f"the columns are named {listed(names)}, as if a row was taken for the header. Load it without")
    made_up = all(re.fullmatch(r"(_c?|f|column_?)?\d+|", name) for name in names)  # By a library.
    if made_up and not (len(names) == 1 and names[0].isdecimal() and names != ["0"]):
        names = [""] * len(names)
    names = ["" if re.fullmatch(r"__index_level_\d+__|Unnamed: \d+", name) else name for name in names]
    sample = [["" if cell is None else str(cell) for cell in row] for row in first]
    return Table(label, form, names, sample, batches, warnings=warnings)


def _first_rows(table: pa.Table | pa.RecordBatch) -> Iterable[Sequence[Any]]:
    def cells(column: pa.Array) -> list[Any]:  # Not every date has a Python value, and none is needed here.
        return [None] * len(column) if pa.types.is_temporal(column.type) else list(column.to_pylist())

    return zip(*map(cells, table.slice(0, _SAMPLE_ROWS).columns), strict=True)


def parquet_table(part: Part) -> Table:
    import pyarrow.parquet as pq

    with part.reading(), part.location.open() as file:
        try:
            parquet = pq.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)
        except pa.ArrowInvalid:
            if part.kind() == "parquet" or part.location.name.endswith(".parquet"):
                raise
            raise InputError(f"{part.label} is not Parquet, unlike the files beside it. Move it away.") from None
        names, traits = parquet.schema_arrow.names, traits_in_arrow(parquet.schema_arrow)
        head = next(parquet.iter_batches(_SAMPLE_ROWS), None) if parquet.metadata.num_rows else None

    def read(positions: Sequence[int]) -> Iterator[pa.RecordBatch]:
        wanted = [names[at] for at in positions]
        if repeated := [name for name in wanted if names.count(name) > 1]:
            raise InputError(f"{part.label} has two columns named {shown(repeated[0])}.")
        with part.reading(), part.location.open() as file:
            parquet = pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
            for group in range(parquet.num_row_groups):  # One reader over all groups would keep each one's buffers.
                for batch in parquet.iter_batches(_BATCH_ROWS, [group], wanted):
                    yield batch.select(wanted)

    return replace(_table(part.label, "Parquet", names, [] if head is None else _first_rows(head), read), traits=traits)


def arrow_table(table: pa.Table, label: str, form: str = "Arrow table") -> Table:
    def read(positions: Sequence[int]) -> Iterable[pa.RecordBatch]:
        return list(table.select(list(positions)).to_batches(_BATCH_ROWS))

    found = _table(label, form, table.column_names, _first_rows(table), read)
    return replace(found, traits=traits_in_arrow(table.schema))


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
    found = arrow_table(pa.table(columns, names=names), label, "pandas DataFrame")
    return replace(found, traits=frame.attrs.get(TRAITS_KEY))


def _gathered(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Spark's small batches, joined into fewer."""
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
