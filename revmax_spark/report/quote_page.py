"""The HTML page of a quote, to send to a prospective advertiser. It reveals nothing about other advertisers."""

from collections.abc import Sequence
from itertools import pairwise

from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.figures import QuoteRow
from revmax_spark.report.charts import points
from revmax_spark.report.shell import render

_POOR_YIELD = 0.5
"""More money "buys little" once each unit brings under this share of the engagements that earlier units did."""


def saturation_budget(ladder: Sequence[QuoteRow]) -> float | None:
    """Return the smallest quoted budget past which returns diminish, or None. `ladder` has quotes by rising budget.

    That is where every larger budget adds engagements at under `_POOR_YIELD` times the rate per unit spent so far.
    """
    for row, above in pairwise(ladder):
        further = [
            (larger.engagements - row.engagements) / (larger.budget - row.budget)
            for larger in ladder
            if larger.budget >= above.budget
        ]
        if row.engagements and max(further) < _POOR_YIELD * row.engagements / (row.revenue + row.incentives):
            return row.budget
    return None


def render_quote(prospect: Advertiser, ladder: Sequence[QuoteRow], strength_spread: float) -> str:
    """Return one prospect's HTML page. `ladder` has the prospect's quotes, from the smallest budget to the largest.

    `strength_spread` is how much ads differ in strength. If it is 0, the page treats this ad's strength as known.
    """
    widest = ladder[-1].budget or 1
    highest = max(max(row.engagements, row.engagements_p95) for row in ladder) or 1
    budgets = [0, *(row.budget for row in ladder)]
    low = [0, *(row.engagements_p5 for row in ladder)]
    high = [0, *(row.engagements_p95 for row in ladder)]
    return render(
        "quote.html",
        prospect=prospect,
        ladder=ladder,
        lead=min(ladder, key=lambda row: abs(row.budget - prospect.budget)),
        saturation=saturation_budget(ladder),
        widest=widest,
        highest=highest,
        line=points(budgets, [0, *(row.engagements for row in ladder)], widest, highest),
        band=points(budgets + budgets[::-1], low + high[::-1], widest, highest),
        strength_is_known=not strength_spread,
    )
