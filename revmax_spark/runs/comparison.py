"""The output of `revmax compare`: its table, its plots, and a JSON checkpoint of each finished row for resuming."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from revmax_spark.runs.table_files import csv_bytes, parquet_bytes
from revmax_spark.storage import Location

_TEXT = ("sweep", "algorithm", "incentive_model", "refused")
_WHOLE = ("window", "advertisers", "seeds", "overspent", "sets_drawn", "sets_reused")
_COLUMNS = (
    *("sweep", "algorithm", "incentive_model", "alpha", "window", "advertisers", "budget"),
    *("revenue", "revenue_low", "revenue_high", "upper_bound", "incentives", "seeds", "overspent"),
    *("seconds", "driver_memory_mb", "sets_drawn", "sets_reused", "refused"),
    *("billable", "overrun_chance", "payment_p5", "payment_p50", "payment_p95"),
)
_SCHEMA = pa.schema(
    [(name, pa.string() if name in _TEXT else pa.int64() if name in _WHOLE else pa.float64()) for name in _COLUMNS]
)


def comparison_table(rows: Sequence[Mapping[str, Any]]) -> pa.Table:
    return pa.Table.from_pylist(list(rows), _SCHEMA)


def read_point(out: Location, key: str) -> dict[str, Any] | None:
    data = (out / "points" / f"{key}.json").read()
    try:
        return dict(json.loads(data.to_pybytes())) if data is not None else None
    except (ValueError, TypeError):
        return None


def write_point(out: Location, key: str, figures: Mapping[str, Any]) -> None:
    (out / "points" / f"{key}.json").write(json.dumps(figures).encode())


def write_comparison(out: Location, table: pa.Table, plots: Mapping[str, bytes]) -> None:
    for name, data in {"comparison.csv": csv_bytes(table), "comparison.parquet": parquet_bytes(table), **plots}.items():
        (out / name).write(data)
