"""Retrying requests during a brief outage of an object store. PyArrow by itself gives up after about six seconds."""

import re
import time
from collections.abc import Callable
from typing import Any, TypeVar

import pyarrow as pa

T = TypeVar("T")

PATIENCE_SECONDS = 45
"""How long to retry a request: enough for an object store to restart, yet a wrong address is soon reported."""

_FIRST_PAUSE_SECONDS = 0.5
_LONGEST_PAUSE_SECONDS = 8

_MAY_PASS = re.compile(
    r"NETWORK_CONNECTION|REQUEST_TIMEOUT|SERVICE_UNAVAILABLE|SLOW_DOWN|THROTTLING|INTERNAL_FAILURE|HTTP status 5\d\d"
    r"|Fail to get a new connection"
)
"""Matches the S3 and Azure clients' messages for transient errors. PyArrow passes on only an error's text.

Google's client waits out an outage by itself.
"""


def through_outages(request: Callable[[], T]) -> T:
    """Return the result of an idempotent `request`, retrying transient errors for up to `PATIENCE_SECONDS`."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    pause = _FIRST_PAUSE_SECONDS
    while True:
        try:
            return request()
        except OSError as error:
            if time.monotonic() >= deadline or not _MAY_PASS.search(str(error)):
                raise
        time.sleep(max(min(pause, deadline - time.monotonic()), 0))
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)


class PatientFile:
    """A wrapper for an open file on an object store that retries reads in an outage, from the same position."""

    def __init__(self, file: pa.NativeFile) -> None:
        self._file = file

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def read(self, size: int | None = None) -> bytes:
        return through_outages(lambda: self._file.read(size))

    def read_buffer(self, size: int | None = None) -> pa.Buffer:
        return through_outages(lambda: self._file.read_buffer(size))
