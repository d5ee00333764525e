"""What happens on an executor around our tasks, and how its errors come back.

Spark retries a task only if it raises. So bad input is returned as an answer, and every other error is raised.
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
    """An executor has another release, or does not see the work folder. A retry on another host may succeed."""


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
    """Raise `UnfitExecutor` unless this executor has the driver's release and sees the work folder.

    Every partition checks this, since executors come and go during a run.
    """
    if __version__ != driver_version:
        raise UnfitExecutor(
            f"The driver has revmax-spark {driver_version}, and an executor has {__version__}. Install the same on all."
        )
    if not (scratch / LEASE).exists():
        raise UnfitExecutor(f"An executor cannot see the work folder {Location(scratch.root)}.")


def _pause_before_a_retry() -> None:
    """Wait longer at each attempt. Spark retries at once, and would use up its attempts while a mount hiccups."""
    from pyspark import TaskContext

    if context := TaskContext.get():
        time.sleep(min(2 ** context.attemptNumber() - 1, _LONGEST_PAUSE_SECONDS))


def _spare_imports_from_collection() -> None:
    """If modules were imported since the last call, hide all present objects from the garbage collector.

    Spark collects garbage after each partition, and going through Numba's objects takes longer than a small task.
    """
    global _modules_when_frozen
    if len(sys.modules) > _modules_when_frozen:
        _modules_when_frozen = len(sys.modules)
        gc.collect()
        gc.freeze()


@functools.cache
def _machine() -> Machine:
    """Return where this executor's workers keep their tables: in its local folder if possible, or else in memory."""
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
    """Make a function that takes a partition's number, runs that list of tasks in `shares`, and returns JSON."""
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
    """Run a Spark job by calling `collect`, and return its tasks' results. Raise `InputError` if one met bad input."""
    with executor_errors():
        answers = list(map(json.loads, collect()))
    for answer in answers:
        if "problems" in answer:
            raise InputError(*answer["problems"])
    return [result for answer in answers for result in answer["results"]]


@contextlib.contextmanager
def executor_errors() -> Iterator[None]:
    """If the body's Spark job fails with one of our errors, raise that error again without Spark's traceback."""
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
