"""A quote that can be sent to its prospect. It says nothing of any other advertiser."""

from collections.abc import Sequence
from itertools import pairwise

from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.figures import QuoteRow
from revmax_spark.report.shell import render

_POOR_YIELD = 0.5  # Of the engagements for the money that the budgets below it bought.


def saturation_budget(ladder: Sequence[QuoteRow]) -> float | None:
    """The least budget beyond which the rest of the ladder's money buys little, if the ladder reaches that far."""
    for row, above in pairwise(ladder):
        further = [
            (each.engagements - row.engagements) / (each.budget - row.budget)
            for each in ladder
            if each.budget >= above.budget
        ]
        if row.engagements and max(further) < _POOR_YIELD * row.engagements / (row.revenue + row.incentives):
            return row.budget
    return None


def render_quote(prospect: Advertiser, ladder: Sequence[QuoteRow], strength_spread: float) -> str:
    """The chart is 1,000 wide and high, with its origin at the top."""
    widest = ladder[-1].budget or 1
    highest = max(max(row.engagements, row.engagements_p95) for row in ladder) or 1

    def points(figure: str) -> list[str]:
        return [
            f"{1000 * row.budget / widest:.1f},{1000 - 1000 * getattr(row, figure) / highest:.1f}" for row in ladder
        ]

    return render(
        "quote.html",
        prospect=prospect,
        ladder=ladder,
        lead=min(ladder, key=lambda row: abs(row.budget - prospect.budget)),
        saturation=saturation_budget(ladder),
        widest=widest,
        highest=highest,
        line=" ".join(["0,1000", *points("engagements")]),
        band=" ".join(["0,1000", *points("engagements_p5"), *reversed(points("engagements_p95"))]),
        strength_is_known=not strength_spread,
    )
