"""Reading the tables that go with a graph: advertisers, spreads, costs, exclusions, audiences and the feed."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xxhash

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.advertisers import read_sheet
from revmax_spark.inputs.audiences import read_audiences
from revmax_spark.inputs.columns import parse_renames
from revmax_spark.inputs.deliveries import match_feed, with_declined
from revmax_spark.inputs.engagements import read_engagements
from revmax_spark.inputs.faults import counted, listed
from revmax_spark.inputs.graph.arc_columns import GRAPH
from revmax_spark.inputs.graph.objects import Network
from revmax_spark.inputs.graph.reader import build_graph, plan_graph, read_graph
from revmax_spark.inputs.mixtures import Topics
from revmax_spark.inputs.reading import Reading, given_now
from revmax_spark.inputs.user_tables import read_listing
from revmax_spark.inputs.values.currencies import currency_of
from revmax_spark.inputs.values.times import EARLIEST_DATE
from revmax_spark.model.advertisers import EVERY_ADVERTISER, Advertiser, UserRows
from revmax_spark.model.arrays import Array
from revmax_spark.model.delivery import Delivered, Delivery
from revmax_spark.model.graph import Graph
from revmax_spark.settings.inputs import ReadingOptions
from revmax_spark.workdir.exchange import Crew

_LISTINGS = ("spreads", "costs", "exclude", "committed", "acceptance", "declined")


@dataclass(frozen=True)
class Tables:
    """All of a job's input tables except the graph, parsed, with user ids replaced by the graph's user numbers."""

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
    """Warnings for the user about oddities in the inputs that do not make the result wrong."""
    delivered: Delivered | None = None
    """What the campaign has delivered so far. It is None unless `delivered`, `declined` or `now` is given."""
    acceptance: float | UserRows | None = None
    audiences: Mapping[str, Array] = field(default_factory=dict)
    """For each `shown_to` and `pays_for` of the sheet, its users in the graph: int32, ascending."""
    prospects: int = 0
    """How many entries at the end of `advertisers` are not booked, but came from the option `prospects` for a quote."""

    def outside(self, audience: str | None, users: int) -> Array | None:
        """Return a mask over all `users` of those not in the named audience, or None if `audience` is None."""
        if audience is None:
            return None
        flags = np.ones(users, np.bool_)
        flags[self.audiences[audience]] = False
        return flags


def given_tables(options: ReadingOptions) -> dict[str, Any]:
    """Map each option that gives a table about users, such as `costs`, to that table's path or DataFrame."""
    sources = {name: getattr(options, name) for name in _LISTINGS}
    if isinstance(options.spreads, str) and options.spreads in ("sampled", "out-degree"):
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
    """Yield notes for the user about a table such as `costs`: unknown or missing names, and spreads below 1."""
    if users := sorted({row.user for row in rows.unmatched if row.unknown_user}):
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


def _campaign(
    reading: Reading, graph: Graph | None, sheet: list[Advertiser]
) -> tuple[Delivered | None, dict[str, Array]]:
    """Read the feed and the audiences. Return the deliveries so far, and each audience's members in the graph.

    Errors are not raised, but collected in `reading.faults`.
    """
    options = reading.options
    delivered = engagements = None
    members: dict[str, Array] = {}
    with reading.faults.gathering():
        if (now := given_now(options)) is not None or options.declined is not None:
            delivered = Delivered([Delivery()] * len(sheet), now=now)
        if options.delivered is not None:
            engagements = read_engagements(reading, sheet if graph else [], graph and graph.ids)
    with reading.faults.gathering():
        known = [graph.ids, *([engagements.other_users] if engagements else [])] if graph else []
        audiences = read_audiences(reading, sheet, known)
        if graph is None:
            return None, {}
        members = {name: users[: np.searchsorted(users, graph.users)] for name, users in audiences.items()}
        if empty := [name for name, users in members.items() if not len(users)]:
            raise InputError(
                f"{option('audiences')}: nobody in the audience {listed(empty)} is in the graph, whose ids look like "
                f"{listed(graph.ids[:3].to_pylist())}. List its users by those ids."
            )
        if engagements:
            reading.warnings += engagements.leaks(audiences)
            delivered = match_feed(engagements, graph, audiences)
    return delivered, members


def _refuse_small_dates(sheet: list[Advertiser], now: float | None) -> None:
    """Refuse a `starts` or `ends` such as 5, too small to be a Unix time, unless `now` is also such a number."""
    small = [row.name for row in sheet for date in (row.starts, row.ends) if date is not None and date < EARLIEST_DATE]
    if small and (now is None or now >= EARLIEST_DATE):
        raise InputError(
            f"The `starts` or `ends` of {listed(small, 5)} is a small number, which would count as seconds since 1970. "
            "Write a date, or leave the cell blank."
        )


def _read_tables(reading: Reading, graph: Graph | None, topics: Topics) -> Tables:
    """Read all tables but the graph, and raise their errors together. If `graph` is None, only look for errors."""
    options = reading.options
    sheet: list[Advertiser] = []
    prospects: list[Advertiser] = []
    listings: dict[str, UserRows] = {}
    with reading.faults.gathering():
        has_prospects = getattr(options, "prospects", None) is not None
        booked = [] if has_prospects and options.advertisers is None else read_sheet(reading, topics)
        prospects = read_sheet(reading, topics, "prospects", booked) if has_prospects else []
        sheet = booked + prospects
    for kind, source in given_tables(options).items():
        with reading.faults.gathering():
            if (rows := read_listing(reading, source, kind, graph, sheet)) and graph:
                listings[kind] = rows
                reading.tables[-1][0].notes.extend(_notes_on(kind, rows, graph, sheet))
    delivered, audiences = _campaign(reading, graph, sheet)
    if delivered and "declined" in listings:
        delivered = with_declined(delivered, listings["declined"], sheet)
    notes = reading.notes
    with reading.faults.gathering():
        # The command reads its allocation later. It matters here only for the names of columns.
        if (reading.faults or options.columns) and (allocation := getattr(options, "allocation", None)) is not None:
            read_listing(reading, allocation, "allocation", None, [])
    reading.finish()
    _refuse_small_dates(sheet, delivered.now if delivered else None)
    try:
        currency_of(reading.money.currencies)
    except InputError as error:  # Only bills are rounded, so a plan is right in either currency.
        notes.append(f"`settle` will refuse these tables. {error}")
    roles = set(GRAPH.roles).union(*(expected.roles for _, expected in reading.tables))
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
        warnings=reading.warnings,
        delivered=delivered,
        acceptance=options.acceptance if isinstance(options.acceptance, float) else listings.get("acceptance"),
        audiences=audiences,
        prospects=len(prospects),
    )


def read_tables(options: ReadingOptions, graph: Graph, spark: Any = None) -> Tables:
    """Read the advertisers and the tables about users. The problems of all of them are raised together."""
    return _read_tables(Reading(options, spark), graph, graph.topics)


def read_graph_and_tables(
    options: ReadingOptions, spark: Any = None, cluster: Crew | None = None
) -> tuple[Graph, Tables]:
    """Return the graph and the other tables. The problems of all of them are raised together."""
    reading = Reading(options, spark)
    graph = topics = None
    with reading.faults.gathering():
        if isinstance(options.graph, Network):
            graph = read_graph(options)
        else:
            plan = plan_graph(options, spark)
            topics = plan.topics
            graph = build_graph(plan, options, cluster)
    tables = _read_tables(reading, graph, graph.topics if graph else topics)
    assert graph is not None
    return graph, tables
