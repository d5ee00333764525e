"""Matching the rows of a table about users to the graph and the sheet."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError
from revmax_spark.inputs import opt_outs
from revmax_spark.inputs.columns import ExpectedColumns, name_key
from revmax_spark.inputs.evidence import WEAK, judge
from revmax_spark.inputs.faults import counted, listed, refuse_rows, shown
from revmax_spark.inputs.listings import VALUED, Kind, Listing, read_listing
from revmax_spark.inputs.table import Findings, Table, flags
from revmax_spark.inputs.text.dialect import is_number
from revmax_spark.inputs.values.ids import UNKNOWN, user_numbers
from revmax_spark.inputs.values.near_misses import near_misses
from revmax_spark.model.advertisers import EVERY_ADVERTISER, Advertiser, UnmatchedRow, UserRows
from revmax_spark.model.arrays import Array
from revmax_spark.model.graph import Graph
from revmax_spark.settings.inputs import ReadingOptions


def _advertiser_numbers(listing: Listing, advertisers: list[Advertiser]) -> tuple[Array, Array]:
    """Each row's advertiser, and whether the sheet lacks it."""
    if listing.advertisers is None:
        return np.full(len(listing.users), EVERY_ADVERTISER, np.int32), np.zeros(len(listing.users), bool)
    coded = listing.advertisers.cast(pa.large_string()).dictionary_encode()
    numbers = user_numbers(pa.array([each.name for each in advertisers], pa.large_string()), coded.dictionary)
    every = flags(pc.equal(coded.dictionary, ""))
    codes = coded.indices.to_numpy()
    return np.where(every, EVERY_ADVERTISER, numbers).astype(np.int32)[codes], ((numbers == UNKNOWN) & ~every)[codes]


def _unmatched_rows(listing: Listing, no_user: Array, no_advertiser: Array) -> tuple[UnmatchedRow, ...]:
    rows = np.flatnonzero(no_user | no_advertiser)

    def texts(column: pa.Array | None) -> list[Any]:
        return [None] * len(rows) if column is None else list(column.take(rows).cast(pa.large_string()).to_pylist())

    values = [None] * len(rows) if listing.is_matrix else pa.array(listing.values[rows], from_pandas=True).to_pylist()
    names = [name or None for name in texts(listing.advertisers)]
    return tuple(
        map(UnmatchedRow, names, texts(listing.users), values, no_user[rows].tolist(), no_advertiser[rows].tolist())
    )


def _without_repeats(listing: Listing, rows: Array, users: Array, advertisers: Array) -> Array:
    keys = (advertisers[rows].astype(np.int64) << 32) | users[rows]
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) == len(rows):
        return rows
    earlier, values = rows[first[inverse]], listing.values
    refuse_rows(
        (values[rows] != values[earlier]) & (listing.kind in VALUED),
        lambda at: (
            f"{listing.where(rows[at])}: the user {shown(listing.users[int(rows[at])].as_py())} is repeated with "
            f"{values[rows[at]]:.12g}, which disagrees with {values[earlier[at]]:.12g} ({listing.where(earlier[at])})."
        ),
    )
    listing.table.remarks.append(f"merged {counted(len(rows) - len(first), 'repeated row')}")
    return np.asarray(rows[np.sort(first)])


def _by_rank(rows: Array, advertisers: Array, ranks: Array) -> Array:
    """Each advertiser's rows in the order of their ranks, in the places that its rows had."""
    ordered = np.empty_like(rows)
    ordered[np.argsort(advertisers[rows], kind="stable")] = rows[np.lexsort((ranks[rows], advertisers[rows]))]
    return ordered


def _match_matrix(listing: Listing, users: Array, graph: Graph, count: int) -> UserRows:
    lines, width = listing.values.shape
    known = users != UNKNOWN
    if width != count or known.sum() != graph.users:
        raise InputError(
            f"{listing.table.label} has no header, so it is read as a matrix with a line for each user from id 0 and a "
            f"column for each advertiser. But it has {counted(width, 'column')} for {counted(count, 'advertiser')}, "
            f"and its {counted(lines, 'line')} cover {known.sum():,} of the {graph.users:,} users. "
            "If it is a list, give it a header such as user,advertiser,spread."
        )
    advertisers = np.tile(np.arange(count, dtype=np.int32), graph.users)
    unmatched = _unmatched_rows(listing, ~known, np.zeros(lines, bool))
    return UserRows(np.repeat(users[known], count), advertisers, listing.values[known].ravel(), unmatched)


def _check_for_advertisers(table: Table, names: pa.Array) -> None:
    """Every row is about to serve all advertisers, which a column of their names would contradict."""
    for at, title in enumerate(table.names):
        cells = [cell for cell in table.sampled(at) if not is_number(cell)]
        is_read = any(ExpectedColumns("", (role,)).candidates(role, [title]) for role in table.roles)
        if (
            title
            and cells
            and not is_read
            and name_key(title) not in table.harmless
            and opt_outs.among(names, cells) == cells
        ):
            table.doubts[title] = (
                f"the column {shown(title)} names advertisers, but each row was read as for all of them. "
                f"Pass --columns {shown(f'advertiser={title}')}, or --harmless {shown(f'{table.option}.{title}')}"
            )


def match(listing: Listing, graph: Graph, advertisers: list[Advertiser]) -> UserRows:
    """The rows with numbers in place of names."""
    users = user_numbers(graph.ids, listing.users)
    if listing.is_matrix:
        return _match_matrix(listing, users, graph, len(advertisers))
    numbers, no_advertiser = _advertiser_numbers(listing, advertisers)
    names = pa.array([each.name for each in advertisers], pa.large_string())
    if listing.advertisers is None:
        _check_for_advertisers(listing.table, names)
    other_users = pc.unique(listing.users.filter(pa.array(users == UNKNOWN)))
    unmatched = pa.array(no_advertiser)
    other_names = names[:0] if listing.advertisers is None else pc.unique(listing.advertisers.filter(unmatched))
    if listing.kind == "exclude":
        opt_outs.check_unknown_users(listing.table, graph.ids, other_users, len(users))
        opt_outs.check_twins(listing.table, graph.ids, users[users != UNKNOWN])
        opt_outs.check_unknown_advertisers(listing.table, names, other_names, users[no_advertiser & (users != UNKNOWN)])
        numbers[no_advertiser], no_advertiser = EVERY_ADVERTISER, np.zeros_like(no_advertiser)
    elif slips := near_misses(names, other_names) | near_misses(graph.ids, other_users):
        slip, meant = next(iter(slips.items()))
        doubt = f"left out the rows of {shown(slip)}, who is unknown" + f", and {len(slips) - 1:,} alike" * (
            len(slips) > 1
        )
        judge(listing.table, WEAK, doubt, f"Did you mean {shown(meant)}?")
    elif listing.kind == "declined" and len(users) and (users == UNKNOWN).all():
        doubt = "none of its users is in the graph, so the offers that were declined may be made again"
        judge(listing.table, WEAK, doubt, f"The graph has names such as {listed(graph.ids[:3].to_pylist())}.")
    rows = np.flatnonzero((users != UNKNOWN) & ~no_advertiser)
    if not len(rows) and listing.kind in VALUED:
        theirs, ours, what = listing.users, graph.ids[:3].to_pylist(), "a user of the graph"
        if listing.advertisers is not None and (users != UNKNOWN).any():
            theirs, ours, what = (
                listing.advertisers,
                [each.name for each in advertisers[:3]],
                "an advertiser of the sheet",
            )
        raise InputError(
            f"{listing.table.label}: no row is for {what}. It names {listed(pc.unique(theirs)[:3].to_pylist())}, "
            f"where names such as {listed(ours)} are expected."
        )
    if listing.kind != "allocation":
        rows = _without_repeats(listing, rows, users, numbers)
    elif listing.ranks is not None:
        rows = _by_rank(rows, numbers, listing.ranks)
    return UserRows(
        users[rows], numbers[rows], listing.values[rows], _unmatched_rows(listing, users == UNKNOWN, no_advertiser)
    )


def read_user_rows(
    source: Any,
    kind: Kind,
    graph: Graph,
    advertisers: list[Advertiser],
    options: ReadingOptions,
    spark: Any = None,
    findings: Findings | None = None,
) -> UserRows:
    """A table of spreads, costs, exclusions or seeds. Only an allocation keeps repeated rows."""
    listing = read_listing(source, kind, kind, options, spark, graph)
    rows = match(listing, graph, advertisers)
    if findings:
        findings.add(kind.capitalize(), listing.table)
    return rows
