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
from revmax_spark.workdir.machines import Machine, ProcessMachine, ThreadMachine
from revmax_spark.workdir.manifests import write_file
from revmax_spark.workdir.shared_tables import working_on
from revmax_spark.workdir.workspace import LEASE

SHARED_FOLDER = (
    "Set --work-dir to a folder that the driver and every executor share and may write to: a network mount, a "
    "Databricks volume or an object store."
)
_RAISED = re.compile(r"\brevmax_spark\.[\w.]+\.(\w+): (.+)")
_KINDS = {kind.__name__: kind for kind in (InputError, StorageError)}
_LONGEST_PAUSE_SECONDS = 10

_frozen_modules = 0


@dataclass(frozen=True)
class Probe:
    """Reads a file of the driver's, and writes one for the driver to read."""

    scratch: Location
    name: str
    steps: int = 1
    table: None = None

    def run(self) -> Result:
        try:
            (self.scratch / LEASE).read()
            return write_file(self.scratch, f"{self.name}.bin", self.name.encode())
        except StorageError as error:
            raise StorageError(f"The executors cannot use the work folder. {error} {SHARED_FOLDER}") from None


def _require_fit_executor(scratch: Location, driver_version: str) -> None:
    """Every partition checks, since executors come and go during a run."""
    if __version__ != driver_version:
        raise InputError(f"The driver has revmax-spark {driver_version}, and an executor has {__version__}.")
    if not (scratch / LEASE).exists():
        raise InputError(f"The executors cannot see the work folder {Location(scratch.root)}. {SHARED_FOLDER}")


def _pause_before_a_retry() -> None:
    """Spark retries at once, and would use up its attempts within a short outage."""
    from pyspark import TaskContext

    if context := TaskContext.get():
        time.sleep(min(2 ** context.attemptNumber() - 1, _LONGEST_PAUSE_SECONDS))


def _spare_imports_from_collection() -> None:
    """Spark collects garbage after each partition, and going through Numba's objects takes longer than a small task."""
    global _frozen_modules
    if len(sys.modules) > _frozen_modules:
        _frozen_modules = len(sys.modules)
        gc.collect()
        gc.freeze()


@functools.cache
def _machine() -> Machine:
    """An executor's workers share their tables in its local folder, which Spark names and deletes with the executor."""
    if folders := os.environ.get("SPARK_LOCAL_DIRS"):
        with contextlib.suppress(OSError):
            return ProcessMachine(Path(folders.split(",")[0], "revmax-tables"))
    return ThreadMachine(1)


def _results(tasks: list[Task]) -> dict[str, Any]:
    try:
        with working_on(_machine()):
            return {"results": [task.run() for task in tasks]}
    except InputError as error:
        return {"problems": error.problems}


def partition_work(shares: list[list[Task]], scratch: Location) -> Callable[[int], str]:
    """Return the function that runs a partition's share of the tasks, in order."""
    driver_version = __version__

    def work(partition: int) -> str:
        _pause_before_a_retry()
        try:
            _require_fit_executor(scratch, driver_version)
            answer = json.dumps(_results(shares[partition]))
        except RevmaxError as error:
            raise type(error)(without_credentials(" ".join(str(error).splitlines()))) from None
        except Exception:  # Spark writes it to logs that we do not filter.
            raise RuntimeError(without_credentials(traceback.format_exc())) from None
        release_memory()
        _spare_imports_from_collection()
        return answer

    return work


def results_in(answer: str) -> list[Result]:
    found = json.loads(answer)
    if "problems" in found:
        raise InputError(*found["problems"])
    return list(found["results"])


@contextlib.contextmanager
def executor_errors() -> Iterator[None]:
    """An error of ours that outlasted Spark's retries comes back as itself, without Spark's traceback."""
    try:
        yield
    except Exception as error:
        if not type(error).__module__.startswith(("py4j", "pyspark")):
            raise
        said = str(error)
        if ours := _RAISED.search(said.partition("RuntimeError: Traceback")[0]):  # Not one that led to another.
            raise _KINDS.get(ours[1], RevmaxError)(ours[2]) from None
        if missing := re.search(r"ModuleNotFoundError: (.+)", said):
            raise RevmaxError(
                f"The executors' Python lacks a package ({missing[1]}). Install revmax-spark there, or ship it with "
                "--archives."
            ) from None
        raise
