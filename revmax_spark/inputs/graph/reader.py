"""Reading the follow graph."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from importlib import resources
from importlib.resources.abc import Traversable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from revmax_spark.errors import InputError
from revmax_spark.inputs.evidence import WEAK, judge
from revmax_spark.inputs.faults import Faults, listed, refuse_rows, shown
from revmax_spark.inputs.graph import arc_columns, count_line, doubts
from revmax_spark.inputs.graph.builder import Builder, Lines
from revmax_spark.inputs.graph.other_layouts import check_lists_arcs
from revmax_spark.inputs.graph.probability_columns import USE_CASCADE, Probabilities, read_probabilities
from revmax_spark.inputs.graph.tally import LineTally, check_weights
from revmax_spark.inputs.sources.any_source import is_path, open_table
from revmax_spark.inputs.sources.files import content_hash, parts_of
from revmax_spark.inputs.table import Batch, Findings, Table, flags, in_parallel
from revmax_spark.inputs.unread_columns import watched
from revmax_spark.inputs.values.ids import id_column, id_texts
from revmax_spark.inputs.values.numbers import shares
from revmax_spark.memory import release_memory
from revmax_spark.model.arrays import Array
from revmax_spark.model.graph import Graph
from revmax_spark.model.traits import Traits
from revmax_spark.settings.inputs import GraphOptions

_NOT_PROBABILITIES = (
    f" If the column holds something else, such as ratings or counts, pass {USE_CASCADE}, "
    "or choose another with --probability POSITION."
)

Arcs = tuple[pa.Array, pa.Array, Lines]


@dataclass(frozen=True)
class GraphPlan:
    """How a graph's table will be read."""

    table: Table
    banner: arc_columns.Banner
    ends: tuple[int, int]
    probabilities: Probabilities
    undirected: bool
    type_column: int | None

    @property
    def positions(self) -> list[int]:
        return [*self.ends, *self.probabilities.columns, *([] if self.type_column is None else [self.type_column])]

    def convert(self, batch: Batch) -> Arcs:
        faults, ends = Faults(), []
        for column, at in zip(batch.columns, self.ends, strict=False):
            with faults.gathering():
                ends.append(id_column(column, f"the id in {shown(self.table.title(at))}", batch.where))
        columns = self.probabilities.columns
        values = np.empty((len(columns), len(batch)), np.float32)
        for topic, at in enumerate(columns):
            with faults.gathering():
                name = f"the probability in {shown(self.table.title(at))}"
                values[topic] = shares(batch.columns[2 + topic], name, batch.where, _NOT_PROBABILITIES)
        faults.raise_any()
        both_ways = self.undirected if self.type_column is None else _both_ways(batch) | self.undirected
        rows = np.add(values.T, np.float32(0), order="C") if columns else None  # Adding zero turns -0 into 0.
        return ends[0], ends[1], Lines(batch.where, rows, both_ways)


def _both_ways(batch: Batch) -> Array:
    types = pc.utf8_lower(id_texts(batch.columns[-1], "Type", batch.where))
    refuse_rows(
        ~flags(pc.is_in(types, value_set=pa.array(list(arc_columns.BOTH_WAYS), types.type))),
        lambda row: f"{batch.where(row)}: Type is {shown(types[row].as_py())}, not Directed or Undirected.",
    )
    return flags(pc.not_equal(types, "directed"))


def plan_graph(options: GraphOptions, spark: Any = None) -> GraphPlan:
    """Look at the start of the graph's table, and decide how to read it."""
    expected = arc_columns.GRAPH.renamed(options.columns)
    table = open_table(options.graph, expected, options, spark, options.header)
    if not table.sample:
        list(table.batches(range(len(table.names))))
        raise InputError(f"{table.label} holds no arcs.")
    banner = arc_columns.read_banner(table)
    if not banner.format:
        check_lists_arcs(table, expected, arc_columns.leading_columns(table))
    ends = arc_columns.read_ends(table, expected, options)
    probabilities = read_probabilities(table, expected, ends, bool(banner.format), options.probability)
    undirected = options.undirected or banner.symmetric
    plan = GraphPlan(table, banner, ends, probabilities, undirected, arc_columns.type_column(table))
    return replace(plan, table=watched(table, {}, plan.positions))


def _without_first_row(batches: Iterator[Batch], held: list[Batch]) -> Iterator[Batch]:
    for batch in batches:
        if not held:
            first = np.arange(len(batch)) == 0
            held.append(batch.filter(first))
            batch = batch.filter(~first)
        if len(batch):
            yield batch


def _direction(plan: GraphPlan, tally: LineTally, lines: int) -> str:
    src, dst = map(shown, tally.example or ("src", "dst"))
    if tally.returned == lines:
        why = " (the file says so)" if plan.banner.symmetric or plan.type_column is not None else ""
        return f"each line is two arcs{why}: {src} and {dst} influence each other"
    first, second = (shown(plan.table.title(at)) for at in plan.ends)
    words = f"{first} influences {second}: {src} influences {dst}, who follows {src}"
    return words + (f"; {tally.returned:,} lines are marked undirected, and go both ways" if tally.returned else "")


def _fill(builder: Builder, plan: GraphPlan, header: bool | None) -> tuple[LineTally, tuple[int, ...]]:
    """Give the builder every arc. Returns what was seen, and the numbers on the count line if there is one."""
    table, is_matrix = plan.table, plan.banner.format == "Matrix Market"
    possible = count_line.possible_counts(table, is_matrix) if header is None else ()
    tally, batches = LineTally(), table.batches(plan.positions)
    held: list[Batch] = []
    for converted in in_parallel(plan.convert, _without_first_row(batches, held) if possible else batches):
        tally.add(*converted)
        builder.add(*converted)
    if held and (
        count_line.is_size_line(possible, builder, table)
        if is_matrix
        else count_line.is_count_line(possible, builder, held[0].where(0))
    ):
        return tally, possible
    for converted in map(plan.convert, held):
        tally.add(*converted, is_first=True)
        builder.add(*converted)
    return tally, table.counts


def build_graph(plan: GraphPlan, options: GraphOptions) -> Graph:
    table, probabilities = plan.table, plan.probabilities
    builder = Builder(table.label)
    tally, counts = _fill(builder, plan, options.header)
    if table.is_filtered and not builder.lines:
        raise InputError(f"{table.label} holds no arcs that --where keeps.")
    graph = builder.finish()
    renames = arc_columns.GRAPH.renamed(options.columns).renames
    recurring = doubts.names_in_graph(table, plan.ends, graph) if options.header is None else 0
    if recurring and table.guessed_header and not renames:  # The first lines misled: it is an arc.
        del graph, builder
        graph = read_graph(options.model_copy(update={"header": False}))
        doubt = "Graph: kept the first row as an arc, since one of its ids occurs again. Pass --header or --no-header."
        return replace(graph, warnings=graph.warnings + (doubt,) * (recurring == 1))
    if recurring == 2:
        doubt = f"took {listed([table.names[at] for at in plan.ends])} for the header, though both are users"
        judge(table, WEAK, doubt, "If it is an arc, put a header above it.")
    if options.header is None and not table.has_header and not counts:
        doubts.check_first_row(table, graph)
    elif table.guessed_header and not renames:
        doubts.check_guessed_header(table, plan.ends, graph)
    doubts.check_ids(table, graph.ids)
    if options.probability is None and "p" not in renames:
        check_weights(table, probabilities, tally)
    count_line.check_stated_lines(table, builder.lines)
    notes = count_line.check_counts(counts, builder.lines, graph.users, table.label) if counts else []
    notes += table.notes()
    findings = Findings()
    findings.add("Graph", table)
    # They describe the learnt probabilities, and not a rule that replaces them.
    traits = Traits.from_json(table.traits, table.label) if table.traits and probabilities.columns else None
    understood = (
        ("format", ", ".join(filter(None, [plan.banner.format, table.format]))),
        ("direction", _direction(plan, tally, builder.lines)),
        ("probabilities", probabilities.words(table) + (", all of them 1" if tally.only_ones else "")),
        *([("learnt", traits.words())] if traits and traits.words() else []),
        ("ids", "; ".join(["integers" if graph.ids.type == pa.int64() else "text", *builder.numbering.remarks])),
        *([("reading", "; ".join(notes))] if notes else []),
    )
    release_memory()
    graph = replace(graph, understood=understood, warnings=tuple(findings.warnings))
    return replace(graph, constant=probabilities.constant, topics=probabilities.topics, traits=traits)


def read_graph(options: GraphOptions, spark: Any = None) -> Graph:
    return build_graph(plan_graph(options, spark), options)


def _code(folder: Traversable) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir() and entry.name != "__pycache__":
            yield from _code(entry)
        elif entry.name.endswith((".py", ".pyc")):
            yield entry.name.encode() + entry.read_bytes()


@cache
def _reader_version() -> str:
    """Changes with the reader's code, so that a graph built by other rules is never taken for this one.

    It covers the whole package, in a folder or a zip, since a list of what the reader imports would go stale.
    """
    return xxhash.xxh3_64_hexdigest(b"".join(_code(resources.files("revmax_spark"))))


def graph_fingerprint(options: GraphOptions) -> str | None:
    """A hash of everything that the graph depends on, or None if it does not come from files."""
    if not is_path(options.graph):
        return None
    settings = [(name, getattr(options, name)) for name in GraphOptions.model_fields if name != "graph"]
    contents = content_hash(parts_of(os.fspath(options.graph), "graph"))
    return xxhash.xxh3_128_hexdigest(repr((_reader_version(), settings, contents)).encode())
