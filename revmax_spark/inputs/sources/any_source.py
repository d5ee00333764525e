"""The one way in for every table."""

import os
from dataclasses import replace
from typing import Any

import pyarrow as pa

from revmax_spark.errors import InputError
from revmax_spark.inputs.columns import ExpectedColumns
from revmax_spark.inputs.evidence import STRONG, header_signs
from revmax_spark.inputs.faults import listed
from revmax_spark.inputs.renames import SHARED_ROLES, check_renames
from revmax_spark.inputs.row_filters import filtered, harmless_columns
from revmax_spark.inputs.sources import typed_tables
from revmax_spark.inputs.sources.files import parts_of
from revmax_spark.inputs.sources.folders import folder_table
from revmax_spark.inputs.sources.run_folders import refuse_damaged_run
from revmax_spark.inputs.sources.text_tables import Text, text_tables
from revmax_spark.inputs.sources.workbook import workbook_table
from revmax_spark.inputs.table import Table
from revmax_spark.inputs.text.line_blocks import check_encoding
from revmax_spark.inputs.text.separators import given_separator
from revmax_spark.settings.inputs import TableOptions
from revmax_spark.spark import catalog
from revmax_spark.storage import Location
from revmax_spark.text import printable

CATALOG_PREFIX = "table:"


def is_path(source: Any) -> bool:
    return isinstance(source, os.PathLike) or (isinstance(source, str) and not source.startswith(CATALOG_PREFIX))


def _catalog_table(name: str, option: str, spark: Any) -> Table:
    if spark is None:
        raise InputError(f"--{option} {CATALOG_PREFIX}{printable(name)} is a catalog table, which needs Spark.")
    try:
        frame = catalog.open_table(spark, name)
    except InputError as error:
        raise InputError(f"--{option}: {error}") from None
    return typed_tables.spark_table(frame, f"table {printable(name)}", "catalog table")


def _frame_table(source: Any, option: str) -> Table:
    label = f"the {option} table"
    if isinstance(source, pa.Table | pa.RecordBatch):
        return typed_tables.arrow_table(pa.table(source.columns, schema=source.schema), label)
    kind = type(source)
    if hasattr(kind, "to_spark"):  # pandas on Spark.
        return typed_tables.spark_table(source.to_spark(), label)
    if hasattr(kind, "mapInArrow"):
        return typed_tables.spark_table(source, label)
    if hasattr(kind, "iloc") and hasattr(kind, "columns"):
        return typed_tables.pandas_table(source, label)
    raise InputError(f"{option} must be a path, `table:NAME`, or a Spark, pandas or Arrow table, not {kind.__name__}.")


def _file_table(path: str, expected: ExpectedColumns, options: TableOptions, header: bool | None) -> Table:
    check_encoding(options.encoding)
    separator = given_separator(getattr(options, "separator", None)) if expected.option == "graph" else None
    parts = parts_of(path, expected.option)
    if not parts[0].has_rows:
        columns = dict.fromkeys(parts[0].columns, pa.array([], pa.string()))
        return typed_tables.arrow_table(pa.table(columns), parts[0].label, "empty Delta table")
    for part in parts:
        refuse_damaged_run(part.location)
    kind = parts[0].kind()
    if kind == "parquet":
        tables = list(map(typed_tables.parquet_table, parts))
    elif kind == "workbook":
        tables = [workbook_table(part, expected, options.sheet, header) for part in parts]
    else:
        tables = text_tables([Text.of(part, options.encoding) for part in parts], expected, separator, header)
        if kind != "plain":
            tables = [replace(table, format=f"{table.format} ({kind})") for table in tables]
    if parts[0].location == Location.of(path):
        return tables[0]
    return folder_table(printable(str(Location.of(path))), parts, tables, expected, options)


def _check_first_row(table: Table, expected: ExpectedColumns, header: bool | None) -> None:
    """A table that has types and no names may have been loaded with its header as a row."""
    first, *rest = table.sample
    known = len(first) > 1 and expected.recognised(first) >= min(2, len(expected.required))
    if header or known or header_signs(first, rest) >= STRONG:
        keep = " If it is an arc, pass --no-header." * (expected.option == "graph")
        raise InputError(f"{table.label} has its header, {listed(first)}, as a row. Load it with a header.{keep}")


def open_table(
    source: Any, expected: ExpectedColumns, options: TableOptions, spark: Any = None, header: bool | None = None
) -> Table:
    """A path, URL, `table:NAME` or DataFrame, ready to stream. `header` is None to detect one.

    `expected` says which columns to expect, and should carry the user's own names for them. For an action log:

        expected = ExpectedColumns("actions", ("user", "item", "time"), ("topic",)).renamed(options.columns)
        table = open_table(source, expected, options, spark)
        for batch in table.batches(list(expected.locate(table).values())):
            users = user_numbers(graph.ids, id_column(batch.columns[0], "user", batch.where))
    """
    if is_path(source):
        table = _file_table(os.fspath(source), expected, options, header)
    elif isinstance(source, str):
        table = _catalog_table(source.removeprefix(CATALOG_PREFIX), expected.option, spark)
    else:
        table = _frame_table(source, expected.option)
    roles, harmless = expected.required + expected.optional, harmless_columns(options, expected.option)
    table = replace(table, roles=roles, option=expected.option, harmless=harmless)
    if not table.head and not table.has_header and table.sample and header is not False:
        _check_first_row(table, expected, header)
    own = [role for role in expected.renames if role not in SHARED_ROLES and expected.position(role, table) is None]
    check_renames({role: expected.renames[role] for role in own}, [table])
    return filtered(table, options, expected.option)
