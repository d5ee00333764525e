"""Reading the tables about users: spreads, costs, chances of acceptance, exclusions, refusals, seeds and offers."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError, option, suggestion
from revmax_spark.inputs.column_rule import Rows
from revmax_spark.inputs.columns import ExpectedColumns
from revmax_spark.inputs.faults import Faults, counted, listed, refuse_rows, shown
from revmax_spark.inputs.reading import Reading
from revmax_spark.inputs.sources.any_source import is_path
from revmax_spark.inputs.sources.run_folders import allocation_file
from revmax_spark.inputs.table import Table, Where, is_text, joined
from revmax_spark.inputs.values.ids import UNKNOWN, Ids, user_numbers
from revmax_spark.inputs.values.spellings import among, forms, near_misses, refuse_slips, refuse_strangers, unless_exact
from revmax_spark.model.advertisers import EVERY_ADVERTISER, Advertiser, UnmatchedRow, UserRows
from revmax_spark.model.arrays import Array
from revmax_spark.model.graph import Graph
from revmax_spark.settings.inputs import ReadingOptions
from revmax_spark.storage import Location

_VALUED = ("spreads", "costs", "acceptance")
"""These tables give a number for each user."""
_OFFERS = ("allocation", "committed")
"""These tables list seeds in order, and may be given as a run's folder."""
_OURS = r"run|rank|engagements|spread( error)?|followers"
"""Our own outputs have these columns, which say nothing about what a user costs or may do."""
_PRICES = {"incentive": "cost price amount"}
_OFFER = ExpectedColumns("allocation", ("advertiser", "user"), ("incentive", "rank", "currency"), _PRICES, _OURS)
_REFUSAL = ExpectedColumns(
    "declined",
    ("advertiser", "user"),
    labels=rf"{_OURS}|incentive|amount|currency|reason|source|date|time(stamp)?|(opted out|declined|added)( (at|on))?",
    sound_statuses=r"declined|refused|rejected|expired|never posted|opt(ed)? ?out|excluded|unsubscribed|blocked|banned",
    void_statuses=r"accepted|posted|pending|opt(ed)? ?in|(re)?subscribed",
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


def _is_matrix(table: Table) -> bool:
    """Say whether a table of spreads is a headerless matrix, with a row per user and a column per advertiser.

    Two columns are taken for a list of (user, spread) instead, unless the first has fractions or repeated values.
    """
    if table.has_header or len(table.names) != 2:
        return bool(table.names) and not table.has_header
    first = table.sampled(0)
    are_numbers = all(cell.replace(".", "", 1).isdigit() for cell in first)
    return are_numbers and (any(float(cell) % 1 for cell in first) or len(set(first)) < len(first))


def _from_matrix(table: Table, matrix: Array, graph: Graph, advertisers: int) -> UserRows:
    lines, width = matrix.shape
    users = user_numbers(graph.ids, pa.array(np.arange(lines)))
    known = users != UNKNOWN
    if width != advertisers or known.sum() != graph.users:
        raise InputError(
            f"{table.label} has no header, so it is read as a matrix with a line for each user from id 0 and a column "
            f"for each advertiser. But it has {counted(width, 'column')} for {counted(advertisers, 'advertiser')}, "
            f"and its {counted(lines, 'line')} cover {known.sum():,} of the {graph.users:,} users. "
            "If it is a list, give it a header such as user,advertiser,spread."
        )
    table.notes.append("read as a matrix, with a line for each user from id 0 and a column for each advertiser")
    unmatched = tuple(UnmatchedRow(None, str(user), None, True, False) for user in np.flatnonzero(~known))
    columns = np.tile(np.arange(width, dtype=np.int32), graph.users)
    return UserRows(np.repeat(users[known], width), columns, matrix[known].ravel(), unmatched)


def _open(reading: Reading, source: Any, kind: str, ids: pa.Array) -> Rows:
    """Open the table of the option `kind`, and find its columns. `ids` are the graph's users."""
    if kind in _OFFERS and is_path(source) and (file := allocation_file(Location.of(source))):
        source = file.with_credentials
    table, expected = reading.open(source, _COLUMNS[kind])
    is_a_list = len(expected.required) == 1
    if is_a_list and among(ids, table.preamble):  # A user's name may read as a header.
        bare, _ = reading.open(source, expected, header=False)
        del reading.tables[-2 if len(bare.names) == 1 else -1]
        table = reading.tables[-1][0]
    if not table.names and kind in _OFFERS:
        raise InputError(f"{table.label} is empty. An allocation without seeds still has the header advertiser,user.")
    if kind == "spreads" and _is_matrix(table):
        return Rows(table, expected, {f"the spread in column {at + 1}": at for at in range(len(table.names))})
    is_bare = is_a_list and len(table.names) == 1 and not expected.namesakes("advertiser", table.names)
    rows = Rows(table, expected, {"user": 0} if is_bare else expected.locate(table))
    for at in rows.unread if kind == "exclude" and not expected.chosen("user", table.names) else ():
        read = rows.positions["user"]
        if table.names[at] and len(among(ids, table.sampled(at))) > 2 * len(among(ids, table.sampled(read))):
            raise InputError(
                f"{table.label}: the column {shown(table.title(at))} holds users of the graph that "
                f"{shown(table.title(read))} does not. Choose with {option('columns', {'user': 'NAME'})}."
            )
    return rows


def _check_exclusions(label: str, ids: pa.Array, excluded: Array, unknown: pa.Array) -> None:
    """Refuse an `exclude` table whose ids look misspelt, since the user who was meant could then still be hired.

    `ids` are the graph's users, `excluded` the positions of those listed, and `unknown` the ids that matched nobody.
    """
    refuse_slips(label, "user", ids, unknown, marks=r"""\s,;|:/()<>\[\]'"=""")
    signs = frozenset("-").union(*forms(ids)) if len(unknown) else frozenset()
    if odd := [user for user in unknown.to_pylist() if not forms(pa.array([user])).pop() <= signs]:
        raise InputError(
            f"{label}: {listed(odd, 3)} protects nobody, and is not written like the graph's ids, such as "
            f"{listed(ids[:3].to_pylist())}. " + unless_exact("Use the graph's ids")
        )
    if is_text(ids) and len(excluded):
        is_listed = np.bincount(excluded, minlength=len(ids)) > 0
        for twin, user in near_misses(pc.filter(ids, is_listed), pc.filter(ids, ~is_listed)).items():
            remedy = unless_exact("List both if they are one user")
            doubt = f"the graph also has {shown(twin)}, who could still be hired"
            raise InputError(f"{label}: {shown(user)} is excluded, but {doubt}. {remedy}")


def _advertiser_numbers(rows: Rows, column: Ids, names: list[str]) -> tuple[Array, Array]:
    """Return each row's index in the sheet's `names` (EVERY_ADVERTISER if blank), and a mask of unknown names."""
    label = rows.table.label
    known = pa.array(["", *names], pa.large_string())
    numbers = user_numbers(known, column.distinct)
    others = pc.filter(column.distinct, numbers == UNKNOWN)
    if not rows.expected.options.exact_ids:
        refuse_slips(label, "advertiser", known[1:], others)
        for name in others.to_pylist():
            if rows.expected.option == "exclude" or name.lower() in ("all", "any", "*"):
                raise InputError(
                    f"{label}: the sheet has no advertiser {shown(name)}, so these rows would do nothing."
                    f"{suggestion(name, names)} Use the sheet's name, or leave the cell blank for every advertiser. "
                    f"If it is not booked, pass {option('where', f'{rows.expected.option}.advertiser!={name}')}."
                )
    for rule in rows.filters if rows.expected.option == "exclude" else ():
        dropped = rule.left_out() if rule.position == rows.positions.get("advertiser") else []
        if booked := [name for name in names if name.casefold() in dropped]:
            raise InputError(
                f"{label}: {option('where')} leaves out the rows for {listed(booked)}, which the sheet has, so users "
                "who opted out could be hired. Take that name out of the filter."
            )
    numbers = numbers[column.codes]
    return np.where(numbers > 0, numbers - 1, EVERY_ADVERTISER).astype(np.int32), numbers == UNKNOWN


def _without_repeats(table: Table, kept: Array, keys: Array, values: Array, users: Ids, where: Where) -> Array:
    """Return the row numbers `kept` without rows that repeat an earlier key. Refuse a repeat whose value differs."""
    _, first, inverse = np.unique(keys[kept], return_index=True, return_inverse=True)
    earlier = kept[first[inverse]]
    refuse_rows(
        np.abs(values[kept] - values[earlier]) > 0,
        lambda at: (
            f"{where(kept[at])}: the user {listed(users.at([kept[at]]))} is repeated with "
            f"{values[kept[at]]:.12g}, which disagrees with {values[earlier[at]]:.12g} ({where(earlier[at])})."
        ),
    )
    if len(first) < len(kept):
        table.notes.append(f"merged {counted(len(kept) - len(first), 'repeated row')}")
    return np.asarray(kept[np.sort(first)])


def _matched(rows: Rows, parsed: dict[str, Any], where: Where, ids: pa.Array, names: list[str]) -> UserRows:
    """Build `UserRows` from the `parsed` columns, by looking up users in `ids` and advertisers in `names`."""
    table = rows.table
    kind = rows.expected.option
    given = parsed.pop("user")
    ranks = parsed.pop("rank", None)
    blank = pa.array([""], pa.large_string())
    clients = parsed.pop("advertiser", Ids(blank, np.zeros_like(given.codes), blank))
    values = next(iter(parsed.values()), np.full(len(given.codes), np.nan)).astype(np.float64)
    numbers = user_numbers(ids, given.distinct)
    users = numbers[given.codes]
    strangers = pc.filter(given.distinct, numbers == UNKNOWN)
    advertisers, is_unbooked = _advertiser_numbers(rows, clients, names)
    if kind == "exclude" and not rows.expected.options.exact_ids:
        _check_exclusions(table.label, ids, numbers[numbers != UNKNOWN], strangers)
    if kind != "seeds" and not rows.expected.options.exact_ids:  # The caller refuses every unknown seed.
        refuse_strangers(table.label, ids, strangers, int((users != UNKNOWN).sum()))
    is_unmatched = (users == UNKNOWN) | is_unbooked
    kept = np.flatnonzero(~is_unmatched)
    if not len(kept) and kind in _VALUED:
        wanted = "a user of the graph" if (users == UNKNOWN).all() else "an advertiser of the sheet"
        example = listed([cell for cell in given.at([0]) + clients.at([0]) if cell != ""])
        raise InputError(f"{table.label}: no row is for {wanted}. The first is for {example}. Use the same names.")
    if kind not in _OFFERS:
        kept = _without_repeats(table, kept, (advertisers.astype(np.int64) << 32) | users, values, given, where)
    elif ranks is not None:  # Each advertiser's rows go in the order of their ranks, in the places that they had.
        kept[np.argsort(advertisers[kept], kind="stable")] = kept[np.lexsort((ranks[kept], advertisers[kept]))]
    cells = [list(map(str, column.at(is_unmatched))) for column in (clients, given)]
    cells.append(pa.array(values[is_unmatched], from_pandas=True).to_pylist())
    causes = [mask[is_unmatched].tolist() for mask in (users == UNKNOWN, is_unbooked)]
    unmatched = tuple(UnmatchedRow(name or None, *rest) for name, *rest in zip(*cells, *causes, strict=True))
    return UserRows(users[kept], advertisers[kept], values[kept], unmatched)


def read_listing(
    reading: Reading, source: Any, kind: str, graph: Graph | None, sheet: list[Advertiser]
) -> UserRows | None:
    """Read a table about users, and match its rows to the graph and the sheet. `kind` is its option, such as `costs`.

    Without a graph or a sheet, only check the table and return None. Rows that repeat an advertiser and user are
    merged, except in `allocation` and `committed`.
    """
    ids = pa.array([], pa.int64()) if graph is None else graph.ids
    rows = _open(reading, source, kind, ids)
    table = rows.table
    columns, where = rows.whole()
    if kind in _VALUED and not len(next(iter(columns.values()))):
        raise InputError(f"{table.label} holds no {kind}.")
    if len(rows.expected.required) == len(table.names) == 1:  # A user's line may have been taken for a title.
        lines = (line.strip().strip('",') for line in [*table.preamble, *table.comments, *table.names])
        if missed := among(ids, dict.fromkeys(lines)):
            columns["user"] = joined([columns["user"], pa.array(missed, pa.large_string())])
            where = lambda _: table.label  # noqa: E731
    faults = Faults()
    parsed = reading.parse(rows, columns, where, faults)
    faults.raise_any()
    if graph is None or not sheet:
        return None
    if "user" not in parsed:
        return _from_matrix(table, np.column_stack(list(parsed.values())), graph, len(sheet))
    return _matched(rows, parsed, where, graph.ids, [booking.name for booking in sheet])


def read_user_rows(
    source: Any,
    kind: str,
    graph: Graph,
    advertisers: list[Advertiser],
    options: ReadingOptions,
    spark: Any = None,
    notes: list[str] | None = None,
) -> UserRows:
    """Read one table about users, such as `kind="seeds"`, and return its rows matched to the graph and advertisers.

    `notes` gains sentences about what was skipped or merged.
    """
    reading = Reading(options, spark)
    rows = read_listing(reading, source, kind, graph, advertisers)
    assert rows is not None
    if notes is not None:
        notes.extend(reading.notes)
    return rows
