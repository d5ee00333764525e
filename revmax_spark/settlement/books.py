"""From the sheet and the feed to everybody's account."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import suggestion
from revmax_spark.inputs.advertisers import read_sheet
from revmax_spark.inputs.audiences import SPELLING, AudienceTable, open_audiences
from revmax_spark.inputs.columns import parse_renames
from revmax_spark.inputs.delivered import read_feed
from revmax_spark.inputs.engagements import Engagements, engagements_in, warn_of_users_not_shown
from revmax_spark.inputs.faults import Faults, counted, shown
from revmax_spark.inputs.histories import histories
from revmax_spark.inputs.renames import check_renames
from revmax_spark.inputs.table import Findings, is_text
from revmax_spark.inputs.values.currencies import check_same_currency
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.alerts import Alert, Code, input_alerts
from revmax_spark.model.arrays import Array
from revmax_spark.settings.inputs import ReadingOptions
from revmax_spark.settings.settlement import SettleOptions
from revmax_spark.settlement import doubts
from revmax_spark.settlement.invoices import Account, accounts
from revmax_spark.settlement.money import cents_column


@dataclass(frozen=True)
class Books:
    accounts: Sequence[Account]
    payouts: pa.Table
    set_apart: pa.Table
    """`user, advertiser, amount` for each engagement of an advertiser that the sheet lacks. It is on no invoice."""
    through: float | None
    """The feed's latest time."""
    notes: list[str]
    alerts: list[Alert]

    def set_apart_totals(self) -> list[dict[str, Any]]:
        return _totals(self.set_apart)


def _totals(rows: pa.Table) -> list[dict[str, Any]]:
    zero = pc.ScalarAggregateOptions(min_count=0)
    sums = rows.group_by("advertiser").aggregate([("user", "count"), ("amount", "sum", zero)]).sort_by("advertiser")
    return [
        {"advertiser": row["advertiser"], "engagements": row["user_count"], "incentives": row["amount_sum"]}
        for row in sums.to_pylist()
    ]


def _rows(found: Engagements, sheet: list[Advertiser], chosen: Array) -> pa.Table:
    """`user, advertiser, amount`, by advertiser and then by user."""
    names = pa.array([each.name for each in sheet] + found.other_advertisers.to_pylist(), pa.string())
    users, owners = found.other_users.take(found.users[chosen]), found.advertisers[chosen]
    users = users.cast(pa.string()) if is_text(users) else users
    table = pa.table({"user": users, "advertiser": names.take(owners), "amount": cents_column(found.paid[chosen])})
    keys = [("owner", "ascending"), ("user", "ascending")]
    return table.take(pc.sort_indices(pa.table({"owner": owners, "user": users}), keys))


def _alerts(settled: Sequence[Account], set_apart: pa.Table) -> list[Alert]:
    alerts, names = [], [account.advertiser.name for account in settled]
    for row in _totals(set_apart):
        name = row["advertiser"]
        message = (
            f"The sheet lacks {shown(name)}, so its {counted(row['engagements'], 'engagement')} and "
            f"{row['incentives']:,} in incentives are set apart: nobody is billed or paid for them. Add its row, with "
            f"`ends` if it was cancelled.{suggestion(name, names)}"
        )
        alerts.append(Alert(Code.SET_APART, message, name))
    for invoice in (account.invoice for account in settled if account.invoice.waived):
        message = (
            f"The incentives of {shown(invoice.advertiser)}, {invoice.incentives:,}, are past its budget. Its seeds "
            f"are paid in full, and {invoice.waived:,} of that is billed to nobody."
        )
        alerts.append(Alert(Code.PAST_BUDGET, message, invoice.advertiser))
    return alerts


def _members(listing: AudienceTable, found: Engagements, sheet: list[Advertiser], exact_ids: bool) -> dict[str, Array]:
    """Those of each audience who engaged."""
    members = replace(listing, notes_strangers=False).members(found.other_users) if listing.names else {}
    if doubt := listing.table.doubts.pop(SPELLING, None):
        listing.table.doubts.update({} if exact_ids else {SPELLING: f"{doubt}, or if it is not, pass --exact-ids"})
    for at, each in enumerate(sheet):
        own = found.of(at)
        if each.pays_for is not None and own.stop > own.start and not len(members[each.pays_for]):
            listing.table.warnings.append(
                f"nobody who engaged is in {shown(each.pays_for)}, so {shown(each.name)} is billed for no engagement. "
                "Check that the audience and the feed have the same kind of ids"
            )
    return members


def close_books(options: SettleOptions, spark: Any = None) -> Books:
    """Refuses where a bill would rest on a doubt, with all the problems together."""
    shared = {name: value for name, value in options if name in ReadingOptions.model_fields}
    reading, findings, faults = ReadingOptions(graph=None, **shared), Findings(), Faults()
    with faults.gathering():
        sheet = read_sheet(reading, None, findings, spark)
    with faults.gathering():
        feed = read_feed(reading, spark)
    faults.raise_any()
    found, audiences = engagements_in(feed, sheet), dict[str, Array]()
    with faults.gathering():
        if listing := open_audiences(options.audiences, sheet, options, spark):
            audiences = _members(listing, found, sheet, options.exact_ids)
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
    faults.raise_any()

    known = found.advertisers < len(sheet)
    payouts = _rows(found, sheet, np.flatnonzero(known & ~np.isnan(found.paid)))
    set_apart = _rows(found, sheet, np.flatnonzero(~known))
    settled = accounts(sheet, histories(feed, found, found.billed(sheet, audiences), len(sheet)), payouts)
    alerts = [*_alerts(settled, set_apart), *input_alerts(findings.warnings)]
    return Books(settled, payouts, set_apart, feed.now, findings.notes, alerts)
