"""Saying how the inputs are understood, before any work is done on them."""

from dataclasses import asdict
from typing import Any

from revmax_spark.commands.cluster_size import ClusterSize, cluster_size
from revmax_spark.inputs.faults import counted, shown
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.inputs.side_tables import Tables, given_tables, read_graph_and_tables
from revmax_spark.inputs.values.times import written
from revmax_spark.model.advertisers import Advertiser, UserRows
from revmax_spark.model.delivery import Delivery
from revmax_spark.model.traits import Traits
from revmax_spark.settings.allocation import CheckOptions
from revmax_spark.settings.inputs import ReadingOptions
from revmax_spark.text import printable

_SHOWN_ADVERTISERS = 30
_SHOWN_TOPICS = 4


def _entry(advertiser: Advertiser, topics: tuple[str, ...]) -> dict[str, Any]:
    return {
        "advertiser": advertiser.name,
        "budget": advertiser.budget,
        "cpe": advertiser.cpe,
        "max_seeds": advertiser.max_seeds,
        "nights_left": advertiser.nights_left,
        "rival_group": advertiser.rival_group,
        "shown_to": advertiser.shown_to,
        "pays_for": advertiser.pays_for,
        "starts": _time(advertiser.starts),
        "ends": _time(advertiser.ends),
        "mixture": dict(zip(topics, advertiser.mixture, strict=False)),
    }


def _time(seconds: float | None) -> str | None:
    return None if seconds is None else written(seconds)


def _delivered(delivery: Delivery, budget: float, cpe: float) -> dict[str, Any]:
    return {
        "delivered": delivery.figures(cpe),
        "declined": len(delivery.declined) + delivery.unknown_declined,
        "budget_left": max(budget - delivery.paid - cpe * delivery.engagements, 0.0),
    }


def _totals(tables: Tables, options: ReadingOptions) -> dict[str, dict[str, float]]:
    totals = {
        option: {"rows": len(rows.users), "total": float(rows.values[rows.values > 0].sum())}
        for option in given_tables(options)
        if (rows := getattr(tables, option, None))
    }
    deliveries = tables.delivered.advertisers if tables.delivered else []
    if options.delivered is not None:
        totals["delivered"] = {
            "rows": sum(delivery.reach for delivery in deliveries),
            "total": sum(delivery.paid for delivery in deliveries),
        }
    if options.declined is not None:
        totals["declined"] = {
            "rows": sum(len(delivery.declined) + delivery.unknown_declined for delivery in deliveries),
            "total": 0,
        }
    return totals


def _campaign(tables: Tables | None) -> dict[str, Any]:
    chances = tables and tables.acceptance
    return {
        "now": _time(tables.delivered.now) if tables and tables.delivered else None,
        "acceptance": float(chances.values.mean()) if isinstance(chances, UserRows) else chances,
        "audiences": {name: len(users) for name, users in tables.audiences.items()} if tables else {},
    }


def check(options: CheckOptions, spark: Any = None) -> dict[str, Any]:
    """Return what the inputs hold, ready for JSON. The problems of all of them are raised together."""
    others = options.advertisers, options.topic_weights, options.delivered, options.audiences, options.now
    tables = None
    if given_tables(options) or any(given is not None for given in others):
        graph, tables = read_graph_and_tables(options, spark)
    else:
        graph = read_graph(options, spark)
    traits = (graph.traits or Traits()).overridden(*options.given_traits)
    entries = [_entry(advertiser, graph.topics) for advertiser in tables.advertisers] if tables else []
    if tables and tables.delivered:
        for entry, delivery in zip(entries, tables.delivered.advertisers, strict=True):
            entry |= _delivered(delivery, entry["budget"], entry["cpe"])
    return {
        "graph": graph.counts(),
        "traits": asdict(traits) if traits != Traits() else None,
        "advertisers": entries,
        "understood": dict(graph.understood),
        "tables": _totals(tables, options) if tables else {},
        **_campaign(tables),
        "sizing": asdict(cluster_size(graph, tables, options)) if tables and tables.advertisers else None,
        "notes": tables.notes if tables else [],
        "warnings": tables.warnings if tables else [],
    }


def _amount(value: float) -> str:
    return f"{value:,.12g}"


def _advertiser_words(entry: dict[str, Any]) -> str:
    words = f"budget {_amount(entry['budget'])}, cpe {_amount(entry['cpe'])}"
    if entry["max_seeds"] is not None:
        words += f", at most {counted(entry['max_seeds'], 'seed')}"
    if entry["nights_left"] is not None:
        words += f", {counted(entry['nights_left'], 'night')} left"
    for key in ("rival_group", "shown_to", "pays_for"):
        words += "" if entry[key] is None else f", {key.replace('_', ' ')} {shown(entry[key])}"
    for key in ("starts", "ends"):
        words += "" if entry[key] is None else f", {key} {entry[key]}"
    if done := entry.get("delivered"):
        words += f"; delivered {counted(done['engagements'], 'engagement')}"
        words += f" that it pays for, of {done['reach']:,}" if "reach" in done else ""
        words += f", paid {counted(done['seeds'], 'seed')} {_amount(done['incentives'])}"
        words += f", had {counted(entry['declined'], 'offer')} declined" if entry["declined"] else ""
        words += f", has {_amount(entry['budget_left'])} left"
    weights = sorted(((topic, weight) for topic, weight in entry["mixture"].items() if weight), key=lambda w: -w[1])
    topics = [f"{topic} {100 * weight:.3g}%" for topic, weight in weights[:_SHOWN_TOPICS]]
    return words + (f"; topics {', '.join(topics)}" if topics else "") + (", ..." if len(weights) > len(topics) else "")


def _section(title: str, rows: list[tuple[str, str]]) -> list[str]:
    width = min(max((len(printable(label)) for label, _ in rows), default=0), 30)
    return [title, *(f"  {printable(label):<{width}}  {printable(words)}" for label, words in rows)]


def describe(result: dict[str, Any]) -> str:
    """Put the result of `check` into words for the terminal."""
    graph = result["graph"]
    advertisers = result["advertisers"]
    cleaned = (
        f"dropped {counted(graph['self_loops_dropped'], 'self-loop')}, "
        f"merged {counted(graph['repeats_merged'], 'repeated arc')}"
    )
    title = f"Graph: {counted(graph['users'], 'user')}, {counted(graph['arcs'], 'arc')}"
    lines = _section(title, [*result["understood"].items(), ("cleaning", cleaned)])
    if advertisers:
        title = f"Advertisers: {len(advertisers):,}, with {_amount(sum(a['budget'] for a in advertisers))} to spend"
        lines += _section(title, [(a["advertiser"], _advertiser_words(a)) for a in advertisers[:_SHOWN_ADVERTISERS]])
        if len(advertisers) > _SHOWN_ADVERTISERS:
            lines.append(f"  and {len(advertisers) - _SHOWN_ADVERTISERS:,} more, which --json lists")
    for option, table in result["tables"].items():
        total = f", summing to {_amount(table['total'])}" if table["total"] else ""
        total = f", with a mean of {result['acceptance']:.3g}" if option == "acceptance" else total
        lines.append(f"{option.capitalize()}: {counted(table['rows'], 'row')}{total}")
    if result["traits"] and (traits := Traits(**result["traits"]).words()) != result["understood"].get("learnt"):
        lines.append(f"In use: {traits}")
    if result["acceptance"] is not None and "acceptance" not in result["tables"]:
        lines.append(f"Acceptance: {result['acceptance']:g}")
    if result["audiences"]:
        lines += _section("Audiences", [(name, counted(users, "user")) for name, users in result["audiences"].items()])
    if result["now"]:
        lines.append(f"Now: {result['now']}")
    if result["sizing"]:
        lines += _section("Sizing, roughly", ClusterSize(**result["sizing"]).rows())
    for key in ("notes", "warnings"):
        lines += [key.capitalize(), *(f"  {printable(words)}" for words in result[key])] if result[key] else []
    return "\n".join(lines)
