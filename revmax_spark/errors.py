"""The package's exceptions, and functions that spell an option's name in an error message."""

import contextlib
import difflib
import json
import shlex
from collections.abc import Iterable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any

from revmax_spark.text import without_credentials

_CALLED_FROM_PYTHON = ContextVar("called_from_python", default=False)


class RevmaxError(Exception):
    """A failure with a known cause, which the message names.

    Attributes:
        exit_status: The status with which a command exits: 1, unless a subclass says otherwise.
    """

    exit_status = 1

    def __init__(self, *messages: str) -> None:
        super().__init__(*map(without_credentials, messages))


class InputError(RevmaxError):
    """Bad input or settings: one or more problems, reported together. The command exits with status 2.

    Attributes:
        problems: One message for each problem.
    """

    exit_status = 2

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems: tuple[str, ...] = self.args

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return "\n  - ".join([f"{len(self.problems)} problems:", *self.problems])


class StorageError(RevmaxError):
    """A file could not be read or written."""


class HeldBackError(RevmaxError):
    """A run was not published as `LATEST`: it has an alert that `fail_on` lists, or another run published first.

    The command exits with status 3.

    Attributes:
        summary: The run's summary.
        path: The run's folder, or None if nothing was written.
    """

    exit_status = 3

    def __init__(self, message: str, summary: dict[str, Any] | None = None, path: str | None = None) -> None:
        super().__init__(message)
        self.summary = summary or {}
        self.path = path


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" with the `known` word closest to a mistyped one, or "" if none is close."""
    known = list(known)
    close = [name for name in known if name.endswith(f"_{word}")] or difflib.get_close_matches(word.lower(), known)
    return f" Did you mean {close[0]!r}?" if close else ""


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def option(name: str, value: Any = None) -> str:
    """Name an option as the caller would type it: `--max-seeds 5` in a command, and `max_seeds=5` in Python.

    The value may be a number, a text, a switch, a list or a dict. Call this when the message is made, and not when a
    module is imported, since only then is the caller known.
    """
    if _CALLED_FROM_PYTHON.get():
        literal = repr(value) if isinstance(value, bool) else json.dumps(value, ensure_ascii=False)
        return f"`{name}`" if value is None else f"`{name}={literal}`"
    if value is None or isinstance(value, bool):
        return flag(f"no_{name}" if value is False else name)
    if isinstance(value, Mapping):
        value = [f"{key}={item}" for key, item in value.items()]
    text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    return f"{flag(name)} {shlex.quote(text)}"


@contextlib.contextmanager
def called_from_python() -> Iterator[None]:
    """Inside the `with` block, make error messages spell options as `max_seeds=5` instead of `--max-seeds 5`."""
    token = _CALLED_FROM_PYTHON.set(True)
    try:
        yield
    finally:
        _CALLED_FROM_PYTHON.reset(token)
