"""The running totals of what has been invoiced and paid, and the checks that a new feed still has those rows.

Each settlement.json has its own period's invoices and payouts, and under `earlier` the sums of all periods before it.
So a new settlement reads only the previous one.
"""

from collections.abc import Iterator, Mapping
from dataclasses import astuple, dataclass, field
from datetime import datetime
from decimal import Decimal, localcontext

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.faults import counted, shown
from revmax_spark.inputs.values.times import written
from revmax_spark.settlement.feed import BillableFeed
from revmax_spark.settlement.money import EXACT, ZERO
from revmax_spark.storage import Location

FORMAT_VERSION = 1
"""A release may add keys to settlement.json, and files beside it, under the same version."""
ENGAGED_FILE = "engaged.bin"
"""An optional file of 32-bit hashes of each advertiser's engaged users, in the order of the summary's `engaged`."""
_MOST_LOSSES = 10
"""The error for a feed that has lost settled rows lists at most this many of the losses."""


@dataclass(frozen=True)
class Invoice:
    """One advertiser's bill, as a row of invoices.csv. Every figure but `unspent` can be summed over periods."""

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
        """The value of the engagements at their cpe, including those that are given away as over budget."""
        return EXACT.add(self.billed, self.given_away)

    @property
    def waived(self) -> Decimal:
        """The amount of incentives that exceeds the budget, so that the platform pays it and not the advertiser."""
        return EXACT.subtract(EXACT.add(self.billed, self.incentives), self.total)

    def followed_by(self, later: "Invoice") -> "Invoice":
        """Return the field-by-field sum of this invoice and a `later` one, except that `unspent` is the later one's."""
        with localcontext(EXACT):
            sums = [first + second for first, second in zip(astuple(self)[1:-1], astuple(later)[1:-1], strict=True)]
        return Invoice(self.advertiser, *sums, unspent=later.unspent)  # type: ignore[misc]


@dataclass(frozen=True)
class Ledger:
    """The totals invoiced and paid over all billing periods so far. `Ledger()` means that nothing is settled yet."""

    through: float | None = None
    """When the last period ended, in whole seconds since 1970."""
    currency: str | None = None
    invoices: Mapping[str, Invoice] = field(default_factory=dict)
    payouts: Mapping[tuple[str, str], Decimal] = field(default_factory=dict)
    """The total paid for each (advertiser, user id). Ids are text, so that they match even if a feed's type changes."""
    engaged: Mapping[str, int] = field(default_factory=dict)
    """How many users the feed had for each advertiser, billed or not."""
    folder: Location | None = None

    def invoiced(self, advertiser: str) -> Invoice:
        return self.invoices.get(advertiser, Invoice(advertiser))

    def _losses(self, feed: BillableFeed) -> Iterator[str]:
        """Yield a description of each settled fee, and each advertiser's settled engagements, missing from `feed`."""
        if not self.folder:
            return
        counts = feed.counts(self.through)
        period = "" if self.through is None else f" through {written(self.through)}"
        stored = (self.folder / ENGAGED_FILE).read() or b""
        if len(stored) not in (0, 4 * sum(self.engaged.values())):
            raise _damaged(self.folder / ENGAGED_FILE)
        hashes = np.split(np.frombuffer(stored, "<u4"), np.cumsum([*self.engaged.values()], dtype=int))
        for (name, settled), users in zip(self.engaged.items(), hashes, strict=False):
            had = f"{shown(name)} had {counted(settled, 'engagement')}{period}"
            if counts.get(name, 0) < settled:
                yield f"{had}, and now has {counts.get(name, 0):,}"
            elif len(users) and (gone := np.count_nonzero(~np.isin(users, feed.user_hashes[name]))):
                yield f"{had}, and now lacks the rows of {gone:,} of those users"
        rows = feed.payments.to_pylist() + feed.set_apart.drop_null().to_pylist()
        present = {(row["advertiser"], str(row["user"])): row["amount"] for row in rows}
        for (name, user), paid in self.payouts.items():
            if (amount := present.get((name, user))) is None or amount < feed.money.rounded(paid):
                now = "no payment" if amount is None else f"{amount:,}"
                yield f"{shown(name)} paid {shown(user)} {feed.money.rounded(paid):,}, and the feed now has {now}"

    def refuse_lost_rows(self, feed: BillableFeed, remedy: str) -> None:
        """Refuse a feed that lacks a settled engagement or payment. `remedy` says what to do if that was intended."""
        if losses := list(self._losses(feed)):
            more = [f"and {len(losses) - _MOST_LOSSES:,} more"] if len(losses) > _MOST_LOSSES else []
            raise InputError(
                f"The feed has lost rows since the settlement in {self.folder}, so nothing was written: "
                f"{'; '.join(losses[:_MOST_LOSSES] + more)}. Give the whole feed, with earlier periods' rows. "
                f"If rows were removed on purpose, {remedy}."
            )

    def check_sequel(self, feed: BillableFeed) -> None:
        """Raise `InputError` if `feed` conflicts with past invoices: another currency, or rows lost or unbillable."""
        if self.currency and feed.money.code and self.currency != feed.money.code:
            raise InputError(
                f"The tables are in {feed.money.code}, but {option('previous')} was settled in {self.currency}, so "
                f"what was invoiced cannot be taken off the budgets. Keep these bookings in {self.currency}."
            )
        again = "settle the earlier periods again into a new folder, credit the difference"
        self.refuse_lost_rows(feed, f"{again}, and pass that folder as {option('previous')}")
        then = feed.counts(self.through, only_billed=True)
        for name, now in feed.counts(only_billed=True).items():
            if name not in feed.engagements.other_advertisers and then[name] < min(
                self.invoiced(name).engagements, now
            ):
                raise InputError(
                    f"{shown(name)} was invoiced for {counted(self.invoiced(name).engagements, 'engagement')}, but its "
                    f"`starts`, `ends` and `pays_for` now admit only {then[name]:,} from those periods, so the new "
                    "ones cannot be counted. Put its dates back, and keep the users who were billed in its audience. "
                    "For new terms, add a new booking."
                )


@dataclass(frozen=True)
class _Payout:
    user: int | str
    advertiser: str
    amount: Decimal


class _StoredPeriod(BaseModel):
    model_config = ConfigDict(defer_build=True)

    invoices: list[Invoice]
    payouts: list[_Payout]


class _StoredSettlement(_StoredPeriod):
    """The part of settlement.json that `read_ledger` parses. Keys with a default are optional."""

    format_version: int
    through: datetime | None
    currency: str | None = None
    earlier: _StoredPeriod | None = None
    engaged: dict[str, int] | None = None


def read_ledger(file: Location) -> Ledger:
    """Read a settlement.json, and return the totals of its own period and all earlier ones."""
    try:
        stored = _StoredSettlement.model_validate_json(bytes(file.read() or b""))
    except ValidationError:
        raise _damaged(file) from None
    if stored.format_version > FORMAT_VERSION:
        raise InputError(f"{file} has format {stored.format_version}, of a later release. Upgrade to read it.")
    invoices: dict[str, Invoice] = {}
    payouts: dict[tuple[str, str], Decimal] = {}
    unpaid: dict[str, Decimal] = {}  # Each advertiser's payouts must add up to the incentives on its invoices.
    for period in filter(None, (stored.earlier, stored)):
        for invoice in period.invoices:
            name = invoice.advertiser
            invoices[name] = invoices.get(name, Invoice(name)).followed_by(invoice)
            unpaid[name] = EXACT.add(unpaid.get(name, ZERO), invoice.incentives)
        for payout in period.payouts:
            payee = payout.advertiser, str(payout.user)
            payouts[payee] = EXACT.add(payouts.get(payee, ZERO), payout.amount)
            unpaid[payout.advertiser] = EXACT.subtract(unpaid.get(payout.advertiser, ZERO), payout.amount)
    if any(unpaid.values()):
        raise _damaged(file)
    engaged = stored.engaged or {name: invoice.engagements for name, invoice in invoices.items()}
    through = None if stored.through is None else stored.through.timestamp()
    return Ledger(through, stored.currency, invoices, payouts, engaged, file.parent)


def _damaged(file: Location) -> InputError:
    return InputError(
        f"{file} is damaged or was edited, so it does not tell what has been invoiced and paid. Restore it from a "
        "backup, or settle that period again into a new folder."
    )
