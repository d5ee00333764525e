"""Reading the audiences that the sheet names."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError, suggestion
from revmax_spark.inputs.columns import ExpectedColumns, topic_key
from revmax_spark.inputs.faults import Faults, counted, listed, shown
from revmax_spark.inputs.sources.any_source import open_table
from revmax_spark.inputs.table import Table, joined
from revmax_spark.inputs.unread_columns import watched
from revmax_spark.inputs.values.ids import UNKNOWN, checked_ids, look_alike, user_numbers
from revmax_spark.inputs.values.near_misses import loose_spelling, near_misses
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.arrays import Array
from revmax_spark.settings.inputs import TableOptions

_AUDIENCES = ExpectedColumns("audiences", ("audience", "user"))
SPELLING = "spelling of users"
"""The key of the doubt that a member is a known user under another spelling."""
_ROWS_AT_ONCE = 1 << 22
"""Each look-up hashes all of the graph's ids, so it should serve about as many rows."""
_EXAMINED = 100_000
"""So many unmatched users are searched for another spelling of a known one."""


def named_audiences(sheet: Sequence[Advertiser]) -> list[str]:
    return list(dict.fromkeys(name for each in sheet for name in (each.shown_to, each.pays_for) if name is not None))


@dataclass(frozen=True)
class AudienceTable:
    table: Table
    positions: list[int]
    names: list[str]
    """Those that the sheet has. The rows of any other audience are passed over."""
    notes_strangers: bool = True
    """Whether it is worth a note that a member is not among the known ids."""

    def rows(self) -> Iterator[tuple[Array, pa.Array]]:
        """Pieces of the table: each row's place in `names`, and its user. At the end, doubtful names are refused."""
        wanted, seen = look_alike(pa.array(self.names, pa.large_string())), dict[str, None]()
        places, users = list[Array](), list[pa.Array]()
        for batch in self.table.batches(self.positions):
            coded = batch.columns[0].dictionary_encode(null_encoding="encode")
            codes = coded.indices.to_numpy()
            try:
                names = checked_ids(coded.dictionary, "the audience", batch.where)
            except InputError:
                checked_ids(batch.columns[0], "the audience", batch.where)  # Says which row.
                raise
            names = look_alike(names.cast(pa.large_string()))
            seen |= dict.fromkeys(names.to_pylist())
            place = pc.index_in(names, value_set=wanted).fill_null(UNKNOWN).to_numpy()[codes]
            batch = batch.filter(place != UNKNOWN)
            if len(batch):
                places.append(place[place != UNKNOWN])
                users.append(checked_ids(batch.columns[1], "the user", batch.where))
            if sum(map(len, places)) >= _ROWS_AT_ONCE:
                yield np.concatenate(places), joined(users)
                places, users = [], []
        if places:
            yield np.concatenate(places), joined(users)
        _check_names(self.table, wanted.to_pylist(), list(seen))

    def members(self, ids: pa.Array, more_ids: pa.Array | None = None) -> dict[str, Array]:
        """Each audience's positions in `ids`, ascending. Users who are in `more_ids` are numbered on from its end."""
        pieces: list[list[Array]] = [[] for _ in self.names]
        strangers, unmatched = list[pa.Array](), 0
        for places, users in self.rows():
            numbers = user_numbers(ids, users)
            if len(missing := np.flatnonzero(numbers == UNKNOWN)):
                strangers += [users.take(missing[:_EXAMINED])] * (unmatched < _EXAMINED)
                unmatched += len(missing)
                if more_ids is not None and len(more_ids):
                    more = user_numbers(more_ids, users.take(missing))
                    numbers[missing] = np.where(more == UNKNOWN, UNKNOWN, len(ids) + more)
            order = np.argsort(places.astype(np.int16), kind="stable")
            cuts = np.searchsorted(places[order], np.arange(1, len(self.names)))
            for own, piece in zip(pieces, np.split(numbers[order], cuts), strict=True):
                own.append(piece[piece != UNKNOWN])
        if unmatched:
            self._report_strangers(ids, pc.unique(joined(strangers)), unmatched)
        return {name: _ascending(pieces.pop(0)) for name in self.names}

    def _report_strangers(self, ids: pa.Array, strangers: pa.Array, rows: int) -> None:
        words = f"left out {counted(rows, 'row')} of unknown users, such as {listed(strangers[:3].to_pylist())}"
        if slips := near_misses(ids, strangers):
            theirs, ours = next(iter(slips.items()))
            self.table.doubts[SPELLING] = f"{words}. If {shown(theirs)} is {shown(ours)}, spell it so"
        elif self.notes_strangers:
            self.table.remarks.append(words)


def _ascending(pieces: list[Array]) -> Array:
    users = np.sort(np.concatenate(pieces))
    return users[np.diff(users, prepend=UNKNOWN) != 0]


def _check_names(table: Table, wanted: list[str], present: list[str]) -> None:
    """To show an ad to the wrong people cannot be undone, so no name is guessed."""
    keys = list(map(topic_key, loose_spelling(pa.array(wanted + present, pa.large_string())).to_pylist()))
    faults = Faults()
    for name, key in zip(wanted, keys, strict=False):
        alike = [other for other, own in zip(present, keys[len(wanted) :], strict=True) if own == key and other != name]
        if name not in present:
            hint = f" Did you mean {shown(alike[0])}?" if alike else suggestion(name, present)
            has = f"It has {listed(present)}" if present else "It has no rows"
            faults.add(
                f"{table.label} has no audience {shown(name)}.{hint} {has}. For everybody, leave the cell blank."
            )
        elif alike:
            faults.add(
                f"{table.label}: the audiences {shown(name)} and {shown(alike[0])} differ only by case, spaces or the "
                "like. Spell them the same if they are one audience, and otherwise rename one."
            )
    faults.raise_any()


def open_audiences(
    source: Any, sheet: Sequence[Advertiser], options: TableOptions, spark: Any = None
) -> AudienceTable | None:
    """None if there is no table, and the sheet needs none."""
    names = named_audiences(sheet)
    if source is None:
        if names:
            raise InputError(
                f"The sheet names the audiences {listed(names)}. Give --audiences, a table `audience, user`."
            )
        return None
    expected = _AUDIENCES.renamed(options.columns)
    table = open_table(source, expected, options, spark)
    bare = not table.has_header and len(table.names) in (0, 2)
    found = {"audience": 0, "user": 1} if bare else expected.locate(table)
    table = watched(table, found)
    if not names:
        table.warnings.append("no advertiser has a `shown_to` or `pays_for`, so every ad is shown to everybody")
    return AudienceTable(table, list(found.values()), names)


def within_graph(table: Table, members: dict[str, Array], ids: pa.Array) -> dict[str, Array]:
    """The members who are among the graph's `ids`. Every audience must have some."""
    inside = {name: users[: np.searchsorted(users, len(ids))] for name, users in members.items()}
    if empty := [name for name, users in inside.items() if not len(users)]:
        raise InputError(
            f"{table.label}: nobody in the audience {listed(empty)} is in the graph, whose ids look like "
            f"{listed(ids[:3].to_pylist())}. List its users by those ids."
        )
    return inside
