"""Reading the tables that relate users to advertisers: spreads, costs, chances, exclusions and offers."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.column_rule import Rows
from revmax_spark.inputs.columns import ExpectedColumns
from revmax_spark.inputs.faults import Faults, shown
from revmax_spark.inputs.findings import Findings
from revmax_spark.inputs.sources.any_source import is_path, open_table
from revmax_spark.inputs.sources.run_folders import allocation_file
from revmax_spark.inputs.table import Table, Where
from revmax_spark.inputs.values.ids import checked_ids, id_texts, without_nulls
from revmax_spark.inputs.values.money import amounts
from revmax_spark.inputs.values.numbers import shares
from revmax_spark.inputs.values.spellings import among
from revmax_spark.model.arrays import Array
from revmax_spark.settings.inputs import ReadingOptions
from revmax_spark.storage import Location

VALUED = ("spreads", "costs", "acceptance")
"""These tables give a number for each user."""
OFFERS = ("allocation", "committed")
"""These tables list seeds in order, and may be given as a run's folder."""

_OURS = r"run|rank|engagements|spread( error)?|followers"
"""Our own outputs have these columns, which say nothing about what a user costs or may do."""
_REFUSALS = rf"{_OURS}|incentive|amount|currency|reason|source|date|time(stamp)?|(opted out|declined|added)( (at|on))?"
_REFUSED = r"declined|refused|rejected|expired|never posted|opt(ed)? ?out|excluded|unsubscribed|blocked|banned"
_WILLING = r"accepted|posted|pending|opt(ed)? ?in|(re)?subscribed"
_PRICES = {"incentive": "cost price amount"}
_OFFER = ExpectedColumns("allocation", ("advertiser", "user"), ("incentive", "rank", "currency"), _PRICES, _OURS)
_REFUSAL = ExpectedColumns(
    "declined", ("advertiser", "user"), labels=_REFUSALS, sound_statuses=_REFUSED, void_statuses=_WILLING
)
_COLUMNS = {
    "spreads": ExpectedColumns("spreads", ("user", "spread"), ("advertiser",), labels=f"{_OURS}|incentive"),
    "costs": ExpectedColumns("costs", ("user", "incentive"), ("advertiser", "currency"), _PRICES, _OURS),
    "acceptance": ExpectedColumns("acceptance", ("user", "acceptance"), ("advertiser",), labels=_OURS),
    "exclude": replace(_REFUSAL, option="exclude", required=("user",), optional=("advertiser",)),
    "declined": _REFUSAL,
    "seeds": ExpectedColumns("seeds", ("user",), labels=f"{_OURS}|incentive|gain"),
    "allocation": _OFFER,
    "committed": replace(_OFFER, option="committed"),
}


@dataclass(frozen=True)
class Listing:
    """A table's rows, checked but not yet matched to the graph and the sheet."""

    kind: str
    """The name of the option that gave the table."""
    table: Table
    users: pa.Array
    advertisers: pa.Array | None
    """Each row's advertiser, where empty text means every advertiser. It is None if the table has no such column."""
    values: Array
    """A number for each row. A matrix of spreads has a row for each user and a column for each advertiser."""
    where: Where
    ranks: Array | None = None
    advertisers_left_out: Collection[str] = ()
    """The advertisers whose rows the option `where` has dropped, in small letters."""


def _is_matrix(table: Table) -> bool:
    """Say whether a table of spreads is a matrix, with a row for each user and a column for each advertiser.

    A matrix has no header. Two columns are a list of user and spread, unless the first has fractions or repeats.
    """
    if table.has_header or len(table.names) != 2:
        return not table.has_header
    first = table.sampled(0)
    are_numbers = all(cell.replace(".", "", 1).isdigit() for cell in first)
    return are_numbers and (any(float(cell) % 1 for cell in first) or len(set(first)) < len(first))


def _matrix(table: Table, expected: ExpectedColumns, findings: Findings) -> Listing:
    rows = Rows(table, expected, {f"the spread in column {at + 1}": at for at in range(len(table.names))})
    columns, where = rows.whole()
    values = np.column_stack(list(amounts(columns, where, rows, findings).values()))
    table.notes.append("read as a matrix, with a line for each user from id 0 and a column for each advertiser")
    return Listing("spreads", table, pa.array(np.arange(len(values))), None, values, where)


def _refuse_other_user_column(
    table: Table, expected: ExpectedColumns, positions: dict[str, int], ids: pa.Array
) -> None:
    """Refuse a list of exclusions in which another column has more of the graph's users than the one that is read."""
    matched = len(among(ids, table.sampled(positions["user"])))
    for at in set(range(len(table.names))) - set(positions.values()):
        is_settled = expected.chosen("user", table.names) or not table.names[at]
        if not is_settled and len(among(ids, table.sampled(at))) > 2 * matched:
            raise InputError(
                f"{table.label}: the column {shown(table.title(at))} holds users of the graph that "
                f"{shown(table.title(positions['user']))} does not. Choose with {option('columns', {'user': 'NAME'})}."
            )


def _with_skipped_users(listing: Listing, ids: pa.Array) -> Listing:
    """Add to a one-column list the graph's users whose lines were taken for its header, title or comments."""
    table = listing.table
    lines = dict.fromkeys(line.strip().strip('",') for line in [*table.preamble, *table.comments, *table.names])
    if len(table.names) > 1 or not (missed := among(ids, lines)):
        return listing
    users = pa.concat_arrays([listing.users.cast(pa.large_string()), pa.array(missed, pa.large_string())])
    return replace(listing, users=users, values=np.full(len(users), np.nan), where=lambda _: table.label)


def read_listing(
    source: Any, kind: str, options: ReadingOptions, findings: Findings, spark: Any = None, ids: pa.Array | None = None
) -> Listing:
    """Read the table of the option `kind`. `ids` are the graph's users, if the graph could be read."""
    if kind in OFFERS and is_path(source) and (file := allocation_file(Location.of(source))):
        source = file.with_credentials
    expected = _COLUMNS[kind].given(options)
    table = open_table(source, expected, spark)
    is_a_list = len(expected.required) == 1
    if is_a_list and ids is not None and among(ids, table.preamble):  # A user's name may read as a header.
        bare = open_table(source, expected, spark, header=False)
        table = bare if len(bare.names) == 1 else table
    findings.tables.append((table, expected))
    if not table.names and kind in OFFERS:
        raise InputError(f"{table.label} is empty. An allocation without seeds still has the header advertiser,user.")
    if kind == "spreads" and table.sample and _is_matrix(table):
        return _matrix(table, expected, findings)
    is_bare = is_a_list and len(table.names) == 1 and not expected.namesakes("advertiser", table.names)
    positions = {"user": 0} if is_bare else expected.locate(table)
    if kind == "exclude" and ids is not None and len(table.names) > 1:
        _refuse_other_user_column(table, expected, positions, ids)
    rows = Rows(table, expected, positions)
    columns, where = rows.whole()
    users = columns.pop("user")
    advertisers = columns.pop("advertiser", None)
    if not len(users) and kind in VALUED:
        raise InputError(f"{table.label} holds no {kind}.")

    faults = Faults()
    with faults.gathering():
        users = checked_ids(users, "the user", where)
    with faults.gathering():
        if "advertiser" in expected.required:
            advertisers = checked_ids(advertisers, "the advertiser", where)
        elif advertisers is not None:
            advertisers = without_nulls(id_texts(advertisers, "the advertiser", where))
    with faults.gathering():
        if kind == "acceptance":
            numbers = {"acceptance": shares(columns["acceptance"], "acceptance", where, " Write 0.4 or 40%.")}
        else:
            numbers = amounts(columns, where, rows, findings, may_be_blank=["incentive"] if kind in OFFERS else [])
    faults.raise_any()
    ranks = numbers.pop("rank", None)
    values = next(iter(numbers.values()), np.full(len(users), np.nan)).astype(np.float64)
    left_out = {
        name for rule in rows.filters if rule.position == positions.get("advertiser") for name in rule.left_out()
    }
    listing = Listing(kind, table, users, advertisers, values, where, ranks, left_out)
    return _with_skipped_users(listing, ids) if is_a_list and ids is not None else listing
