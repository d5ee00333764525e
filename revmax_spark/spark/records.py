"""Turning the records of a run's summary, such as one for each advertiser, into an Arrow table that Spark can hold."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from revmax_spark.model.figures import Allocated, Scored
from revmax_spark.model.records import arrow_fields

_DECLARED = dict([*arrow_fields(Allocated), *arrow_fields(Scored)])


def _known(name: str, kind: pa.DataType) -> pa.DataType:
    """Return the inferred Arrow type `kind` of the field `name`, with every null type (all values None) replaced.

    A null field gets the type that a run's summary declares for it, or else float64. Null list items become strings.
    """
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, _known(field.name, field.type)) for field in kind])
    if pa.types.is_list(kind):
        return pa.list_(pa.string() if pa.types.is_null(kind.value_type) else _known(name, kind.value_type))
    return _DECLARED.get(name, pa.float64()) if pa.types.is_null(kind) else kind


def records_table(rows: Sequence[Mapping[str, Any]]) -> pa.Table:
    """Make a table with a column for each key of any row. Dicts become structs, and lists arrays."""
    columns = {}
    for name in dict.fromkeys(name for row in rows for name in row):
        values = [None if row.get(name) == {} else row.get(name) for row in rows]
        columns[name] = pa.array(values, _known(name, pa.infer_type(values)))
    return pa.table(columns)
