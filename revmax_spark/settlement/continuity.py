"""The checks that a feed still holds all that an earlier settlement took from it."""

from collections.abc import Iterator
from decimal import Decimal

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.faults import counted, shown
from revmax_spark.inputs.values.times import written
from revmax_spark.settlement.feed import BillableFeed
from revmax_spark.settlement.ledger import Ledger

_MOST_PROBLEMS = 10
"""A refusal lists this many losses. A wrong file lacks every booking's rows, and a few examples show that."""


def refuse_lost_rows(feed: BillableFeed, ledger: Ledger, source: str, remedy: str) -> None:
    """Refuse a feed with fewer engagements or smaller payments than `ledger` has.

    The message names the ledger's settlement as `source`, and ends with the sentence `remedy`.
    """
    losses = [*_lost_engagements(feed, ledger), *_lost_payments(feed, ledger)]
    if losses:
        more = [f"and {len(losses) - _MOST_PROBLEMS:,} more"] if len(losses) > _MOST_PROBLEMS else []
        raise InputError(
            f"The feed has lost rows since the settlement in {source}, so nothing was written: "
            f"{'; '.join(losses[:_MOST_PROBLEMS] + more)}. Give the whole feed, with earlier periods' rows. {remedy}"
        )


def _lost_engagements(feed: BillableFeed, ledger: Ledger) -> Iterator[str]:
    """Yield a phrase for each booking that now has fewer engagements in the settled periods than `ledger` records."""
    present = feed.counts(ledger.through)
    period = "" if ledger.through is None else f" through {written(ledger.through)}"
    for name, settled in ledger.engaged.items():
        if present.get(name, 0) < settled:
            yield f"{shown(name)} had {counted(settled, 'engagement')}{period}, and now has {present.get(name, 0):,}"


def _lost_payments(feed: BillableFeed, ledger: Ledger) -> Iterator[str]:
    if not ledger.payouts:
        return
    rows = feed.payments.to_pylist() + feed.set_apart.drop_null().to_pylist()
    present: dict[tuple[str, str], Decimal] = {(row["advertiser"], str(row["user"])): row["amount"] for row in rows}
    for (name, user), settled in ledger.payouts.items():
        amount = present.get((name, user))
        if amount is None or amount < feed.money.rounded(settled):
            now = "no payment" if amount is None else f"{amount:,}"
            yield f"{shown(name)} paid {shown(user)} {feed.money.rounded(settled):,}, and the feed now has {now}"


def check_sequel(feed: BillableFeed, previous: Ledger) -> None:
    """Refuse a period that cannot follow `previous`: the currency differs, or rows that it settled no longer count."""
    settle_again = (
        "If rows were removed on purpose, settle the earlier periods again into a new folder, credit the difference, "
        f"and pass that folder as {option('previous')}."
    )
    if previous.currency and feed.money.code and previous.currency != feed.money.code:
        raise InputError(
            f"The tables are in {feed.money.code}, but {option('previous')} was settled in {previous.currency}, so "
            f"what was invoiced cannot be taken off the budgets. Keep these bookings in {previous.currency}."
        )
    refuse_lost_rows(feed, previous, option("previous"), settle_again)
    then, now = feed.counts(previous.through, only_billed=True), feed.counts(only_billed=True)
    for booking in feed.engagements.sheet:
        invoiced = previous.invoiced(booking.name).engagements
        if then[booking.name] < min(invoiced, now[booking.name]):
            raise InputError(
                f"{shown(booking.name)} was invoiced for {counted(invoiced, 'engagement')}, but its `starts`, `ends` "
                f"and `pays_for` now admit only {then[booking.name]:,} from those periods, so the new ones cannot be "
                "counted. Put its dates back, and keep the users who were billed in its audience. For new terms, "
                "add a new booking."
            )
