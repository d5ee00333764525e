"""All that has been settled so far, as settlement.json records it.

A settlement holds its own period's invoices and payouts, and under `earlier` the sums of all periods before it. So the
next one needs only the last.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal

from pydantic import BaseModel, ConfigDict, ValidationError

from revmax_spark.errors import InputError
from revmax_spark.settlement.invoices import Invoice, Payout
from revmax_spark.settlement.money import EXACT, ZERO
from revmax_spark.storage import Location

FORMAT_VERSION = 1
"""A release may add keys to settlement.json under the same version."""

Payee = tuple[str, str]
"""An advertiser's name and a user's id. The id is text, since one new id with a letter makes all a feed's ids text."""


@dataclass(frozen=True)
class Ledger:
    """The sums of all periods up to and including one settlement. The default is a ledger with nothing in it."""

    through: float | None = None
    """When the last period ended, in whole seconds since 1970."""
    currency: str | None = None
    invoices: Mapping[str, Invoice] = field(default_factory=dict)
    payouts: Mapping[Payee, Decimal] = field(default_factory=dict)
    engaged: Mapping[str, int] = field(default_factory=dict)
    """How many users the feed had for each advertiser, billed or not. A feed that has fewer has lost rows."""

    def invoiced(self, advertiser: str) -> Invoice:
        return self.invoices.get(advertiser, Invoice(advertiser))


class _StoredPeriod(BaseModel):
    model_config = ConfigDict(defer_build=True)

    invoices: list[Invoice]
    payouts: list[Payout]


class _StoredSettlement(_StoredPeriod):
    """The keys that a ledger is read from. Those with a default are missing from the earliest settlements."""

    format_version: int
    through: datetime | None
    currency: str | None = None
    earlier: _StoredPeriod | None = None
    engaged: dict[str, int] | None = None


def read_ledger(file: Location) -> Ledger:
    """Read a settlement.json, and add its period to the earlier ones."""
    try:
        stored = _StoredSettlement.model_validate_json(bytes(file.read() or b""))
    except ValidationError:
        raise _damaged(file) from None
    if stored.format_version > FORMAT_VERSION:
        raise InputError(
            f"{file} was written by a later release, in format {stored.format_version}. Upgrade to read it."
        )
    invoices: dict[str, Invoice] = {}
    payouts: dict[Payee, Decimal] = {}
    for period in filter(None, (stored.earlier, stored)):
        for invoice in period.invoices:
            name = invoice.advertiser
            invoices[name] = invoices.get(name, Invoice(name)).followed_by(invoice)
        for payout in period.payouts:
            payee = payout.advertiser, str(payout.user)
            payouts[payee] = EXACT.add(payouts.get(payee, ZERO), payout.amount)
    if not _balances(invoices, payouts):
        raise _damaged(file)
    engaged = stored.engaged or {name: invoice.engagements for name, invoice in invoices.items()}
    through = None if stored.through is None else stored.through.timestamp()
    return Ledger(through, stored.currency, invoices, payouts, engaged)


def _balances(invoices: Mapping[str, Invoice], payouts: Mapping[Payee, Decimal]) -> bool:
    """Return whether each advertiser's payouts add up to the incentives on its invoices."""
    unpaid = {name: invoice.incentives for name, invoice in invoices.items()}
    for (name, _), amount in payouts.items():
        unpaid[name] = EXACT.subtract(unpaid.get(name, ZERO), amount)
    return not any(unpaid.values())


def _damaged(file: Location) -> InputError:
    return InputError(
        f"{file} is damaged or was edited, so it does not tell what has been invoiced and paid. Restore it from a "
        "backup, or settle that period again into a new folder."
    )
