"""Tables in Spark's catalog: opening one as an input, and appending a run's seeds to an output table."""

import contextlib
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

import pyarrow as pa

from revmax_spark.errors import InputError, RevmaxError, StorageError, option
from revmax_spark.spark.frames import to_spark
from revmax_spark.text import printable, without_credentials

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_COLUMNS = {
    "run": "string",
    "advertiser": "string",
    "rank": "bigint",
    "user": "string",  # Whatever one night's ids look like, the table keeps one schema.
    "incentive": "double",
    "engagements": "double",
}
_NO_METASTORE = re.compile(r"Unable to instantiate [\w.]*MetaStoreClient")


def _cause(error: Exception) -> str:
    """Return a Spark error's message as one printable line. For a Java exception, use that of its root cause."""
    message = str(error).strip()
    if type(error).__module__.startswith("py4j"):  # Its first line names only the call.
        message = (re.findall(r"^(?:Caused by)?: (.+)", message, re.MULTILINE) or [message])[-1]
    return printable(without_credentials(message.partition("\n")[0])[:500])


@contextlib.contextmanager
def _explained(failure: str) -> Iterator[None]:
    """Re-raise a Spark error from the `with` block as a `RevmaxError` whose message starts with `failure`.

    A query that Spark rejects as invalid gives `InputError`. Most other failures give `StorageError`, worth a retry.
    """
    from pyspark.errors import AnalysisException, ParseException

    try:
        yield
    except Exception as error:
        if not type(error).__module__.startswith(("py4j", "pyspark")):
            raise
        if _NO_METASTORE.search(str(error)):
            raise RevmaxError(
                f"{failure}: the metastore did not open. Without a hive-site.xml it is metastore_db in the working "
                "folder, which must be writable and serves one process at a time."
            ) from None
        refused = isinstance(error, AnalysisException | ParseException) or "LOCATION_ALREADY_EXISTS" in str(error)
        raise (InputError if refused else StorageError)(f"{failure}: {_cause(error)}") from None


def open_table(spark: "SparkSession", name: str) -> "DataFrame":
    with _explained(f"Spark cannot read the table '{printable(name)}'"):
        frame = spark.table(name)
        _ = frame.schema  # Connect looks the table up only now.
    return frame


def _exists(spark: "SparkSession", name: str) -> bool:
    """Tell whether the output table exists. Raise `InputError` if its columns are wrong or its database is missing."""
    if not spark.catalog.tableExists(name):
        schema = name.rpartition(".")[0]
        if schema and "`" not in name and not spark.catalog.databaseExists(schema):
            raise InputError(f"{option('out_table')} is {name!r}, but there is no schema {schema!r}.")
        return False
    if {column.lower(): kind for column, kind in spark.table(name).dtypes} != _COLUMNS:
        wanted = ", ".join(f"{column} {kind}" for column, kind in _COLUMNS.items())
        raise InputError(f"{option('out_table')} is {name!r}, which exists with other columns than {wanted}.")
    return True


def _append(frame: "DataFrame", name: str, exists: bool) -> None:
    if exists:  # This keeps the table's own format and partitions, and matches columns by position.
        frame.select(*frame.sparkSession.table(name).columns).write.insertInto(name)
    else:
        frame.select(*_COLUMNS).write.mode("append").saveAsTable(name)


def check_table(spark: "SparkSession", name: str) -> None:
    """Check that allocations can be written to the table, by appending no rows. This creates a missing table."""
    columns = [f"CAST(nullif(id, 0) AS {kind}) AS `{column}`" for column, kind in _COLUMNS.items()]
    with _explained(f"{option('out_table')} is {name!r}, which Spark cannot write"):
        nothing = spark.range(0).selectExpr(*columns)
        _append(nothing, name, _exists(spark, name))


def append_run(spark: "SparkSession", name: str, run_id: str, rows: pa.Table) -> None:
    """Append a run's seeds to the catalog table `name`. Rows already there are skipped, so a retry is safe."""
    from pyspark.sql import functions

    rows = rows.set_column(rows.column_names.index("user"), "user", rows["user"].cast(pa.string()))
    frame = to_spark(spark, rows).withColumn("run", functions.lit(run_id))
    with _explained(f"{option('out_table')} is {name!r}, which Spark cannot write"):
        if exists := _exists(spark, name):
            # A long session may hold an old list of the table's files. Serverless compute refuses to refresh it.
            with contextlib.suppress(Exception):
                spark.catalog.refreshTable(name)
            written = spark.table(name).where(functions.col("run") == run_id)
            frame = frame.join(written.select("advertiser", "rank"), ["advertiser", "rank"], "left_anti")
        _append(frame, name, exists)
