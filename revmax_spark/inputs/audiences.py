"""Reading the audiences: the named sets of users in the `shown_to` and `pays_for` of the advertisers' sheet."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError, option, suggestion
from revmax_spark.inputs.column_rule import Rows
from revmax_spark.inputs.columns import ExpectedColumns, topic_key
from revmax_spark.inputs.faults import Faults, counted, listed, shown
from revmax_spark.inputs.findings import Findings
from revmax_spark.inputs.sources.any_source import open_table
from revmax_spark.inputs.table import joined
from revmax_spark.inputs.values.distinct import coded, first_places, run_starts
from revmax_spark.inputs.values.ids import UNKNOWN, checked_ids, look_alike, user_numbers
from revmax_spark.inputs.values.spellings import containing, loose_spelling, near_misses, refuse_slips
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.arrays import Array
from revmax_spark.settings.inputs import ReadingOptions

_AUDIENCES = ExpectedColumns("audiences", ("audience", "user"), labels=r"(added|joined)( (at|on))?|since")
_ROWS_AT_ONCE = 1 << 22
"""Users are looked up this many rows at a time, since every look-up must hash all of the graph's ids again."""


def _wanted_rows(rows: Rows, names: list[str]) -> Iterator[tuple[Array, pa.Array]]:
    """Yield the rows of the audiences in `names`, in pieces of two arrays: positions in `names`, and user ids."""
    wanted = look_alike(pa.array(names, pa.large_string()))
    present: dict[str, None] = {}
    places: list[Array] = []
    users: list[pa.Array] = []
    for batch in rows.batches():
        encoded = coded(batch.columns[0])
        codes = encoded.indices.to_numpy()
        audiences = checked_ids(encoded.dictionary, "the audience", first_places(codes, batch.where))
        audiences = look_alike(audiences.cast(pa.large_string()))
        present |= dict.fromkeys(audiences.to_pylist())
        place = pc.index_in(audiences, value_set=wanted).fill_null(UNKNOWN).to_numpy()[codes]
        batch = batch.filter(place != UNKNOWN)
        if len(batch):
            places.append(place[place != UNKNOWN])
            users.append(checked_ids(batch.columns[1], "the user", batch.where))
        if sum(map(len, places)) >= _ROWS_AT_ONCE:
            yield np.concatenate(places), joined(users)
            places.clear()
            users.clear()
    if places:
        yield np.concatenate(places), joined(users)
    _check_names(rows.table.label, wanted.to_pylist(), list(present))


def _check_names(label: str, wanted: list[str], present: list[str]) -> None:
    """Refuse a `wanted` audience that the table lacks or spells in two ways. `present` lists the table's audiences."""
    keys = list(map(topic_key, loose_spelling(pa.array(wanted + present, pa.large_string())).to_pylist()))
    spellings: dict[str, list[str]] = {}
    for name, key in zip(present, keys[len(wanted) :], strict=True):
        spellings.setdefault(key, []).append(name)
    faults = Faults()
    others = pa.array(sorted(set(present) - set(wanted)), pa.large_string())
    for cell in list(containing(pa.array(wanted, pa.large_string()), others))[:1]:
        faults.add(f"{label}: the cell {shown(cell)} seems to list several audiences. Give each a row of its own.")
    for name, key in zip(wanted, keys, strict=False):
        alike = [other for other in spellings.get(key, ()) if other != name]
        if name not in spellings.get(key, ()):
            hint = f" Did you mean {shown(alike[0])}?" if alike else suggestion(name, present)
            has = f"It has {listed(present)}" if present else "It has no rows"
            faults.add(f"{label} has no audience {shown(name)}.{hint} {has}. For everybody, leave the cell blank.")
        elif alike:
            faults.add(
                f"{label}: the audiences {shown(name)} and {shown(alike[0])} differ only by case, spaces or the "
                "like. Spell them the same if they are one audience, and otherwise rename one."
            )
    faults.raise_any()


def read_audiences(
    options: ReadingOptions,
    sheet: Sequence[Advertiser],
    ids: pa.Array | None,
    findings: Findings,
    spark: Any = None,
    more_ids: pa.Array | None = None,
) -> dict[str, Array]:
    """Return the members of each audience that the sheet names, as ascending positions in `ids` and then `more_ids`.

    `ids` are the known users, and `more_ids` any further users of the feed. If `ids` is None because its source was
    refused, the table of audiences is still checked, but matches no known user.
    """
    ids = pa.array([], pa.int64()) if ids is None else ids
    names = list(dict.fromkeys(name for booking in sheet for name in (booking.shown_to, booking.pays_for) if name))
    if options.audiences is None:
        if names:
            raise InputError(
                f"The sheet names the audiences {listed(names)}. Give {option('audiences')}, a table `audience, user`."
            )
        return {}
    expected = _AUDIENCES.given(options)
    table = open_table(options.audiences, expected, spark)
    findings.tables.append((table, expected))
    rows = Rows(table, expected, expected.locate(table))
    if not names:
        table.notes.append("no advertiser has a `shown_to` or `pays_for`, so every ad is shown to everybody")
    pieces: list[list[Array]] = [[np.zeros(0, np.int32)] for _ in names]
    unmatched = 0
    for places, users in _wanted_rows(rows, names):
        numbers = user_numbers(ids, users)
        if more_ids is not None and len(more_ids) and len(missing := np.flatnonzero(numbers == UNKNOWN)):
            more = user_numbers(more_ids, users.take(missing))
            numbers[missing] = np.where(more == UNKNOWN, UNKNOWN, len(ids) + more)
        strangers = users.filter(pa.array(numbers == UNKNOWN))
        unmatched += len(strangers)
        if not options.exact_ids:
            refuse_slips(table.label, "user", near_misses(ids, strangers) or containing(ids, strangers))
        order = np.argsort(places.astype(np.int16), kind="stable")
        cuts = np.searchsorted(places[order], np.arange(1, len(names)))
        for members, piece in zip(pieces, np.split(numbers[order], cuts), strict=True):
            members.append(piece[piece != UNKNOWN])
    if unmatched and options.graph is not None:
        table.notes.append(f"left out {counted(unmatched, 'row')} of unknown users")
    ascending = (np.sort(np.concatenate(members)) for members in pieces)
    return {name: users[run_starts(users)] for name, users in zip(names, ascending, strict=True)}


def are_members(users: Array, audience: Array) -> Array:
    """Return which users are in the ascending `audience`, without a pass over all of it."""
    return np.asarray(np.searchsorted(audience, users, "right") > np.searchsorted(audience, users))
