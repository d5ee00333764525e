"""Reading the tables from which bills are made. They need no graph."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from revmax_spark.errors import InputError, option, suggestion
from revmax_spark.inputs.advertisers import read_sheet
from revmax_spark.inputs.audiences import read_audiences
from revmax_spark.inputs.delivered import Feed, read_feed
from revmax_spark.inputs.engagements import Engagements, engagements_in, warn_of_users_not_shown
from revmax_spark.inputs.faults import Faults, listed, refuse_rows, shown
from revmax_spark.inputs.findings import Findings
from revmax_spark.inputs.values.currencies import Currency, currency_of
from revmax_spark.inputs.values.spellings import unless_exact
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.arrays import Array
from revmax_spark.settings.inputs import ReadingOptions, TableOptions


@dataclass(frozen=True)
class BillingTables:
    """The advertisers' sheet and the feed of engagements, matched to each other.

    There is no graph, so `engagements.other_users` holds the id of every user of the feed.
    """

    sheet: list[Advertiser]
    feed: Feed
    engagements: Engagements
    billed: Array
    """A flag for each engagement: it came within its booking's dates, from a user whom the advertiser pays for."""
    currency: Currency
    notes: list[str]
    warnings: list[str]


def _refuse_unbooked(feed: Feed, engagements: Engagements, sheet: list[Advertiser], set_apart: Collection[str]) -> None:
    """Refuse feed rows for an advertiser that the sheet lacks, and payments to seeds before a booking's start.

    `set_apart` names the advertisers that may be missing from the sheet, and that nobody is billed for.
    """
    if strangers := [name for name in engagements.other_advertisers.to_pylist() if name not in set_apart]:
        raise InputError(
            f"{feed.table.label} has rows for {listed(strangers)}, which the sheet lacks, so nobody would be billed "
            f"or paid for them.{suggestion(strangers[0], [booking.name for booking in sheet])} Use one name in both "
            f"tables, or add the booking with its `ends`. To bill nobody, pass {option('set_apart', strangers)}."
        )
    starts = np.array([*(booking.starts for booking in sheet), None], float)
    seeds = np.flatnonzero(~np.isnan(engagements.paid))
    rows = engagements.rows[seeds]
    refuse_rows(
        feed.moments[rows] < starts[np.minimum(engagements.advertisers[seeds], len(sheet))],
        lambda at: (
            f"{feed.where(rows[at])} pays a seed before the `starts` of {shown(feed.advertisers[rows[at]].as_py())}. "
            "If it belongs to an earlier booking, give that a name and a row of its own. If not, correct `starts`."
        ),
    )


def _refuse_idle_audiences(engagements: Engagements, sheet: list[Advertiser], audiences: dict[str, Array]) -> None:
    """Refuse a `pays_for` audience that holds no user of the feed, if users other than seeds engaged with that ad."""
    for at, booking in enumerate(sheet):
        name = booking.pays_for
        if name is not None and not len(audiences[name]) and np.isnan(engagements.paid[engagements.of(at)]).any():
            raise InputError(
                f"Nobody who engaged is in the audience {shown(name)}, so {shown(booking.name)} would be billed for "
                f"no engagement. The feed has ids such as {listed(engagements.other_users[:3].to_pylist())}. "
                + unless_exact("Use the same kind of id in both tables")
            )


def read_billing(
    options: TableOptions, spark: Any = None, through: float | None = None, set_apart: Collection[str] = ()
) -> BillingTables:
    """Read the sheet, the feed up to the time `through`, and the audiences, and raise all their problems together.

    `set_apart` names advertisers whose rows in the feed are allowed though the sheet lacks them.
    """
    shared = {name: value for name, value in options if name in ReadingOptions.model_fields}
    reading = ReadingOptions.model_validate(shared | {"graph": None})
    findings = Findings()
    faults = Faults()
    sheet: list[Advertiser] = []
    engagements = None
    with faults.gathering():
        sheet = read_sheet(reading, None, findings, spark)
    with faults.gathering():
        feed = read_feed(reading, findings, spark)
        if sheet:
            engagements = engagements_in(feed, sheet, findings, options.exact_ids, through=through)
            _refuse_unbooked(feed, engagements, sheet, set_apart)
    with faults.gathering():
        audiences = read_audiences(reading, sheet, engagements.other_users if engagements else None, findings, spark)
        if engagements and not options.exact_ids:
            _refuse_idle_audiences(engagements, sheet, audiences)
    with faults.gathering():
        findings.check_names_given(reading)
    faults.raise_any()
    assert engagements is not None
    warn_of_users_not_shown(feed, engagements, sheet, audiences, findings)
    billed = engagements.billed(sheet, audiences)
    currency = currency_of(findings.currencies)
    return BillingTables(sheet, feed, engagements, billed, currency, findings.notes, findings.warnings)
