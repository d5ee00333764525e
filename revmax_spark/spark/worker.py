"""The wrapper that runs our tasks on a Spark executor, and the code that re-raises their errors on the driver.

Spark retries any task that raises. A retry cannot fix an `InputError`, so that one is returned as data instead.
"""

import contextlib
import functools
import gc
import json
import os
import re
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from revmax_spark.errors import InputError, RevmaxError, StorageError
from revmax_spark.memory import release_memory
from revmax_spark.storage import Location
from revmax_spark.text import without_credentials
from revmax_spark.version import __version__
from revmax_spark.workdir.executors import Result, Task
from revmax_spark.workdir.machines import Machine, ProcessMachine
from revmax_spark.workdir.manifests import write_file
from revmax_spark.workdir.shared_tables import working_on
from revmax_spark.workdir.workspace import LEASE


class UnfitExecutor(StorageError):
    """An executor has a different version of this package, or cannot see the work folder. Another host may succeed."""


_OUR_ERROR = re.compile(r"\brevmax_spark\.[\w.]+\.(\w+): (.+)")
_ERROR_CLASSES = {kind.__name__: kind for kind in (InputError, StorageError, UnfitExecutor)}
_LONGEST_PAUSE_SECONDS = 10  # A task that pauses holds its core, so a hopeless job should not pause for long.

_modules_when_frozen = 0


@dataclass(frozen=True)
class Probe:
    """A task that tests the work folder: it reads a file that the driver wrote, and writes one for the driver."""

    scratch: Location
    name: str
    steps: int = 1
    table: None = None

    def run(self) -> Result:
        (self.scratch / LEASE).read()
        return write_file(self.scratch, f"{self.name}.bin", self.name.encode())


def _require_fit_executor(scratch: Location, driver_version: str) -> None:
    """Raise `UnfitExecutor` unless this executor has the driver's version of the package and sees the work folder.

    Every partition checks this, since executors come and go during a run.
    """
    if __version__ != driver_version:
        raise UnfitExecutor(
            f"The driver has revmax-spark {driver_version}, and an executor has {__version__}. Install the same on all."
        )
    if not (scratch / LEASE).exists():
        raise UnfitExecutor(f"An executor cannot see the work folder {Location(scratch.root)}.")


def _pause_before_a_retry() -> None:
    """Back off exponentially if this task is a retry. Spark's own retries come too fast to outlast a brief outage."""
    from pyspark import TaskContext

    if context := TaskContext.get():
        time.sleep(min(2 ** context.attemptNumber() - 1, _LONGEST_PAUSE_SECONDS))


def _spare_imports_from_collection() -> None:
    """Exempt all live objects from garbage collection (`gc.freeze`), if modules were imported since the last call.

    Spark collects garbage after each partition, and scanning Numba's objects takes longer than a small task.
    """
    global _modules_when_frozen
    if len(sys.modules) > _modules_when_frozen:
        _modules_when_frozen = len(sys.modules)
        gc.collect()
        gc.freeze()


@functools.cache
def _machine() -> Machine:
    """Return this executor's cache of large read-only arrays: in shared local files if possible, or else in memory."""
    if os.name == "posix" and (folders := os.environ.get("SPARK_LOCAL_DIRS")):
        with contextlib.suppress(OSError):
            return ProcessMachine(Path(folders.split(",")[0], "revmax-tables"))
    return Machine(1)


def _answer(tasks: list[Task]) -> dict[str, Any]:
    try:
        with working_on(_machine()):
            return {"results": [task.run() for task in tasks]}
    except InputError as error:
        return {"problems": error.problems}


def partition_work(shares: list[list[Task]], scratch: Location) -> Callable[[int], str]:
    """Return the function that an executor calls for partition i. It runs the tasks `shares[i]` and returns JSON."""
    driver_version = __version__

    def work(partition: int) -> str:
        _pause_before_a_retry()
        try:
            _require_fit_executor(scratch, driver_version)
            answer = json.dumps(_answer(shares[partition]))
        except RevmaxError as error:
            raise type(error)(without_credentials(" ".join(str(error).splitlines()))) from None
        except Exception:  # Spark writes it to logs that we do not filter.
            raise RuntimeError(without_credentials(traceback.format_exc())) from None
        release_memory()
        _spare_imports_from_collection()
        return answer

    return work


def results_of(collect: Callable[[], list[str]]) -> list[Result]:
    """Run a Spark job by calling `collect`, and return all its tasks' results. Re-raise any task's `InputError`."""
    with executor_errors():
        answers = list(map(json.loads, collect()))
    for answer in answers:
        if "problems" in answer:
            raise InputError(*answer["problems"])
    return [result for answer in answers for result in answer["results"]]


@contextlib.contextmanager
def executor_errors() -> Iterator[None]:
    """If a Spark job in the `with` block fails with a `RevmaxError`, re-raise that error without Spark's traceback."""
    try:
        yield
    except Exception as error:
        if not type(error).__module__.startswith(("py4j", "pyspark")):
            raise
        message = str(error)
        if ours := _OUR_ERROR.search(message.partition("RuntimeError: Traceback")[0]):  # Not one that led to another.
            raise _ERROR_CLASSES.get(ours[1], RevmaxError)(ours[2]) from None
        if missing := re.search(r"ModuleNotFoundError: (.+)", message):
            raise RevmaxError(
                f"The executors' Python lacks a package ({missing[1]}). Install revmax-spark there, or ship it with "
                "spark-submit's --archives."
            ) from None
        raise
