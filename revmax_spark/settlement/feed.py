"""The sheet and the feed, reduced to what a settlement needs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.advertisers import read_sheet
from revmax_spark.inputs.audiences import SPELLING, open_audiences
from revmax_spark.inputs.columns import parse_renames
from revmax_spark.inputs.delivered import Feed, read_feed
from revmax_spark.inputs.engagements import Engagements, engagements_in, warn_of_users_not_shown
from revmax_spark.inputs.faults import Faults, shown
from revmax_spark.inputs.histories import histories
from revmax_spark.inputs.renames import check_renames
from revmax_spark.inputs.table import Findings, is_text
from revmax_spark.inputs.values.currencies import check_same_currency
from revmax_spark.inputs.values.times import DAY, last_moments
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.alerts import Alert, input_alerts
from revmax_spark.model.arrays import Array
from revmax_spark.model.history import History
from revmax_spark.settings.inputs import ReadingOptions
from revmax_spark.settings.settlement import SettleOptions
from revmax_spark.settlement import doubts
from revmax_spark.settlement.money import Denomination, exact


@dataclass(frozen=True)
class BillableFeed:
    """The feed's engagements up to the end of a period, with the terms on which they are billed."""

    sheet: list[Advertiser]
    money: Denomination
    through: float | None
    """The end of the period: the time that was asked for, or else the feed's latest."""
    engagements: Engagements
    first_seen: Array | None
    billed: Array
    """Which of the engagements count: those within a booking's dates, from a user whom it pays for."""
    histories: list[History]
    notes: list[str]
    alerts: list[Alert]

    @cached_property
    def names(self) -> list[str]:
        """The sheet's advertisers, and then those that are set apart."""
        return [booking.name for booking in self.sheet] + self.engagements.other_advertisers.to_pylist()

    def counts(self, through: float | None = None, only_billed: bool = False) -> dict[str, int]:
        """Count each advertiser's users who had engaged by the end of the second `through`, or at any time."""
        counted = self.billed if only_billed else np.ones(len(self.billed), bool)
        if through is not None and self.first_seen is not None:
            counted = counted & ~(self.first_seen >= through + 1)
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
    if options.through is None:
        return None
    return float(last_moments(pa.array([options.through]), lambda _: option("through"), "the time")[0])


def _in_period(feed: Feed, sheet: list[Advertiser], through: float | None) -> Feed:
    """Drop the rows that are before their booking's start, or after `through`."""
    if not len(feed.incentives) or (through is None and all(booking.starts is None for booking in sheet)):
        return feed
    times = feed.dates if feed.times is None else feed.times
    if times is None or np.isnan(times).any():
        row = 0 if times is None else int(np.isnan(times).argmax())
        raise InputError(f"{feed.where(row)} has no `time`, so it cannot be put in a period. Give every row one.")
    start_of = {booking.name: booking.starts for booking in sheet}
    starts = np.array([start_of.get(str(name)) or -np.inf for name in feed.advertisers.dictionary.to_pylist()])
    started = times >= starts[feed.advertisers.indices.to_numpy()]
    if (paid_early := ~started & ~np.isnan(feed.incentives)).any():
        raise InputError(f"{feed.where(int(paid_early.argmax()))} pays a seed before its booking's `starts`.")
    rows = np.flatnonzero(started & (times <= (np.inf if through is None else through)))
    arrays = {name: getattr(feed, name) for name in ("incentives", "nights", "dates", "times")}
    return replace(
        feed,
        where=lambda row: feed.where(int(rows[row])),
        advertisers=feed.advertisers.take(rows),
        users=feed.users.take(rows),
        now=feed.now if through is None else through,
        **{name: None if values is None else values[rows] for name, values in arrays.items()},
    )


def read_billable_feed(options: SettleOptions, through: float | None, spark: Any = None) -> BillableFeed:
    """Read the tables, leaving out the rows after `through`. Any doubt about an amount is refused."""
    shared = {name: value for name, value in options if name in ReadingOptions.model_fields}
    reading, findings, faults = ReadingOptions(graph=None, **shared), Findings(), Faults()
    with faults.gathering():
        sheet = read_sheet(reading, None, findings, spark)
    with faults.gathering():
        feed = read_feed(reading, spark)
    faults.raise_any()
    feed = _in_period(feed, sheet, through)
    found, audiences = engagements_in(feed, sheet), dict[str, Array]()
    with faults.gathering():
        if listing := open_audiences(options.audiences, sheet, options, spark):
            audiences = replace(listing, notes_strangers=False).members(found.other_users) if listing.names else {}
            for at, booking in enumerate(sheet):
                if booking.pays_for and len(found.users[found.of(at)]) and not len(audiences[booking.pays_for]):
                    listing.table.warnings.append(f"nobody who engaged is in {shown(booking.pays_for)}")
            if options.exact_ids:
                listing.table.doubts.pop(SPELLING, None)
            findings.add("Audiences", listing.table)
    warn_of_users_not_shown(feed, found, sheet, audiences)
    findings.add("Delivered", feed.table)
    with faults.gathering():
        check_same_currency(findings.tables)
        check_renames(parse_renames(options.columns), findings.tables)
    doubts.refuse_doubtful_tables(findings.tables, faults)
    doubts.refuse_doubtful_rows(feed, found, sheet, faults)
    if not options.exact_ids:
        doubts.refuse_twins(feed, found, faults)
    for name in found.other_advertisers.to_pylist():
        if name not in options.set_apart:
            faults.add(f"The sheet lacks {shown(name)}. Add its row, or pass {option('set_apart', [name])}.")
    faults.raise_any()
    billed = found.billed(sheet, audiences)
    past, alerts = histories(feed, found, billed, len(sheet)), input_alerts(findings.warnings)
    first_seen, through = found.times, feed.now
    if first_seen is None and feed.dates is not None:
        first_seen = np.where(found.nights < 0, np.nan, feed.night_values[found.nights])
        through = through or float(feed.night_values[-1] + DAY - 1)
    return BillableFeed(sheet, Denomination(), through, found, first_seen, billed, past, findings.notes, alerts)
