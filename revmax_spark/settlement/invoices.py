"""What each advertiser owes, and what each seed is due."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from decimal import Decimal, localcontext

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.model import bill
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.history import History
from revmax_spark.settlement.money import CENTS, EXACT, exact, to_cents, whole_cents


@dataclass(frozen=True)
class Invoice:
    advertiser: str
    engagements: int
    seed_engagements: int
    billed: Decimal
    incentives: Decimal
    total: Decimal
    given_away: Decimal
    unspent: Decimal

    @property
    def budget(self) -> Decimal:
        return EXACT.add(self.total, self.unspent)

    @property
    def charge(self) -> Decimal:
        """For all the engagements, before the budget cuts it off."""
        return EXACT.add(self.billed, self.given_away)

    @property
    def waived(self) -> Decimal:
        """The incentives past the budget, which the platform bears."""
        return EXACT.subtract(EXACT.add(self.billed, self.incentives), self.total)


def invoice(advertiser: Advertiser, history: History, incentives: Decimal) -> Invoice:
    """`incentives` is the sum of its payouts. All else that limits the bill is in cents, so it is rounded only once."""
    engagements, own = history.final()
    with localcontext(EXACT):
        cpe, budget = exact(advertiser.cpe), whole_cents(exact(advertiser.budget))
        terms = cpe, Decimal(engagements), budget, incentives
        billed, total = to_cents(bill.billed(*terms)), to_cents(bill.total(*terms))
        given_away = to_cents(cpe * engagements) - billed
        return Invoice(advertiser.name, engagements, own, billed, incentives, total, given_away, budget - total)


def invoice_table(invoices: Sequence[Invoice]) -> pa.Table:
    kinds: dict[object, pa.DataType] = {str: pa.string(), int: pa.int64(), Decimal: CENTS}
    return pa.Table.from_pylist(
        list(map(vars, invoices)), pa.schema([(f.name, kinds[f.type]) for f in fields(Invoice)])
    )


@dataclass(frozen=True)
class Account:
    """All that concerns one advertiser, and nothing of any other."""

    advertiser: Advertiser
    invoice: Invoice
    history: History
    payouts: pa.Table


def accounts(sheet: Sequence[Advertiser], histories: Sequence[History], payouts: pa.Table) -> list[Account]:
    """`payouts` is in the order of the sheet."""
    owners = pc.index_in(payouts["advertiser"], value_set=pa.array([each.name for each in sheet], pa.string()))
    starts, found = np.searchsorted(owners.to_numpy(), np.arange(len(sheet) + 1)), []
    for at, (advertiser, history) in enumerate(zip(sheet, histories, strict=True)):
        own = payouts[starts[at] : starts[at + 1]]
        incentives = pc.sum(own["amount"], min_count=0).as_py()
        found.append(Account(advertiser, invoice(advertiser, history, incentives), history, own))
    return found
