"""Deciding which columns of a graph's table hold the users and the probabilities, and parsing its rows into arcs."""

import re
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError, option, suggestion
from revmax_spark.inputs import limits
from revmax_spark.inputs.column_rule import Rows
from revmax_spark.inputs.columns import ExpectedColumns, after_prefix, check_renames, name_key, topic_key
from revmax_spark.inputs.faults import counted, listed, refuse_rows, shown
from revmax_spark.inputs.graph.arc_columns import GRAPH, read_banner, read_ends, refuse_matrix, refuse_stated_direction
from revmax_spark.inputs.graph.builder import Lines
from revmax_spark.inputs.sources.any_source import open_table
from revmax_spark.inputs.table import Batch, Table, is_text, matches, plain_values
from revmax_spark.inputs.values.ids import id_column
from revmax_spark.inputs.values.numbers import shares, written_numbers
from revmax_spark.model.arrays import Array
from revmax_spark.settings.inputs import GraphOptions

WEIGHTED_CASCADE = "weighted-cascade"
_BOTH_WAYS = ("undirected", "mutual")
_FOLLOWER_FIRST = ("follows", "follow", "following")
_AS_WRITTEN = ("directed", "influences", "followed_by", "")
"""A `type` column, as Gephi and graph databases write it, may hold any value in these three tuples."""


@dataclass(frozen=True)
class Conversion:
    """A callable that parses a batch of a graph table's rows into `Lines`. It can be pickled, to send to executors."""

    label: str
    titles: list[str]
    """What messages call each column of a batch: src, dst, one for each of the `topics`, and then any `type`."""
    topics: int
    """The number of columns of probabilities."""
    undirected: bool
    may_turn: bool
    """Whether a type such as `follows` reverses a line. It does not if an option or the header gives the direction."""
    takes_any_type: bool
    """Whether the option `where` names the values of `type` to keep, so that an unfamiliar one is not refused."""

    def __call__(self, batch: Batch) -> Lines:
        src, dst = (id_column(batch.columns[at], f"the id in {shown(self.titles[at])}", batch.where) for at in (0, 1))
        probabilities = np.empty((self.topics, len(batch)), np.float32)
        for topic in range(self.topics):
            probabilities[topic] = self._shares(batch, 2 + topic)
        rows = np.add(probabilities.T, np.float32(0), order="C")  # This turns -0 into 0, which has another hash.
        if len(batch.columns) == 2 + self.topics:
            return Lines(src, dst, rows, np.full(len(batch), self.undirected))
        both_ways, turned = self._directions(batch)
        if turned.any():
            if src.type != dst.type:
                src, dst = src.cast(pa.large_string()), dst.cast(pa.large_string())
            src, dst = pc.if_else(turned, dst, src), pc.if_else(turned, src, dst)
        return Lines(src, dst, rows, both_ways | self.undirected, int(turned.sum()))

    def _shares(self, batch: Batch, position: int) -> Array:
        name = self.titles[position]
        column = batch.columns[position]
        if "%" in name and not (is_text(column) and matches(column, "%|^0$").all()):
            raise InputError(f"{self.label}: {shown(name)} speaks of percent. Write 0.5% or rename it `p`.")
        advice = (
            f" If the column holds ratings or counts, pass {option('probability', WEIGHTED_CASCADE)}, "
            f"or choose another with {option('probability', 'POSITION')}."
        )
        return shares(column, f"the probability in {shown(name)}", batch.where, advice)

    def _directions(self, batch: Batch) -> tuple[Array, Array]:
        """Read the `type` column into two boolean masks: the rows that are undirected, and the rows to be reversed."""
        types, codes = plain_values(batch.columns[-1])
        name = self.titles[-1]
        if not self.takes_any_type:
            refuse_rows(
                ~np.isin(types, [*_BOTH_WAYS, *_FOLLOWER_FIRST, *_AS_WRITTEN])[codes],
                lambda row: (
                    f"{batch.where(row)}: {shown(name)} is {shown(types[codes[row]])}, which does not say who "
                    f"influences whom. Name the types that carry an ad with {option('where', f'graph.{name}=A|B')}"
                    f". Add {option('reverse')} if the first user follows the second, or {option('undirected')}."
                ),
            )
        return np.isin(types, _BOTH_WAYS)[codes], np.isin(types, _FOLLOWER_FIRST)[codes] & self.may_turn


@dataclass(frozen=True)
class GraphPlan:
    """A plan for reading a graph's table: its rows, how they become arcs, and where the probabilities come from."""

    rows: Rows
    convert: Conversion
    format: str
    """The format that the file's comments name: "Matrix Market", "KONECT", or empty for neither."""
    topics: tuple[str, ...]
    constant: float | None
    """The probability of every arc. If it is None and no column gives probabilities, the weighted cascade does."""
    doubtful_weights: int | None
    """The position of the first column read as probabilities under a vague name, such as `weight`, or None."""

    def probability_words(self) -> str:
        if self.topics:
            return f"{counted(len(self.topics), 'topic')}: {listed(self.topics)}"
        if self.convert.topics:
            return f"from {shown(self.convert.titles[2])}"
        return "weighted cascade (1 / in-degree)" if self.constant is None else f"{self.constant:g} on every arc"


def _stated_probabilities(table: Table, expected: ExpectedColumns, others: list[int]) -> dict[int, str]:
    """Return {position: topic or ""} for each probability column. `others` has the positions besides src and dst."""
    single = expected.find("p", table.names)
    topics = {at: topic for at in others if (topic := after_prefix(table.names[at], "p")) and topic != "(%)"}
    if single is not None and ("p" in expected.renames or not topics):
        return {single: ""}
    if not table.has_header:
        topics = {at: str(number) if len(others) > 1 else "" for number, at in enumerate(others, 1)}
    if len(topics) > limits.TOPICS:
        raise InputError(f"{table.label} has {len(topics):,} topics. The limit is {limits.TOPICS:,}.")
    if len(set(map(topic_key, topics.values()))) < len(topics):
        raise InputError(f"{table.label} has two columns for one topic among {listed(list(topics.values()))}.")
    return topics


def _chosen_probabilities(table: Table, choice: str, others: list[int]) -> tuple[dict[int, str], float | None]:
    """Parse `choice`, the value of the option `probability`, into (columns to read, constant probability).

    A column in `others` gives `({position: ""}, None)`, 0.1 gives `({}, 0.1)`, and weighted cascade gives `({}, None)`.
    """
    if name_key(choice) == name_key(WEIGHTED_CASCADE):
        return {}, None
    positions = [at for at in others if table.names[at] and name_key(table.names[at]) == name_key(choice)]
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", choice):
        if 0 <= float(choice) <= 1:
            return {}, float(choice)
        positions = [at for at in others if at + 1 == float(choice)]
    if len(positions) != 1:
        raise InputError(
            f"{option('probability', choice)} is not {WEIGHTED_CASCADE}, a number between 0 and 1, or the name or "
            f"position of one column of {table.label} that holds no ids. Positions count from 1."
            + suggestion(choice, [WEIGHTED_CASCADE, *table.names])
        )
    return {positions[0]: ""}, None


def _are_weights(column: pa.Array, may_be_blank: bool) -> bool:
    """Say whether a column holds only non-negative numbers. A negative weight may mark a tie that spreads no ads."""
    try:
        written_numbers(column, "a weight", str, is_share=True).values("point", may_be_blank)
    except InputError:
        return False
    return True


def plan_graph(options: GraphOptions, spark: Any = None) -> GraphPlan:
    """Look at the start of the graph's table, and decide how to read it."""
    expected = GRAPH.given(options)
    table = open_table(options.graph, expected, spark, options.separating_character, options.header)
    form, is_undirected = read_banner(table)
    if not table.sample:
        list(table.batches(range(len(table.names))))  # This refuses rows that lie too far down.
        raise InputError(f"{table.label} holds no arcs.")
    check_renames([(table, expected)])
    if expected.recognised(table.names) < 2 and not form:
        refuse_matrix(table)
    undirected = options.undirected or is_undirected
    src, dst, are_certain = read_ends(table, expected, options.reverse, undirected)
    if not undirected and not form:
        refuse_stated_direction(table, are_certain)
    others = [at for at in range(len(table.names)) if at not in (src, dst)]
    is_konect = form == "KONECT"
    columns = _stated_probabilities(table, expected, others[:1] if is_konect and not table.has_header else others)
    excused: dict[int, Any] = dict.fromkeys(others[1:2] if is_konect else ())  # KONECT's fourth column is a time.
    weights = [at for at in columns if not name_key(table.names[at]).startswith("p") and "p" not in expected.renames]
    constant = None
    if options.probability is not None or (is_konect and "unweighted" in table.preamble[0].lower()):
        excused |= dict.fromkeys(columns, partial(_are_weights, may_be_blank=table.has_header) if weights else None)
        choice = WEIGHTED_CASCADE if options.probability is None else str(options.probability).strip()
        columns, constant = _chosen_probabilities(table, choice, others)
        weights = []
    positions = {"src": src, "dst": dst} | {f"p {at}": at for at in columns}
    if (types := expected.find("type", table.names)) is not None and types not in positions.values():
        positions["type"] = types
    advice = (
        f"If one holds probabilities, pass {option('probability', 'NAME')}. If one says that the first user follows "
        f"the second, add {option('reverse')}; if that the lines go both ways, {option('undirected')}."
    )
    rows = Rows(table, expected, positions, excused, advice)
    titles = list(map(table.title, positions.values()))
    takes_any_type = any(rule.position == types and rule.kept for rule in rows.filters)
    convert = Conversion(table.label, titles, len(columns), undirected, not are_certain, takes_any_type)
    return GraphPlan(rows, convert, form, tuple(filter(None, columns.values())), constant, min(weights, default=None))
