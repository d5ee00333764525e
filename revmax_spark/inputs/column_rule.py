"""The rule that every column is read, known to be harmless, or acknowledged by the user. Any other is refused.

Every reader gets its rows from `Rows`, so nothing that we do not recognise is passed over. The names and values below
only ever let a column through: one that is missing from them costs the user a line of settings, and never a wrong bill.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.columns import ExpectedColumns, name_key, words
from revmax_spark.inputs.faults import UnknownColumns, UnknownColumnsError, counted, listed, shown
from revmax_spark.inputs.row_filters import naming_every_value, plain_values, row_filters
from revmax_spark.inputs.table import Batch, Table, Where, gathered, is_text, matches

_LABEL_WORD = (
    r"notes?|comments?|remarks?|memo|description|owner|manager|contact|e ?mail|phone|region|country|city|language|"
    r"locale|device|browser|os|platform|channel|placement|creative|industry|url|link|website"
)
_LABEL = (
    r"((account|campaign|client|user|creator|internal|sales|landing( page)?|page|post|profile) )?"
    rf"({_LABEL_WORD})( ({_LABEL_WORD}|name|type|model|version|code|address|id|number))*"
    r"|((first|last|full|display) )?name|user agent|ip( address)?"
    r"|id|uuid|(row|record|event|payment|transaction) id"
    r"|(created|creation|(last )?(updated|modified)|received|loaded|exported|ingested)( (at|on|by|date|time))?"
)
"""These names are harmless in every table: plain labels, a row's own id, and when the row was stored."""
_INDEX = r"(unnamed 0|index|idx|no|nr|(row|line)( (no|num|number))?)?"
"""A column of integers with such a name, or with none, numbers the rows."""
_STATUS = r".*\b(status|outcome)\b.*"
_MOST_VALUES = 40
"""A status has fewer values than this, and a message shows fewer still."""


def _is_among(pattern: str, text: str) -> bool:
    """Say whether a name or a value fits the pattern, whatever its case and punctuation."""
    return re.fullmatch(pattern, " ".join(words(text))) is not None


def _are_equal(column: pa.Array, other: pa.Array) -> bool:
    if column.type == other.type or pa.types.is_nested(column.type):
        return bool(column.equals(other))
    return bool(column.cast(pa.large_string()).equals(other.cast(pa.large_string())))


def _are_integers(column: pa.Array) -> bool:
    return pa.types.is_integer(column.type) or (is_text(column) and bool(matches(column, r"^\d*(\.0)?$").all()))


@dataclass
class _Suspect:
    """A column that only its values can show to be harmless."""

    position: int
    is_harmless: Callable[[Mapping[int, pa.Array]], bool]
    """Judges one batch, given its columns by position."""
    rival_for: str | None = None
    """The role that this column could have as well as the one that is read."""
    values: set[str] = field(default_factory=set)
    cleared: bool = True

    def examine(self, columns: Mapping[int, pa.Array]) -> None:
        self.cleared = self.cleared and self.is_harmless(columns)
        if not self.cleared and len(self.values) < _MOST_VALUES:
            self.values.update(plain_values(columns[self.position], _MOST_VALUES)[0])

    @property
    def is_unknown(self) -> bool:
        return bool(self.values - {""})


class Rows:
    """A table's rows, after the user's filters and under the column rule.

    `positions` gives the column of each role that is read. `excused` gives further columns that the reader accounts
    for, each with a test that its values must pass, or with None.
    """

    def __init__(
        self,
        table: Table,
        expected: ExpectedColumns,
        positions: Mapping[str, int],
        excused: Mapping[int, Callable[[pa.Array], bool] | None] | None = None,
        advice: str = "",
    ) -> None:
        self.table = table
        self.expected = expected
        self.positions = positions
        self.filters = row_filters(table, expected)
        self.voided: list[Batch] = []
        """The rows that a filter on a status has left out so far."""
        self._excused = excused or {}
        self._advice = advice
        self.unread = [at for at in range(len(table.names)) if at not in positions.values()]
        filtered = {row_filter.position for row_filter in self.filters}
        suspects = (self._suspect(at) for at in self.unread if at not in filtered)
        self.suspects = [suspect for suspect in suspects if suspect]

    def _is_status(self, position: int) -> bool:
        return _is_among(_STATUS, self.table.names[position])

    def is_index(self, position: int) -> bool:
        """Say whether the column is named like one that numbers the rows."""
        name = self.table.names[position]
        return self.table.has_header and (bool(words(name)) or position == 0) and _is_among(_INDEX, name)

    def _is_vouched_for(self, position: int) -> bool:
        """Say whether the column's name is a known label, or the user has called it harmless."""
        name = self.table.names[position]
        return _is_among(f"{_LABEL}|{self.expected.labels}", name) or self.expected.is_acknowledged(name, position)

    def _is_surely(self, role: str) -> bool:
        """Say whether the column that is read as the role is the only one with exactly our name for it."""
        keys = list(map(name_key, self.table.names))
        return keys[self.positions[role]] == name_key(role) and keys.count(name_key(role)) == 1

    def _suspect(self, at: int) -> _Suspect | None:
        """Return the test that an unread column must pass, or None if its name or an option settles it."""
        names = self.table.names
        expected = self.expected
        passes_the_rest = f"{expected.option}.*" in expected.options.harmless
        if expected.is_acknowledged(names[at], at):
            return None
        if at in self._excused:
            test = self._excused[at]
            return None if test is None or passes_the_rest else _Suspect(at, lambda columns: test(columns[at]))
        roles = [role for role in expected.roles if role in self.positions and at in expected.namesakes(role, names)]
        if roles:
            role = roles[0]
            read = self.positions[role]
            is_chosen = expected.chosen(role, names) == [read]
            if is_chosen or (passes_the_rest and self._is_surely(role)):
                return None
            return _Suspect(at, lambda columns: _are_equal(columns[at], columns[read]), role)
        if passes_the_rest or self._is_vouched_for(at):
            return None
        if self.is_index(at):
            return _Suspect(at, lambda columns: _are_integers(columns[at]))
        if self._is_status(at):
            return _Suspect(at, lambda columns: all(map(self._is_sound, plain_values(columns[at], _MOST_VALUES)[0])))
        return _Suspect(at, lambda _: False)

    def _is_sound(self, status: str) -> bool:
        return _is_among(self.expected.sound_statuses, status)

    def _is_void(self, status: str) -> bool:
        return _is_among(self.expected.void_statuses, status)

    def batches(self, more: Sequence[int] = ()) -> Iterator[Batch]:
        """Yield the columns of `positions`, then those at `more`. Unknown columns are refused after the last row."""
        wanted = [*self.positions.values(), *more]
        watched = [rule.position for rule in self.filters] + [suspect.position for suspect in self.suspects]
        fetched = list(dict.fromkeys([*wanted, *watched]))
        left_out = 0
        for batch in self.table.batches(fetched):
            columns = dict(zip(fetched, batch.columns, strict=True))
            for role, at in self.positions.items():
                if pa.types.is_nested(kind := columns[at].type):
                    raise InputError(f"{batch.where(0)}: the {role} is of type {kind}. Store it as text or numbers.")
            if self.filters:
                keep = self._kept(Batch([columns[at] for at in wanted], batch.where), columns)
                left_out += int(np.count_nonzero(~keep))
                batch = batch.filter(keep)
                columns = dict(zip(fetched, batch.columns, strict=True))
            if len(batch):
                for suspect in self.suspects:
                    suspect.examine(columns)
                yield Batch([columns[at] for at in wanted], batch.where)
        self.enforce()
        if left_out:
            values = [
                f"{self.table.title(rule.position)}={value}" for rule in self.filters for value in rule.left_out()
            ]
            self.table.notes.append(f"{option('where')} left out {counted(left_out, 'row')}: {listed(values, 5)}")

    def whole(self) -> tuple[dict[str, pa.Array], Where]:
        """Return the whole column of each role, and where each row came from."""
        columns, where = gathered(self.batches(), len(self.positions))
        return dict(zip(self.positions, columns, strict=True)), where

    def _kept(self, batch: Batch, columns: Mapping[int, pa.Array]) -> np.ndarray:
        """Return which rows pass every filter, and add those that a filter on a status drops to `voided`."""
        keep = np.ones(len(batch), bool)
        for row_filter in self.filters:
            stays = row_filter.apply(columns[row_filter.position])
            keep &= stays
            if self._is_status(row_filter.position) and not self._is_vouched_for(row_filter.position):
                self.voided.append(batch.filter(~stays))
        return keep

    def enforce(self) -> None:
        """Refuse the filters that would miss, and the columns that the rows so far have not cleared."""
        for row_filter in self.filters:
            at = row_filter.position
            could_be_status = at in self.unread and (self._is_status(at) or not self._is_vouched_for(at))
            row_filter.check(self.table, self._key(at), could_be_status)
        if unknown := [suspect for suspect in self.suspects if suspect.is_unknown]:
            raise UnknownColumnsError([self._described(unknown)])
        if names := [self.table.names[at] for at in self.unread if self.table.names[at]]:
            self.table.notes.append(f"did not use {listed(names)}")

    def _key(self, position: int) -> str:
        """Return what the options `harmless` and `where` call the column."""
        name = self.table.names[position]
        plain = " ".join(re.sub(r"[^\w .:()/#%-]", " ", name).split())
        is_unique = name_key(name) and list(map(name_key, self.table.names)).count(name_key(name)) == 1
        return f"{self.expected.option}.{plain if is_unique else position + 1}"

    def _described(self, unknown: list[_Suspect]) -> UnknownColumns:
        """Return the part of the refusal that lists these columns, with the settings that would settle them."""
        table = self.table
        options = self.expected.options
        examples = [
            f"{shown(table.title(suspect.position))} ({listed(sorted(suspect.values - {''}), 4)})"
            for suspect in unknown
        ]
        sentences = [f"{table.label} has {', '.join(examples)}."]
        harmless: list[str] = []
        where: list[str] = []
        for suspect in unknown:
            key = self._key(suspect.position)
            if role := suspect.rival_for:
                rivals = listed([table.title(self.positions[role]), table.title(suspect.position)])
                choice = option("columns", {role: "NAME"})
                sentences.append(f"{rivals} could each be `{role}`, and differ. Choose with {choice}, or remove one.")
                harmless += [key] if self._is_surely(role) else []
            elif not self._is_status(suspect.position) and not any(map(self._is_void, suspect.values)):
                harmless.append(key)
            elif conditions := self._conditions_for(suspect):
                where += conditions
            else:
                sentences.append(naming_every_value(key))
        if harmless:
            renaming = option("columns", {"OURS": "YOURS"})
            sentences.append(f"If one is among our {listed(self.expected.roles)}, pass {renaming}.")
            sentences.append(f"If one marks rows that do not count, filter them with {option('where')}.")
            sentences.append(self._advice)
        # A pasted setting replaces the present one, so it repeats the present entries.
        return UnknownColumns(
            " ".join(sentences).strip(), harmless and [*options.harmless, *harmless], where and [*options.where, *where]
        )

    def _conditions_for(self, status: _Suspect) -> list[str]:
        """Return conditions that name every value of a status, so that a new value is refused on a later night.

        There are none if some value is not known to be sound or void, since only the user can place it.
        """
        cells = plain_values(pa.array(self.table.sampled(status.position), pa.string()))[0]
        values = sorted(status.values.union(cells))
        sound = [value for value in values if self._is_sound(value)]
        others = [value for value in values if value not in sound]
        if not sound or not all(self._is_void(value) and re.fullmatch(r"[\w .-]*", value) for value in others):
            return []
        key = self._key(status.position)
        return [f"{key}={'|'.join(sound)}", f"{key}!={'|'.join(others)}"]
