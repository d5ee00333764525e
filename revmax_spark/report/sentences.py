"""The sentences that the terminal, the page and `explain` share. Each is empty where there is nothing to say."""

from collections.abc import Mapping
from typing import Any

from revmax_spark.report.formats import amount, count, day, time_span

STOP_REASONS = {
    "budget": "The budget has no room for another seed.",
    "max_seeds": "It has as many seeds as its cap allows.",
    "no_candidates": "Nobody who is still available would add engagements.",
    "no_creators": "No creator is free for it.",
    "no_affordable_seed": "No seed fits the budget, counting the incentive and the engagements that it would bring.",
    "commitments": "The seeds already under contract fill or exceed the budget.",
    "pacing": "The rest of its budget is kept for later nights.",
    "budget_spent": "What has been delivered already fills the budget.",
    "in_flight": "Open offers and the engagements that are still to come fill the budget.",
    "held": "It is on hold, so it hires nobody.",
    "not_started": "It has not started yet.",
    "ended": "It has ended.",
    "refined_budget": "It reached the refined budget, which is lower than the real one to allow for sampling error.",
}
"""Why a booking has no more seeds, for each value of `stopped_by`."""


def dates_in_words(starts: str | None, ends: str | None) -> str:
    if starts and ends:
        return f"{day(starts)} to {day(ends)}"
    return f"from {day(starts)}" if starts else f"until {day(ends)}" if ends else ""


def hiring_in_words(summary: Mapping[str, Any]) -> str:
    """Say how many are hired tonight and what they are paid, as a phrase."""
    seeds = summary["seeds"]
    incentives = amount(summary["incentives"])
    if seeds and any(row["acceptance"] < 1 for row in summary["advertisers"]):
        return f"{count(seeds, 'offer')}. Those who accept are expected to be paid {incentives}"
    return f"{count(seeds, 'seed')}, who {'is' if seeds == 1 else 'are'} paid {incentives}"


def certificate_in_words(summary: Mapping[str, Any]) -> str:
    rows = summary["advertisers"]
    confidence = f"{100 * summary['confidence']:g}% confidence"
    if summary["certified"]:
        return f"Every budget is certified: its expected payment fits, with {confidence}."
    failed = sum(not row["certified"] for row in rows)
    return f"Not certified: {failed:,} of {count(len(rows), 'budget')} may not hold, at {confidence}."


def simulation_in_words(summary: Mapping[str, Any]) -> str:
    rows = [row for row in summary["advertisers"] if row["state"] == "running"]
    if not (simulated := sum(row["certificate"] == "simulation" for row in rows)):
        return ""
    which = (
        "The certificate rests" if simulated == len(rows) else f"For {simulated:,} of {len(rows):,} budgets it rests"
    )
    return f"{which} on simulation and not on an exact bound, so its confidence is approximate."


def strength_in_words(summary: Mapping[str, Any]) -> str:
    rows = [row for row in summary["advertisers"] if not row["ended"]]
    if summary["strength_basis"] == "model" or not rows:
        return ""
    values = sorted({row["strength"] for row in rows})
    if summary["strength_basis"] == "given":
        return f"The figures take ads to spread {values[0]:g} times as well as the graph says, as you set."
    span = f"{values[0]:g}" if len(values) == 1 else f"{values[0]:g} to {values[-1]:g}"
    return f"The feed shows ads spreading {span} times as well as the graph says, and the figures allow for that."


def delay_in_words(summary: Mapping[str, Any]) -> str:
    if (delay := summary["delay"])["basis"] == "none":
        return ""
    return (
        f"Half of the followers who engage do so within {time_span(delay['median_seconds'])}, and nine in ten within "
        f"{time_span(delay['p90_seconds'])} ({delay['basis']})."
    )


def record_in_words(summary: Mapping[str, Any]) -> str:
    """Say how often the outcome fell within the 90% range that an earlier night forecast."""
    record = summary.get("forecast_record")
    if not record or not record["forecasts"]:
        return ""
    return (
        f"Earlier ranges have held in {record['inside_90']:,} of {count(record['forecasts'], 'case')}. "
        "They are meant to hold nine times in ten."
    )


def creators_in_words(summary: Mapping[str, Any]) -> str:
    creators = summary["creators"]
    left = max(creators["free"] - summary["seeds"], 0)
    return (
        f"{left:,} of {count(creators['roster'], 'creator')} {'is' if left == 1 else 'are'} still free after tonight."
    )
