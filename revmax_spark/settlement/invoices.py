"""What each advertiser owes for a period."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from decimal import Decimal, localcontext

import pyarrow as pa

from revmax_spark.model import bill
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.settlement.money import EXACT, ZERO, Denomination, exact


@dataclass(frozen=True)
class Invoice:
    """A row of invoices.csv. Every figure but `unspent` adds up over the periods."""

    advertiser: str
    engagements: int = 0
    seed_engagements: int = 0
    billed: Decimal = ZERO
    incentives: Decimal = ZERO
    total: Decimal = ZERO
    given_away: Decimal = ZERO
    unspent: Decimal = ZERO

    @property
    def charge(self) -> Decimal:
        """The price of all the engagements, before the budget cuts it off."""
        return EXACT.add(self.billed, self.given_away)

    @property
    def waived(self) -> Decimal:
        """The incentives past the budget, which the platform bears."""
        return EXACT.subtract(EXACT.add(self.billed, self.incentives), self.total)

    def followed_by(self, later: "Invoice") -> "Invoice":
        """Return the sum of this invoice and a later period's, with what the later one leaves unspent."""
        with localcontext(EXACT):
            return Invoice(
                self.advertiser,
                self.engagements + later.engagements,
                self.seed_engagements + later.seed_engagements,
                self.billed + later.billed,
                self.incentives + later.incentives,
                self.total + later.total,
                self.given_away + later.given_away,
                later.unspent,
            )


@dataclass(frozen=True)
class Payout:
    """What a creator is due from one booking."""

    user: int | str
    advertiser: str
    amount: Decimal


def next_invoice(
    terms: Advertiser,
    earlier: Invoice,
    engagements: int,
    seed_engagements: int,
    incentives: Decimal,
    money: Denomination,
) -> Invoice:
    """Return a period's invoice on today's terms. `earlier` is the sum of the booking's invoices before it."""
    with localcontext(EXACT):
        room = money.rounded_down(max(exact(terms.budget) - earlier.total, ZERO))
        charge = _charge(exact(terms.cpe), earlier, engagements, money)
        billed = bill.billed(charge, Decimal(1), room, incentives)
        total = bill.total(charge, Decimal(1), room, incentives)
        return Invoice(
            terms.name, engagements, seed_engagements, billed, incentives, total, charge - billed, room - total
        )


def _charge(cpe: Decimal, earlier: Invoice, engagements: int, money: Denomination) -> Decimal:
    """Price the new engagements.

    While the rate is unchanged, the running total is rounded and not each period, so the periods add up to the whole.
    """
    if money.rounded(cpe * earlier.engagements) == earlier.charge:
        return money.rounded(cpe * (earlier.engagements + engagements)) - earlier.charge
    return money.rounded(cpe * engagements)


def invoice_table(invoices: Sequence[Invoice], money: Denomination) -> pa.Table:
    types: dict[object, pa.DataType] = {str: pa.string(), int: pa.int64(), Decimal: money.column_type}
    schema = pa.schema([(field.name, types[field.type]) for field in fields(Invoice)])
    return pa.Table.from_pylist([vars(invoice) for invoice in invoices], schema)
