"""The offer ledger: the state that each nightly run passes to the next, chiefly the offers made to creators so far.

Every run stores the whole ledger as offers.parquet, so a night reads only the latest run, and pruning loses nothing.
A run also stores the ledger that it started from, as offers_before.parquet, so that a rerun of its night can use that.
"""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.sources import run_files
from revmax_spark.inputs.sources.run_folders import LATEST, latest_name
from revmax_spark.inputs.values.times import moment
from revmax_spark.model.records import as_json
from revmax_spark.runs.published import read_run, read_table
from revmax_spark.settings.allocation import CampaignOptions
from revmax_spark.settings.durations import seconds_in
from revmax_spark.storage import Location
from revmax_spark.workdir.workspace import RUN_NAME

_FILE = "offers.parquet"
_FILE_BEFORE = "offers_before.parquet"
_RECORD_KEY = b"revmax.ledger"
_OFFERS = pa.schema(
    {
        "run": pa.string(),
        "advertiser": pa.string(),
        "user": pa.string(),
        "incentive": pa.float64(),
        "engagements": pa.float64(),
        "made": pa.float64(),
        "posted": pa.float64(),
        "released": pa.bool_(),
    }
)
"""The columns of offers.parquet. `engagements` are those expected if the offer is taken up.

`made` and `posted` are seconds since 1970, and `posted` is empty until the feed has shown the offer as paid. `released`
marks a paid post that later vanished from the feed, where `--release` said to carry on regardless.
"""


@dataclass(frozen=True)
class NightMark:
    """A run's time, feed size and nights left. Comparing two runs' marks tells a rerun of a night from a new night."""

    time: float
    time_is_given: bool
    """False if the time was read from the clock."""
    feed_rows: int | None
    """The number of rows in the feed, or None if the run had no feed."""
    nights_left: Mapping[str, int]
    """The nights left for each booking whose `nights_left` the sheet or the options stated."""
    one_off: bool
    """Whether the run had no feed and hired everything at once, so that it is a plan and not a night of a campaign."""

    def repeats(self, earlier: "NightMark", every: float) -> bool:
        """Whether this run is a rerun of the `earlier` night. `every` is the seconds between nightly runs.

        A doubtful case counts as a new night, so that the money for the earlier night's offers stays reserved.
        """
        if self.one_off and earlier.one_off:
            return True
        if any(self.nights_left.get(name, 1) < nights for name, nights in earlier.nights_left.items()):
            return False
        if self.time_is_given or earlier.time_is_given:
            return abs(self.time - earlier.time) < 1  # A summary gives its time to the second.
        return abs(self.time - earlier.time) < every / 2 and self.feed_rows == earlier.feed_rows


@dataclass(frozen=True)
class OfferLedger:
    """The state that one nightly run passes to the next: offers, engagement counts and forecasts. It starts empty."""

    offers: pd.DataFrame = field(default_factory=lambda: _OFFERS.empty_table().to_pandas())
    """A row for each offer that may still matter, oldest first."""
    run: str | None = None
    """The run that wrote this ledger."""
    night: NightMark | None = None
    feed_reached: float | None = None
    """The time up to which the feed was known to have rows."""
    most_engaged: Mapping[str, int] = field(default_factory=dict)
    """Each booking's highest engagement count in any feed so far. A later feed with fewer has lost rows."""
    rates: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """For each booking, its `cpe`, its billed `engagements` so far, and its `repricing`.

    `repricing` is how much more those engagements were worth at the cpe of their own time than at `cpe`.
    """
    forecasts: list[dict[str, Any]] = field(default_factory=list)
    """Each recent night's forecasts, oldest first, which later nights compare with what really came."""
    commitments: dict[str, Any] = field(default_factory=dict)
    """The run's `--committed` seeds as `rows`, and a hash of its other inputs as `inputs`. A rerun checks these."""
    before: "OfferLedger | None" = None
    """The ledger that the run started from, which has no `before` of its own."""

    @property
    def newest_offers(self) -> pd.DataFrame:
        """The rows of `offers` that were made by `run`, the run that wrote this ledger."""
        return self.offers[self.offers["run"] == self.run]

    def with_offers(self, run: str, night: NightMark, allocation: pa.Table, chances: Any = 1.0) -> "OfferLedger":
        """Return a copy with an offer added for each row of `allocation`. `chances` are their acceptance probabilities.

        The ledger records an offer's engagements given acceptance, so the allocation's are divided by `chances`.
        """
        new_offers = allocation.to_pandas().assign(run=run, made=night.time, posted=np.nan, released=False)
        new_offers["engagements"] /= chances
        offers = pa.concat_tables([_as_table(self.offers), _as_table(new_offers)]).to_pandas()
        return replace(self, offers=offers, run=run, night=night)

    def tables(self) -> dict[str, pa.Table]:
        return {"offers": self._table(), "offers_before": (self.before or OfferLedger())._table()}

    def _table(self) -> pa.Table:
        """Return the offers as they are stored, with the rest of the ledger as JSON in the table's metadata."""
        record = {name: value for name, value in vars(self).items() if name not in ("offers", "before")}
        return _as_table(self.offers).replace_schema_metadata({_RECORD_KEY: json.dumps(as_json(record))})


def _as_table(offers: pd.DataFrame) -> pa.Table:
    columns = [pa.array(offers[column.name], from_pandas=True).cast(column.type) for column in _OFFERS]
    return pa.table(columns, schema=_OFFERS)


def read_ledger(out: Location | None, options: CampaignOptions) -> OfferLedger:
    """Return the latest run's ledger, or an empty one. If that run is damaged and tonight has a feed, raise instead."""
    name = latest_name(out) if out else None
    if out is None or name is None:
        return OfferLedger()
    ledger = _stored_ledger(out, name, seconds_in(options.every) or 0.0)
    if ledger is None and options.delivered is not None:
        raise InputError(
            f"{out / LATEST} names {name!r}, which is not a whole run. Its offers may still be open, so tonight could "
            "promise their money again. Restore the run from a backup. Or, once every offer that you sent is in "
            f"{option('delivered')} or {option('declined')}, delete {out / LATEST}."
        )
    return ledger or OfferLedger()


def _stored_ledger(out: Location, name: str, every: float) -> OfferLedger | None:
    summary = run_files.read_summary(out / name) if RUN_NAME.fullmatch(name) else None
    if summary is None:
        return None
    if _FILE not in summary.get("checksums", {}):
        return _ledger_of_earlier_release(out, name, every)
    if {_FILE, _FILE_BEFORE}.intersection(run_files.damaged_files(out / name, summary)):
        return None
    return replace(_ledger_in(out / name / _FILE), before=_ledger_in(out / name / _FILE_BEFORE))


def _ledger_in(file: Location) -> OfferLedger:
    table = read_table(file)
    record = json.loads(table.schema.metadata[_RECORD_KEY])
    return OfferLedger(table.to_pandas(), **record | {"night": record["night"] and NightMark(**record["night"])})


def _ledger_of_earlier_release(out: Location, latest: str, every: float) -> OfferLedger | None:
    """Rebuild the ledger from the allocations of runs that predate offers.parquet. None if `latest` is damaged."""
    ledger = None
    for summary, allocation in reversed(list(_runs_back_from(out, latest))):
        night = _mark_of_earlier_release(summary)
        ledger = ledger or OfferLedger()
        if ledger.night and night.repeats(ledger.night, every):
            ledger = ledger.before or OfferLedger()
        chances = {row["advertiser"]: row.get("acceptance", 1.0) or 1.0 for row in summary["advertisers"]}
        names = allocation["advertiser"].to_pylist()
        ledger = replace(ledger, before=replace(ledger, before=None))
        ledger = ledger.with_offers(summary["run"], night, allocation, np.array([chances[name] for name in names]))
    return ledger


def _runs_back_from(out: Location, name: str) -> Iterator[tuple[dict[str, Any], pa.Table]]:
    """Yield the summary and allocation of run `name`, then of each run before it, until one is missing or damaged."""
    while run := read_run(out, name):
        yield run.summary, run.allocation
        previous = (run.summary.get("changes") or {}).get("previous_run", "")
        if previous >= name:
            return
        name = previous


def _mark_of_earlier_release(summary: Mapping[str, Any]) -> NightMark:
    rows = summary["advertisers"]
    given = summary.get("settings", {}).get("now") is not None
    time = moment(summary["now"] if given else summary["created"], "now")
    nights_left = {row["advertiser"]: row["nights_left"] for row in rows if row.get("nights_left", 1) > 1}
    has_feed = "delivered" in summary["inputs"]
    deliveries = [row.get("delivered", {}) for row in rows]
    feed_rows = sum(done.get("reach", done.get("engagements", 0)) for done in deliveries) if has_feed else None
    return NightMark(time, given, feed_rows, nights_left, one_off=not (has_feed or nights_left))
