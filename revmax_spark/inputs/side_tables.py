"""Reading every table that goes with a graph."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xxhash

from revmax_spark.inputs.advertisers import read_sheet
from revmax_spark.inputs.audiences import open_audiences, within_graph
from revmax_spark.inputs.columns import parse_renames
from revmax_spark.inputs.delivered import given_now, read_feed
from revmax_spark.inputs.deliveries import match_feed, with_declined
from revmax_spark.inputs.engagements import engagements_in
from revmax_spark.inputs.faults import Faults, counted, listed
from revmax_spark.inputs.graph.arc_columns import GRAPH
from revmax_spark.inputs.listings import Kind, open_listing, read_listing
from revmax_spark.inputs.renames import check_renames, idle_renames
from revmax_spark.inputs.table import Findings
from revmax_spark.inputs.user_tables import match
from revmax_spark.inputs.values.currencies import check_same_currency
from revmax_spark.model.advertisers import EVERY_ADVERTISER, Advertiser, UserRows
from revmax_spark.model.arrays import Array
from revmax_spark.model.delivery import Delivered, Delivery
from revmax_spark.model.graph import Graph
from revmax_spark.settings.inputs import ReadingOptions

_KINDS: dict[str, Kind] = {
    "spreads": "spreads",
    "costs": "costs",
    "exclude": "exclude",
    "committed": "allocation",
    "acceptance": "acceptance",
    "declined": "declined",
}
_EARLIEST_END = 1e8
"""1973. A smaller number counts nights or a spreadsheet's days, unless the feed's clock starts at 0 too."""
_SPREAD_RULES = ("sampled", "out-degree")


@dataclass(frozen=True)
class Tables:
    advertisers: list[Advertiser]
    spreads: UserRows | None
    """None if they are sampled or follow the out-degree."""
    costs: UserRows | None
    exclude: UserRows | None
    committed: UserRows | None
    notes: list[str]
    """What was not matched, or was assumed or normalised, in plain words."""
    fingerprints: dict[str, str]
    """For each option that gave a table, a hash of what was read from it."""
    warnings: list[str] = field(default_factory=list)
    """Where a reading rests on weak evidence."""
    delivered: Delivered | None = None
    """None unless --delivered, --declined or --now is given."""
    acceptance: float | UserRows | None = None
    audiences: Mapping[str, Array] = field(default_factory=dict)
    """For each `shown_to` and `pays_for` of the sheet, its users in the graph: int32, ascending."""
    prospects: int = 0
    """How many of the last advertisers came from --prospects."""


def given_tables(options: ReadingOptions) -> dict[str, Any]:
    """The sources of the tables about users, by option."""
    sources = {option: getattr(options, option) for option in _KINDS}
    if isinstance(options.spreads, str) and options.spreads in _SPREAD_RULES:
        del sources["spreads"]
    return {option: source for option, source in sources.items() if not isinstance(source, float | None)}


def _fingerprint(arrays: Iterable[Array]) -> str:
    digest = xxhash.xxh3_128()
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()


def _delivered_arrays(delivered: Delivered) -> Iterator[Array]:
    for own in delivered.advertisers:
        yield np.array([len(own.users), own.unknown_engagements, own.unknown_seeds, own.unknown_incentives])
        yield from (own.users, own.incentives, own.nights)
        yield from [] if own.times is None else [own.times]
        yield from [np.array([own.late_seeds, own.late_incentives])] if own.late_seeds else []
    yield delivered.hired_by_others


def _unmatched(rows: UserRows) -> list[str]:
    users = list(dict.fromkeys(row.user for row in rows.unmatched if row.unknown_user))
    names = list(dict.fromkeys(row.advertiser or "" for row in rows.unmatched if row.unknown_advertiser))
    kinds = [(users, "user", "the graph"), (names, "advertiser", "the sheet")]
    return [f"left out {counted(len(who), noun)} not in {where}: {listed(who, 5)}" for who, noun, where in kinds if who]


def _unlisted(rows: UserRows, graph: Graph, advertisers: list[Advertiser]) -> list[str]:
    notes = []
    if missing := int((np.bincount(rows.users, minlength=graph.users) == 0).sum()):
        notes.append(f"{missing:,} of the graph's {graph.users:,} users are not listed, and cannot be seeds")
    priced = set(np.unique(rows.advertisers).tolist())
    if EVERY_ADVERTISER not in priced and (
        idle := [each.name for at, each in enumerate(advertisers) if at not in priced]
    ):
        notes.append(f"no row is for {listed(idle, 5)}, so no user can be a seed there")
    return notes


def _check_columns(options: ReadingOptions, findings: Findings, spark: Any) -> list[str]:
    """Each name in --columns must be in some table that has its role. Returns notes on those that none needs."""
    tables = list(findings.tables)
    if options.columns and (allocation := getattr(options, "allocation", None)) is not None:
        tables.append(open_listing(allocation, "allocation", "allocation", options, spark))
    check_renames(parse_renames(options.columns), tables)
    return idle_renames(options.columns, {*GRAPH.required, *GRAPH.optional}.union(*(table.roles for table in tables)))


def _campaign(
    options: ReadingOptions, graph: Graph | None, tables: Tables, findings: Findings, spark: Any, faults: Faults
) -> Tables:
    """`tables` with the feed and the audiences. These are read together, for the engaged users outside the graph."""
    feed = engaged = delivered = members = None
    sheet, audiences = tables.advertisers, dict[str, Array]()
    with faults.gathering():
        now = given_now(options)
        if now is not None or options.declined is not None:
            delivered = Delivered([Delivery()] * len(sheet), now=now)
    with faults.gathering():
        feed = None if options.delivered is None else read_feed(options, spark)
        if feed and graph is not None and sheet:
            engaged = engagements_in(feed, sheet, graph.ids)
    with faults.gathering():
        if (listing := open_audiences(options.audiences, sheet, options, spark)) and graph is not None and sheet:
            members = listing.members(graph.ids, engaged.other_users if engaged else None) if listing.names else {}
            audiences = within_graph(listing.table, members, graph.ids)
            tables.fingerprints["audiences"] = _fingerprint(np.append(users, -1) for users in members.values())
            findings.add("Audiences", listing.table)
    if feed and engaged and graph is not None:
        delivered = match_feed(feed, engaged, graph, sheet, members or {})
        tables.fingerprints["delivered"] = _fingerprint(_delivered_arrays(delivered))
        findings.add("Delivered", feed.table)
    now = delivered.now if delivered else None
    if (now is None or now > _EARLIEST_END) and (odd := [a.name for a in sheet if (a.ends or np.inf) < _EARLIEST_END]):
        findings.warnings.append(
            f"Advertisers: the `ends` of {listed(odd, 5)} was read as seconds, and is long past. Write a date."
        )
    return replace(tables, delivered=delivered, audiences=audiences)


def _sheets(
    options: ReadingOptions, topics: tuple[str, ...] | None, findings: Findings, spark: Any
) -> tuple[list[Advertiser], int]:
    """The advertisers and then any prospects, so that every other table may name either; and the prospects' number."""
    if (source := getattr(options, "prospects", None)) is None:
        return read_sheet(options, topics, findings, spark), 0
    booked = [] if options.advertisers is None else read_sheet(options, topics, findings, spark)
    own = options.model_copy(update={"advertisers": source} | ({"topic_weights": None} if booked else {}))
    prospects = read_sheet(own, topics, findings, spark, "prospects", booked)
    return [*booked, *prospects], len(prospects)


def gather_tables(
    options: ReadingOptions, graph: Graph | None, topics: tuple[str, ...] | None, spark: Any, faults: Faults
) -> Tables:
    """As much as can be read. Without a graph, each table is still checked by itself."""
    advertisers, prospects = list[Advertiser](), 0
    findings, fingerprints, found, opened = Findings(), {}, {}, {}
    with faults.gathering():
        advertisers, prospects = _sheets(options, topics, findings, spark)
        fingerprints["advertisers"] = xxhash.xxh3_128_hexdigest(repr(advertisers).encode())
    for option, source in given_tables(options).items():
        with faults.gathering():
            listing = read_listing(source, _KINDS[option], option, options, spark, graph)
            if graph is None or not advertisers:
                continue
            found[option] = rows = match(listing, graph, advertisers)
            fingerprints[option] = _fingerprint([rows.users, rows.advertisers, rows.values])
            said = listing.table.remarks
            said += _unmatched(rows)
            said += _unlisted(rows, graph, advertisers) if option in ("spreads", "costs") else []
            if option == "spreads" and (small := int((rows.values < 1).sum())):
                said.append(f"found {counted(small, 'spread')} below 1, though a seed always engages itself")
            opened[option] = listing.table
    spreads, costs, exclude, committed, chances, declined = map(found.get, _KINDS)
    acceptance = options.acceptance if isinstance(options.acceptance, float) else chances
    notes, warnings = findings.notes, findings.warnings
    tables = Tables(advertisers, spreads, costs, exclude, committed, notes, fingerprints, warnings, None, acceptance)
    tables = _campaign(options, graph, replace(tables, prospects=prospects), findings, spark, faults)
    if declined and tables.delivered and graph is not None:
        names = [each.name for each in advertisers]
        delivered = with_declined(tables.delivered, declined, opened["declined"], graph.ids, names)
        tables = replace(tables, delivered=delivered)
    for option, table in opened.items():
        findings.add(option.capitalize(), table)
    with faults.gathering():
        if not faults.found:
            check_same_currency(findings.tables)
            notes.extend(_check_columns(options, findings, spark))
    return tables


def read_tables(options: ReadingOptions, graph: Graph, spark: Any = None) -> Tables:
    """The advertisers and the tables about users. The problems of all of them are raised together."""
    faults = Faults()
    tables = gather_tables(options, graph, graph.topics, spark, faults)
    faults.raise_any()
    return tables
