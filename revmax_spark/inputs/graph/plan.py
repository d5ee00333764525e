"""Deciding how a graph's table is read, and turning its rows into lines of arcs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.column_rule import Rows
from revmax_spark.inputs.columns import check_renames
from revmax_spark.inputs.faults import Faults, refuse_rows, shown
from revmax_spark.inputs.graph import id_checks
from revmax_spark.inputs.graph.arc_columns import GRAPH, Banner, Ends, read_banner, read_ends, refuse_stated_direction
from revmax_spark.inputs.graph.builder import Lines
from revmax_spark.inputs.graph.probability_columns import (
    WEIGHTED_CASCADE,
    Probabilities,
    chosen_probabilities,
    stated_probabilities,
)
from revmax_spark.inputs.sources.any_source import open_table
from revmax_spark.inputs.table import Batch, is_text, matches, plain_values
from revmax_spark.inputs.values.ids import id_column
from revmax_spark.inputs.values.numbers import shares, written_numbers
from revmax_spark.model.arrays import Array
from revmax_spark.settings.inputs import GraphOptions

_BOTH_WAYS = ("undirected", "mutual")
_FOLLOWER_FIRST = ("follows", "follow", "following")
_AS_WRITTEN = ("directed", "influences", "followed_by", "")
"""A `type` column, as Gephi and graph databases write it, may hold any value in these three tuples."""


@dataclass(frozen=True)
class Conversion:
    """Turns a batch of rows into `Lines`. It holds only plain values, so that it can be sent to executors."""

    label: str
    titles: list[str]
    """What messages call each column of a batch: src, dst, one for each of the `topics`, and then any `type`."""
    topics: int
    """The number of columns of probabilities."""
    undirected: bool
    may_turn: bool
    """Whether a type such as `follows` reverses a line. It does not if an option or the header gives the direction."""
    takes_any_type: bool
    """Whether the user has named the types that carry an ad."""

    def __call__(self, batch: Batch) -> Lines:
        faults = Faults()
        with faults.gathering():
            src = id_column(batch.columns[0], f"the id in {shown(self.titles[0])}", batch.where)
        with faults.gathering():
            dst = id_column(batch.columns[1], f"the id in {shown(self.titles[1])}", batch.where)
        probabilities = np.empty((self.topics, len(batch)), np.float32)
        for topic in range(self.topics):
            with faults.gathering():
                probabilities[topic] = self._shares(batch, 2 + topic)
        faults.raise_any()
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
        """Return two masks from the `type` column: the lines that stand for two arcs, and the lines to be reversed."""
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
    """How a graph's table will be read."""

    rows: Rows
    banner: Banner
    ends: Ends
    probabilities: Probabilities
    convert: Conversion


def _are_weights(column: pa.Array, may_be_blank: bool) -> bool:
    """Say whether a column holds only numbers from 0 up. A negative one may mark a tie that carries no ad."""
    try:
        written_numbers(column, "a weight", str, is_share=True).values("point", may_be_blank)
    except InputError:
        return False
    return True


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
    rows = Rows(table, expected, positions, excused, advice)
    convert = Conversion(
        table.label,
        list(map(table.title, positions.values())),
        len(probabilities.columns),
        undirected,
        may_turn=not ends.are_certain,
        takes_any_type=any(row_filter.position == types and row_filter.kept for row_filter in rows.filters),
    )
    return GraphPlan(rows, banner, ends, probabilities, convert)
