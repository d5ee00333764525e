"""Deciding which commitments (seeds already under contract) can be kept tonight, with alerts for any that cannot."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xxhash

from revmax_spark.allocation.nights.roster import Bar, Roster
from revmax_spark.commands.job import Job
from revmax_spark.commands.market import Marketplace
from revmax_spark.commands.seed_lists import named, repeated
from revmax_spark.errors import InputError, option
from revmax_spark.model.advertisers import UnmatchedRow, UserRows
from revmax_spark.model.alerts import Alert, Code
from revmax_spark.model.arrays import Array
from revmax_spark.model.dates import Phase
from revmax_spark.model.problem import Seeds
from revmax_spark.settings.allocation import SelectionOptions
from revmax_spark.settings.loader import recorded

_TAKEN = {
    Bar.RIVAL: "a rival has paid them",
    Bar.OPEN_OFFER: "another booking's offer to them is open",
    Bar.RESTING: "they are resting after another booking's paid post",
}


def later_commitments(job: Job, market: Marketplace, planned: Sequence[int]) -> pd.DataFrame | None:
    """Return a table of the creators under contract to bookings that have not ended but are not `planned` tonight.

    Its columns are `advertiser`, the user's `number` in the graph, and `until` (infinite: reserved indefinitely).
    Return None without `--committed`. Raise InputError if any user is committed twice.
    """
    rows = job.tables.committed
    if rows is None:
        return None
    if len(twice := repeated(rows.users)):
        users = ", ".join(map(repr, named(job, twice[:10])))
        raise InputError(f"{option('committed')} seeds a user more than once: {users}. Keep one row for each.")
    waiting = [at for at, booking in enumerate(market.bookings) if booking.phase != Phase.ENDED and at not in planned]
    kept = np.isin(rows.advertisers, waiting)
    names = np.array([booking.name for booking in market.bookings], object)[rows.advertisers[kept]]
    return pd.DataFrame({"advertiser": names, "number": rows.users[kept], "until": np.inf})


def standing_commitments(job: Job, roster: Roster, a: int) -> tuple[Seeds, float, list[Alert]]:
    """Return ad `a`'s seeds under contract who can still post, the fees to reserve for those who cannot, and alerts.

    A seed who has been paid already is dropped, with no alert and no fee reserved.
    """
    ad = roster.ads[a]
    if ad.ended or job.tables.committed is None:
        return Seeds(), 0.0, []
    owed = float(np.nansum([row.value or 0.0 for row in job.tables.committed.unmatched if row.advertiser == ad.name]))
    kept = ad.committed[~np.isin(ad.committed.users, roster.posts["number"][roster.posts["advertiser"] == ad.name])]
    alerts = []
    for code, users, obstacle in _obstacles(roster, a):
        left_out = kept[np.isin(kept.users, users)]
        kept = kept[~np.isin(kept.users, users)]
        outcome = "So they were left out."
        if code != Code.COMMITMENT_DECLINED:
            owed += float(left_out.incentives.sum())
            outcome += f" Their fee stays reserved until you take the row out of {option('committed')}."
        for user in named(job, left_out.users):
            alerts.append(Alert(code, f"User {user!r} is committed to {ad.name!r}, but {obstacle}. {outcome}", ad.name))
    cap = ad.advertiser.max_seeds
    count = len(kept) + ad.delivery.seeds
    if cap is not None and len(kept) and count > cap:
        words = f"{ad.name!r} has {count:,} commitments, above its cap of {cap:,}. All were kept, and nobody was added."
        alerts.append(Alert(Code.COMMITMENTS_OVER_CAP, f"{words} Raise `max_seeds`, or cancel some.", ad.name))
    return kept, owed, alerts


def _obstacles(roster: Roster, a: int) -> Iterator[tuple[Code, Array, str]]:
    """Yield (alert code, users, phrase) for each reason why users cannot post for ad `a`. Declines come first."""
    ad = roster.ads[a]
    yield Code.COMMITMENT_DECLINED, ad.delivery.declined, "has declined"
    for group in roster.unavailable(a):
        if group.reason == Bar.EXCLUDED:
            yield Code.COMMITMENT_EXCLUDED, group.users, f"is in {option('exclude')}"
        elif group.reason in _TAKEN:
            yield Code.COMMITMENT_TAKEN, group.users[group.booking != ad.name], _TAKEN[group.reason]
    hidden = np.flatnonzero(ad.diffusion.gone(roster.users))
    yield Code.COMMITMENT_NOT_SHOWN, hidden, f"is outside its audience {ad.advertiser.shown_to!r}"


def with_tonights_commitments(job: Job, options: SelectionOptions, market: Marketplace) -> tuple[Job, dict[str, Any]]:
    """Return `job` with the seeds under contract (`--committed`) to use tonight, and a record of them for the ledger.

    `job` changes only if a night is rerun and `--committed` now lists the first attempt's offers, as when it names the
    output folder. The first attempt's commitments are then restored, so that the same inputs give the same offers.
    """
    others = [inputs | {"committed": None, "fail_on": None} for inputs in (job.fingerprints, recorded(options))]
    digest = xxhash.xxh3_128_hexdigest(json.dumps(others, sort_keys=True).encode())
    rows = job.tables.committed
    attempt = market.replaced
    if rows is None or attempt is None or market.night.one_off or attempt.commitments.get("inputs") != digest:
        return job, {"inputs": digest, "rows": rows}
    names = [job.tables.advertisers[a].name for a in rows.advertisers]
    given = set(zip(names, map(str, named(job, rows.users)), strict=True))
    if given == set(zip(attempt.newest_offers["advertiser"], attempt.newest_offers["user"], strict=True)):
        stored = attempt.commitments["rows"]
        rows = stored and UserRows(
            users=np.array(stored["users"], np.int32),
            advertisers=np.array(stored["advertisers"], np.int32),
            values=np.array(stored["values"], np.float64),
            unmatched=tuple(UnmatchedRow(**row) for row in stored["unmatched"]),
        )
    return replace(job, tables=replace(job.tables, committed=rows)), {"inputs": digest, "rows": rows}
