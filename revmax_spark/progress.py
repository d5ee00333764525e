"""The log, progress on long stages, and time by stage."""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator

from tqdm import tqdm

log = logging.getLogger("revmax_spark")

_SECONDS_BETWEEN_LINES = 20


class Stopwatch:
    """Seconds by stage. A stage inside another is not counted twice."""

    def __init__(self) -> None:
        self._started = time.perf_counter()
        self._seconds: dict[str, float] = {}
        self._inner: list[float] = []

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        self._inner.append(0.0)
        try:
            yield
        finally:
            elapsed = time.perf_counter() - start
            self._seconds[name] = self._seconds.get(name, 0.0) + elapsed - self._inner.pop()
            if self._inner:
                self._inner[-1] += elapsed

    def seconds(self) -> dict[str, float]:
        times = {**self._seconds, "total": time.perf_counter() - self._started}
        return {name: round(value, 3) for name, value in times.items()}


@contextlib.contextmanager
def every(seconds: float, action: Callable[[], object]) -> Iterator[None]:
    """While the body runs, a thread calls `action` at this interval. No call outlasts the body."""
    finished = threading.Event()

    def repeat() -> None:
        while not finished.wait(seconds):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()


@contextlib.contextmanager
def progress(what: str, total: int, done: Callable[[], int]) -> Iterator[None]:
    """While the body runs, show `done()` out of `total`: a bar on a terminal, and otherwise plain log lines."""
    if not log.isEnabledFor(logging.INFO):
        yield
    elif sys.stderr.isatty():
        bar = tqdm(total=total, desc=what, leave=False, delay=1, unit="step")
        with bar, every(0.5, lambda: bar.update(min(done(), total) - bar.n)):
            yield
    else:
        with every(_SECONDS_BETWEEN_LINES, lambda: log.info("%s: %s", what, _share_in_words(done(), total))):
            yield


def _share_in_words(done: int, total: int) -> str:
    return f"{100 * min(done, total) // total}%" if done else "starting: building tables, and on a first run compiling"


def in_words(size: float) -> str:
    """A number of bytes."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"
