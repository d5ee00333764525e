"""Refusing input tables that have unknown columns, since a column such as `refunded` may change what a row means.

Each column must be read, filtered on, known to be harmless, or declared harmless by the user. `Rows` enforces this.
The patterns below only ever allow a column, so a gap in them costs the user a setting, and never gives a wrong bill.
"""

import difflib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from revmax_spark.errors import InputError, option, suggestion
from revmax_spark.inputs.columns import ExpectedColumns, is_among, name_key, words
from revmax_spark.inputs.faults import UnknownColumnsError, counted, listed, shown
from revmax_spark.inputs.table import Batch, Piece, Table, Where, gathered, is_text, matches, plain_value, plain_values
from revmax_spark.model.arrays import Array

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
_TWO_WAY_VALUES = (("false", "true"), ("0", "1"), ("no", "yes"), ("n", "y"))
_MOST_VALUES = 40
"""Stop collecting an unknown column's distinct values at about this many. A column of statuses has fewer."""
_NEARLY = 0.75
"""The difflib similarity at which a value in `where` may be a typo for one in the table: one wrong letter in four."""
_MISSPELT = 0.82
"""A column's name counts as a misspelling of one of ours if difflib scores the two this high: `strats`, `starts`."""

Columns = Mapping[int, pa.Array]
"""Some columns of a batch, by their positions in the table."""


@dataclass
class RowFilter:
    """A filter on one column: the conditions of the option `where`, and the values seen in that column so far."""

    position: int
    kept: set[str] | None = None
    """The values to keep, from conditions `column=value`. None if all conditions are `column!=value`."""
    dropped: set[str] = field(default_factory=set)
    seen: set[str] = field(default_factory=set)

    def keeps(self, value: str) -> bool:
        return value not in self.dropped and (self.kept is None or value in self.kept)

    def left_out(self) -> list[str]:
        return sorted(value for value in self.seen if not self.keeps(value))


def _filters(table: Table, expected: ExpectedColumns) -> list[RowFilter]:
    """Return a filter for each of the table's columns that the option `where` names. Refuse a missing column."""
    keys = list(map(name_key, table.names))
    filters: dict[int, RowFilter] = {}
    for condition in expected.conditions if table.names else ():
        if not table.has_header or name_key(condition.column) not in keys:
            present = f"Its columns are {listed(table.names)}." if table.has_header else "Give it a header line."
            hint = suggestion(condition.column, table.names)
            raise InputError(f"{table.label} has no {shown(condition.column)} for {option('where')}.{hint} {present}")
        position = keys.index(name_key(condition.column))
        rule = filters.setdefault(position, RowFilter(position))
        values = set(map(plain_value, condition.values))
        if condition.negated:
            rule.dropped |= values
        else:
            rule.kept = values if rule.kept is None else rule.kept & values
    return list(filters.values())


def _are_equal(column: pa.Array, other: pa.Array) -> bool:
    if column.type == other.type or pa.types.is_nested(column.type):
        return bool(column.equals(other))
    return bool(column.cast(pa.large_string()).equals(other.cast(pa.large_string())))


def _are_integers(column: pa.Array) -> bool:
    return pa.types.is_integer(column.type) or (is_text(column) and bool(matches(column, r"^\d*(\.0)?$").all()))


def _naming_every_value(key: str) -> str:
    """Return a sentence that tells the user to list both the values to keep and those to drop in column `key`."""
    keep, drop = (option("where", f"{key}{sign}VALUE|VALUE") for sign in ("=", "!="))
    return f"Name the values that count with {keep}, and the others with {drop}."


class Rows:
    """A reader of a table's rows that applies the option `where`, and refuses unknown columns.

    `positions` maps each role (our name for a column that is read, such as `budget`) to its column position.
    `excused` allows further columns: it maps a position to a test that the values must pass, or to None for no test.
    `advice` is appended to the error about unknown columns.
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
        self.filters = _filters(table, expected)
        self.voided: list[Batch] = []
        """The rows that a filter on a status has left out so far."""
        self.unread = [at for at in range(len(table.names)) if at not in positions.values()]
        self._excused = excused or {}
        self._advice = advice
        self._rivals = {
            at: role
            for role in reversed(expected.roles)
            for at in expected.namesakes(role, table.names)
            if role in positions and at in self.unread and at not in self._excused
        }
        """Maps each unread column whose name also fits a role that is read (`fee` beside `incentive`) to that role."""
        filtered = [rule.position for rule in self.filters]
        self._suspects = {at: set[str]() for at in self.unread if at not in filtered and not self._is_settled(at)}
        """Maps the position of each unknown column to the suspect values seen in it so far, for `enforce` to judge."""

    @property
    def needs_every_row(self) -> bool:
        """Whether one process must read all rows, to check the values of a filtered or unknown column."""
        return bool(self.filters or self._suspects)

    def is_index(self, at: int) -> bool:
        """Say whether column `at` is named like a row-number column, such as `index` or pandas' `Unnamed: 0`."""
        name = self.table.names[at]
        return self.table.has_header and (bool(words(name)) or at == 0) and is_among(_INDEX, name)

    def _is_status(self, at: int) -> bool:
        """Say whether the column's name, such as `status` or `is_refunded`, says that some rows may not count."""
        return is_among(rf".*\b(status|statut|estado|outcome|{self.expected.void_statuses})\b.*", self.table.names[at])

    def _is_on_a_status(self, rule: RowFilter) -> bool:
        """Say whether a filter is on an unread status column, judging by its name or a kept value like `approved`."""
        keeps_sound_values = any(map(self.expected.is_sound, rule.kept or ()))
        return rule.position in self.unread and (keeps_sound_values or self._is_status(rule.position))

    def _is_vouched_for(self, at: int) -> bool:
        """Say whether column `at` has a name known to be harmless, such as `notes`, or is in the option `harmless`."""
        name = self.table.names[at]
        return is_among(f"{_LABEL}|{self.expected.labels}", name) or self.expected.is_acknowledged(name, at)

    def _is_surely(self, role: str) -> bool:
        """Say whether the column read as `role` is the only one named `role` itself, rather than by a synonym."""
        keys = list(map(name_key, self.table.names))
        return keys[self.positions[role]] == name_key(role) and keys.count(name_key(role)) == 1

    def _is_settled(self, at: int) -> bool:
        """Say whether the unread column `at` may be ignored without looking at its values."""
        passes_the_rest = f"{self.expected.option}.*" in self.expected.options.harmless
        if self.expected.is_acknowledged(self.table.names[at], at):
            return True
        if role := self._rivals.get(at):
            is_chosen = self.expected.chosen(role, self.table.names) == [self.positions[role]]
            return is_chosen or (passes_the_rest and self._is_surely(role))
        return passes_the_rest or (self._excused[at] is None if at in self._excused else self._is_vouched_for(at))

    def _is_cleared(self, at: int, columns: Columns) -> bool:
        """Say whether this batch's values show column `at` to be harmless: excused, a duplicate, or row numbers."""
        if test := self._excused.get(at):
            return test(columns[at])
        if role := self._rivals.get(at):
            return _are_equal(columns[at], columns[self.positions[role]])
        return self.is_index(at) and _are_integers(columns[at])

    def batches(self, more: Sequence[int] = ()) -> Iterator[Batch]:
        """Yield the filtered rows, with the columns at `positions` and then `more`. At the end, call `enforce`."""
        wanted = [*self.positions.values(), *more]
        fetched = list(dict.fromkeys([*wanted, *(rule.position for rule in self.filters), *self._suspects]))
        left_out = 0
        for whole in self.table.batches(fetched):
            batch = whole.filter(self._kept(whole, fetched)) if self.filters else whole
            left_out += len(whole) - len(batch)
            columns = dict(zip(fetched, batch.columns, strict=True))
            for role, at in self.positions.items():
                if pa.types.is_nested(kind := columns[at].type):
                    raise InputError(f"{whole.where(0)}: the {role} is of type {kind}. Store it as text or numbers.")
            if len(batch):
                for at, values in self._suspects.items():
                    if len(values) < _MOST_VALUES and not self._is_cleared(at, columns):
                        values.update(plain_values(columns[at], _MOST_VALUES)[0])
                yield Batch([columns[at] for at in wanted], batch.where)
        self.enforce()
        if left_out:
            cells = [f"{self.table.title(rule.position)}={value}" for rule in self.filters for value in rule.left_out()]
            self.table.notes.append(f"{option('where')} left out {counted(left_out, 'row')}: {listed(cells, 5)}")

    def whole(self) -> tuple[dict[str, pa.Array], Where]:
        """Read all rows. Return each role's column, and a function from a row to text such as "costs.csv, line 7"."""
        columns, where = gathered(self.batches(), len(self.positions))
        return dict(zip(self.positions, columns, strict=True)), where

    def pieces(self, piece_bytes: int) -> list[Piece]:
        """Split the table into functions that each read about `piece_bytes` on an executor. Return [] if impossible.

        A piece's line numbers may be wrong, so if one raises InputError, read `batches` to get the right message.
        """
        if self.table.pieces is None or self.needs_every_row:
            return []
        self.enforce()
        return self.table.pieces(list(self.positions.values()), piece_bytes)

    def _kept(self, batch: Batch, fetched: list[int]) -> Array:
        """Return a mask of the rows that pass every filter. Rows dropped by a status filter are added to `voided`.

        `fetched` has the position in the table of each of the batch's columns.
        """
        keep = np.ones(len(batch), bool)
        for rule in self.filters:
            values, codes = plain_values(batch.columns[fetched.index(rule.position)])
            rule.seen.update(values)
            stays = np.array(list(map(rule.keeps, values)), bool)[codes]
            keep &= stays
            if self._is_on_a_status(rule) and not self._is_vouched_for(rule.position):
                self.voided.append(batch.filter(~stays))
        return keep

    def enforce(self) -> None:
        """Raise InputError for a mistaken `where` filter or an unknown column, judging by the rows read so far."""
        for rule in self.filters:
            self._check_filter(rule)
        sound = {at for at, values in self._suspects.items() if all(map(self.expected.is_sound, values))}
        sound -= self._rivals.keys()
        if unknown := [at for at, values in self._suspects.items() if values - {""} and at not in sound]:
            raise self._refusal(unknown)
        if names := [self.table.names[at] for at in self.unread if self.table.names[at]]:
            self.table.notes.append(f"did not use {listed(names)}")

    def _check_filter(self, rule: RowFilter) -> None:
        """Refuse a `where` filter that misspells a value, keeps no row, or omits a value that needs a decision."""
        at = rule.position
        named = (rule.kept or set()) | rule.dropped
        unnamed = sorted(rule.seen - named)
        subject = f"{self.table.label}: the column {shown(self.table.title(at))}"
        remedy = _naming_every_value(self._key(at))
        for value in sorted(named - rule.seen):
            if nearest := difflib.get_close_matches(value, unnamed, 1, _NEARLY):
                raise InputError(f"{subject} has no {shown(value)}. Did you mean {shown(nearest[0])}? {remedy}")
        is_status = self._is_on_a_status(rule)
        if rule.kept is None:
            is_unforeseen = len(unnamed) > 1 and (is_status or (at in self.unread and not self._is_vouched_for(at)))
        elif rule.dropped or rule.kept.isdisjoint(rule.seen):
            is_unforeseen = bool(unnamed)
        else:  # `=` alone drops only the statuses that are known to void a row, or the opposite of a yes or a no.
            pair = _two_ways(named) or ()
            unnamed = [value for value in unnamed if not self.expected.is_void(value) and value not in pair]
            is_yes_or_no = bool(pair) and named not in ({"1"}, {""})  # These may also choose among many values.
            is_unforeseen = bool(unnamed) and (is_status or is_yes_or_no)
        if is_unforeseen:
            raise InputError(f"{subject} has {listed(unnamed)}, which {option('where')} does not name. {remedy}")

    def _key(self, at: int) -> str:
        """Return the name of column `at` in the options `harmless` and `where`: `costs.note`, or else `costs.3`."""
        name = self.table.names[at]
        plain = " ".join(re.sub(r"[^\w .:()/#%-]", " ", name).split())
        is_unique = name_key(name) and list(map(name_key, self.table.names)).count(name_key(name)) == 1
        return f"{self.expected.option}.{plain if is_unique else at + 1}"

    def _refusal(self, unknown: list[int]) -> UnknownColumnsError:
        """Build the error for the unknown columns at positions `unknown`, with advice on the options to set."""
        table = self.table
        expected = self.expected
        examples = [f"{shown(table.title(at))} ({listed(sorted(self._suspects[at] - {''}), 4)})" for at in unknown]
        sentences = [f"{table.label} has {', '.join(examples)}."]
        missing_roles = [role for role in expected.roles if role not in self.positions]
        harmless: list[str] = []
        where: list[str] = []
        for at in unknown:
            key = self._key(at)
            values = sorted(self._suspects[at])
            sound = list(filter(expected.is_sound, values))
            void = [value for value in values if expected.is_void(value) and re.fullmatch(r"[\w .-]*", value)]
            if role := self._rivals.get(at):
                rivals = listed([table.title(self.positions[role]), table.title(at)])
                choice = option("columns", {role: "NAME"})
                sentences.append(f"{rivals} could each be `{role}`, and differ. Choose with {choice}, or remove one.")
                harmless += [key] if self._is_surely(role) else []
            elif meant := difflib.get_close_matches(table.names[at].lower(), missing_roles, 2, _MISSPELT):
                choice = option("columns", {"OURS": table.title(at)})
                sentences.append(f"Did you mean {' or '.join(map(shown, meant))}? Then rename it, or pass {choice}.")
            elif table.has_header and (pair := _two_ways(set(values))):
                blank = "|" * ("" in values)
                kept = (pair[0] + blank, pair[1], "|".join(pair) + blank)
                no, yes, both = (option("where", f"{key}={value}") for value in kept)
                sentences.append(
                    f"{shown(table.title(at))} is a yes or a no, and may mark rows that do not count. Keep those that "
                    f"do with {no} or {yes}, or with {both} if all do."
                )
            elif not (self._is_status(at) or sound or void):
                harmless.append(key)
            elif "status" in expected.roles:  # A filter would drop a booking that has yet to be billed.
                sentences.append(f"If that is the status, pass {option('columns', {'status': table.title(at)})}.")
            elif sound and len(sound) + len(void) == len(values):
                where += [f"{key}={'|'.join(sound)}", f"{key}!={'|'.join(void)}"]
            else:
                sentences.append(_naming_every_value(key))
        if harmless:
            sentences.append(
                f"If one is among our {listed(expected.roles)}, pass {option('columns', {'OURS': 'YOURS'})}. If one "
                f"marks rows that do not count, filter them with {option('where')}."
            )
        # A pasted setting replaces the present one, so it repeats the present entries.
        options = expected.options
        return UnknownColumnsError(
            [" ".join([*sentences, self._advice]).strip()],
            harmless and [*options.harmless, *harmless],
            where and [*options.where, *where],
        )


def _two_ways(values: set[str]) -> tuple[str, str] | None:
    """Return a pair such as ("no", "yes") or ("0", "1") that covers all the values except blanks, or else None."""
    return next((pair for pair in _TWO_WAY_VALUES if values <= {"", *pair}), None)
