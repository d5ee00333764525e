"""A learnt graph as a table, and its summary in words."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from revmax_spark.errors import option
from revmax_spark.model.arrays import Array
from revmax_spark.model.graph import Graph
from revmax_spark.model.traits import TRAITS_KEY, Traits
from revmax_spark.report import terminal
from revmax_spark.report.formats import percent
from revmax_spark.text import printable

_TREATMENTS = {
    "repeats_merged": "repeated actions, of which the first counts",
    "rows_of_unknown_users": "rows left out, since the user is not in the graph",
    "items_in_several_topics": "items in several topics, given their commonest",
    "actions_pooled": "actions in the topic `other`",
    "equal_times": "pairs at equal times, which are no exposures",
    "too_late": "exposures that failed because the follower acted too late",
}
_SCORES = {"log_loss": ".5f", "auc": ".3f", "predicted": ".5f", "observed": ".5f", "calibration_error": ".5f"}


def graph_table(graph: Graph, topics: list[str], probabilities: Array, traits: Traits) -> pa.Table:
    """Return the table that `learn` writes. `probabilities` has one row a topic."""
    followers = np.repeat(np.arange(graph.users, dtype=np.int32), np.diff(graph.offsets))
    ends = {"src": graph.ids.take(pa.array(graph.sources)), "dst": graph.ids.take(pa.array(followers))}
    columns = ends | {f"p_{topic}": row for topic, row in zip(topics, probabilities, strict=True)}
    return pa.table(columns, metadata={TRAITS_KEY: traits.to_json()})


def timestamp(microseconds: int) -> str:
    return f"{np.datetime64(microseconds, 'us').astype('datetime64[s]')}Z"


def _held_out(held_out: Mapping[str, Any]) -> list[str]:
    rows = [
        {**row, **{name: None if row[name] is None else format(row[name], form) for name, form in _SCORES.items()}}
        for row in held_out["models"]
    ]
    lines = [
        f"Held out from {held_out['from']}: {held_out['exposures']:,} exposures, {held_out['successes']:,} successes.",
        terminal.table(rows, ["model", *_SCORES]),
    ]
    if (gain := held_out["gain_from_topics"]) and gain["standard_error"] is not None:
        change = f"{'lower' if gain['log_loss'] > 0 else 'raise'} the log-loss by {abs(gain['log_loss']):.6f}"
        lines.append(f"Topics {change}, with a standard error of {gain['standard_error']:.6f}.")
    return lines


def _verdict(verdict: Mapping[str, Any]) -> list[str]:
    shares = {name: percent(value) for name, value in verdict.items() if isinstance(value, float)}
    return [
        f"Verdict: the graph explains {shares['explained']} of the {verdict['actions']:,} actions that followed an "
        "item's first. The other users came by themselves.",
        f"With each item's times shuffled, as a placebo, it explains {shares['placebo_explained']}. Actions that "
        f"came after a followee's are {shares['after_a_followee']}, and {shares['placebo_after_a_followee']} shuffled.",
        "So the influence survives the placebo, though shared taste may be part of it."
        if verdict["survives"]
        else "So the influence does not survive the placebo.",
    ]


def describe_learning(summary: Mapping[str, Any]) -> str:
    counts = summary["counts"]
    traits = Traits(**summary["traits"]).words()
    onward = summary.get("calibration", {}).get("onward", 1)
    weakened = f"Simulated cascades outgrew the log's, so all tries but a seed's own were multiplied by {onward:g}."
    return "\n".join(
        [
            f"{counts['actions']:,} actions, from {summary['first_action']} to {summary['last_action']}, gave "
            f"{counts['exposures']:,} exposures and {counts['successes']:,} successes.",
            f"{counts['arcs_exposed']:,} of {summary['graph']['arcs']:,} arcs had an exposure.",
            *(f"  {counts[name]:,} {words}" for name, words in _TREATMENTS.items() if counts[name]),
            f"Topics: {printable(', '.join(summary['topics']))}",
            *([f"Learnt with the graph: {traits}."] if traits else []),
            *([weakened] if onward != 1 else []),
            *(["", *_held_out(summary["held_out"])] if summary["held_out"] else []),
            "",
            *_verdict(summary["verdict"]),
            *(f"Note: {printable(note)}" for note in summary["notes"]),
            *(f"Warning: {printable(warning)}" for warning in summary["warnings"]),
        ]
    )


def warnings_of(summary: Mapping[str, Any], has_max_delay: bool) -> list[str]:
    counts = summary["counts"]
    held_out = summary["held_out"]
    warnings = []
    if not counts["successes"]:
        warnings.append("No follower acted after a followee, so the probabilities only reflect how much was seen.")
    if held_out is None:
        warnings.append("Nothing was held out: the last fifth of the log, or the time before it, has no success.")
    elif (best := min(held_out["models"], key=lambda row: row["log_loss"]))["model"] not in ("learnt", "topic-blind"):
        warnings.append(f"On the held-out period, the {best['model']} predicts better than the learnt probabilities.")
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
