"""An advertiser's statement: the HTML page that accompanies its invoice."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from markupsafe import Markup, escape

from revmax_spark.report.charts import timeline
from revmax_spark.report.formats import clipped, visible
from revmax_spark.report.shell import render
from revmax_spark.settlement.books import Account, BillingPeriod
from revmax_spark.settlement.money import EXACT, Denomination, exact

_MOST_PAYOUTS = 1000
"""A statement lists this many payouts, which fill about twenty printed pages. The rest are summed in one line."""


def _active(history: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return a booking's nightly history without the nights at its start and end on which nothing new was billed."""
    payments = [night["payment"] for night in history]
    return history[payments.count(0) : payments.index(payments[-1]) + 1] if history else []


def _payout_rows(payouts: pa.Table, decimals: int) -> Markup:
    """Return the payouts as HTML table rows. A template's loop would take a tenth of a large settlement's time."""
    cells = zip(payouts["user"].to_pylist(), payouts["amount"].to_pylist(), strict=True)
    return Markup(
        "\n".join(f"<tr><td>{escape(visible(clipped(user)))}<td>{paid:,.{decimals}f}" for user, paid in cells)
    )


def render_statement(account: Account, period: BillingPeriod, money: Denomination) -> str:
    """Return one advertiser's statement as HTML. No other advertiser's account is passed in, so none can leak."""
    terms = account.terms
    cpe = exact(terms.cpe)
    history = _active(account.history.entries(terms.cpe))
    payouts = account.payouts.sort_by([("amount", "descending"), ("user", "ascending")])
    priced_alone = money.rounded(EXACT.multiply(cpe, account.invoice.engagements))
    is_first = not (account.earlier.engagements or account.earlier.incentives)
    return render(
        "statement.html",
        terms=terms,
        money=money,
        cpe=f"{cpe.normalize(EXACT):,f}",
        budget=money.rounded_down(exact(terms.budget)),
        invoice=account.invoice,
        earlier=None if is_first else account.earlier,
        late=account.late_engagements,
        priced_alone=priced_alone,
        carried=EXACT.subtract(account.invoice.charge, priced_alone),
        history=history,
        timeline=timeline,
        payout_rows=_payout_rows(payouts[:_MOST_PAYOUTS], money.decimals),
        most_listed=_MOST_PAYOUTS,
        seeds=len(payouts),
        unlisted=pc.sum(payouts["amount"][_MOST_PAYOUTS:]).as_py(),
        period=period,
    )
