"""The one large table that a process keeps between tasks."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")

_held: dict[Hashable, Any] = {}


def held_table(key: Hashable, build: Callable[[], T]) -> T:
    """The last table goes before the next is built. Tasks come ordered by table, so few are built twice."""
    table: T | None = _held.get(key)
    if table is None:
        _held.clear()
        table = _held[key] = build()
    return table


def drop_table() -> None:
    """Make room for a task that needs the memory for something else."""
    _held.clear()
