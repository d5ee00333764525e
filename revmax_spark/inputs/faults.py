"""Gathering what is wrong with the inputs, to report it all at once."""

import contextlib
import json
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from revmax_spark.errors import InputError, option
from revmax_spark.model.arrays import Array
from revmax_spark.text import printable

_EXAMPLES = 3
"""The most bad rows that an error lists. This many show the kind of fault, and still fit on a screen."""


def shown(value: object, limit: int = 60) -> str:
    """Return a value in quotes for an error message, truncated to `limit` characters."""
    text = printable(str(value)[: limit + 1])
    return f"'{text[:limit]}...'" if len(text) > limit else f"'{text}'"


def listed(values: Sequence[object], limit: int = 12) -> str:
    """Quote the first `limit` values for a message, with commas between them."""
    return ", ".join(map(shown, values[:limit])) + (", ..." if len(values) > limit else "")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def refuse(problems: Sequence[str]) -> None:
    if problems:
        raise InputError(*problems)


def refuse_rows(wrong: Array, describe: Callable[[int], str]) -> None:
    """Raise an InputError that describes the first few rows at which `wrong` is true, if there are any."""
    rows = np.flatnonzero(wrong)
    problems = [describe(int(row)) for row in rows[:_EXAMPLES]]
    if len(rows) > _EXAMPLES:
        problems[-1] += f" (At least {len(rows) - _EXAMPLES:,} more like this.)"
    refuse(problems)


class UnknownColumnsError(InputError):
    """The error for columns that are neither read nor known to be harmless, with settings for the user to paste.

    `tables` has a message for each table at fault. `harmless` and `where` are suggested values for those two options.
    """

    def __init__(self, tables: list[str], harmless: list[str], where: list[str]) -> None:
        self.parts = tables, harmless, where
        lines = ["Some columns are not read, and could change what the rows mean.", *tables]
        for name, entries, occasion in (
            ("where", where, "To count only the rows with a sound status, pass"),
            ("harmless", harmless, "If a column has no bearing on any row, now or later, say so with"),
        ):
            if entries := list(dict.fromkeys(entries)):
                setting = f"  {name} = {json.dumps(entries, ensure_ascii=False)}"
                lines += [occasion, f"  {option(name, entries)}", "or in a settings file:", setting]
        super().__init__("\n    ".join(lines))


class Faults:
    """Collects the InputErrors of several checks, so that `raise_any` can report them all in one error."""

    def __init__(self) -> None:
        self._problems: list[str] = []
        self._unknown_columns: tuple[list[str], list[str], list[str]] = [], [], []

    def __bool__(self) -> bool:
        return bool(self._problems or self._unknown_columns[0])

    @contextlib.contextmanager
    def gathering(self) -> Iterator[None]:
        """Catch an InputError from the body and record its problems, so that the code after the body still runs."""
        try:
            yield
        except UnknownColumnsError as error:
            for gathered, more in zip(self._unknown_columns, error.parts, strict=True):
                gathered.extend(more)
        except InputError as error:
            self._problems += error.problems

    def raise_any(self) -> None:
        columns = UnknownColumnsError(*self._unknown_columns).problems if self._unknown_columns[0] else ()
        refuse([*dict.fromkeys(self._problems), *columns])
