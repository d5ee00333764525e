"""Reading the tables that relate users to advertisers: spreads, costs, chances, exclusions and offers."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from revmax_spark.errors import InputError
from revmax_spark.inputs import opt_outs
from revmax_spark.inputs.columns import ExpectedColumns
from revmax_spark.inputs.evidence import WEAK, judge
from revmax_spark.inputs.faults import Faults, listed
from revmax_spark.inputs.sources.any_source import is_path, open_table
from revmax_spark.inputs.sources.run_folders import allocation_file
from revmax_spark.inputs.table import Table, Where
from revmax_spark.inputs.unread_columns import watched
from revmax_spark.inputs.values.currencies import check_one_currency
from revmax_spark.inputs.values.ids import checked_ids, id_texts, without_nulls
from revmax_spark.inputs.values.numbers import amounts, shares
from revmax_spark.model.arrays import Array
from revmax_spark.model.graph import Graph
from revmax_spark.settings.inputs import ReadingOptions
from revmax_spark.storage import Location
from revmax_spark.text import ALLOCATION_COLUMNS

Kind = Literal["spreads", "costs", "exclude", "allocation", "acceptance", "declined"]
VALUED = ("spreads", "costs", "acceptance")
"""The kinds that give a number for each user."""

_COLUMNS = {
    "spreads": ExpectedColumns("spreads", ("user", "spread"), ("advertiser",)),
    "costs": ExpectedColumns("costs", ("user", "incentive"), ("advertiser",)),
    "exclude": ExpectedColumns("exclude", ("user",), ("advertiser",)),
    "allocation": ExpectedColumns("allocation", ("advertiser", "user"), ("incentive", "rank")),
    "acceptance": ExpectedColumns("acceptance", ("user", "acceptance"), ("advertiser",)),
    "declined": ExpectedColumns("declined", ("advertiser", "user")),
}


@dataclass(frozen=True)
class Listing:
    """A table's rows, checked but not yet matched to the graph and the sheet."""

    kind: Kind
    table: Table
    users: pa.Array
    advertisers: pa.Array | None
    """Empty text stands for every advertiser."""
    values: Array
    where: Where
    ranks: Array | None = None
    is_matrix: bool = False
    """Then `values` has a row for each user and a column for each advertiser."""


def _allocation_file(source: Any) -> Any:
    """The allocation in a run's folder, or in the latest run of an output folder. Any other source stands."""
    file = allocation_file(Location.of(source)) if is_path(source) else None
    return source if file is None else file.with_credentials


def _is_matrix(table: Table) -> bool:
    """Two columns are `user, spread` unless the first is not ids but spreads, with fractions or repeats."""
    if table.has_header or len(table.names) != 2:
        return not table.has_header
    first = table.sampled(0)
    numbers = all(cell.replace(".", "", 1).isdigit() for cell in first)
    return numbers and (any("." in cell for cell in first) or len(set(first)) < len(first))


def _matrix(table: Table, options: ReadingOptions) -> Listing:
    cells, where = table.whole(range(len(table.names)))
    faults = Faults()
    columns = {f"the spread in column {at + 1}": column for at, column in enumerate(cells)}
    values = np.column_stack(list(amounts(columns, where, table, options.decimal, faults).values()))
    faults.raise_any()
    if len(cells) == 2 and (values[:, 0] == np.arange(len(values))).all():
        doubt = "read the two columns as two advertisers' spreads, though the first counts from 0 as ids do"
        judge(table, WEAK, doubt, "If it is a list, give it the header user,spread.")
    table.remarks.append("read as a matrix, with a line for each user from id 0 and a column for each advertiser")
    return Listing("spreads", table, pa.array(np.arange(len(values))), None, values, where, is_matrix=True)


def open_listing(
    source: Any, kind: Kind, option: str, options: ReadingOptions, spark: Any, header: bool | None = None
) -> Table:
    expected = replace(_COLUMNS[kind], option=option).renamed(options.columns)
    return open_table(_allocation_file(source) if kind == "allocation" else source, expected, options, spark, header)


def _opt_outs(source: Any, options: ReadingOptions, spark: Any, ids: pa.Array) -> Listing:
    """A bare list can hold any text, so the graph decides whether a line is a user."""
    table = open_listing(source, "exclude", "exclude", options, spark)
    if table.head and opt_outs.skipped_users(table, ids):
        bare = open_listing(source, "exclude", "exclude", options, spark, header=False)
        table = bare if len(bare.names) == 1 else table
    listing = _listing(table, "exclude", options, ids)
    if len(table.names) > 1 or not (missed := opt_outs.skipped_users(table, ids)):
        return listing
    table.remarks.append(f"excluded {listed(missed, 5)}, who could be a heading or a comment but is in the graph")
    users = pa.concat_arrays([listing.users.cast(pa.large_string()), pa.array(missed, pa.large_string())])
    return replace(listing, users=users, values=np.full(len(users), np.nan), where=lambda _: table.label)


def read_listing(
    source: Any, kind: Kind, option: str, options: ReadingOptions, spark: Any = None, graph: Graph | None = None
) -> Listing:
    """The table's rows, checked as far as they can be before they are matched."""
    if kind == "exclude" and graph is not None:
        return _opt_outs(source, options, spark, graph.ids)
    return _listing(open_listing(source, kind, option, options, spark), kind, options)


def _optional_ids(column: pa.Array, name: str, where: Where) -> pa.Array:
    return without_nulls(id_texts(column, name, where))


def _listing(table: Table, kind: Kind, options: ReadingOptions, ids: pa.Array | None = None) -> Listing:
    expected = _COLUMNS[kind].renamed(options.columns)
    if not table.sample and kind in VALUED:
        raise InputError(f"{table.label} holds no {kind}.")
    if not table.names and kind == "allocation":
        raise InputError(f"{table.label} is empty. An allocation without seeds still has the header advertiser,user.")
    if kind == "spreads" and _is_matrix(table):
        return _matrix(table, options)
    if not table.has_header and len(table.names) in (0, len(expected.required)):
        found = {role: at for at, role in enumerate(expected.required)}
    elif kind == "exclude" and len(table.names) == 1 and not expected.candidates("advertiser", table.names):
        found = {"user": 0}
    else:
        found = expected.locate(table)
    if ids is not None and len(table.names) > 1 and expected.renames.get("user") != table.names[found["user"]]:
        opt_outs.check_user_column(table, found, ids)
    table = watched(
        table, found, [at for at, name in enumerate(table.names) if kind == "allocation" and name in ALLOCATION_COLUMNS]
    )
    cells, where = table.whole(list(found.values()))
    if not len(cells[0]) and kind in VALUED:
        raise InputError(f"{table.label} holds no {kind} that --where keeps.")
    columns = dict(zip(found, cells, strict=True))
    users, advertisers = columns.pop("user"), columns.pop("advertiser", None)

    faults = Faults()
    with faults.gathering():
        users = checked_ids(users, "the user", where)
    if advertisers is not None:
        with faults.gathering():
            read = checked_ids if "advertiser" in expected.required else _optional_ids
            advertisers = read(advertisers, "the advertiser", where)
    values = np.full(len(users), np.nan)
    with faults.gathering():
        if "acceptance" in columns:
            advice = " Write 0.4 or 40%."
            values = shares(columns.pop("acceptance"), "acceptance", where, advice).astype(np.float64)
    with faults.gathering():
        numbers = amounts(columns, where, table, options.decimal, faults, ("incentive",) * (kind == "allocation"))
    faults.raise_any()
    check_one_currency(table, found)
    values = numbers.get("spread", numbers.get("incentive", values))
    return Listing(kind, table, users, advertisers, values, where, numbers.get("rank"))
