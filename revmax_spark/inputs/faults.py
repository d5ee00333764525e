"""Gathering what is wrong with the inputs, to report it all at once."""

import contextlib
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from revmax_spark.errors import InputError, option
from revmax_spark.model.arrays import Array
from revmax_spark.text import printable

_EXAMPLES = 3
"""This many bad rows show the kind of fault, and still fit on a screen."""


def shown(value: object, limit: int = 60) -> str:
    """Quote a user's value for a message, and cut it short."""
    text = printable(str(value)[: limit + 1])
    return f"'{text[:limit]}...'" if len(text) > limit else f"'{text}'"


def listed(values: Sequence[object], limit: int = 12) -> str:
    """Quote the first `limit` values for a message, with commas between them."""
    return ", ".join(map(shown, values[:limit])) + (", ..." if len(values) > limit else "")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def setting_to_paste(name: str, entries: Sequence[str]) -> str:
    """Return text that shows how to set the option `name` to `entries`, in a call and in a settings file."""
    entries = list(dict.fromkeys(entries))
    line = f"{name} = {json.dumps(entries, ensure_ascii=False)}"
    return f"\n      {option(name, entries)}\n    or in a settings file:\n      {line}"


@dataclass(frozen=True)
class UnknownColumns:
    """One table's columns that are neither read nor harmless, with the settings that would settle them."""

    description: str
    harmless: list[str]
    where: list[str]


class UnknownColumnsError(InputError):
    """The unknown columns of one or more tables, in one message with one line to paste."""

    def __init__(self, tables: Sequence[UnknownColumns]) -> None:
        self.tables = tables
        lines = ["Some columns are not read, and could change what the rows mean."]
        lines += [f"    {table.description}" for table in tables]
        if where := [entry for table in tables for entry in table.where]:
            lines.append(f"    To count only the rows with a sound status, pass{setting_to_paste('where', where)}")
        if harmless := [entry for table in tables for entry in table.harmless]:
            condition = "If a column has no bearing on any row, now or later, say so with"
            lines.append(f"    {condition}{setting_to_paste('harmless', harmless)}")
        super().__init__("\n".join(lines))


class Faults:
    """The problems found so far. The unknown columns of all tables count as one."""

    def __init__(self) -> None:
        self._problems: list[str] = []
        self._unknown_columns: list[UnknownColumns] = []

    def __bool__(self) -> bool:
        return bool(self._problems or self._unknown_columns)

    def add(self, problem: str) -> None:
        self._problems.append(problem)

    def add_rows(self, wrong: Array, describe: Callable[[int], str]) -> None:
        """Describe the first few rows at which `wrong` is true, and count the rest."""
        rows = np.flatnonzero(wrong)
        self._problems += [describe(int(row)) for row in rows[:_EXAMPLES]]
        if len(rows) > _EXAMPLES:
            self._problems[-1] += f" (At least {len(rows) - _EXAMPLES:,} more like this.)"

    @contextlib.contextmanager
    def gathering(self) -> Iterator[None]:
        """Catch an InputError from the body and record its problems, so that the code after the body still runs."""
        try:
            yield
        except UnknownColumnsError as error:
            self._unknown_columns += error.tables
        except InputError as error:
            self._problems += error.problems

    def raise_any(self) -> None:
        columns = UnknownColumnsError(self._unknown_columns).problems if self._unknown_columns else ()
        if self:
            raise InputError(*dict.fromkeys(self._problems), *columns)


def refuse_rows(wrong: Array, describe: Callable[[int], str]) -> None:
    """Raise an InputError that describes the first few rows at which `wrong` is true, if there are any."""
    faults = Faults()
    faults.add_rows(wrong, describe)
    faults.raise_any()
