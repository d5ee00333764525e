"""Helpers for input tables of seeds, such as `--committed` and `--allocation`: converting and checking their rows."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from revmax_spark.commands.job import Job
from revmax_spark.errors import InputError, option
from revmax_spark.model.advertisers import EVERY_ADVERTISER, UserRows
from revmax_spark.model.alerts import Alert, Code
from revmax_spark.model.arrays import Array
from revmax_spark.model.incentives import Columns
from revmax_spark.model.problem import Seeds


def seeds_of(job: Job, rows: UserRows, incentives: Columns | None, table: str) -> list[Seeds]:
    """Split `rows` into a `Seeds` for each advertiser. `incentives` supplies missing fees. `table` labels errors."""
    lists = []
    for a, advertiser in enumerate(job.tables.advertisers):
        users = rows.users[rows.advertisers == a].astype(np.int64)
        fees = rows.values[rows.advertisers == a]
        if incentives is not None and np.isnan(fees).any():
            fees = np.where(np.isnan(fees), incentives.of(a)[users], fees)
        if np.isnan(fees).any():
            user = named(job, users[np.isnan(fees)])[0]
            raise InputError(
                f"{table} seeds {user!r} for {advertiser.name!r}, but gives no incentive and no table prices it. "
                "Add the incentive."
            )
        lists.append(Seeds(users, fees))
    return lists


def excluded(job: Job, a: int, users: Array) -> Array:
    """Return a mask over `users`, true where `--exclude` bars the user from being a seed of advertiser `a`."""
    rows = job.tables.exclude
    if rows is None:
        return np.zeros(len(users), np.bool_)
    return np.isin(users, rows.users[np.isin(rows.advertisers, (a, EVERY_ADVERTISER))])


def named(job: Job, users: Array) -> list[int | str]:
    """Convert user indices to the ids that the input graph uses."""
    return list(job.graph.ids.take(pa.array(users)).to_pylist())


def repeated(users: Array) -> Array:
    distinct, times = np.unique(users, return_counts=True)
    return distinct[times > 1]


def unmatched_alerts(rows: UserRows | None, code: Code, table: str) -> Iterator[Alert]:
    """Yield an alert for each row whose user or advertiser is unknown. `table` is the option that gave the rows."""
    for row in rows.unmatched if rows else ():
        absent = ["the user is not in the graph"] * row.unknown_user
        absent += ["the advertiser is not in the sheet"] * row.unknown_advertiser
        words = f"In {option(table)}, user {row.user!r} for {row.advertiser!r} is left out: {' and '.join(absent)}."
        yield Alert(code, f"{words} Correct the row, or remove it.", row.advertiser)
