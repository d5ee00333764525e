"""Reading the follow graph, and telling whether its files have changed."""

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from importlib import resources
from importlib.resources.abc import Traversable
from typing import Any

import pyarrow as pa
import xxhash

from revmax_spark.errors import InputError, StorageError, option
from revmax_spark.inputs.faults import shown
from revmax_spark.inputs.graph import count_line, id_checks
from revmax_spark.inputs.graph.builder import Builder
from revmax_spark.inputs.graph.objects import Network, read_network
from revmax_spark.inputs.graph.plan import WEIGHTED_CASCADE, GraphPlan, plan_graph
from revmax_spark.inputs.sources.any_source import is_path
from revmax_spark.inputs.sources.files import Stamp, content_hash, parts_of
from revmax_spark.memory import release_memory
from revmax_spark.model.graph import Graph
from revmax_spark.model.traits import Traits
from revmax_spark.progress import log
from revmax_spark.settings.inputs import GraphOptions
from revmax_spark.workdir.exchange import Crew


def _direction(plan: GraphPlan, builder: Builder, is_asked_both_ways: bool) -> str:
    """Return a sentence for the user that says in which direction the arcs were read, with one arc as an example."""
    src, dst = map(shown, builder.example or ("src", "dst"))
    if builder.both_ways == builder.lines:
        why = "" if is_asked_both_ways else " (the file says so)"
        return f"each line is two arcs{why}: {src} and {dst} influence each other"
    first, second = map(shown, plan.convert.titles[:2])
    rule = f"{first} follows {second} where the type says so" if builder.turned else f"{first} influences {second}"
    mutual = f"; {builder.both_ways:,} lines are marked undirected, and go both ways" if builder.both_ways else ""
    return f"{rule}: {src} influences {dst}, who follows {src}{mutual}"


def _build(plan: GraphPlan, options: GraphOptions, crew: Crew) -> Graph:
    """Read, check and return the graph. Its field `understood` tells the user how the table was interpreted."""
    table = plan.rows.table
    builder = Builder(table.label, plan.convert, plan.convert.topics, crew)
    counts = []
    if options.header is None:
        counts = count_line.add_all_but_counts(builder, plan.rows, plan.format == "Matrix Market")
    else:
        builder.add_table(plan.rows, skipped_rows=0)
    graph = builder.finish()
    count_line.check_counts(counts, plan.rows, builder.lines, graph.users)
    if not options.exact_ids:
        id_checks.check_ids(table, graph.ids)
    if options.header is None and table.separator is not None and (table.has_header or not (counts or plan.format)):
        id_checks.check_first_row(plan.rows, graph, plan.convert.undirected)
    if plan.doubtful_weights is not None and not builder.has_fractions:
        raise InputError(
            f"{table.label}: every weight is 0 or 1, which usually means that there are none. Pass "
            f"{option('probability', WEIGHTED_CASCADE)}, or {option('probability', plan.doubtful_weights + 1)} if that "
            "column does hold the probabilities. A column that is named `p` or `p_<topic>` is taken at its word."
        )
    # The traits describe the learnt probabilities, and not a rule that replaces them.
    traits = Traits.from_json(table.traits, table.label) if table.traits and plan.convert.topics else None
    understood = {
        "format": ", ".join(filter(None, [plan.format, table.format])),
        "direction": _direction(plan, builder, options.undirected),
        "probabilities": plan.probability_words(),
        "learnt": traits.words() if traits else "",
        "ids": "; ".join(["integers" if graph.ids.type == pa.int64() else "text", *builder.numbering.remarks]),
        "reading": "; ".join(dict.fromkeys(table.notes)),
    }
    release_memory()
    account = tuple((label, words) for label, words in understood.items() if words)
    return replace(graph, understood=account, constant=plan.constant, topics=plan.topics, traits=traits)


def build_graph(plan: GraphPlan, options: GraphOptions, cluster: Crew | None = None) -> Graph:
    """Read the graph that `plan` describes, on the executors of `cluster` if given, or else on the driver's threads.

    If an executor meets bad input or cannot read, the driver reads the whole table again and reports any error itself.
    """
    if cluster:
        try:
            return _build(plan, options, cluster)
        except (InputError, StorageError) as error:
            log.info("The driver reads the graph itself, since the executors could not: %s", error)
    return _build(plan, options, Crew())


def read_graph(options: GraphOptions, spark: Any = None, cluster: Crew | None = None) -> Graph:
    if isinstance(options.graph, Network):
        return read_network(options.graph, options, read_graph)
    return build_graph(plan_graph(options, spark), options, cluster)


def _code(folder: Traversable) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir() and entry.name != "__pycache__":
            yield from _code(entry)
        elif entry.name.endswith((".py", ".pyc")):
            yield entry.name.encode() + entry.read_bytes()


@cache
def _reader_version() -> str:
    """Return a hash of the whole package's code, so that a graph cached by another version is never reused.

    Hashing only the modules that read graphs would need a list of them, which would go stale.
    """
    return xxhash.xxh3_64_hexdigest(b"".join(_code(resources.files("revmax_spark"))))


def graph_fingerprint(options: GraphOptions) -> str | None:
    """Return the graph's cache key: a hash of its files, its options and this code. None if it is not from files."""
    if not is_path(options.graph):
        return None
    settings = [(name, getattr(options, name)) for name in GraphOptions.model_fields if name != "graph"]
    contents = content_hash(parts_of(os.fspath(options.graph), "graph"))
    return xxhash.xxh3_128_hexdigest(repr((_reader_version(), settings, contents)).encode())


def graph_stamps(options: GraphOptions) -> dict[str, Stamp]:
    """Map each of the graph's files to its size and time of change. A catalog table or a DataFrame has no files."""
    parts = parts_of(os.fspath(options.graph), "graph") if is_path(options.graph) else []
    return {part.label: part.stamp() for part in parts if part.has_rows}


def refuse_changed_graph(options: GraphOptions, stamps: dict[str, Stamp]) -> None:
    """Refuse a graph whose files changed since `graph_stamps` gave `stamps`: it would be cached under a stale key."""
    if graph_stamps(options) != stamps:
        raise InputError(f"{option('graph')} changed while it was read. Run again when it is complete.")
