"""What the terminal and the page both say."""

from collections.abc import Mapping
from typing import Any

from revmax_spark.report.accounts import Campaign, State
from revmax_spark.report.formats import amount, count


def billable_in_words(summary: Mapping[str, Any]) -> str:
    words = "Revenue counts every engagement; billable leaves out those past a budget, which are given away."
    return words + " It also allows for stronger and weaker ads." * bool(summary.get("strength_spread"))


def simulation_in_words(summary: Mapping[str, Any]) -> str:
    rows = summary["advertisers"]
    if not (count := sum(row["certificate"] == "simulation" for row in rows)):
        return ""
    which = "The certificate rests" if count == len(rows) else f"For {count:,} of {len(rows):,} budgets it rests"
    return f"{which} on simulation and not on an exact bound, so its confidence is approximate."


def strength_in_words(summary: Mapping[str, Any]) -> str:
    rows = summary["advertisers"]
    if summary["strength_basis"] == "model":
        return ""
    values = sorted({row["strength"] for row in rows})
    holds = "The figures and the certificate hold" if "certified" in summary else "The figures hold"
    if summary["strength_basis"] == "given":
        return f"{holds} at the given strength, {values[0]:g} of the model's probabilities."
    if len(values) > 1:
        return f"{holds} at each advertiser's estimated strength, from {values[0]:g} to {values[-1]:g} of the model."
    interval = f"95% interval {rows[0]['strength_low']:g} to {rows[0]['strength_high']:g}"
    return f"{holds} at the estimated strength, {values[0]:g} of the model's probabilities ({interval})."


def _span(seconds: float) -> str:
    units = (("day", 86_400), ("hour", 3600), ("minute", 60))
    unit, size = next((each for each in units if seconds >= 2 * each[1]), ("second", 1))
    return f"{seconds / size:,.3g} {unit}s" if seconds < 1000 * size else f"{seconds / size:,.0f} {unit}s"


def delay_in_words(summary: Mapping[str, Any]) -> str:
    if (delay := summary["delay"])["basis"] == "none":
        return ""
    return (
        f"Half of the followers who engage do so within {_span(delay['median_seconds'])}, and nine in ten within "
        f"{_span(delay['p90_seconds'])} ({delay['basis']})."
    )


def budgets_in_words(campaign: Campaign) -> list[tuple[str, str]]:
    """Where the budgets stand before tonight: each finding, and what follows from it."""
    over, heading, ended = map(campaign.in_state, (State.OVER, State.HEADING_OVER, State.ENDED))
    among, found = count(len(campaign.accounts), "advertiser"), []
    if over:
        lost = amount(sum(account.given_away for account in over))
        cost = f"No invoice passes its budget, so engagements worth {lost} are given away."
        found.append((f"Past the budget: {len(over):,} of {among}.", cost))
    if heading:
        cause = "What is in flight is expected to pass it, with no new seed."
        found.append((f"Heading past the budget: {len(heading):,} of {among}.", cause))
    rest = f"{count(len(ended), 'campaign')} {'has' if len(ended) == 1 else 'have'} ended." if ended else ""
    return found or [(f"No {'running ' * bool(ended)}advertiser is past its budget.", rest)]
