"""Finding the `Traits` that a learnt graph stores as metadata: on the schema in Arrow, and on a column in Spark."""

import json
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from revmax_spark.model.traits import TRAITS_KEY

_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"


def traits_in_spark(schema: Mapping[str, Any]) -> str | None:
    """Return the traits as JSON text, or None, given a Spark schema as parsed JSON."""
    stated = (field.get("metadata", {}).get(TRAITS_KEY) for field in schema["fields"])
    return next(filter(None, stated), None)


def traits_in_arrow(schema: pa.Schema) -> str | None:
    """Return the traits as JSON text, or None, given the Arrow schema of a table or of a Parquet file from Spark."""
    metadata = schema.metadata or {}
    key = TRAITS_KEY.encode()
    if key in metadata:
        return str(metadata[key].decode(errors="replace"))
    if key not in metadata.get(_SPARK_SCHEMA, b""):
        return None
    try:
        return traits_in_spark(json.loads(metadata[_SPARK_SCHEMA]))
    except (ValueError, LookupError, TypeError, AttributeError):
        return "an unreadable Spark schema"  # For the graph's reader to refuse.
