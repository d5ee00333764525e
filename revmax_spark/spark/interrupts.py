"""Handling Ctrl-C and SIGTERM, so that a command cancels its own Spark jobs and no others in the session."""

import contextlib
import logging
import signal
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from types import FrameType
from typing import TYPE_CHECKING

from revmax_spark.spark.channels import channel_of

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_SAME_REQUEST_SECONDS = 1
"""Two SIGTERMs this close count as one, because `timeout` signals its child and then the whole process group."""


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def orderly_termination() -> Iterator[None]:
    """Turn SIGTERM into `KeyboardInterrupt` inside the `with` block, so that cleanup runs before the process ends.

    This does nothing outside the main thread, or if SIGTERM already has a handler.
    """
    if not _in_main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    received: list[float] = []

    def unwind(number: int, _: FrameType | None) -> None:
        received.append(time.monotonic())
        if len(received) == 1:
            # Under spark-submit the JVM may have had the signal too, and Py4J logs each call that then fails.
            for name in ("", "py4j.clientserver", "py4j.java_gateway"):
                logging.getLogger(name).addFilter(lambda record: "py4j" not in record.pathname)
            raise KeyboardInterrupt  # The only error after which Py4J drops its half-used connection.
        if received[-1] - received[0] > _SAME_REQUEST_SECONDS:  # A second request is obeyed at once.
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    signal.signal(signal.SIGTERM, unwind)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if received:
            signal.raise_signal(signal.SIGTERM)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Return False for the traceback that Py4J logs at each interrupt, and True for any other record."""
    return not (record.module == "java_gateway" and record.exc_info and record.exc_info[0] is KeyboardInterrupt)


@contextlib.contextmanager
def own_jobs(spark: "SparkSession") -> Iterator[Callable[[], None]]:
    """Tag the Spark jobs that this thread starts inside the context, and yield a function that cancels only those."""
    channel = channel_of(spark)
    tag = f"revmax-{uuid.uuid4().hex[:12]}"
    with channel.tagged(tag), contextlib.ExitStack() as stack:
        handler = signal.getsignal(signal.SIGINT)
        if _in_main_thread() and getattr(handler, "__module__", "").startswith("pyspark"):
            # PySpark's handler cancels every job of the context, whoever started it.
            signal.signal(signal.SIGINT, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGINT, handler)
        logging.root.addFilter(_is_worth_logging)
        stack.callback(logging.root.removeFilter, _is_worth_logging)
        yield lambda: channel.cancel(tag)
