"""Advertisers' topic weights, from their sheet or from a file of their own."""

from typing import Any

import numpy as np
import pyarrow as pa

from revmax_spark.errors import InputError, option, suggestion
from revmax_spark.inputs.columns import ExpectedColumns, after_prefix, topic_key
from revmax_spark.inputs.faults import Faults, counted, listed, refuse_rows, shown
from revmax_spark.inputs.graph.probability_columns import WEIGHTED_CASCADE
from revmax_spark.inputs.sources.any_source import open_table
from revmax_spark.inputs.table import Table, Where, gathered
from revmax_spark.inputs.values.numbers import shares
from revmax_spark.model.advertisers import NO_TOPICS, Mixture
from revmax_spark.model.arrays import Array
from revmax_spark.settings.inputs import ReadingOptions

_WEIGHTS = ExpectedColumns("topic_weights", ("advertiser", "topic"))
_ROUNDING = 0.005
"""A weight that is written with two decimals may be off by this much."""
_MOST_ROUNDING = 0.025
"""Weights that miss a sum of 1 by more than this are refused, however many topics there are to round."""

Weights = list[tuple[str, pa.Array]]
"""Each column of weights, with the topic that it names."""


def topic_columns(table: Table, topics: tuple[str, ...] | None, used: list[int]) -> dict[int, str]:
    """Return the topic of each column of topic weights, by the column's position. Positions in `used` are skipped.

    Such a column is named `topic_<topic>` or, if none is, just like one of the graph's `topics`.
    """
    keys = set(map(topic_key, topics or ()))
    others = {at: name for at, name in enumerate(table.names) if at not in used}
    prefixed = {at: topic for at, name in others.items() if (topic := after_prefix(name, "topic"))}
    return prefixed or {at: name for at, name in others.items() if topic_key(name) in keys}


def _positions(weighted: list[str], topics: tuple[str, ...], label: str) -> list[int]:
    """Return where each named topic is among the graph's."""
    keys = list(map(topic_key, topics))
    faults = Faults()
    for at, topic in enumerate(weighted):
        if topic_key(topic) not in keys:
            hint = suggestion(topic, topics)
            faults.add(f"{label}: the graph has no topic {shown(topic)}, only {listed(topics)}.{hint}")
        elif topic_key(topic) in map(topic_key, weighted[:at]):
            faults.add(f"{label} has two columns for the topic {shown(topic)}. Remove one.")
    faults.raise_any()
    return [keys.index(topic_key(topic)) for topic in weighted]


def _normalised(columns: Weights, where: Where, notes: list[str]) -> Array:
    advice = " Write 0.25 or 25%."
    read = [shares(column, f"the weight of topic {shown(topic)}", where, advice, blank=0) for topic, column in columns]
    weights = np.array(read, np.float64).T + 0.0
    totals = np.sort(weights, axis=1).sum(axis=1)  # Sorting makes the sum the same in any order of the columns.
    errors = np.abs(totals - 1)
    allowed = np.minimum(_ROUNDING * np.count_nonzero(weights, axis=1), _MOST_ROUNDING) + 1e-9
    refuse_rows(errors > allowed, lambda row: f"{where(row)}: the topic weights sum to {totals[row]:g}, not 1.")
    if rounded := int((errors > 1e-6).sum()):
        notes.append(f"scaled {counted(rounded, 'mixture')} to sum to exactly 1")
    return np.asarray(weights / np.where(errors > 1e-12, totals, 1)[:, None])


def _weights_file(options: ReadingOptions, topics: tuple[str, ...] | None, spark: Any) -> tuple[str, Weights, Where]:
    """Read the table `topic_weights`. Return its label, its columns with their topics, and its rows' places."""
    table = open_table(options.topic_weights, _WEIGHTS.given(options), spark)
    if not table.sample:
        raise InputError(f"{table.label} holds no topic weights.")
    width = len(table.names)
    if table.has_header:
        names = [after_prefix(name, "topic") or name for name in table.names]
    elif topics and len(topics) != width:
        raise InputError(f"{table.label} has {counted(width, 'weight')} a line for {counted(len(topics), 'topic')}.")
    else:
        names = list(topics or map(str, range(1, width + 1)))
    columns, where = gathered(table.batches(range(width)), width)
    return table.label, list(zip(names, columns, strict=True)), where


def mixtures(
    sheet: Table,
    columns: Weights,
    where: Where,
    count: int,
    topics: tuple[str, ...] | None,
    options: ReadingOptions,
    spark: Any,
) -> list[Mixture]:
    """Return the topic weights of each of the sheet's `count` advertisers, in the order of the graph's `topics`.

    They come from the sheet's own `columns`, or from the option `topic_weights`. `topics` is None without a graph.
    """
    label = sheet.label
    if options.topic_weights is not None:
        if columns:
            raise InputError(f"{label} has topic columns, and {option('topic_weights')} gives weights too. Keep one.")
        label, columns, where = _weights_file(options, topics, spark)
    if not columns:
        if topics and len(topics) > 1:
            raise InputError(
                f"{label} has no topic weights, but the graph has the topics {listed(topics)}. "
                f"Add a column such as {shown('topic_' + topics[0])} for each, or pass {option('topic_weights')}."
            )
        return [NO_TOPICS] * count
    weighted = [topic for topic, _ in columns]
    if topics == () and options.probability is None:
        raise InputError(
            f"{label} has weights for the topics {listed(weighted)}, but the graph has no p_<topic> columns. To go "
            f"on without topics, remove the weights or pass {option('probability', WEIGHTED_CASCADE)}."
        )
    positions = _positions(weighted, topics, label) if topics else []
    weights = _normalised(columns, where, sheet.notes)
    if len(weights) != count:
        raise InputError(f"{label} has {counted(len(weights), 'line')} for {counted(count, 'advertiser')}.")
    if not topics:
        sheet.notes.append("did not use the topic weights, because there is no graph with topics")
        return [NO_TOPICS] * count
    ordered = np.zeros((count, len(topics)))
    ordered[:, positions] = weights
    return list(map(tuple, ordered.tolist()))
