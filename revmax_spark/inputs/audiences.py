"""Reading the audiences: the named sets of users in the `shown_to` and `pays_for` of the advertisers' sheet."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError, option, suggestion
from revmax_spark.inputs.column_rule import Rows
from revmax_spark.inputs.columns import ExpectedColumns, topic_key
from revmax_spark.inputs.faults import counted, listed, shown
from revmax_spark.inputs.reading import Reading
from revmax_spark.inputs.table import joined
from revmax_spark.inputs.values.distinct import run_starts
from revmax_spark.inputs.values.ids import UNKNOWN, Ids, checked_ids, look_alike, user_numbers
from revmax_spark.inputs.values.spellings import containing, loose_spelling, refuse_slips
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.arrays import Array

_AUDIENCES = ExpectedColumns("audiences", ("audience", "user"), labels=r"(added|joined)( (at|on))?|since")
_ROWS_AT_ONCE = 1 << 22
"""Users are looked up this many rows at a time, since every look-up must hash all of the graph's ids again."""


def _wanted_rows(rows: Rows, names: list[str]) -> Iterator[tuple[Array, pa.Array]]:
    """Yield the rows of the audiences `names`, in chunks of (each row's index in `names`, each row's user id)."""
    wanted = look_alike(pa.array(names, pa.large_string()))
    others: set[str] = set()
    found: set[int] = set()
    places: list[Array] = []
    users: list[pa.Array] = []
    for batch in rows.batches():
        place, unwanted = Ids.of(batch.columns[0], "audience", batch.where).numbered(wanted)
        others.update(unwanted.to_pylist())
        found.update(np.flatnonzero(np.bincount(place)[: len(names)]).tolist())
        if len(batch := batch.filter(place < len(names))):
            places.append(place[place < len(names)])
            users.append(checked_ids(batch.columns[1], "the user", batch.where))
        if sum(map(len, places)) >= _ROWS_AT_ONCE:
            yield np.concatenate(places), joined(users)
            places.clear()
            users.clear()
    if places:
        yield np.concatenate(places), joined(users)
    _check_names(rows.table.label, names, [names[at] for at in sorted(found)], sorted(others))


def _check_names(label: str, names: list[str], found: list[str], others: list[str]) -> None:
    """Refuse an audience of the sheet that the audiences table lacks, spells two ways, or lists with another in a cell.

    `names` are the sheet's audiences. The table's audiences are split into `found` (in `names`) and `others`.
    """
    texts = pa.array(names + others, pa.large_string())
    for cell in containing(texts[: len(names)], texts[len(names) :]):
        raise InputError(f"{label}: the cell {shown(cell)} seems to list several audiences. Give each its own row.")
    keys = dict(zip(names + others, map(topic_key, loose_spelling(texts).to_pylist()), strict=True))
    for name in names:
        alike = [other for other in found + others if keys[other] == keys[name] and other != name]
        if name not in found:
            hint = f" Did you mean {shown(alike[0])}?" if alike else suggestion(name, found + others)
            has = f"It has {listed(found + others) or 'no rows'}"
            raise InputError(
                f"{label} has no audience {shown(name)}.{hint} {has}. For everybody, leave the cell blank."
            )
        if alike:
            raise InputError(
                f"{label}: the audiences {shown(name)} and {shown(alike[0])} differ only by case, spaces or the "
                "like. Spell them the same if they are one audience, and otherwise rename one."
            )


def read_audiences(reading: Reading, sheet: Sequence[Advertiser], known: Sequence[pa.Array]) -> dict[str, Array]:
    """Return the members of each audience that the sheet names, as ascending user numbers.

    A user's number is their position in the concatenation of `known`: the graph's ids, then the ids that only the feed
    has. `known` lacks either array if its table was not read.
    """
    names = list(dict.fromkeys(name for booking in sheet for name in (booking.shown_to, booking.pays_for) if name))
    if reading.options.audiences is None:
        if names:
            table_of = f"{option('audiences')}, a table `audience, user`"
            raise InputError(f"The sheet names the audiences {listed(names)}. Give {table_of}.")
        return {}
    table, expected = reading.open(reading.options.audiences, _AUDIENCES)
    if not names:
        table.notes.append("no advertiser has a `shown_to` or `pays_for`, so every ad is shown to everybody")
    pieces: list[list[Array]] = [[np.zeros(0, np.int32)] for _ in names]
    unmatched = 0
    for places, users in _wanted_rows(Rows(table, expected, expected.locate(table)), names):
        first = 0
        for ids in known:
            numbers = user_numbers(ids, users)
            is_known = numbers != UNKNOWN
            order = np.argsort(places[is_known].astype(np.int16), kind="stable")
            cuts = np.searchsorted(places[is_known][order], np.arange(1, len(names)))
            for members, piece in zip(pieces, np.split(first + numbers[is_known][order], cuts), strict=True):
                members.append(piece)
            first += len(ids)
            places = places[~is_known]
            users = pc.filter(users, ~is_known)
        unmatched += len(users)
        if known and not reading.options.exact_ids:
            refuse_slips(table.label, "user", known[0], users)
    if unmatched and reading.options.graph is not None:
        table.notes.append(f"left out {counted(unmatched, 'row')} of unknown users")
    ascending = (np.sort(np.concatenate(members)) for members in pieces)
    return {name: users[run_starts(users)] for name, users in zip(names, ascending, strict=True)}


def are_members(users: Array, audience: Array) -> Array:
    """Return a mask of the `users` who are in the sorted array `audience`, by binary search."""
    return np.asarray(np.searchsorted(audience, users, "right") > np.searchsorted(audience, users))
