"""A rehearsal's folder: the two tables that a platform would export, and the record from which they are written."""

from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from revmax_spark.errors import InputError
from revmax_spark.runs.table_files import csv_bytes, parquet_bytes
from revmax_spark.storage import Location

DELIVERED, DECLINED, _RECORD = "delivered.csv", "declined.csv", "rehearsal.parquet"
_SCHEMA = pa.schema(
    [("advertiser", pa.string()), ("user", pa.string()), ("incentive", pa.float64()), ("time", pa.int64())]
)


class Row(NamedTuple):
    advertiser: str
    user: str
    incentive: float | None
    time: int | None
    """In seconds. None for an offer that was declined."""


def read_rehearsal(folder: Location) -> tuple[list[Row], int | None]:
    """The rows so far and the time that has been reached, or None if the rehearsal is new."""
    if (data := (folder / _RECORD).read()) is None:
        if others := [name for name in (DELIVERED, DECLINED) if (folder / name).exists()]:
            raise InputError(f"{folder / others[0]} is not from a rehearsal, so it is kept. Choose another --feed.")
        return [], None
    try:
        table = pq.ParquetFile(pa.BufferReader(data)).read()
        return list(map(Row, *(table[name].to_pylist() for name in Row._fields))), int(table.schema.metadata[b"now"])
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError):
        raise InputError(f"{folder / _RECORD} is damaged. Start again with another --feed.") from None


def write_rehearsal(folder: Location, rows: list[Row], now: int) -> None:
    table = pa.table(
        [[row[at] for row in rows] for at in range(len(_SCHEMA))], schema=_SCHEMA.with_metadata({"now": str(now)})
    )
    (folder / _RECORD).write(parquet_bytes(table))
    delivered = table.filter(pc.is_valid(table["time"])).sort_by("time")
    times = pc.strftime(delivered["time"].cast(pa.timestamp("s")), "%Y-%m-%dT%H:%M:%SZ")
    (folder / DELIVERED).write(csv_bytes(delivered.set_column(3, "time", times)))
    (folder / DECLINED).write(csv_bytes(table.filter(pc.is_null(table["time"])).select(["advertiser", "user"])))
