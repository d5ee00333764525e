"""Reading and checking the inputs of `revmax settle`: the advertisers' sheet, the audiences and the feed."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError, option, suggestion
from revmax_spark.inputs.advertisers import read_sheet
from revmax_spark.inputs.audiences import read_audiences
from revmax_spark.inputs.delivered import Feed
from revmax_spark.inputs.engagements import Engagements, by_row, read_engagements
from revmax_spark.inputs.faults import listed, refuse_rows, shown
from revmax_spark.inputs.reading import Reading
from revmax_spark.inputs.table import is_text
from revmax_spark.inputs.values.currencies import currency_of
from revmax_spark.inputs.values.distinct import hashes_of
from revmax_spark.inputs.values.spellings import unless_exact
from revmax_spark.inputs.values.times import DAY
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.arrays import Array
from revmax_spark.settings.inputs import ReadingOptions
from revmax_spark.settings.settlement import SettleOptions
from revmax_spark.settlement.money import LARGEST, Denomination, exact


@dataclass(frozen=True)
class BillableFeed:
    """The feed's engagements up to the end of a billing period, with which of them are billed and in what currency."""

    engagements: Engagements
    """A settlement reads no graph, so `engagements.other_users` has every user's id."""
    billed: Array
    """A mask of the billed engagements: those within the booking's dates, from a user whom the advertiser pays for."""
    money: Denomination
    through: float | None
    """The end of the period: the time that was asked for, or else the feed's latest."""
    notes: list[str]
    warnings: list[str]

    def counts(self, through: float | None = None, only_billed: bool = False) -> dict[str, int]:
        """Count each advertiser's engaged users, or only its billed ones, up to the Unix time `through` if given."""
        engagements = self.engagements
        counted = self.billed if only_billed else np.ones(len(self.billed), bool)
        if through is not None:
            times = engagements.first_seen
            if only_billed and engagements.times is not None:  # A row before the booking's start is not billed.
                times = np.fmax(times, engagements.times)
            counted = counted & ~(times >= through + 1)  # A row without a time counts.
        return {name: int(np.count_nonzero(counted[engagements.of(at)])) for at, name in enumerate(engagements.names)}

    @cached_property
    def user_hashes(self) -> dict[str, Array]:
        """Each advertiser's engaged user ids as sorted 32-bit hashes, to detect users missing from a later feed."""
        engagements = self.engagements
        hashes = (hashes_of(engagements.other_users) >> np.uint64(32)).astype("<u4")[engagements.users]
        return {name: np.sort(hashes[engagements.of(at)]) for at, name in enumerate(engagements.names)}

    @cached_property
    def payments(self) -> pa.Table:
        """The table `user, advertiser, amount` of all seeds' fees, settled or not, for the advertisers in the sheet."""
        in_sheet = self.engagements.advertisers < len(self.engagements.sheet)
        return self._rows(np.flatnonzero(in_sheet & ~np.isnan(self.engagements.paid)))

    @cached_property
    def set_apart(self) -> pa.Table:
        """The table `user, advertiser, amount` of the engagements whose advertiser is not in the sheet, so unbilled."""
        return self._rows(np.flatnonzero(self.engagements.advertisers >= len(self.engagements.sheet)))

    def _rows(self, chosen: Array) -> pa.Table:
        """Return `user, advertiser, amount` for the engagement indices `chosen`, sorted by advertiser and then user."""
        users = self.engagements.other_users.take(self.engagements.users[chosen])
        users = users.cast(pa.string()) if is_text(users) else users
        owners = self.engagements.advertisers[chosen]
        distinct, places = np.unique(self.engagements.paid[chosen], return_inverse=True)
        amounts = [None if np.isnan(amount) else self.money.rounded(exact(amount)) for amount in distinct.tolist()]
        table = pa.table(
            {
                "user": users,
                "advertiser": pa.array(self.engagements.names, pa.string()).take(owners),
                "amount": pa.array(amounts, self.money.column_type).take(places),
            }
        )
        keys = [("owner", "ascending"), ("user", "ascending")]
        return table.take(pc.sort_indices(pa.table({"owner": owners, "user": users}), keys))


def _end_of_rows(feed: Feed) -> float | None:
    """Return the feed's latest Unix time, or None if no row has one. A date with no time counts as 23:59:59."""
    dates_alone = feed.moments if feed.times is None else feed.moments[np.isnan(feed.times)]
    last_day_ends = np.fmax.reduce(dates_alone, initial=np.nan) // DAY * DAY + DAY - 1
    latest = np.fmax.reduce(feed.moments, initial=last_day_ends)
    return None if np.isnan(latest) else float(latest)


def _check_billable(engagements: Engagements, set_apart: Collection[str]) -> None:
    """Refuse a feed advertiser in neither the sheet nor `set_apart`, a fee before `starts`, or an amount too large."""
    feed = engagements.feed
    sheet = engagements.sheet
    if strangers := [name for name in engagements.other_advertisers if name not in set_apart]:
        raise InputError(
            f"{feed.table.label} has rows for {listed(strangers)}, which the sheet lacks, so nobody would be billed "
            f"or paid for them.{suggestion(strangers[0], [booking.name for booking in sheet])} Use one name in both "
            f"tables, or add the booking with its `ends`. To bill nobody, pass {option('set_apart', strangers)}."
        )
    seeds = np.flatnonzero(~np.isnan(engagements.paid))
    rows = engagements.rows[seeds]
    refuse_rows(
        feed.moments[rows] < by_row([booking.starts for booking in sheet], engagements.advertisers[seeds]),
        lambda at: (
            f"{feed.where(rows[at])} pays a seed before the `starts` of {listed(feed.advertisers.at([rows[at]]))}. "
            "If it belongs to an earlier booking, give that a name and a row of its own. If not, correct `starts`."
        ),
    )
    refuse_rows(feed.incentives >= LARGEST, lambda row: f"{feed.where(row)}: the incentive is too large to pay.")
    if huge := [booking.name for booking in sheet if max(booking.budget, booking.cpe) >= LARGEST]:
        raise InputError(f"The budget and cpe of {listed(huge)} must be below {LARGEST:g} to be billed.")


def _refuse_idle_audiences(engagements: Engagements, audiences: Mapping[str, Array]) -> None:
    """Refuse an ad that non-seeds engaged with if its `pays_for` audience has no user of the feed: ids may mismatch."""
    for at, booking in enumerate(engagements.sheet):
        name = booking.pays_for
        if name is not None and not len(audiences[name]) and np.isnan(engagements.paid[engagements.of(at)]).any():
            raise InputError(
                f"Nobody who engaged is in the audience {shown(name)}, so {shown(booking.name)} would be billed for "
                f"no engagement. The feed has ids such as {listed(engagements.other_users[:3].to_pylist())}. "
                + unless_exact("Use the same kind of id in both tables")
            )


def read_billable_feed(options: SettleOptions, through: float | None = None, spark: Any = None) -> BillableFeed:
    """Read the sheet, the audiences and the feed up to the Unix time `through`. One error lists all their faults."""
    shared = {name: value for name, value in options if name in ReadingOptions.model_fields}
    reading = Reading(ReadingOptions.model_construct(**shared, graph=None), spark)
    sheet: list[Advertiser] = []
    engagements = None
    with reading.faults.gathering():
        sheet = read_sheet(reading, None)
    with reading.faults.gathering():
        if engagements := read_engagements(reading, sheet, None, through):
            _check_billable(engagements, options.set_apart)
    with reading.faults.gathering():
        audiences = read_audiences(reading, sheet, [engagements.other_users] if engagements else [])
        if engagements and not options.exact_ids:
            _refuse_idle_audiences(engagements, audiences)
    reading.finish()
    assert engagements is not None
    money = Denomination(*currency_of(reading.money.currencies))
    through = _end_of_rows(engagements.feed) if through is None else through
    warnings = list(engagements.leaks(audiences))
    return BillableFeed(engagements, engagements.billed(audiences), money, through, reading.notes, warnings)
