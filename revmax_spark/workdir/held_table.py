"""The large table that each thread keeps between its tasks. Threads that need the same table share one copy."""

import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

T = TypeVar("T")


class _Holder:
    """A place for one table. It lives for as long as some thread holds it."""

    def __init__(self) -> None:
        self.building = threading.Lock()
        self.table: Any = None


_holders = weakref.WeakValueDictionary[Hashable, _Holder]()
_holders_lock = threading.Lock()
_this_thread = threading.local()


def held_table(key: Hashable, build: Callable[[], T]) -> T:
    """Return the table with this key, and build it if no thread holds it. Tasks must only read it.

    This thread lets go of its last table before the next is built. Tasks come ordered by table, so few are built twice.
    """
    with _holders_lock:
        holder = _this_thread.holder = _holders.setdefault(key, _Holder())
    with holder.building:
        if holder.table is None:
            holder.table = build()
    return cast(T, holder.table)


def drop_table() -> None:
    """Let go of this thread's table, for a task that needs the memory for something else."""
    _this_thread.holder = None
