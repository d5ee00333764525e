"""Reading the follow graph."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib import resources
from importlib.resources.abc import Traversable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.column_rule import Rows
from revmax_spark.inputs.columns import check_renames
from revmax_spark.inputs.faults import Faults, refuse_rows, shown
from revmax_spark.inputs.graph import count_line, id_checks
from revmax_spark.inputs.graph.arc_columns import GRAPH, Banner, Ends, read_banner, read_ends, refuse_stated_direction
from revmax_spark.inputs.graph.builder import Builder, Lines
from revmax_spark.inputs.graph.objects import Network, read_network
from revmax_spark.inputs.graph.probability_columns import (
    WEIGHTED_CASCADE,
    Probabilities,
    chosen_probabilities,
    stated_probabilities,
)
from revmax_spark.inputs.row_filters import plain_values
from revmax_spark.inputs.sources.any_source import is_path, open_table
from revmax_spark.inputs.sources.files import Stamp, content_hash, parts_of
from revmax_spark.inputs.table import Batch, is_text, matches
from revmax_spark.inputs.values.ids import id_column
from revmax_spark.inputs.values.numbers import shares, written_numbers
from revmax_spark.kernels.parallel import in_threads
from revmax_spark.memory import release_memory
from revmax_spark.model.arrays import Array
from revmax_spark.model.graph import Graph
from revmax_spark.model.traits import Traits
from revmax_spark.settings.inputs import GraphOptions

_BOTH_WAYS = ("undirected", "mutual")
_FOLLOWER_FIRST = ("follows", "follow", "following")
_AS_WRITTEN = ("directed", "influences", "followed_by", "")
"""A `type` column, as Gephi and graph databases write it, may hold any value in these three tuples."""


@dataclass
class _LineCounts:
    """Counts and an example arc, gathered while the lines are read, for later checks and the account of the reading."""

    both_ways: int = 0
    turned: int = 0
    """The number of lines that were reversed, because their type says that the first user follows the second."""
    has_fractions: bool = False
    example: tuple[Any, Any] | None = None


@dataclass(frozen=True)
class _Arcs:
    src: pa.Array
    dst: pa.Array
    lines: Lines
    turned: int


@dataclass(frozen=True)
class GraphPlan:
    """How a graph's table will be read."""

    rows: Rows
    banner: Banner
    ends: Ends
    probabilities: Probabilities
    undirected: bool

    def convert(self, batch: Batch) -> _Arcs:
        """Return a batch's rows as arcs from the user who influences to the one who follows, with probabilities."""
        table = self.rows.table
        columns = dict(zip(self.rows.positions.values(), batch.columns, strict=True))
        faults = Faults()
        with faults.gathering():
            src = id_column(columns[self.ends.src], f"the id in {shown(table.title(self.ends.src))}", batch.where)
        with faults.gathering():
            dst = id_column(columns[self.ends.dst], f"the id in {shown(table.title(self.ends.dst))}", batch.where)
        values = np.empty((len(self.probabilities.columns), len(batch)), np.float32)
        for topic, at in enumerate(self.probabilities.columns):
            with faults.gathering():
                values[topic] = self._shares(columns[at], at, batch)
        faults.raise_any()
        probabilities = np.add(values.T, np.float32(0), order="C") if len(values) else None  # This turns -0 into 0.
        if "type" not in self.rows.positions:
            return _Arcs(src, dst, Lines(batch.where, probabilities, self.undirected), 0)
        both_ways, turned = self._directions(columns[self.rows.positions["type"]], batch)
        if turned.any():
            if src.type != dst.type:
                src, dst = src.cast(pa.large_string()), dst.cast(pa.large_string())
            src, dst = pc.if_else(turned, dst, src), pc.if_else(turned, src, dst)
        return _Arcs(src, dst, Lines(batch.where, probabilities, both_ways | self.undirected), int(turned.sum()))

    def _shares(self, column: pa.Array, at: int, batch: Batch) -> Array:
        name = self.rows.table.title(at)
        if "%" in name and not (is_text(column) and matches(column, "%|^0$").all()):
            raise InputError(f"{self.rows.table.label}: {shown(name)} speaks of percent. Write 0.5% or rename it `p`.")
        advice = (
            f" If the column holds ratings or counts, pass {option('probability', WEIGHTED_CASCADE)}, "
            f"or choose another with {option('probability', 'POSITION')}."
        )
        return shares(column, f"the probability in {shown(name)}", batch.where, advice)

    def _directions(self, column: pa.Array, batch: Batch) -> tuple[Array, Array]:
        """Return two masks from the `type` column: the lines that stand for two arcs, and the lines to be reversed."""
        types, codes = plain_values(column)
        at = self.rows.positions["type"]
        key = f"graph.{self.rows.table.names[at]}"
        if not any(row_filter.position == at and row_filter.kept for row_filter in self.rows.filters):
            refuse_rows(
                ~np.isin(types, [*_BOTH_WAYS, *_FOLLOWER_FIRST, *_AS_WRITTEN])[codes],
                lambda row: (
                    f"{batch.where(row)}: {shown(self.rows.table.names[at])} is {shown(types[codes[row]])}, which does "
                    f"not say who influences whom. Name the types that carry an ad with {option('where', f'{key}=A|B')}"
                    f". Add {option('reverse')} if the first user follows the second, or {option('undirected')}."
                ),
            )
        return np.isin(types, _BOTH_WAYS)[codes], np.isin(types, _FOLLOWER_FIRST)[codes] & (not self.ends.are_certain)


def _are_weights(column: pa.Array, may_be_blank: bool) -> bool:
    """Say whether a column holds only numbers from 0 up. A negative one may mark a tie that carries no ad."""
    try:
        written = written_numbers(column, "a weight", str, share=True)
    except InputError:
        return False
    return bool((np.fmin(written.point, written.comma) >= 0)[~(written.blank & may_be_blank)].all())


def plan_graph(options: GraphOptions, spark: Any = None) -> GraphPlan:
    """Look at the start of the graph's table, and decide how to read it."""
    expected = GRAPH.given(options)
    table = open_table(options.graph, expected, spark, options.separating_character, options.header)
    banner = read_banner(table)
    if not table.sample:
        list(table.batches(range(len(table.names))))
        raise InputError(f"{table.label} holds no arcs.")
    check_renames([(table, expected)])
    if expected.recognised(table.names) < 2 and not banner.format:
        id_checks.check_is_no_matrix(table)
    undirected = options.undirected or banner.undirected
    ends = read_ends(table, expected, options, undirected)
    if not undirected and not banner.format:
        refuse_stated_direction(table, ends.are_certain)
    others = [at for at in range(len(table.names)) if at not in (ends.src, ends.dst)]
    probabilities = stated_probabilities(table, expected, others, banner.format == "KONECT")
    excused: dict[int, Callable[[pa.Array], bool] | None] = dict.fromkeys(
        others[1:2] if banner.format == "KONECT" else ()
    )
    if options.probability is not None or banner.unweighted:
        are_weights = partial(_are_weights, may_be_blank=table.has_header)
        excused |= dict.fromkeys(probabilities.columns, are_weights if probabilities.are_weights else None)
        choice = WEIGHTED_CASCADE if options.probability is None else options.probability
        probabilities = chosen_probabilities(table, choice, (ends.src, ends.dst))
    positions = {"src": ends.src, "dst": ends.dst}
    positions |= {f"p {at}": at for at in probabilities.columns}
    if (types := expected.find("type", table.names)) is not None and types not in positions.values():
        positions["type"] = types
    advice = (
        f"If one holds probabilities, pass {option('probability', 'NAME')}. If one says that the first user follows "
        f"the second, add {option('reverse')}; if that the lines go both ways, {option('undirected')}."
    )
    return GraphPlan(Rows(table, expected, positions, excused, advice), banner, ends, probabilities, undirected)


def _without_first_row(batches: Iterator[Batch], held: list[Batch]) -> Iterator[Batch]:
    """Yield the batches without the table's first row, which is put in `held`."""
    for batch in batches:
        if not held:
            held.append(batch.part(slice(1)))
            batch = batch.part(slice(1, None))
        if len(batch):
            yield batch


def _add(arcs: _Arcs, builder: Builder, seen: _LineCounts, is_first: bool = False) -> None:
    if is_first or seen.example is None:
        pairs = zip(arcs.src[:100].to_pylist(), arcs.dst[:100].to_pylist(), strict=True)
        seen.example = next((pair for pair in pairs if str(pair[0]) != str(pair[1])), seen.example)
    seen.both_ways += int(np.count_nonzero(np.broadcast_to(arcs.lines.both_ways, len(arcs.src))))
    seen.turned += arcs.turned
    if not seen.has_fractions and (values := arcs.lines.probabilities) is not None:
        seen.has_fractions = bool(((values > 0) & (values < 1)).any())
    builder.add(arcs.src, arcs.dst, arcs.lines)


def _fill(builder: Builder, plan: GraphPlan, header: bool | None) -> tuple[_LineCounts, tuple[int, ...]]:
    """Add every arc to the builder. Return the `_LineCounts`, and the numbers on the file's count line, if any."""
    table = plan.rows.table
    is_matrix = plan.banner.format == "Matrix Market"
    possible = count_line.possible_counts(table, is_matrix) if header is None else ()
    seen = _LineCounts()
    held: list[Batch] = []
    batches = plan.rows.batches()
    for arcs in in_threads(plan.convert, _without_first_row(batches, held) if possible else batches):
        _add(arcs, builder, seen)
    for first in held:
        if is_matrix and count_line.is_size_line(possible, builder, table):
            return seen, possible
        if not is_matrix and count_line.is_count_line(possible, builder, first.where(0)):
            return seen, possible
        _add(plan.convert(first), builder, seen, is_first=True)
    return seen, count_line.counts_above(table) if header is None else ()


def _direction(plan: GraphPlan, seen: _LineCounts, lines: int) -> str:
    """Return a sentence for `check` that says which way the arcs were read, with an example."""
    src, dst = map(shown, seen.example or ("src", "dst"))
    if seen.both_ways == lines:
        why = " (the file says so)" if plan.banner.undirected or not plan.undirected else ""
        return f"each line is two arcs{why}: {src} and {dst} influence each other"
    first, second = (shown(plan.rows.table.title(at)) for at in (plan.ends.src, plan.ends.dst))
    rule = f"{first} follows {second} where the type says so" if seen.turned else f"{first} influences {second}"
    mutual = f"; {seen.both_ways:,} lines are marked undirected, and go both ways" if seen.both_ways else ""
    return f"{rule}: {src} influences {dst}, who follows {src}{mutual}"


def _check_reading(plan: GraphPlan, graph: Graph, seen: _LineCounts, options: GraphOptions, has_counts: bool) -> None:
    """Refuse a built graph whose ids, first row or weights of only 0 and 1 suggest that its table was misread."""
    table = plan.rows.table
    id_checks.check_ids(table, graph.ids, options.exact_ids)
    if options.header is None and table.separator is not None:
        if table.has_header:
            names = [table.names[at] for at in (plan.ends.src, plan.ends.dst)]
            id_checks.check_header(table, names, plan.rows.expected.recognised(names) < 2, graph)
        elif not has_counts and not plan.banner.format:
            id_checks.check_first_row(table, graph, plan.undirected)
    if plan.probabilities.columns and plan.probabilities.are_weights and not seen.has_fractions:
        raise InputError(
            f"{table.label}: every weight is 0 or 1, "
            f"which usually means that there are none. Pass {option('probability', WEIGHTED_CASCADE)}, or "
            f"{option('probability', plan.probabilities.columns[0] + 1)} if that column does hold the probabilities. "
            "A column that is named `p` or `p_<topic>` is taken at its word."
        )


def build_graph(plan: GraphPlan, options: GraphOptions) -> Graph:
    """Read every row as the plan says, and return the graph with an account of how it was understood."""
    table = plan.rows.table
    probabilities = plan.probabilities
    builder = Builder(table.label)
    seen, counts = _fill(builder, plan, options.header)
    graph = builder.finish()
    if not plan.rows.filters:
        count_line.check_stated_lines(table, builder.lines)
    notes = count_line.check_counts(counts, builder.lines, graph.users, table.label) if counts else []
    _check_reading(plan, graph, seen, options, bool(counts))
    # The traits describe the learnt probabilities, and not a rule that replaces them.
    traits = Traits.from_json(table.traits, table.label) if table.traits and probabilities.columns else None
    understood = {
        "format": ", ".join(filter(None, [plan.banner.format, table.format])),
        "direction": _direction(plan, seen, builder.lines),
        "probabilities": probabilities.words(table),
        "learnt": traits.words() if traits else "",
        "ids": "; ".join(["integers" if graph.ids.type == pa.int64() else "text", *builder.numbering.remarks]),
        "reading": "; ".join(dict.fromkeys([*notes, *table.notes])),
    }
    release_memory()
    graph = replace(graph, understood=tuple((label, words) for label, words in understood.items() if words))
    return replace(graph, constant=probabilities.constant, topics=probabilities.topics, traits=traits)


def read_graph(options: GraphOptions, spark: Any = None) -> Graph:
    if isinstance(options.graph, Network):
        return read_network(options.graph, options, read_graph)
    return build_graph(plan_graph(options, spark), options)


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
