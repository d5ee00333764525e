"""Computing one billing period's invoices and payouts: the feed's totals, minus what earlier periods settled."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from decimal import Decimal, localcontext
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.inputs.faults import counted, shown
from revmax_spark.inputs.histories import histories
from revmax_spark.model import bill
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.alerts import Alert, Code, input_alerts
from revmax_spark.model.history import History
from revmax_spark.settlement.feed import BillableFeed
from revmax_spark.settlement.ledger import Invoice, Ledger
from revmax_spark.settlement.money import EXACT, ZERO, Denomination, exact


@dataclass(frozen=True)
class BillingPeriod:
    """The time that a settlement covers, in seconds since 1970. None leaves that side open."""

    since: float | None
    through: float | None


@dataclass(frozen=True)
class Account:
    """One advertiser's terms, invoice and payouts for a period. It holds nothing about any other advertiser."""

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
    """The result of settling one period: each advertiser's account, all payouts, and the inputs that they came from."""

    feed: BillableFeed
    previous: Ledger
    period: BillingPeriod
    accounts: Sequence[Account]
    payouts: pa.Table

    @cached_property
    def tables(self) -> dict[str, pa.Table]:
        types: dict[object, pa.DataType] = {str: pa.string(), int: pa.int64(), Decimal: self.feed.money.column_type}
        schema = pa.schema([(field.name, types[field.type]) for field in fields(Invoice)])
        invoices = pa.Table.from_pylist([vars(account.invoice) for account in self.accounts], schema)
        return {"invoices": invoices, "payouts": self.payouts, "set_apart": self.feed.set_apart}

    @cached_property
    def set_apart_totals(self) -> list[dict[str, Any]]:
        """A dict `advertiser, engagements, incentives` of totals for each advertiser that `--set-apart` exempts."""
        rows = self.feed.set_apart
        amounts = {
            name: rows["amount"].filter(pc.equal(rows["advertiser"], name)) for name in rows["advertiser"].unique()
        }
        return [
            {"advertiser": name.as_py(), "engagements": len(paid), "incentives": pc.sum(paid, min_count=0).as_py()}
            for name, paid in amounts.items()
        ]

    def alerts(self) -> Iterator[Alert]:
        for row in self.set_apart_totals:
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


def _next_invoice(terms: Advertiser, earlier: Invoice, history: History, paid: Decimal, money: Denomination) -> Invoice:
    """Return one advertiser's invoice for this period: the engagements in `history`, minus those already invoiced.

    `earlier` sums its earlier invoices, `paid` is this period's incentives, and `terms` has the current cpe and budget.
    """
    all_engagements, all_of_seeds = history.final()
    engagements = max(all_engagements - earlier.engagements, 0)  # A backdated `ends` takes nothing back.
    of_seeds = max(all_of_seeds - earlier.seed_engagements, 0)
    with localcontext(EXACT):
        cpe = exact(terms.cpe)
        charge = money.rounded(cpe * engagements)
        # While the rate is unchanged, the running total is rounded instead, so the periods add up to the whole.
        if money.rounded(cpe * earlier.engagements) == earlier.charge:
            charge = money.rounded(cpe * (earlier.engagements + engagements)) - earlier.charge
        room = money.rounded_down(max(exact(terms.budget) - earlier.total, ZERO))
        billed = bill.billed(charge, Decimal(1), room, paid)
        total = bill.total(charge, Decimal(1), room, paid)
        return Invoice(terms.name, engagements, of_seeds, billed, paid, total, charge - billed, room - total)


def _new_payouts(feed: BillableFeed, previous: Ledger) -> pa.Table:
    """Return the payouts now due, as `user, advertiser, amount`: each seed's fee, less what `previous` has paid."""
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


def close_books(feed: BillableFeed, previous: Ledger) -> Books:
    """Compute a period's invoices and payouts: all in `feed` that the ledger `previous` has not settled.

    Call `previous.check_sequel(feed)` first.
    """
    sheet = feed.engagements.sheet
    payouts = _new_payouts(feed, previous)
    positions = pc.index_in(payouts["advertiser"], pa.array(feed.engagements.names, pa.string())).to_numpy()
    first_rows = np.searchsorted(positions, np.arange(len(sheet) + 1))
    in_earlier_periods = {} if previous.through is None else feed.counts(previous.through, only_billed=True)
    accounts = []
    for at, (terms, history) in enumerate(zip(sheet, histories(feed.engagements, feed.billed), strict=True)):
        earlier = previous.invoiced(terms.name)
        due = payouts[first_rows[at] : first_rows[at + 1]]
        invoice = _next_invoice(terms, earlier, history, pc.sum(due["amount"], min_count=0).as_py(), feed.money)
        late = max(in_earlier_periods.get(terms.name, 0) - earlier.engagements, 0)
        accounts.append(Account(terms, invoice, due, earlier, late, history))
    through = max((time for time in (previous.through, feed.through) if time is not None), default=None)
    return Books(feed, previous, BillingPeriod(previous.through, through), accounts, payouts)
