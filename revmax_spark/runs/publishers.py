"""A lock that lets one run at a time publish in a folder. It works on any store, and expires if its holder is killed.

A run writes an *announcement* file and then lists the folder. If two do so at once, at least one sees the other's file.
"""

import contextlib
import re
import time
from collections.abc import Iterator

from revmax_spark.errors import StorageError
from revmax_spark.progress import every
from revmax_spark.storage import Location

_ANNOUNCEMENT = re.compile(r"\.publishing-.+")
_RENEWAL_SECONDS = 2
_LIFETIME_SECONDS = 15
"""An announcement that is not renewed for this long was left by a killed run. The time allows for slow stores."""
_PAUSE_SECONDS = 0.1  # Short beside a night, and long enough not to flood an object store.


@contextlib.contextmanager
def sole_publisher(out: Location, run: str) -> Iterator[None]:
    """Hold the lock for publishing in `out` during the `with` block, first waiting for any other run to release it."""
    announcement = out / f".publishing-{run}"

    def renew() -> None:
        with contextlib.suppress(StorageError):
            announcement.write(b"-")

    try:
        _wait_for_turn(announcement)
        with every(_RENEWAL_SECONDS, renew):
            yield
    finally:
        with contextlib.suppress(StorageError):  # One that stays behind runs out by itself.
            announcement.delete()


def _wait_for_turn(announcement: Location) -> None:
    """Write the lock file `announcement`, and wait until it is the only one. In a clash, the later run backs off."""
    while True:
        announcement.write(b"-")
        others = _others_alive(announcement)
        if not others:
            return
        if min(others) < announcement.name:
            announcement.delete()
        time.sleep(_PAUSE_SECONDS)


def _others_alive(announcement: Location) -> list[str]:
    """Return the names of other runs' lock files beside `announcement`, after deleting those that have expired."""
    out = announcement.parent
    written = {entry.base_name: entry.mtime for entry in out.entries() if _ANNOUNCEMENT.fullmatch(entry.base_name)}
    now = written.pop(announcement.name, None)
    alive = []
    for name, renewed in written.items():
        if now and renewed and (now - renewed).total_seconds() > _LIFETIME_SECONDS:
            (out / name).delete()
        else:
            alive.append(name)
    return alive
