"""Commitments, which are seeds already under contract: which of them stand tonight, and alerts about the others."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import xxhash

from revmax_spark.allocation.nights.roster import Bar, Roster
from revmax_spark.commands.job import Job
from revmax_spark.commands.market import Marketplace
from revmax_spark.commands.seed_lists import named, unmatched_in_words
from revmax_spark.errors import option
from revmax_spark.model.advertisers import UnmatchedRow, UserRows
from revmax_spark.model.alerts import Alert, Code
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Ad, Seeds
from revmax_spark.settings.allocation import SelectionOptions
from revmax_spark.settings.loader import recorded

_TAKEN = {
    Bar.RIVAL: "a rival has paid them",
    Bar.OPEN_OFFER: "another booking's offer to them is open",
    Bar.RESTING: "they are resting after another booking's paid post",
}


@dataclass(frozen=True)
class Commitments:
    """The commitments of one ad that still stand tonight, with the money and alerts for those that do not."""

    kept: Seeds
    reserved: float
    """The fees of those that were left out but may still be owed."""
    alerts: list[Alert]


def commitments_of(job: Job, roster: Roster, a: int) -> Commitments:
    """Return ad `a`'s commitments, less those already paid and, with an alert, those that a refusal or a rule bars."""
    ad = roster.ads[a]
    if ad.ended:
        return Commitments(Seeds(), 0.0, [])
    strangers = job.tables.committed.unmatched if job.tables.committed else ()
    reserved = float(np.nansum([row.value or 0.0 for row in strangers if row.advertiser == ad.name]))
    if not len(ad.committed):
        return Commitments(ad.committed, reserved, [])
    posts = roster.posts
    kept = ad.committed[~np.isin(ad.committed.users, posts["number"][posts["advertiser"] == ad.name])]
    alerts = []
    for code, users, obstacle in _obstacles(roster, a):
        left_out = kept[np.isin(kept.users, users)]
        kept = kept[~np.isin(kept.users, users)]
        outcome = "The commitment was left out."
        if code != Code.COMMITMENT_DECLINED:
            reserved += float(left_out.incentives.sum())
            outcome += f" Its fee stays reserved while it is in {option('committed')}."
        for user in named(job, left_out.users):
            alerts.append(Alert(code, f"User {user!r} is committed to {ad.name!r}, but {obstacle}. {outcome}", ad.name))
    return Commitments(kept, reserved, [*alerts, *_over_cap(ad, kept)])


def _obstacles(roster: Roster, a: int) -> Iterator[tuple[Code, Array, str]]:
    """Yield an alert code, the users concerned and a phrase for each bar to ad `a`'s commitments, refusals first."""
    ad = roster.ads[a]
    yield Code.COMMITMENT_DECLINED, ad.delivery.declined, "has declined"
    for group in roster.unavailable(a):
        if group.reason == Bar.EXCLUDED:
            yield Code.COMMITMENT_EXCLUDED, group.users, f"is in {option('exclude')}"
        elif group.reason in _TAKEN:
            yield Code.COMMITMENT_TAKEN, group.users[group.booking != ad.name], _TAKEN[group.reason]
    hidden = np.flatnonzero(ad.diffusion.gone(roster.users))
    yield Code.COMMITMENT_NOT_SHOWN, hidden, f"is outside its audience {ad.advertiser.shown_to!r}"


def _over_cap(ad: Ad, kept: Seeds) -> Iterator[Alert]:
    cap = ad.advertiser.max_seeds
    count = len(kept) + ad.delivery.seeds
    if cap is not None and len(kept) and count > cap:
        words = f"{ad.name!r} has {count:,} commitments, above its cap of {cap:,}. All were kept, and nobody was added."
        yield Alert(Code.COMMITMENTS_OVER_CAP, words, ad.name)


def unknown_commitment_alerts(rows: UserRows | None) -> list[Alert]:
    return [
        Alert(Code.COMMITMENT_UNKNOWN, f"The commitment of {unmatched_in_words(row)}.", row.advertiser)
        for row in (rows.unmatched if rows else ())
    ]


def commitments_tonight(job: Job, options: SelectionOptions, market: Marketplace) -> UserRows | None:
    """Return the commitments that were given, unless they are only what an earlier attempt at this night offered.

    With `--committed OUT`, a repeated night reads its own first attempt. It gets that attempt's commitments instead,
    so that the same inputs give the same offers.
    """
    rows, attempt = job.tables.committed, market.replaced
    if rows is None or attempt is None or market.night.one_off:
        return rows
    names = [job.tables.advertisers[a].name for a in rows.advertisers]
    given = set(zip(names, map(str, named(job, rows.users)), strict=True))
    offered = set(zip(attempt.newest_offers["advertiser"], attempt.newest_offers["user"], strict=True))
    if given != offered or attempt.commitments.get("inputs") != _digest_of_other_inputs(job, options):
        return rows
    stored = attempt.commitments["rows"]
    if stored is None:
        return None
    return UserRows(
        users=np.array(stored["users"], np.int32),
        advertisers=np.array(stored["advertisers"], np.int32),
        values=np.array(stored["values"], np.float64),
        unmatched=tuple(UnmatchedRow(**row) for row in stored["unmatched"]),
    )


def commitments_record(job: Job, options: SelectionOptions) -> dict[str, Any]:
    """Return what `commitments_tonight` needs from this run, if the night is run again."""
    rows = job.tables.committed
    stored = rows and {
        "users": rows.users.tolist(),
        "advertisers": rows.advertisers.tolist(),
        "values": rows.values.tolist(),
        "unmatched": [asdict(row) for row in rows.unmatched],
    }
    return {"inputs": _digest_of_other_inputs(job, options), "rows": stored}


def _digest_of_other_inputs(job: Job, options: SelectionOptions) -> str:
    inputs = [each | {"committed": None, "fail_on": None} for each in (job.fingerprints, recorded(options))]
    return xxhash.xxh3_128_hexdigest(json.dumps(inputs, sort_keys=True).encode())
