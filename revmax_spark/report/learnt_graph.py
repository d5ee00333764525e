"""The output of `learn`: its table of arcs with their probabilities, and its warnings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from revmax_spark.errors import option
from revmax_spark.model.arrays import Array
from revmax_spark.model.graph import Graph
from revmax_spark.model.traits import TRAITS_KEY, Traits


def graph_table(graph: Graph, topics: list[str], probabilities: Array, traits: Traits) -> pa.Table:
    """Return the table src, dst, p_<topic> that `learn` writes. `probabilities` has the shape (topics, arcs)."""
    followers = np.repeat(np.arange(graph.users, dtype=np.int32), np.diff(graph.offsets))
    ends = {"src": graph.ids.take(pa.array(graph.sources)), "dst": graph.ids.take(pa.array(followers))}
    columns = ends | {f"p_{topic}": row for topic, row in zip(topics, probabilities, strict=True)}
    return pa.table(columns, metadata={TRAITS_KEY: traits.to_json()})


def timestamp(microseconds: int) -> str:
    return f"{np.datetime64(microseconds, 'us').astype('datetime64[s]')}Z"


def warnings_of(summary: Mapping[str, Any], has_max_delay: bool) -> list[str]:
    """Return warnings that the probabilities from `learn` may be unreliable, given the summary of that run."""
    counts = summary["counts"]
    held_out = summary["held_out"]
    warnings = []
    if not counts["successes"]:
        warnings.append(
            "No follower acted after a followee, so the probabilities only reflect how much was seen. Check the "
            "direction of the graph, and that both tables use the same ids."
        )
    if held_out is None:
        warnings.append(
            "Nothing was held out, so the probabilities are untested: in the last fifth of the log, or in the time "
            "before it, nobody acted after a followee. Give a longer log."
        )
    elif (best := min(held_out["models"], key=lambda row: row["log_loss"]))["model"] not in ("learnt", "topic-blind"):
        warnings.append(
            f"On the held-out period, the {best['model']} predicts better than the learnt probabilities. Give a "
            "longer log, or check them with `revmax backtest` before you rely on them."
        )
    if counts["successes"] and not summary["verdict"]["survives"]:
        warnings.append(
            "The log shows no clear sign of influence: a placebo with shuffled times looks much the same. The "
            "probabilities may reflect only shared taste and coincidence, and promise engagements that never come."
        )
    warnings += doubts_about_rows(counts)
    if has_max_delay and summary["first_action"][:4] == summary["last_action"][:4] == "1970":
        warnings.append(f"Every time falls in 1970. {option('max_delay')} is right only if the numbers are seconds.")
    return warnings


def doubts_about_rows(counts: Mapping[str, int]) -> list[str]:
    """Return warnings about an action log whose users or times may have been misread."""
    warnings = []
    if 2 * counts["rows_of_unknown_users"] > counts["rows"]:
        warnings.append("Most rows are for users who are not in the graph. Do both tables use the same ids?")
    units = ("seconds", "milliseconds", "microseconds", "nanoseconds")
    if len(mixed := [(counts[key], unit) for unit in units if counts.get(key := f"times_as_{unit}")]) > 1:
        warnings.append(
            f"{mixed[0][0]:,} times were read as Unix {mixed[0][1]} and {mixed[1][0]:,} as {mixed[1][1]}. "
            "If all have one unit, write them as dates."
        )
    return warnings
