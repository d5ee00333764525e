"""The errors that this package raises on purpose."""

import difflib
from collections.abc import Iterable
from typing import Any


class RevmaxError(Exception):
    """A failure with a known cause, which the message names. The command exits with status 1."""


class InputError(RevmaxError):
    """Bad input or settings: one or more problems, reported together. The command exits with status 2.

    Attributes:
        problems: A message for each.
    """

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return "\n  - ".join([f"{len(self.problems)} problems:", *self.problems])


class StorageError(RevmaxError):
    """A file could not be read or written."""


class HeldBackError(RevmaxError):
    """A run has an alert that `fail_on` names, so it did not become the latest. The command exits with status 3.

    Attributes:
        summary: The run's summary.
        path: The run's folder, or None if nothing was written.
    """

    def __init__(self, message: str, summary: dict[str, Any] | None = None, path: str | None = None) -> None:
        super().__init__(message)
        self.summary, self.path = summary or {}, path


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence to append to a message about a mistyped word, or nothing if no known word is close."""
    close = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
