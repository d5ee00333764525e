"""Shortening a machine's first run by compiling in a second process, since Numba compiles in one thread at a time.

That *helper* process runs a tiny job, which fills the disk cache with kernels that the real job will need later.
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
    """Within this block, let a background process precompile kernels. It starts at the first miss of Numba's cache."""
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(_waiting_jobs.reset, _waiting_jobs.set([cleanup]))
        yield


def start_helper() -> None:
    """Start the process that precompiles kernels: once in a `compiling_ahead` block, and only with a second core."""
    if usable_cores() > 1 and (waiting := _waiting_jobs.get(None)):
        cleanup = waiting.pop()
        with contextlib.suppress(OSError):  # Without a helper, this process compiles everything.
            folder = cleanup.enter_context(tempfile.TemporaryDirectory())
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "TMPDIR": folder}
            command = [sys.executable, "-c", _TOY_JOB]
            helper = cleanup.enter_context(subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL))
            cleanup.callback(helper.kill)
