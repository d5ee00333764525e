"""Opening any input as a `Table`, whether it is a file, a folder, a catalog table or a DataFrame."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.columns import ExpectedColumns
from revmax_spark.inputs.faults import listed
from revmax_spark.inputs.sources import typed_tables
from revmax_spark.inputs.sources.files import Part, parts_of
from revmax_spark.inputs.sources.folders import folder_table
from revmax_spark.inputs.sources.run_folders import refuse_damaged_run
from revmax_spark.inputs.sources.text_tables import Text, text_tables
from revmax_spark.inputs.sources.workbook import workbook_table
from revmax_spark.inputs.table import Batch, Table
from revmax_spark.inputs.text.blocks import Block, blocks
from revmax_spark.spark import catalog
from revmax_spark.storage import Location
from revmax_spark.text import printable

CATALOG_PREFIX = "table:"


def is_path(source: Any) -> bool:
    return isinstance(source, os.PathLike) or (isinstance(source, str) and not source.startswith(CATALOG_PREFIX))


def _catalog_table(name: str, table: str, spark: Any) -> Table:
    if spark is None:
        raise InputError(f"{option(table)} is the catalog table {printable(name)}, which needs Spark.")
    try:
        frame = catalog.open_table(spark, name)
    except InputError as error:
        raise InputError(f"{option(table)}: {error}") from None
    return typed_tables.spark_table(frame, f"table {printable(name)}", "catalog table")


def _frame_table(source: Any, table: str) -> Table:
    label = f"the {table} table"
    if isinstance(source, pa.Table | pa.RecordBatch):
        return typed_tables.arrow_table(pa.table(source.columns, schema=source.schema), label)
    kind = type(source)
    if hasattr(kind, "to_spark"):  # This is pandas on Spark.
        return typed_tables.spark_table(source.to_spark(), label)
    if hasattr(kind, "mapInArrow"):
        return typed_tables.spark_table(source, label)
    if hasattr(kind, "iloc") and hasattr(kind, "columns"):
        return typed_tables.pandas_table(source, label)
    raise InputError(
        f"{option(table)} must be a path, `table:NAME`, or a Spark, pandas or Arrow table, not {kind.__name__}."
    )


def _text(part: Part, expected: ExpectedColumns) -> Text:
    def part_blocks() -> Iterator[Block]:
        with part.unpacked() as stream:
            yield from blocks(stream, part.label, expected.options.encoding_of(expected.option), expected.option)

    return Text(part.label, part_blocks)


def _file_table(path: str, expected: ExpectedColumns, separator: str | None, header: bool | None) -> Table:
    skipped: list[str] = []
    parts = parts_of(path, expected.option, skipped)
    if not parts[0].has_rows:
        columns = dict.fromkeys(parts[0].columns, pa.array([], pa.string()))
        return typed_tables.arrow_table(pa.table(columns), parts[0].label, "empty Delta table")
    for part in parts:
        refuse_damaged_run(part.location)
    stamps = [part.stamp() for part in parts]
    kind = parts[0].kind()
    if kind == "parquet":
        tables = list(map(typed_tables.parquet_table, parts))
    elif kind == "workbook":
        tables = [workbook_table(part, expected, header) for part in parts]
    else:
        tables = text_tables([_text(part, expected) for part in parts], expected, separator, header)
        if kind != "plain":
            tables = [replace(table, format=f"{table.format} ({kind})") for table in tables]
    is_file = parts[0].location == Location.of(path)
    table = tables[0] if is_file else folder_table(printable(str(Location.of(path))), parts, tables, expected)
    if skipped:
        table.notes.append(f"skipped the files {listed(skipped)}")

    def steady_batches(positions: Sequence[int]) -> Iterator[Batch]:
        yield from table.batches(positions)
        for part, stamp in zip(parts, stamps, strict=True):
            part.refuse_if_changed(stamp, may_be_appended_to=expected.option == "delivered" and kind == "plain")

    return replace(table, batches=steady_batches)


def open_table(
    source: Any, expected: ExpectedColumns, spark: Any = None, separator: str | None = None, header: bool | None = None
) -> Table:
    """Open a path, a URL, `table:NAME` or a DataFrame. A `separator` or `header` of None is detected.

    Read its rows through `column_rule.Rows`, which accounts for every column.
    """
    if is_path(source):
        table = _file_table(os.fspath(source), expected, separator, header)
    elif isinstance(source, str):
        table = _catalog_table(source.removeprefix(CATALOG_PREFIX), expected.option, spark)
    else:
        table = _frame_table(source, expected.option)
    if table.separator is None and not table.has_header and table.sample and header is not False:
        first, *rest = table.sample
        is_named = expected.recognised(first) > 1 or (
            expected.option == "graph" and expected.could_be_header(first, rest)
        )
        if header or is_named:
            remedy = f" If it is an arc, pass {option('header', False)}." if expected.option == "graph" else ""
            raise InputError(f"{table.label} has its header, {listed(first)}, as a row. Load it with a header.{remedy}")
    return table
