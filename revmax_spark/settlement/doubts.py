"""What stops an invoice. An allocation that rests on a doubt is mended the next night, but a bill has gone out."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.inputs.delivered import UNUSED_TIMES, Feed
from revmax_spark.inputs.engagements import Engagements, some
from revmax_spark.inputs.faults import Faults, counted, shown
from revmax_spark.inputs.table import Table, in_parallel, is_text, matches
from revmax_spark.inputs.values.distinct import hashes_of, run_starts, slices
from revmax_spark.inputs.values.near_misses import loose_spelling
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.arrays import Array
from revmax_spark.settlement.money import LARGEST

_NOT_PLAIN = r"[^a-z0-9_]|^0"
"""An id without any of this is its own loose spelling."""


def refuse_doubtful_tables(tables: list[Table], faults: Faults) -> None:
    """Where a reader only warns that rows may not mean what they were read as."""
    for table in tables:
        for doubt in table.doubts.values():
            faults.add(f"{table.label} cannot be billed from while it is in doubt: {doubt.rstrip('.')}.")


def refuse_doubtful_rows(feed: Feed, found: Engagements, sheet: list[Advertiser], faults: Faults) -> None:
    def paid_again(row: int) -> str:
        return (
            f"{feed.where(row)}: {shown(feed.advertisers[row].as_py())} pays {shown(feed.users[row].as_py())} a second "
            f"time, {feed.incentives[row]:,.12g}, so the seed may be paid twice. Remove the row that is wrong, or if "
            "both payments stand, put their sum in one row."
        )

    faults.add_rows(np.bincount(found.paid_again) > 0, paid_again)
    if len(rows := found.untimed):
        faults.add(
            f"{feed.where(int(rows[0]))}: {counted(len(rows), 'row')} of {some(feed.advertisers.take(rows))} may be "
            "after the sheet's `ends`, but cannot be placed in time. Give every row a `time`, or leave `ends` blank to "
            "bill them all."
        )
        faults.found += [why.removeprefix(f"{UNUSED_TIMES} ") for why in feed.table.warnings if UNUSED_TIMES in why]
    faults.add_rows(feed.incentives >= LARGEST, lambda row: f"{feed.where(row)}: the incentive is too large to pay.")
    for each in sheet:
        if max(each.budget, each.cpe) >= LARGEST:
            faults.add(f"The budget and cpe of {shown(each.name)} must be below {LARGEST:g} to be billed exactly.")


def _are_uniform(ids: pa.Array) -> bool:
    """Of one length and one case, as UUIDs and hashes are. Then none is a slip for another."""
    lengths = pc.min_max(pc.binary_length(ids))
    if lengths["min"] != lengths["max"] or not pc.all(pc.string_is_ascii(ids)).as_py():
        return False
    return any(all(case(own).equals(own) for own in slices(ids)) for case in (pc.ascii_lower, pc.ascii_upper))


def _loose_hashes(ids: pa.Array) -> Array:
    return hashes_of(loose_spelling(ids) if matches(ids, _NOT_PLAIN).any() else ids)


def _twins(found: Engagements) -> list[tuple[str, str]]:
    """Pairs of ids that are one but for a slip, and engaged with the same ad."""
    ids = found.other_users
    if not is_text(ids) or not len(ids) or _are_uniform(ids):
        return []
    hashes = np.concatenate(list(in_parallel(_loose_hashes, slices(ids))))
    ascending = np.sort(hashes)
    entries = np.flatnonzero(np.isin(hashes, ascending[~run_starts(ascending)])[found.users])
    users, first = ids.take(found.users[entries]), dict[tuple[int, str], str]()
    rows = zip(found.advertisers[entries].tolist(), loose_spelling(users).to_pylist(), users.to_pylist(), strict=True)
    return [(one, user) for at, loose, user in sorted(rows) if (one := first.setdefault((at, loose), user)) != user]


def refuse_twins(feed: Feed, found: Engagements, faults: Faults) -> None:
    """Without a graph, only the feed itself can show that one user is spelled in two ways."""
    if twins := _twins(found):
        faults.add(
            f"{feed.table.label}: {shown(twins[0][0])} and {shown(twins[0][1])} engaged with the same ad, "
            f"and may be one user who is counted twice ({counted(len(twins), 'such pair')}). Spell each user in one "
            "way, or if they are different users, pass --exact-ids."
        )
