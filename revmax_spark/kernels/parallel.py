"""Dividing one piece of work among threads. Kernels, NumPy and Arrow release the GIL, so the threads run together."""

import contextlib
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from itertools import pairwise
from typing import TypeVar

import numpy as np

from revmax_spark.model.arrays import Array

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_MOST_THREADS = 64
"""The work is bound by memory, whose bandwidth is used up well before this many cores are."""
_SECONDS_BETWEEN_COUNTS = 0.1
"""How often `in_threads` asks how many cores it may use. Asking reads a file, which is too slow for every item."""
_USERS_IN_ALL_THREADS = 40_000_000
"""A thread of `for_all_users` holds up to 60 bytes a user, so together they take about 2.4 GB at most."""
_PIECE_ARCS = 1 << 17
"""About how many arcs each of the `user_pieces` has. They take a millisecond, and fit the second-level cache."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_count_cores = ContextVar[Callable[[], int]]("count_cores", default=usable_cores)


@contextlib.contextmanager
def using_cores(count_cores: Callable[[], int]) -> Iterator[None]:
    """Within this context, make `in_threads` ask `count_cores` how many cores it may use, instead of using them all."""
    before = _count_cores.get()
    _count_cores.set(count_cores)
    try:
        yield
    finally:
        _count_cores.set(before)


def in_threads(
    function: Callable[[Item], Outcome], items: Iterable[Item], most: int = _MOST_THREADS
) -> Iterator[Outcome]:
    """Yield `function(item)` for each item, in order, from a thread pool that runs at most one call for each core."""
    count_cores = _count_cores.get()
    cores = 1
    counted_at = -np.inf
    running: deque[Future[Outcome]] = deque()

    def on_one_core(item: Item) -> Outcome:
        with using_cores(lambda: 1):
            return function(item)

    is_alone = isinstance(items, Sized) and len(items) == 1
    with ThreadPoolExecutor(_MOST_THREADS) as pool:  # It starts a thread only when it needs one.
        for item in items:
            if not is_alone and time.monotonic() - counted_at > _SECONDS_BETWEEN_COUNTS:
                cores = min(count_cores(), most)
                counted_at = time.monotonic()
            if cores == 1 and not running:
                yield function(item)
                continue
            running.append(pool.submit(copy_context().run, on_one_core, item))
            while len(running) >= cores:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def for_all_users(function: Callable[[Item], Outcome], items: Iterable[Item], users: int) -> Iterator[Outcome]:
    """Run `in_threads` on a function that makes arrays over all the `users`, on few enough threads to bound memory."""
    return in_threads(function, items, max(_USERS_IN_ALL_THREADS // users, 1))


def for_each(action: Callable[[Item], object], items: Iterable[Item]) -> None:
    """Call `action(item)` for every item on a thread pool, and wait until all the calls have finished."""
    deque(in_threads(action, items), maxlen=0)


def slices(length: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def user_pieces(starts: Array) -> list[range]:
    """Split the users into consecutive ranges of about `_PIECE_ARCS` arcs each. `starts` is the CSR offsets."""
    cuts = np.searchsorted(starts, np.arange(_PIECE_ARCS, starts[-1], _PIECE_ARCS))
    bounds = sorted({0, *cuts.tolist(), len(starts) - 1})
    return [range(first, stop) for first, stop in pairwise(bounds)]
