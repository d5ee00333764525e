"""Compiling on a second core during a machine's first run. Numba compiles in only one thread of a process.

A helper process runs a toy job. That fills the shared cache with the kernels for an allocation's later steps.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextvars import ContextVar

from revmax_spark.kernels.parallel import usable_cores

_TOY_JOB = "import revmax_spark as r; r.spread([(1, 2)], [1]); r.maximize([(1, 2)], 1)"

_waiting_jobs = ContextVar[list[contextlib.ExitStack]]("waiting_jobs")


@contextlib.contextmanager
def compiling_ahead() -> Iterator[None]:
    """Within this block, start the helper process when a kernel first needs compiling, and stop it at the end."""
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(_waiting_jobs.reset, _waiting_jobs.set([cleanup]))
        yield


def start_helper() -> None:
    """Start the helper, if this is the first call within `compiling_ahead` and there is a core for it."""
    if usable_cores() > 1 and (waiting := _waiting_jobs.get(None)):
        cleanup = waiting.pop()
        with contextlib.suppress(OSError):  # Without a helper, this process compiles everything.
            folder = cleanup.enter_context(tempfile.TemporaryDirectory())
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "TMPDIR": folder}
            command = [sys.executable, "-c", _TOY_JOB]
            helper = cleanup.enter_context(subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL))
            cleanup.callback(helper.kill)
