"""The `check` command: read and validate the inputs, and report what they hold, without planning anything."""

from dataclasses import asdict
from typing import Any

from revmax_spark.commands.cluster_size import ClusterSize, cluster_size
from revmax_spark.commands.setup import open_setup
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.inputs.side_tables import given_tables, read_graph_and_tables
from revmax_spark.inputs.values.times import written
from revmax_spark.model.advertisers import Advertiser, UserRows
from revmax_spark.model.traits import Traits
from revmax_spark.report.shell import render_text
from revmax_spark.results import InputCheck
from revmax_spark.settings.allocation import CheckOptions
from revmax_spark.spark import sql


def run_check(options: CheckOptions, spark: "sql.SparkSession | None" = None) -> InputCheck:
    with open_setup(options, spark) as setup:
        summary = check(options, setup.reader)
    return InputCheck(summary, describe(summary))


def _entry(advertiser: Advertiser, topics: tuple[str, ...]) -> dict[str, Any]:
    terms = ("budget", "cpe", "max_seeds", "nights_left", "rival_group", "shown_to", "pays_for")
    return {
        "advertiser": advertiser.name,
        **{term: getattr(advertiser, term) for term in terms},
        "starts": _time(advertiser.starts),
        "ends": _time(advertiser.ends),
        "mixture": dict(zip(topics, advertiser.mixture, strict=False)),
    }


def _time(seconds: float | None) -> str | None:
    return None if seconds is None else written(seconds)


def check(options: CheckOptions, spark: Any = None) -> dict[str, Any]:
    """Read the inputs and return a JSON-ready description of them. If several are invalid, one error lists them all."""
    others = options.advertisers, options.topic_weights, options.delivered, options.audiences, options.now
    tables = None
    if given_tables(options) or any(given is not None for given in others):
        graph, tables = read_graph_and_tables(options, spark)
    else:
        graph = read_graph(options, spark)
    traits = (graph.traits or Traits()).overridden(*options.given_traits)
    entries = [_entry(advertiser, graph.topics) for advertiser in tables.advertisers] if tables else []
    totals = {
        name: {"rows": len(rows.users), "total": float(rows.values[rows.values > 0].sum())}
        for name in given_tables(options)
        if (rows := getattr(tables, name, None))
    }
    feed = tables.delivered if tables else None
    deliveries = feed.advertisers if feed else []
    for entry, delivery in zip(entries, deliveries, strict=False):
        entry["delivered"] = delivery.figures(entry["cpe"])
        entry["declined"] = len(delivery.declined) + delivery.unknown_declined
        entry["budget_left"] = max(entry["budget"] - delivery.paid - entry["delivered"]["revenue"], 0.0)
    if options.delivered is not None:
        paid = sum(delivery.paid for delivery in deliveries)
        totals["delivered"] = {"rows": sum(delivery.reach for delivery in deliveries), "total": paid}
    if options.declined is not None:
        totals["declined"] = {"rows": sum(entry["declined"] for entry in entries), "total": 0}
    acceptance = tables.acceptance if tables else None
    return {
        "graph": graph.counts(),
        "traits": asdict(traits) if traits != Traits() else None,
        "advertisers": entries,
        "understood": dict(graph.understood),
        "tables": totals,
        "now": _time(feed.now if feed else None),
        "acceptance": float(acceptance.values.mean()) if isinstance(acceptance, UserRows) else acceptance,
        "audiences": {name: len(users) for name, users in tables.audiences.items()} if tables else {},
        "sizing": asdict(cluster_size(graph, tables, options)) if tables and tables.advertisers else None,
        "notes": tables.notes if tables else [],
        "warnings": tables.warnings if tables else [],
    }


def describe(result: dict[str, Any]) -> str:
    return render_text("check", result, sizing=ClusterSize(**result["sizing"]).rows() if result["sizing"] else [])
