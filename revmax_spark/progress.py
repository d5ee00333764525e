"""The package's logger, a display of progress on long steps, and a stopwatch for a command's stages."""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator

log = logging.getLogger("revmax_spark")

_SECONDS_BETWEEN_LINES = 20  # Often enough to show that a job lives, and seldom enough for a night's log to be read.
_SECONDS_BETWEEN_REDRAWS = 0.5


class Stopwatch:
    """Measures the seconds that each stage of a command takes. A stage inside another is not counted twice."""

    def __init__(self) -> None:
        self._started = time.perf_counter()
        self._seconds: dict[str, float] = {}
        self._inner: list[float] = []

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Add the time of the body to the stage `name`."""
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
        """Return the seconds of each stage, and the `total` since the stopwatch was made."""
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


class Progress:
    """Shows how far a command has come. Each kind of work is logged once, however often it is repeated."""

    def __init__(self) -> None:
        self._announced: set[str] = set()

    @contextlib.contextmanager
    def showing(self, what: str, total: int, done: Callable[[], int]) -> Iterator[None]:
        """While a long pass runs, show `done()` out of `total`: a bar on a terminal, and otherwise log lines."""
        if not total or not log.isEnabledFor(logging.INFO):
            yield
            return
        if what not in self._announced:
            self._announced.add(what)
            log.info("%s", what)
        if sys.stderr.isatty():
            from tqdm import tqdm

            bar = tqdm(total=total, desc=what, leave=False, delay=1, unit="step")
            with bar, every(_SECONDS_BETWEEN_REDRAWS, lambda: bar.update(done() - bar.n)):
                yield
        else:
            with every(_SECONDS_BETWEEN_LINES, lambda: log.info("%s: %d%%", what, 100 * done() // total)):
                yield


def in_words(size: float) -> str:
    """Write a number of bytes as megabytes or gigabytes."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"
