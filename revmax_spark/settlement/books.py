"""One period's invoices and payouts: what the feed holds, less what was settled before."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.inputs.faults import counted, shown
from revmax_spark.inputs.histories import histories
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.alerts import Alert, Code, input_alerts
from revmax_spark.model.history import History
from revmax_spark.settlement.feed import BillableFeed
from revmax_spark.settlement.invoices import Invoice, invoice_table, next_invoice
from revmax_spark.settlement.ledger import Ledger
from revmax_spark.settlement.money import EXACT, Denomination


@dataclass(frozen=True)
class BillingPeriod:
    """The time that a settlement covers, in seconds since 1970. None leaves that side open."""

    since: float | None
    through: float | None


@dataclass(frozen=True)
class Account:
    """All that concerns one advertiser in a period, and nothing of any other."""

    terms: Advertiser
    invoice: Invoice
    payouts: pa.Table
    earlier: Invoice
    """The sum of its invoices before this one."""
    late_engagements: int
    """How many of the invoice's engagements happened in an earlier period, and reached the feed after its invoice."""
    history: History
    """The booking's totals night by night, from its start and not only in this period."""


@dataclass(frozen=True)
class Books:
    """A period's accounts, with the feed and the ledger that they were worked out from."""

    feed: BillableFeed
    previous: Ledger
    period: BillingPeriod
    accounts: Sequence[Account]
    payouts: pa.Table

    @property
    def money(self) -> Denomination:
        return self.feed.money

    @property
    def tables(self) -> dict[str, pa.Table]:
        invoices = invoice_table([account.invoice for account in self.accounts], self.money)
        return {"invoices": invoices, "payouts": self.payouts, "set_apart": self.feed.set_apart}

    def set_apart_totals(self) -> list[dict[str, Any]]:
        sums = [("user", "count"), ("amount", "sum", pc.ScalarAggregateOptions(min_count=0))]
        totals = self.feed.set_apart.group_by("advertiser").aggregate(sums).sort_by("advertiser")
        return [
            {"advertiser": row["advertiser"], "engagements": row["user_count"], "incentives": row["amount_sum"]}
            for row in totals.to_pylist()
        ]

    def alerts(self) -> Iterator[Alert]:
        for row in self.set_apart_totals():
            message = (
                f"{shown(row['advertiser'])} is set apart, so nobody is billed or paid for its "
                f"{counted(row['engagements'], 'engagement')} and {row['incentives']:,} in incentives. To bill them, "
                "add its row to the sheet."
            )
            yield Alert(Code.SET_APART, message, row["advertiser"])
        for invoice in (account.invoice for account in self.accounts if account.invoice.waived):
            message = (
                f"The incentives of {shown(invoice.advertiser)}, {invoice.incentives:,}, are more than its budget has "
                f"left. Its creators are paid in full, and you bear {invoice.waived:,} of that. To bill it, raise the "
                "budget and settle this period again."
            )
            yield Alert(Code.PAST_BUDGET, message, invoice.advertiser)
        yield from input_alerts(self.feed.warnings)


def close_books(feed: BillableFeed, previous: Ledger) -> Books:
    """Return the invoices and payouts for what `feed` has beyond `previous`. Call `continuity.check_sequel` first."""
    payouts = _new_payouts(feed, previous)
    positions = pc.index_in(payouts["advertiser"], value_set=pa.array(feed.engagements.names, pa.string())).to_numpy()
    first_rows = np.searchsorted(positions, np.arange(len(feed.engagements.sheet) + 1))
    in_earlier_periods = {} if previous.through is None else feed.counts(previous.through, only_billed=True)
    accounts = []
    for at, (terms, history) in enumerate(
        zip(feed.engagements.sheet, histories(feed.engagements, feed.billed), strict=True)
    ):
        earlier = previous.invoiced(terms.name)
        due = payouts[first_rows[at] : first_rows[at + 1]]
        engagements, seed_engagements = history.final()
        invoice = next_invoice(
            terms,
            earlier,
            engagements=max(engagements - earlier.engagements, 0),  # A backdated `ends` takes nothing back.
            seed_engagements=max(seed_engagements - earlier.seed_engagements, 0),
            incentives=pc.sum(due["amount"], min_count=0).as_py(),
            money=feed.money,
        )
        late = max(in_earlier_periods.get(terms.name, 0) - earlier.engagements, 0)
        accounts.append(Account(terms, invoice, due, earlier, late, history))
    through = max((time for time in (previous.through, feed.through) if time is not None), default=None)
    return Books(feed, previous, BillingPeriod(previous.through, through), accounts, payouts)


def _new_payouts(feed: BillableFeed, previous: Ledger) -> pa.Table:
    """List the seeds who have not been paid yet, and the rest of any payment that has been raised since."""
    if not previous.payouts:
        return feed.payments
    due = []
    for row in feed.payments.to_pylist():
        settled = previous.payouts.get((row["advertiser"], str(row["user"])))
        if settled is None:
            due.append(row)
        elif rest := EXACT.subtract(row["amount"], feed.money.rounded(settled)):
            due.append(row | {"amount": rest})
    return pa.Table.from_pylist(due, feed.payments.schema)
