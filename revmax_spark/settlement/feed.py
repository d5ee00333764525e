"""The sheet and the feed, reduced to what a settlement needs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError
from revmax_spark.inputs.billing import BillingTables, read_billing
from revmax_spark.inputs.delivered import Feed
from revmax_spark.inputs.engagements import Engagements
from revmax_spark.inputs.faults import refuse_rows, shown
from revmax_spark.inputs.histories import histories
from revmax_spark.inputs.table import is_text
from revmax_spark.inputs.values.times import DAY, last_moment
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.alerts import Alert, input_alerts
from revmax_spark.model.arrays import Array
from revmax_spark.model.history import History
from revmax_spark.settings.settlement import SettleOptions
from revmax_spark.settlement.money import LARGEST, Denomination, exact


@dataclass(frozen=True)
class BillableFeed:
    """The feed's engagements up to the end of a period, with the terms on which they are billed."""

    sheet: list[Advertiser]
    money: Denomination
    through: float | None
    """The end of the period: the time that was asked for, or else the feed's latest."""
    engagements: Engagements
    billed: Array
    """Which of the engagements count: those within a booking's dates, from a user whom it pays for."""
    histories: list[History]
    notes: list[str]
    alerts: list[Alert]

    @cached_property
    def names(self) -> list[str]:
        """The names of the sheet's advertisers, followed by those of the option `set_apart` that have rows."""
        return [booking.name for booking in self.sheet] + self.engagements.other_advertisers.to_pylist()

    def counts(self, through: float | None = None, only_billed: bool = False) -> dict[str, int]:
        """Count each advertiser's engaged users: all or only the billed, up to the time `through` if one is given."""
        counted = self.billed if only_billed else np.ones(len(self.billed), bool)
        if through is not None:
            times = self.engagements.first_seen
            if only_billed and self.engagements.times is not None:  # A row before the booking's start is not billed.
                times = np.fmax(times, self.engagements.times)
            counted = counted & ~(times >= through + 1)  # A row without a time counts.
        return {name: int(np.count_nonzero(counted[self.engagements.of(at)])) for at, name in enumerate(self.names)}

    @cached_property
    def payments(self) -> pa.Table:
        """A row `user, advertiser, amount` for each seed that a booking of the sheet has ever paid."""
        in_sheet = self.engagements.advertisers < len(self.sheet)
        return self._rows(np.flatnonzero(in_sheet & ~np.isnan(self.engagements.paid)))

    @cached_property
    def set_apart(self) -> pa.Table:
        """A row `user, advertiser, amount` for each engagement that is on no invoice."""
        return self._rows(np.flatnonzero(self.engagements.advertisers >= len(self.sheet)))

    def _rows(self, chosen: Array) -> pa.Table:
        """Make a table of these engagements, sorted by advertiser and then by user, with rounded amounts."""
        users = self.engagements.other_users.take(self.engagements.users[chosen])
        users = users.cast(pa.string()) if is_text(users) else users
        owners = self.engagements.advertisers[chosen]
        distinct, places = np.unique(self.engagements.paid[chosen], return_inverse=True)
        amounts = [None if np.isnan(amount) else self.money.rounded(exact(amount)) for amount in distinct.tolist()]
        table = pa.table(
            {
                "user": users,
                "advertiser": pa.array(self.names, pa.string()).take(owners),
                "amount": pa.array(amounts, self.money.column_type).take(places),
            }
        )
        keys = [("owner", "ascending"), ("user", "ascending")]
        return table.take(pc.sort_indices(pa.table({"owner": owners, "user": users}), keys))


def end_of_period(options: SettleOptions) -> float | None:
    """Return the last moment that the options ask to settle, in seconds since 1970."""
    return None if options.through is None else last_moment(options.through, "through")


def _end_of_rows(feed: Feed) -> float | None:
    """Return the latest time that any row may have, or None if none is dated. A date alone includes its whole day."""
    dates_alone = feed.moments if feed.times is None else feed.moments[np.isnan(feed.times)]
    last_day_ends = np.fmax.reduce(dates_alone, initial=np.nan) // DAY * DAY + DAY - 1
    latest = np.fmax.reduce(feed.moments, initial=last_day_ends)
    return None if np.isnan(latest) else float(latest)


def _refuse_huge_amounts(tables: BillingTables) -> None:
    feed = tables.feed
    refuse_rows(feed.incentives >= LARGEST, lambda row: f"{feed.where(row)}: the incentive is too large to pay.")
    for booking in tables.sheet:
        if max(booking.budget, booking.cpe) >= LARGEST:
            raise InputError(f"The budget and cpe of {shown(booking.name)} must be below {LARGEST:g} to be billed.")


def read_billable_feed(options: SettleOptions, through: float | None, spark: Any = None) -> BillableFeed:
    """Read the tables, leaving out the rows after `through`. Any doubt about an amount is refused."""
    tables = read_billing(options, spark, through, options.set_apart)
    _refuse_huge_amounts(tables)
    feed = tables.feed
    engagements = tables.engagements
    return BillableFeed(
        tables.sheet,
        Denomination(tables.currency.code, tables.currency.decimals),
        _end_of_rows(feed) if through is None else through,
        engagements,
        tables.billed,
        histories(feed, engagements, tables.billed, len(tables.sheet)),
        tables.notes,
        input_alerts(tables.warnings),
    )
