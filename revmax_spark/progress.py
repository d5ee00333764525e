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
        """Time the `with` block, and add its seconds, less those of any nested stage, to the stage `name`."""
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
    """Call `action` every `seconds` in a background thread during the `with` block. Exit waits for a call under way."""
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
    """Displays the progress of long steps. A step's description is logged only the first time that the step runs."""

    def __init__(self) -> None:
        self._announced: set[str] = set()

    @contextlib.contextmanager
    def showing(self, what: str, total: int, done: Callable[[], int]) -> Iterator[None]:
        """Show `done()` out of `total` during the `with` block: as a bar on a terminal, and otherwise as log lines."""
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
    """Format a number of bytes as text, such as "12.5 MB" or "3.0 GB"."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"
