"""The files of `revmax rehearse`: a simulated delivered.csv and declined.csv, and its state in rehearsal.parquet."""

from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from revmax_spark.errors import InputError, option
from revmax_spark.runs.table_files import csv_bytes, parquet_bytes
from revmax_spark.storage import Location

DELIVERED = "delivered.csv"
DECLINED = "declined.csv"
_RECORD = "rehearsal.parquet"
_SCHEMA = pa.schema(
    {
        "advertiser": pa.string(),
        "user": pa.string(),
        "incentive": pa.float64(),
        "time": pa.int64(),
        "declined_at": pa.int64(),
    }
)


class Happening(NamedTuple):
    """A simulated event: a user engages or declines an offer. The CSV files omit it while it is in the future."""

    advertiser: str
    user: str
    incentive: float | None
    time: int | None
    """When the user engages, in seconds. None for an offer that is declined."""
    declined_at: int | None = None


def read_rehearsal(folder: Location) -> tuple[list[Happening], int | None]:
    """Return a rehearsal's stored events and its simulated time in seconds since 1970, or ([], None) if it is new."""
    data = (folder / _RECORD).read()
    if data is None:
        if others := [name for name in (DELIVERED, DECLINED) if (folder / name).exists()]:
            raise InputError(
                f"{folder / others[0]} is not from a rehearsal, so it is kept. Choose another {option('feed')}."
            )
        return [], None
    try:
        table = pq.ParquetFile(pa.BufferReader(data)).read()
        return [Happening(**row) for row in table.to_pylist()], int(table.schema.metadata[b"now"])
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError):
        raise InputError(f"{folder / _RECORD} is damaged. Start again with another {option('feed')}.") from None


def write_rehearsal(folder: Location, rows: list[Happening], now: int) -> None:
    table = pa.Table.from_pylist([row._asdict() for row in rows], _SCHEMA.with_metadata({"now": str(now)}))
    (folder / _RECORD).write(parquet_bytes(table))
    delivered = table.filter(pc.less_equal(table["time"], now)).sort_by("time")
    times = pc.strftime(delivered["time"].cast(pa.timestamp("s")), "%Y-%m-%dT%H:%M:%SZ")
    delivered = delivered.select(["advertiser", "user", "incentive"]).append_column("time", times)
    (folder / DELIVERED).write(csv_bytes(delivered))
    has_declined = pc.and_(pc.is_null(table["time"]), pc.less_equal(table["declined_at"].fill_null(now), now))
    (folder / DECLINED).write(csv_bytes(table.filter(has_declined).select(["advertiser", "user"])))
