"""Advertisers' topic weights, from their sheet or from a file of their own."""

import numpy as np
import pyarrow as pa

from revmax_spark.errors import InputError, option, suggestion
from revmax_spark.inputs.columns import ExpectedColumns, after_prefix, topic_key
from revmax_spark.inputs.faults import counted, listed, refuse_rows, shown
from revmax_spark.inputs.reading import Reading
from revmax_spark.inputs.table import Table, Where, gathered
from revmax_spark.inputs.values.numbers import shares
from revmax_spark.model.advertisers import NO_TOPICS, Mixture

_ROUNDING = 0.005
"""A weight that is written with two decimals may be off by this much."""
_MOST_ROUNDING = 0.025
"""Weights that miss a sum of 1 by more than this are refused, however many topics there are to round."""

Topics = tuple[str, ...] | None
"""The graph's topics, or None if there is no graph."""
Weights = list[tuple[str, pa.Array]]
"""Each column of weights, with the topic that it names."""


def topic_columns(table: Table, topics: Topics, used: list[int]) -> dict[int, str]:
    """Map the position of each column of topic weights to its topic. Positions in `used` are skipped.

    These are the columns named `topic_<topic>`. If there are none, they are those named after the graph's `topics`.
    """
    others = {at: name for at, name in enumerate(table.names) if at not in used}
    prefixed = {at: topic for at, name in others.items() if (topic := after_prefix(name, "topic"))}
    return prefixed or {at: name for at, name in others.items() if topic_key(name) in map(topic_key, topics or ())}


def weights_file(reading: Reading, topics: Topics, advertisers: int) -> tuple[Weights, Where]:
    """Read the table of the option `topic_weights`, whose number of rows must equal `advertisers`.

    Return the pairs (topic, column of weights), and a function from a row to its file and line.
    """
    table, _ = reading.open(reading.options.topic_weights, ExpectedColumns("topic_weights", ("advertiser", "topic")))
    width = len(table.names)
    names = [after_prefix(name, "topic") or name for name in table.names]
    if not table.has_header:
        names = list(topics or map(str, range(1, width + 1)))
    if len(names) != width or not width:
        raise InputError(f"{table.label} has {counted(width, 'weight')} a line for {counted(len(names), 'topic')}.")
    columns, where = gathered(table.batches(range(width)), width)
    if (lines := len(columns[0])) != advertisers:
        raise InputError(f"{table.label} has {counted(lines, 'line')} for {counted(advertisers, 'advertiser')}.")
    return list(zip(names, columns, strict=True)), where


def mixtures(sheet: Table, columns: Weights, where: Where, topics: Topics, count: int) -> list[Mixture]:
    """Return the topic weights of each of the sheet's `count` advertisers, in the order of the graph's `topics`."""
    if not columns:
        if topics and len(topics) > 1:
            raise InputError(
                f"{sheet.label} has no topic weights, but the graph has the topics {listed(topics)}. "
                f"Add a column such as {shown('topic_' + topics[0])} for each, or pass {option('topic_weights')}."
            )
        return [NO_TOPICS] * count
    keys = list(map(topic_key, topics or [topic for topic, _ in columns]))
    weights = np.zeros((count, len(keys)))
    for at, (topic, column) in enumerate(columns):
        if topic_key(topic) not in keys:
            hint = suggestion(topic, topics or ())
            raise InputError(f"{where(0)}: the graph has no topic {shown(topic)}, only {listed(topics or ())}.{hint}")
        if any(topic_key(topic) == topic_key(other) for other, _ in columns[:at]):
            raise InputError(f"{where(0)} has two columns for the topic {shown(topic)}. Remove one.")
        read = shares(column, f"the weight of topic {shown(topic)}", where, " Write 0.25 or 25%.", may_be_blank=True)
        weights[:, keys.index(topic_key(topic))] += np.nan_to_num(read)
    totals = np.sort(weights, axis=1).sum(axis=1)  # Sorting makes the sum the same in any order of the topics.
    errors = np.abs(totals - 1)
    allowed = np.minimum(_ROUNDING * np.count_nonzero(weights, axis=1), _MOST_ROUNDING) + 1e-9
    refuse_rows(errors > allowed, lambda row: f"{where(row)}: the topic weights sum to {totals[row]:g}, not 1.")
    if not topics:
        sheet.notes.append("did not use the topic weights, because there is no graph with topics")
        return [NO_TOPICS] * count
    if rounded := int((errors > 1e-6).sum()):
        sheet.notes.append(f"scaled {counted(rounded, 'mixture')} to sum to exactly 1")
    return list(map(tuple, (weights / np.where(errors > 1e-12, totals, 1)[:, None]).tolist()))
