"""The `revmax` command: its log and its exit status."""

import atexit
import gc
import logging
import sys
import time
import traceback
from collections.abc import Sequence

import click

from revmax_spark.cli.commands import revmax
from revmax_spark.errors import RevmaxError
from revmax_spark.progress import log
from revmax_spark.text import printable, without_credentials

_OBJECTS_BETWEEN_COLLECTIONS = 50_000
"""The garbage collector's threshold. At Python's default of 700, its scans take a fifth of a small command's time."""
_LARGEST_REUSED_BYTES = 31 << 20
"""A block of this size is allocated and freed at the start, after which glibc reuses smaller blocks.

That avoids two thirds of the page faults of reading a large input.
"""

atexit.register(gc.freeze)  # The interpreter would otherwise scan every object for garbage as it exits.


class _Line(logging.Formatter):
    """Formats a log record as one line: the time in UTC, the level, and the message without credentials."""

    converter = staticmethod(time.gmtime)

    def format(self, record: logging.LogRecord) -> str:
        message = printable(without_credentials(record.getMessage()))
        return f"{self.formatTime(record, '%Y-%m-%dT%H:%M:%SZ')} {record.levelname} {message}"


def _fail(message: str, status: int) -> None:
    click.echo("\n".join(map(printable, without_credentials(message).splitlines())), err=True)
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line. Exit with 2 on bad input, 3 if `--fail-on` holds a run back, and 1 on other failures.

    On success it returns without exiting, as a Databricks wheel task must.
    """
    level, propagate, thresholds = log.level, log.propagate, gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    bytes(_LARGEST_REUSED_BYTES)
    handler = logging.StreamHandler()
    handler.setFormatter(_Line())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        revmax.main(arguments, prog_name="revmax", standalone_mode=False)
    except click.ClickException as error:
        _fail(error.format_message() if "Usage:" in error.format_message() else f"Error: {error.format_message()}", 2)
    except RevmaxError as error:
        _fail(f"Error: {error}", error.exit_status)
    except click.Abort:
        _fail("Interrupted.", 1)
    except Exception:
        _fail(traceback.format_exc().expandtabs(), 1)
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate
        gc.set_threshold(*thresholds)
