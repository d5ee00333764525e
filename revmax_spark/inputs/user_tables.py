"""Matching the rows of a table about users to the graph and the sheet."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError, option, suggestion
from revmax_spark.inputs.faults import counted, listed, refuse_rows, shown
from revmax_spark.inputs.findings import Findings
from revmax_spark.inputs.listings import OFFERS, VALUED, Listing, read_listing
from revmax_spark.inputs.table import flags, is_text
from revmax_spark.inputs.values.ids import UNKNOWN, user_numbers
from revmax_spark.inputs.values.spellings import (
    containing,
    forms,
    near_misses,
    refuse_slips,
    refuse_strangers,
    unless_exact,
)
from revmax_spark.model.advertisers import EVERY_ADVERTISER, Advertiser, UnmatchedRow, UserRows
from revmax_spark.model.arrays import Array
from revmax_spark.model.graph import Graph
from revmax_spark.settings.inputs import ReadingOptions


def _advertiser_numbers(listing: Listing, names: pa.Array) -> tuple[Array, Array]:
    """Return each row's advertiser as a position in `names`, and a mask of the rows whose advertiser is not there.

    A blank advertiser gives EVERY_ADVERTISER.
    """
    if listing.advertisers is None:
        return np.full(len(listing.users), EVERY_ADVERTISER, np.int32), np.zeros(len(listing.users), bool)
    coded = listing.advertisers.cast(pa.large_string()).dictionary_encode()
    numbers = user_numbers(names, coded.dictionary)
    every = flags(pc.equal(coded.dictionary, ""))
    codes = coded.indices.to_numpy()
    return np.where(every, EVERY_ADVERTISER, numbers).astype(np.int32)[codes], ((numbers == UNKNOWN) & ~every)[codes]


def _unmatched_rows(listing: Listing, no_user: Array, no_advertiser: Array) -> tuple[UnmatchedRow, ...]:
    rows = np.flatnonzero(no_user | no_advertiser)

    def texts(column: pa.Array | None) -> list[Any]:
        return [None] * len(rows) if column is None else list(column.take(rows).cast(pa.large_string()).to_pylist())

    values = (
        [None] * len(rows) if listing.values.ndim > 1 else pa.array(listing.values[rows], from_pandas=True).to_pylist()
    )
    names = [name or None for name in texts(listing.advertisers)]
    return tuple(
        map(UnmatchedRow, names, texts(listing.users), values, no_user[rows].tolist(), no_advertiser[rows].tolist())
    )


def _without_repeats(listing: Listing, rows: Array, users: Array, advertisers: Array) -> Array:
    """Return the `rows` without repeats of an advertiser and user. A repeat with another value is refused."""
    keys = (advertisers[rows].astype(np.int64) << 32) | users[rows]
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) == len(rows):
        return rows
    earlier = rows[first[inverse]]
    values = listing.values
    refuse_rows(
        (values[rows] != values[earlier]) & (listing.kind in VALUED),
        lambda at: (
            f"{listing.where(rows[at])}: the user {shown(listing.users[int(rows[at])].as_py())} is repeated with "
            f"{values[rows[at]]:.12g}, which disagrees with {values[earlier[at]]:.12g} ({listing.where(earlier[at])})."
        ),
    )
    listing.table.notes.append(f"merged {counted(len(rows) - len(first), 'repeated row')}")
    return np.asarray(rows[np.sort(first)])


def _by_rank(rows: Array, advertisers: Array, ranks: Array) -> Array:
    """Put each advertiser's rows in the order of their ranks, in the places that its rows had."""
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


def _check_exclusions(label: str, ids: pa.Array, users: Array, unknown: pa.Array) -> None:
    """Refuse exclusions that may miss the user who is meant, because an id is spelt otherwise than in the graph.

    `ids` are the graph's users, `users` the positions of the excluded ones, and `unknown` the ids that matched nobody.
    """
    refuse_slips(label, "user", near_misses(ids, unknown) or containing(ids, unknown, r"""\s,;|:/()<>\[\]'"="""))
    signs = frozenset("-").union(*forms(ids)) if len(unknown) else frozenset()
    if odd := [user for user in unknown.to_pylist() if not forms(pa.array([user])).pop() <= signs]:
        raise InputError(
            f"{label}: {listed(odd, 3)} protects nobody, and is not written like the graph's ids, such as "
            f"{listed(ids[:3].to_pylist())}. " + unless_exact("Use the graph's ids")
        )
    if is_text(ids) and len(users):
        unlisted = np.ones(len(ids), bool)
        unlisted[users] = False
        for twin, excluded in near_misses(ids.take(np.unique(users)), ids.filter(pa.array(unlisted))).items():
            raise InputError(
                f"{label}: {shown(excluded)} is excluded, but the graph also has {shown(twin)}, who could still be "
                "hired. " + unless_exact("List both if they are one user")
            )


def _check_unmatched(listing: Listing, ids: pa.Array, users: Array, names: pa.Array, other_names: pa.Array) -> None:
    label = listing.table.label
    known = users != UNKNOWN
    unknown = pc.unique(listing.users.filter(pa.array(~known)))
    refuse_slips(label, "advertiser", near_misses(names, other_names) or containing(names, other_names))
    if wildcards := [name for name in other_names.to_pylist() if str(name).lower() in ("all", "any", "*")]:
        raise InputError(f"{label}: there is no advertiser {shown(wildcards[0])}. For every one, leave the cell blank.")
    if listing.kind == "exclude":
        _check_exclusions(label, ids, users[known], unknown)
    if listing.kind != "seeds":  # Their caller refuses every unknown one.
        refuse_strangers(label, ids, unknown, int(known.sum()))


def _check_excluding_advertisers(listing: Listing, names: list[str], other_names: pa.Array) -> None:
    """Refuse exclusions for an advertiser that the sheet lacks, and a `where` that drops those of one that it has.

    `names` are the sheet's advertisers, and `other_names` the listing's advertisers that are not among them.
    """
    label = listing.table.label
    if len(other_names):
        name = str(other_names[0])
        raise InputError(
            f"{label}: the sheet has no advertiser {shown(name)}, so its rows protect nobody."
            f"{suggestion(name, names)} Use the sheet's name, or leave the cell blank for every "
            f"advertiser. If it is not booked, pass {option('where', f'exclude.advertiser!={name}')}."
        )
    if booked := [name for name in names if name.casefold() in listing.advertisers_left_out]:
        raise InputError(
            f"{label}: {option('where')} leaves out the rows for {listed(booked)}, which the sheet has, so users who "
            "opted out could be hired. Take that name out of the filter."
        )


def match(listing: Listing, graph: Graph, advertisers: list[Advertiser], exact_ids: bool) -> UserRows:
    """Return the listing's rows with users numbered as in the graph, and advertisers as in the sheet."""
    users = user_numbers(graph.ids, listing.users)
    if listing.values.ndim > 1:
        return _match_matrix(listing, users, graph, len(advertisers))
    names = pa.array([advertiser.name for advertiser in advertisers], pa.large_string())
    numbers, no_advertiser = _advertiser_numbers(listing, names)
    other_names = (
        names[:0] if listing.advertisers is None else pc.unique(listing.advertisers.filter(pa.array(no_advertiser)))
    )
    if not exact_ids:
        _check_unmatched(listing, graph.ids, users, names, other_names)
    if listing.kind == "exclude":
        _check_excluding_advertisers(listing, names.to_pylist(), names[:0] if exact_ids else other_names)
    rows = np.flatnonzero((users != UNKNOWN) & ~no_advertiser)
    if not len(rows) and listing.kind in VALUED:
        lacks_advertisers = bool((users != UNKNOWN).any())
        wanted = "an advertiser of the sheet" if lacks_advertisers else "a user of the graph"
        given = other_names if lacks_advertisers else pc.unique(listing.users)
        raise InputError(
            f"{listing.table.label}: no row is for {wanted}. It names {listed(given[:3].to_pylist())}, where names "
            f"such as {listed((names if lacks_advertisers else graph.ids)[:3].to_pylist())} are expected."
        )
    if listing.kind not in OFFERS:
        rows = _without_repeats(listing, rows, users, numbers)
    elif listing.ranks is not None:
        rows = _by_rank(rows, numbers, listing.ranks)
    unmatched = _unmatched_rows(listing, users == UNKNOWN, no_advertiser)
    return UserRows(users[rows], numbers[rows], listing.values[rows], unmatched)


def read_user_rows(
    source: Any,
    kind: str,
    graph: Graph,
    advertisers: list[Advertiser],
    options: ReadingOptions,
    spark: Any = None,
    findings: Findings | None = None,
) -> UserRows:
    """Read the table of the option `kind`, such as `costs`, and return its rows matched to the graph and the sheet.

    Rows that repeat an advertiser and user are merged, except in the tables `allocation` and `committed`.
    """
    listing = read_listing(source, kind, options, findings or Findings(), spark, graph.ids)
    return match(listing, graph, advertisers, options.exact_ids)
