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
from revmax_spark.inputs.graph.plan import GraphPlan, plan_graph
from revmax_spark.inputs.graph.probability_columns import WEIGHTED_CASCADE
from revmax_spark.inputs.sources.any_source import is_path
from revmax_spark.inputs.sources.files import Stamp, content_hash, parts_of
from revmax_spark.memory import release_memory
from revmax_spark.model.graph import Graph
from revmax_spark.model.traits import Traits
from revmax_spark.progress import log
from revmax_spark.settings.inputs import GraphOptions
from revmax_spark.workdir.exchange import Crew


def _fill(builder: Builder, plan: GraphPlan, header: bool | None) -> tuple[int, ...]:
    """Add every line of arcs to the builder, and return the numbers on the file's count line, if it has one."""
    table = plan.rows.table
    is_matrix = plan.banner.format == "Matrix Market"
    possible = count_line.possible_counts(table, is_matrix) if header is None else ()
    if not possible:
        builder.add_table(plan.rows, skipped_rows=0)
        return count_line.counts_above(table) if header is None else ()
    first = next(plan.rows.batches()).part(slice(1))
    builder.add_table(plan.rows, skipped_rows=1)
    if is_matrix and count_line.is_size_line(possible, builder, table):
        return possible
    if not is_matrix and count_line.is_count_line(possible, builder, first.where(0)):
        return possible
    builder.add_first_row(first)
    return ()


def _direction(plan: GraphPlan, builder: Builder) -> str:
    """Return a sentence for `check` that says which way the arcs were read, with an example."""
    src, dst = map(shown, builder.example or ("src", "dst"))
    if builder.both_ways == builder.lines:
        why = " (the file says so)" if plan.banner.undirected or not plan.convert.undirected else ""
        return f"each line is two arcs{why}: {src} and {dst} influence each other"
    first, second = (shown(plan.rows.table.title(at)) for at in (plan.ends.src, plan.ends.dst))
    rule = f"{first} follows {second} where the type says so" if builder.turned else f"{first} influences {second}"
    mutual = f"; {builder.both_ways:,} lines are marked undirected, and go both ways" if builder.both_ways else ""
    return f"{rule}: {src} influences {dst}, who follows {src}{mutual}"


def _check_reading(plan: GraphPlan, graph: Graph, builder: Builder, options: GraphOptions, has_counts: bool) -> None:
    """Refuse a built graph whose ids, first row or weights of only 0 and 1 suggest that its table was misread."""
    table = plan.rows.table
    if not options.exact_ids:
        id_checks.check_ids(table, graph.ids)
    if options.header is None and table.separator is not None:
        if table.has_header:
            names = [table.names[at] for at in (plan.ends.src, plan.ends.dst)]
            id_checks.check_header(table, names, plan.rows.expected.recognised(names) < 2, graph)
        elif not has_counts and not plan.banner.format:
            id_checks.check_first_row(table, graph, plan.convert.undirected)
    if plan.probabilities.columns and plan.probabilities.are_weights and not builder.has_fractions:
        raise InputError(
            f"{table.label}: every weight is 0 or 1, "
            f"which usually means that there are none. Pass {option('probability', WEIGHTED_CASCADE)}, or "
            f"{option('probability', plan.probabilities.columns[0] + 1)} if that column does hold the probabilities. "
            "A column that is named `p` or `p_<topic>` is taken at its word."
        )


def _build(plan: GraphPlan, options: GraphOptions, crew: Crew) -> Graph:
    """Read every row as the plan says, and return the graph with an account of how it was understood."""
    table = plan.rows.table
    probabilities = plan.probabilities
    builder = Builder(table.label, plan.convert, plan.convert.topics, crew)
    counts = _fill(builder, plan, options.header)
    graph = builder.finish()
    if not plan.rows.filters:
        count_line.check_stated_lines(table, builder.lines)
    notes = count_line.check_counts(counts, builder.lines, graph.users, table.label) if counts else []
    _check_reading(plan, graph, builder, options, bool(counts))
    # The traits describe the learnt probabilities, and not a rule that replaces them.
    traits = Traits.from_json(table.traits, table.label) if table.traits and probabilities.columns else None
    understood = {
        "format": ", ".join(filter(None, [plan.banner.format, table.format])),
        "direction": _direction(plan, builder),
        "probabilities": probabilities.words(table),
        "learnt": traits.words() if traits else "",
        "ids": "; ".join(["integers" if graph.ids.type == pa.int64() else "text", *builder.numbering.remarks]),
        "reading": "; ".join(dict.fromkeys([*notes, *table.notes])),
    }
    release_memory()
    graph = replace(graph, understood=tuple((label, words) for label, words in understood.items() if words))
    return replace(graph, constant=probabilities.constant, topics=probabilities.topics, traits=traits)


def build_graph(plan: GraphPlan, options: GraphOptions, cluster: Crew | None = None) -> Graph:
    """Build the graph on the `cluster`'s executors if they can read it, and otherwise on the driver's threads.

    Executors know only their own pieces, so where they meet anything odd the driver decides, and words any refusal.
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
    """Hash the reader's code, so that a graph built by other rules is never taken for this one.

    It covers the whole package, in a folder or a zip, since a list of what the reader imports would go stale.
    """
    return xxhash.xxh3_64_hexdigest(b"".join(_code(resources.files("revmax_spark"))))


def graph_fingerprint(options: GraphOptions) -> str | None:
    """Return a hash of everything that the graph depends on, or None if it does not come from files."""
    if not is_path(options.graph):
        return None
    settings = [(name, getattr(options, name)) for name in GraphOptions.model_fields if name != "graph"]
    contents = content_hash(parts_of(os.fspath(options.graph), "graph"))
    return xxhash.xxh3_128_hexdigest(repr((_reader_version(), settings, contents)).encode())


def graph_stamps(options: GraphOptions) -> dict[str, Stamp]:
    """Return the size and time of each of the graph's files, by its name. A table or a DataFrame has none."""
    parts = parts_of(os.fspath(options.graph), "graph") if is_path(options.graph) else []
    return {part.label: part.stamp() for part in parts if part.has_rows}


def refuse_changed_graph(options: GraphOptions, stamps: dict[str, Stamp]) -> None:
    """Refuse a graph whose files have changed since `graph_stamps` returned `stamps`.

    Otherwise the new graph would be stored under the old files' fingerprint.
    """
    if graph_stamps(options) != stamps:
        raise InputError(f"{option('graph')} changed while it was read. Run again when it is complete.")
