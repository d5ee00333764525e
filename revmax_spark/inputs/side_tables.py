"""Reading every table that goes with a graph."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xxhash

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.advertisers import read_sheet
from revmax_spark.inputs.audiences import read_audiences
from revmax_spark.inputs.columns import parse_renames
from revmax_spark.inputs.delivered import given_now, read_feed
from revmax_spark.inputs.deliveries import match_feed, with_declined
from revmax_spark.inputs.engagements import engagements_in, warn_of_users_not_shown
from revmax_spark.inputs.faults import Faults, counted, listed
from revmax_spark.inputs.findings import Findings
from revmax_spark.inputs.graph.arc_columns import GRAPH
from revmax_spark.inputs.graph.objects import Network
from revmax_spark.inputs.graph.reader import build_graph, plan_graph, read_graph
from revmax_spark.inputs.listings import read_listing
from revmax_spark.inputs.user_tables import match
from revmax_spark.inputs.values.times import EARLIEST_DATE
from revmax_spark.model.advertisers import EVERY_ADVERTISER, Advertiser, UserRows
from revmax_spark.model.arrays import Array
from revmax_spark.model.delivery import Delivered, Delivery
from revmax_spark.model.graph import Graph
from revmax_spark.settings.inputs import ReadingOptions
from revmax_spark.workdir.exchange import Crew

_LISTINGS = ("spreads", "costs", "exclude", "committed", "acceptance", "declined")
_SPREAD_RULES = ("sampled", "out-degree")


@dataclass(frozen=True)
class Tables:
    """The sheet and the tables about users, matched to a graph."""

    advertisers: list[Advertiser]
    spreads: UserRows | None
    """The table of spreads, or None if spreads are sampled or follow the out-degree."""
    costs: UserRows | None
    exclude: UserRows | None
    committed: UserRows | None
    notes: list[str]
    """What was not matched, or was assumed or normalised, in plain words."""
    fingerprints: dict[str, str]
    """For each option that gave a table, a hash of what was read from it."""
    warnings: list[str] = field(default_factory=list)
    """Facts that a user should know, though they leave the result right."""
    delivered: Delivered | None = None
    """What the campaign has delivered so far. It is None unless `delivered`, `declined` or `now` is given."""
    acceptance: float | UserRows | None = None
    audiences: Mapping[str, Array] = field(default_factory=dict)
    """For each `shown_to` and `pays_for` of the sheet, its users in the graph: int32, ascending."""
    prospects: int = 0
    """How many of the last advertisers came from the option `prospects`."""

    def outside(self, audience: str | None, users: int) -> Array | None:
        """Flag the graph's users who are not in the audience. An audience of None means everybody, and returns None."""
        if audience is None:
            return None
        flags = np.ones(users, np.bool_)
        flags[self.audiences[audience]] = False
        return flags


def given_tables(options: ReadingOptions) -> dict[str, Any]:
    """Return the sources of the tables about users, by option."""
    sources = {name: getattr(options, name) for name in _LISTINGS}
    if isinstance(options.spreads, str) and options.spreads in _SPREAD_RULES:
        del sources["spreads"]
    return {name: source for name, source in sources.items() if not isinstance(source, float | None)}


def _fingerprint(arrays: Iterable[Array]) -> str:
    digest = xxhash.xxh3_128()
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()


def _delivered_arrays(delivered: Delivered) -> Iterator[Array]:
    for delivery in delivered.advertisers:
        yield np.array([len(delivery.users), delivery.reach, delivery.seeds, delivery.paid])
        yield from (delivery.users, delivery.incentives, delivery.nights)
        if delivery.times is not None:
            yield delivery.times
    yield delivered.posts.users


def _notes_on(kind: str, rows: UserRows, graph: Graph, sheet: list[Advertiser]) -> Iterator[str]:
    """Yield notes on a table's unknown users and advertisers, those that it omits, and spreads below 1."""
    if users := list(dict.fromkeys(row.user for row in rows.unmatched if row.unknown_user)):
        yield f"left out {counted(len(users), 'user')} not in the graph: {listed(users, 5)}"
    if names := list(dict.fromkeys(row.advertiser for row in rows.unmatched if row.unknown_advertiser)):
        yield f"left out {counted(len(names), 'advertiser')} not in the sheet: {listed(names, 5)}"
    if kind in ("spreads", "costs"):
        if missing := int((np.bincount(rows.users, minlength=graph.users) == 0).sum()):
            yield f"{missing:,} of the graph's {graph.users:,} users are not listed, and cannot be seeds"
        priced = set(np.unique(rows.advertisers).tolist())
        idle = [booking.name for at, booking in enumerate(sheet) if at not in priced]
        if idle and EVERY_ADVERTISER not in priced:
            yield f"no row is for {listed(idle, 5)}, so no user can be a seed there"
    if kind == "spreads" and (small := int((rows.values < 1).sum())):
        yield f"found {counted(small, 'spread')} below 1, though a seed always engages itself"


def _sheets(
    options: ReadingOptions, topics: tuple[str, ...] | None, findings: Findings, spark: Any
) -> tuple[list[Advertiser], int]:
    """Return the advertisers followed by any prospects, and the number of prospects."""
    if (source := getattr(options, "prospects", None)) is None:
        return read_sheet(options, topics, findings, spark), 0
    booked = [] if options.advertisers is None else read_sheet(options, topics, findings, spark)
    for_prospects = options.model_copy(update={"advertisers": source} | ({"topic_weights": None} if booked else {}))
    prospects = read_sheet(for_prospects, topics, findings, spark, "prospects", booked)
    return [*booked, *prospects], len(prospects)


def _campaign(
    options: ReadingOptions,
    graph: Graph | None,
    sheet: list[Advertiser],
    findings: Findings,
    spark: Any,
    faults: Faults,
) -> tuple[Delivered | None, dict[str, Array]]:
    """Return what was delivered, and each audience's users in the graph. Problems are added to `faults`."""
    delivered = engagements = None
    audiences: dict[str, Array] = {}
    with faults.gathering():
        if (now := given_now(options)) is not None or options.declined is not None:
            delivered = Delivered([Delivery()] * len(sheet), now=now)
        if options.delivered is not None:
            feed = read_feed(options, findings, spark)
            if graph is not None and sheet:
                engagements = engagements_in(feed, sheet, findings, options.exact_ids, graph.ids)
    with faults.gathering():
        more_ids = engagements.other_users if engagements else None
        audiences = read_audiences(options, sheet, graph and graph.ids, findings, spark, more_ids)
    if graph is None:
        return None, {}
    if engagements and not faults:
        warn_of_users_not_shown(feed, engagements, sheet, audiences, findings)
        delivered = match_feed(feed, engagements, graph, sheet, audiences)
    members = {name: users[: np.searchsorted(users, graph.users)] for name, users in audiences.items()}
    if empty := [name for name, users in members.items() if not len(users)]:
        faults.add(
            f"{option('audiences')}: nobody in the audience {listed(empty)} is in the graph, whose ids look like "
            f"{listed(graph.ids[:3].to_pylist())}. List its users by those ids."
        )
    return delivered, members


def _refuse_small_dates(sheet: list[Advertiser], now: float | None) -> None:
    """Refuse a `starts` or `ends` that is too small a number to be a date, unless `now` is as small.

    Both are small where a feed counts its time from 0.
    """
    names = [
        row.name for row in sheet if any(date is not None and date < EARLIEST_DATE for date in (row.starts, row.ends))
    ]
    if names and (now is None or now >= EARLIEST_DATE):
        raise InputError(
            f"The `starts` or `ends` of {listed(names, 5)} is a small number, which would count as seconds since 1970. "
            "Write a date, or leave the cell blank."
        )


def _gather_tables(
    options: ReadingOptions, graph: Graph | None, topics: tuple[str, ...] | None, spark: Any, faults: Faults
) -> Tables:
    """Return the tables that could be read, and add the problems of the rest to `faults`.

    `graph` is None if the graph was refused. The tables are then still checked as far as they can be.
    """
    findings = Findings()
    sheet: list[Advertiser] = []
    prospects = 0
    with faults.gathering():
        sheet, prospects = _sheets(options, topics, findings, spark)
    listings: dict[str, UserRows] = {}
    for kind, source in given_tables(options).items():
        with faults.gathering():
            listing = read_listing(source, kind, options, findings, spark, graph and graph.ids)
            if graph is not None and sheet:
                listings[kind] = match(listing, graph, sheet, options.exact_ids)
                listing.table.notes.extend(_notes_on(kind, listings[kind], graph, sheet))
    delivered, audiences = _campaign(options, graph, sheet, findings, spark, faults)
    if delivered and "declined" in listings:
        delivered = with_declined(delivered, listings["declined"], sheet)
    notes = findings.notes
    with faults.gathering():
        # The command reads its allocation later. It matters here only for the names of columns.
        if (faults or options.columns) and (allocation := getattr(options, "allocation", None)) is not None:
            read_listing(allocation, "allocation", options, findings, spark)
        if not faults:
            _refuse_small_dates(sheet, delivered.now if delivered else None)
    with faults.gathering():
        findings.check_names_given(options)
        roles = set(GRAPH.roles).union(*(expected.roles for _, expected in findings.tables))
        if idle := [f"{role}={name}" for role, name in parse_renames(options.columns).items() if role not in roles]:
            notes.append(f"Did not use {listed(idle)} of {option('columns')}, which no table here needs.")

    fingerprints = {"advertisers": xxhash.xxh3_128_hexdigest(repr(sheet).encode())}
    fingerprints |= {kind: _fingerprint([rows.users, rows.advertisers, rows.values]) for kind, rows in listings.items()}
    if options.audiences is not None:
        fingerprints["audiences"] = _fingerprint(np.append(users, -1) for users in audiences.values())
    if delivered and options.delivered is not None:
        fingerprints["delivered"] = _fingerprint(_delivered_arrays(delivered))
    return Tables(
        sheet,
        spreads=listings.get("spreads"),
        costs=listings.get("costs"),
        exclude=listings.get("exclude"),
        committed=listings.get("committed"),
        notes=notes,
        fingerprints=fingerprints,
        warnings=findings.warnings,
        delivered=delivered,
        acceptance=options.acceptance if isinstance(options.acceptance, float) else listings.get("acceptance"),
        audiences=audiences,
        prospects=prospects,
    )


def read_tables(options: ReadingOptions, graph: Graph, spark: Any = None) -> Tables:
    """Read the advertisers and the tables about users. The problems of all of them are raised together."""
    faults = Faults()
    tables = _gather_tables(options, graph, graph.topics, spark, faults)
    faults.raise_any()
    return tables


def read_graph_and_tables(
    options: ReadingOptions, spark: Any = None, cluster: Crew | None = None
) -> tuple[Graph, Tables]:
    """Read every input. Even if the graph is refused, the other tables' problems are raised with its own."""
    faults = Faults()
    graph = topics = None
    with faults.gathering():
        if isinstance(options.graph, Network):
            graph = read_graph(options)
        else:
            plan = plan_graph(options, spark)
            topics = plan.probabilities.topics
            graph = build_graph(plan, options, cluster)
    tables = _gather_tables(options, graph, graph.topics if graph else topics, spark, faults)
    faults.raise_any()
    assert graph is not None
    return graph, tables
