"""The page that goes to one advertiser with its invoice."""

from typing import Any

import pyarrow.compute as pc

from revmax_spark.inputs.values.times import written
from revmax_spark.report.shell import render
from revmax_spark.report.timeline import timeline
from revmax_spark.settlement.invoices import Account
from revmax_spark.settlement.money import EXACT, exact

_MOST_PAYOUTS = 1000
"""About twenty printed pages. The rest are summed in one line."""


def _active(history: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """From its first payment to its last. The feed's other nights are other advertisers'."""
    payments = [night["payment"] for night in history]
    return history[payments.count(0) : payments.index(payments[-1]) + 1] if history else []


def render_statement(account: Account, through: float | None) -> str:
    """It is given one account, so it cannot show another."""
    own, history = account.advertiser, _active(account.history.entries(account.advertiser.cpe))
    payouts = account.payouts.sort_by([("amount", "descending"), ("user", "ascending")])
    listed = payouts[:_MOST_PAYOUTS].to_pylist()
    return render(
        "statement.html",
        terms=own,
        cpe=f"{exact(own.cpe).normalize(EXACT):,f}",
        invoice=account.invoice,
        history=history,
        chart=timeline(history, own.budget, own.cpe),
        payouts=listed,
        seeds=len(payouts),
        unlisted=pc.sum(payouts["amount"][_MOST_PAYOUTS:]).as_py(),
        ends=None if own.ends is None else written(own.ends),
        through=None if through is None else written(through),
    )
