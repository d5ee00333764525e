"""report.html: the page that explains a run to a campaign manager."""

from typing import Any

import pyarrow as pa

from revmax_spark.report import sentences
from revmax_spark.report.accounts import Campaign
from revmax_spark.report.cards import cards
from revmax_spark.report.shell import render
from revmax_spark.runs.gate import failing_alerts

STOP_REASONS = {
    "budget": "The budget has no room for another seed.",
    "max_seeds": "It has as many seeds as its cap allows.",
    "no_candidates": "Nobody who is still available would add engagements.",
    "no_affordable_seed": "No seed fits the budget, counting the incentive and the engagements that it would bring.",
    "commitments": "The seeds already under contract fill or exceed the budget.",
    "pacing": "It has hired tonight's part. The rest of the budget is kept for the nights to come.",
    "budget_spent": "What has been delivered already fills the budget.",
    "in_flight": "The engagements that are still to come fill the budget.",
    "ended": "Its campaign has ended.",
    "not_started": "It has not started yet.",
    "no_creators": "No creator is free for it.",
    "held": "It is on hold, so it hires nobody.",
    "refined_budget": "It reached the refined budget, which is lower than the real one to allow for sampling error.",
}


def render_report(summary: dict[str, Any], allocation: pa.Table) -> str:
    """The whole page for a run's summary and allocation."""
    return render(
        "report.html",
        run=summary,
        campaign=Campaign.of(summary),
        cards=cards(summary["advertisers"], allocation),
        by_name={row["advertiser"]: row for row in summary["advertisers"]},
        held_back=failing_alerts(summary),
        sentences=sentences,
        stop_reasons=STOP_REASONS,
    )
