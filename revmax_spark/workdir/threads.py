"""Running tasks on threads of this process. The kernels release the GIL, so the threads use every core."""

import contextvars
import json
import re
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass

import numpy as np

from revmax_spark.kernels.parallel import usable_cores
from revmax_spark.model.arrays import Array, frozen
from revmax_spark.progress import Progress
from revmax_spark.workdir.executors import Parcel, Result, Task, bundles, split, task_count
from revmax_spark.workdir.machines import Machine
from revmax_spark.workdir.shared_tables import working_on

THREADS = "threads"


def thread_count(master: str | None) -> int | None:
    """Parse `--master`: return N for `threads[N]`, the number of cores for `threads` or `threads[*]`, or else None."""
    if not (match := re.fullmatch(r"threads(?:\[(?:([1-9]\d*)|\*)\])?", master or "")):
        return None
    return int(match[1] or usable_cores())


@dataclass(frozen=True)
class _MemoryParcel:
    array: Array

    def open(self) -> Array:
        return self.array


class ThreadExecutors:
    """An implementation of `Executors` on a pool of `slots` threads. Its cached tables last until `close`."""

    spark_version = "none"

    def __init__(self, slots: int, partitions: int | None = None) -> None:
        self.slots = slots
        self._partitions = partitions
        self._pool = ThreadPoolExecutor(slots, "revmax")
        self._machine = Machine(slots)
        self._progress = Progress()

    def send(self, array: Array) -> Parcel:
        return _MemoryParcel(frozen(np.array(array, order="C")))  # A copy, since the driver may go on to change it.

    def share(self, steps: range, work: float, least_work: float) -> list[range]:
        return split(steps, self._partitions or task_count(work, least_work, self.slots))

    def run(self, what: str, tasks: Sequence[Task]) -> list[Result]:
        """Run the tasks. After an error or an interrupt no new task starts, and `close` waits for running ones."""
        abandoned = threading.Event()
        steps_done: list[int] = []

        def run_bundle(bundle: list[Task]) -> list[Result]:
            results = []
            for task in bundle:
                if not abandoned.is_set():
                    with working_on(self._machine):
                        results.append(json.loads(json.dumps(task.run())))  # As it would come back from Spark.
                    steps_done.append(task.steps)
            return results

        with self._progress.showing(what, sum(task.steps for task in tasks), lambda: sum(steps_done)):
            try:
                futures = [
                    self._pool.submit(contextvars.copy_context().run, run_bundle, bundle)
                    for bundle in bundles(tasks, self.slots)
                ]
                for future in as_completed(futures):
                    future.result()
            finally:
                abandoned.set()
        return [result for future in futures for result in future.result()]

    def close(self) -> None:
        """Wait for the running tasks, so that none writes to the work folder after it has been tidied."""
        self._pool.shutdown()
        self._machine = Machine(self.slots)  # This frees the tables.
