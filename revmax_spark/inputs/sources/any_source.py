"""Opening any input as a `Table`, whether it is a file, a folder, a catalog table or a DataFrame."""

import os
from typing import Any

import pyarrow as pa

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.columns import ExpectedColumns
from revmax_spark.inputs.faults import listed
from revmax_spark.inputs.sources.file_tables import file_table
from revmax_spark.inputs.sources.typed_tables import arrow_table, pandas_table, spark_table
from revmax_spark.inputs.table import Table
from revmax_spark.spark import catalog
from revmax_spark.text import printable

CATALOG_PREFIX = "table:"


def is_path(source: Any) -> bool:
    return isinstance(source, os.PathLike) or (isinstance(source, str) and not source.startswith(CATALOG_PREFIX))


def _frame_table(source: Any, table: str, spark: Any) -> Table:
    """Open `table:NAME` or a Spark, pandas or Arrow table. `table` is the option that gave it, such as "graph"."""
    label = f"the {table} table"
    kind = type(source)
    if isinstance(source, str):
        name = source.removeprefix(CATALOG_PREFIX)
        if spark is None:
            raise InputError(f"{option(table)} is the catalog table {printable(name)}, which needs Spark.")
        try:
            return spark_table(catalog.open_table(spark, name), f"table {printable(name)}", "catalog table")
        except InputError as error:
            raise InputError(f"{option(table)}: {error}") from None
    if isinstance(source, pa.Table | pa.RecordBatch):
        return arrow_table(pa.table(source.columns, schema=source.schema), label)
    if hasattr(kind, "to_spark") or hasattr(kind, "mapInArrow"):  # The first is pandas on Spark.
        return spark_table(source.to_spark() if hasattr(kind, "to_spark") else source, label)
    if hasattr(kind, "iloc") and hasattr(kind, "columns"):
        return pandas_table(source, label)
    forms = "a path, `table:NAME`, or a Spark, pandas or Arrow table"
    raise InputError(f"{option(table)} must be {forms}, not {kind.__name__}.")


def open_table(
    source: Any, expected: ExpectedColumns, spark: Any = None, separator: str | None = None, header: bool | None = None
) -> Table:
    """Open a path, a URL, `table:NAME` or a DataFrame as a `Table`. A `separator` or `header` of None is auto-detected.

    Read its rows through `column_rule.Rows`, which refuses unknown columns.
    """
    if is_path(source):
        table = file_table(os.fspath(source), expected, separator, header)
    else:
        table = _frame_table(source, expected.option, spark)
    if table.separator is None and not table.has_header and table.sample and header is not False:
        first, *rest = table.sample
        is_graph = expected.option == "graph"
        if header or expected.recognised(first) > 1 or (is_graph and expected.could_be_header(first, rest)):
            remedy = f" If it is an arc, pass {option('header', False)}." if is_graph else ""
            raise InputError(f"{table.label} has its header, {listed(first)}, as a row. Load it with a header.{remedy}")
    return table
