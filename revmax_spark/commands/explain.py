"""The `explain` command: why a run did or did not pick a creator. docs/report.md defines the result's keys."""

import os
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.faults import counted, shown
from revmax_spark.inputs.graph.objects import text_of
from revmax_spark.inputs.sources import run_files
from revmax_spark.inputs.sources.run_folders import allocation_file, refuse_damaged_run
from revmax_spark.inputs.values.ids import UNKNOWN, user_numbers
from revmax_spark.report.bookings import STOP_REASONS, Entry
from revmax_spark.report.formats import amount, moment
from revmax_spark.report.shell import render_text
from revmax_spark.results import Allocation, Explanation
from revmax_spark.runs.gate import failing_alerts
from revmax_spark.runs.published import Run, read_table
from revmax_spark.settings.explanation import ExplainOptions
from revmax_spark.storage import Location

_BARS = {
    "excluded": "They are on the list of excluded users.",
    "declined": "They declined this booking's offer.",
    "paid": "This booking has paid them already, and no booking pays a creator twice.",
    "rival": "Its rival {barred_by} has paid them, and is still running.",
    "open_offer": "They have not answered an earlier offer from {barred_by}.",
    "committed": "They are under contract to {barred_by}.",
    "resting": "They are resting after a paid post for {barred_by}.",
    "no_price": "They have no price for this booking, so they are not on its roster.",
    "engaged": "They have engaged with this ad already, so their followers have seen it.",
    "out_of_reach": "They are outside the ad's audience, or have engaged with a rival's ad.",
    "never_accepts": "Their chance of accepting an offer is given as zero.",
}
"""A sentence for each value of `bar` in standings.parquet."""


def run_explanation(options: ExplainOptions) -> Explanation:
    """Say, for each booking of the run, why the user was or was not picked."""
    run = options.allocation._run if isinstance(options.allocation, Allocation) else _read_run(options.allocation)
    table = run.tables.get("standings")
    user = _as_spelled_in(run.allocation if table is None else table, text_of(options.user))
    offers = {row["advertiser"]: row for row in _rows_of(user, run.allocation)}
    standings = {row["advertiser"]: row | {"seeds_ahead": _seeds_ahead(row, table)} for row in _rows_of(user, table)}
    picked_for = next(iter(offers), None)
    track_record = next(iter(_rows_of(user, run.tables.get("track_records"))), None)
    notes = ["This run was held back, so none of its offers should be sent."] if failing_alerts(run.summary) else []
    if table is None:
        notes.append("An earlier release made this run, and recorded only its seeds. Allocate again for the others.")
    elif not standings and table.schema.metadata[b"whole"] == b"true":
        alike = table["user"].filter(pc.equal(pc.utf8_lower(table["user"].cast(pa.string())), user.lower()))
        hint = f"Did you mean {shown(alike[0].as_py())}?" if len(alike) else "Spell the id as the graph does."
        raise InputError(f"The graph of run {run.summary['run']} has no user {shown(user)}. {hint}")
    elif not standings and not offers:
        notes.append(
            "On a large graph a run records only the creators of best value, and those who were asked before. "
            "This user ranks below them all, has no price, or is not in the graph."
        )
    elif track_record is None:
        notes.append("They have no track record yet, so their posts are taken to spread as the graph says.")
    bookings = [
        _for_booking(row, offers.get(row["advertiser"], {}), standings.get(row["advertiser"], {}), picked_for)
        for row in run.summary["advertisers"]
    ]
    summary = {"run": run.summary["run"], "user": user, "picked_for": picked_for, "track_record": track_record}
    summary |= {"bookings": bookings, "notes": notes}
    return Explanation(summary, render_text("explanation", summary))


def _read_run(path: Any) -> Run:
    """Load a run, even an older version's, given its folder, a file in it, or the `--out` folder (for the latest)."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{option('allocation')} must be a run's folder, or the result of `allocate`.")
    place = Location.of(path)
    is_in_run = place.name in (*run_files.RUN_FILES, *run_files.FEE_FILES)
    if file := allocation_file(place.parent if is_in_run else place):
        refuse_damaged_run(file)
    if file is None or (summary := run_files.read_summary(file.parent)) is None:
        raise InputError(
            f"{option('allocation')} is {place}, which is not a run, so nothing records why seeds were chosen. "
            f"Give the folder that `allocate` had as its {option('out')}, or one run's folder in it."
        )
    files = {name: file.parent / f"{name}.parquet" for name in ("allocation", "standings", "track_records")}
    tables = {name: read_table(file) for name, file in files.items() if file.exists()}
    return Run(summary, tables.pop("allocation"), tables=tables)


def _as_spelled_in(table: pa.Table, user: str) -> str:
    """Return the id as the table spells it, so that `7.0` finds user 7. An unknown id is returned as it is."""
    known = pc.unique(table["user"])
    (position,) = user_numbers(known, pa.array([user], pa.large_string()))
    return user if position == UNKNOWN else str(known[position].as_py())


def _rows_of(user: str, table: pa.Table | None) -> list[dict[str, Any]]:
    return [] if table is None else table.filter(pc.equal(table["user"].cast(pa.string()), user)).to_pylist()


def _seeds_ahead(row: Entry, standings: pa.Table) -> int:
    """Count the booking's seeds that rank at or above the user in value for money. `row` is the user's standing."""
    is_seed = (pc.field("advertiser") == row["advertiser"]) & (pc.field("picked_for") == row["advertiser"])
    return len(standings.filter(is_seed & (pc.field("standing") <= (row["standing"] or 0))))


def _for_booking(booking: Entry, offer: Entry, standing: Entry, picked_for: str | None) -> dict[str, Any]:
    """Return why one booking did or did not pick the user, with their price and figures.

    `offer` is the user's row in the allocation, and `standing` their row in standings.parquet. Either may be empty.
    `picked_for` names the booking that picked them, if any did.
    """
    reason, why = _reason(booking, offer, standing, picked_for)
    until = standing["until"].strftime("%Y-%m-%dT%H:%M:%SZ") if standing.get("until") and not offer else None
    return {
        "advertiser": booking["advertiser"],
        "picked": bool(offer),
        "price": offer.get("incentive", standing.get("price")),
        "engagements": standing.get("engagements", offer.get("engagements")),
        "standing": standing.get("standing"),
        "free_creators": booking.get("free_creators"),
        "rank": offer.get("rank"),
        "engagements_added": offer.get("engagements"),
        "reason": reason,
        "until": until,
        "why": why + (f" That should end by {moment(until)}." if until and reason in _BARS else ""),
    }


def _reason(booking: Entry, offer: Entry, standing: Entry, picked_for: str | None) -> tuple[str, str]:
    stopped_by = booking["stopped_by"]
    if offer:
        if offer["rank"] <= booking["committed"]:
            return "committed_seed", "They were kept, because they are under contract to this booking."
        return "picked", (
            f"They were picked as number {offer['rank']:,} of {booking['seeds']:,}. They should add "
            f"{amount(offer['engagements'], 1)} engagements to what those before them bring."
        )
    if stopped_by in ("ended", "not_started", "held"):
        return stopped_by, STOP_REASONS[stopped_by]
    if standing.get("bar"):
        return standing["bar"], _BARS[standing["bar"]].format(barred_by=standing["barred_by"])
    if picked_for is not None:
        return "picked_elsewhere", f"They were picked for {picked_for}, and a creator gets one offer at a time."
    stop = STOP_REASONS[stopped_by]
    if not standing:
        return "not_recorded", f"They are not among its {counted(booking['seeds'], 'seed')}. {stop}"
    if not standing["engagements"]:
        return "no_engagements", "They would bring no engagement that this booking pays for."
    cost = standing["price"] + booking["cpe"] * standing["engagements"]
    room = max(booking["budget_left"] - booking["in_flight"]["revenue"] - booking["open_offers"]["reserved"], 0)
    if cost > room:
        return "too_costly", (
            f"Their price and engagements would cost about {amount(cost)}, and the budget has {amount(room)} free."
        )
    chosen = booking["seeds"] - booking["committed"]
    if not chosen:
        return "nobody_picked", f"It picked nobody tonight. {stop}"
    if standing["seeds_ahead"] >= chosen:
        picked = counted(chosen, "creator")
        return "outranked", f"It picked {picked}, and each gives at least as much for the money. {stop}"
    return "passed_over", (
        f"Alone they give more for the money than {chosen - standing['seeds_ahead']:,} of the {chosen:,} who were "
        f"picked, and would cost about {amount(cost)} in all. That happens when others reach the same followers, when "
        "the cost does not fit tonight's spending, or when a creator is kept for a later night or another booking."
    )
