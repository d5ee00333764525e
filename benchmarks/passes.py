"""The fixed cost of a pass over the executors: `python -m benchmarks.passes`."""

import statistics
import tempfile
import time

import numpy as np
import psutil

from revmax_spark.progress import Stopwatch
from revmax_spark.spark.jobs import SparkExecutors
from revmax_spark.storage import Location
from revmax_spark.workdir.workspace import Workspace
from tests.instances import spark_session

PASSES = 20


class Idle:
    """A task that loads the kernels' modules, as real ones do, and then only opens its parcels."""

    steps = 1

    def __init__(self, parcels):
        self.parcels = parcels

    def run(self):
        import revmax_spark.workdir.tasks  # noqa: F401

        return {"length": sum(len(parcel.open()) for parcel in self.parcels)}


def cpu_seconds():
    """Of this process, the JVM and the Python workers."""
    return sum(sum(each.cpu_times()[:4]) for each in [psutil.Process(), *psutil.Process().children(recursive=True)])


def measure(executors, tasks, parcels):
    cpu, seconds = cpu_seconds(), []
    for _ in range(PASSES):
        start = time.perf_counter()
        sent = [executors.send(np.arange(10_000)) for _ in range(parcels)]
        executors.run("Idling", [Idle(sent)] * tasks)
        seconds.append(time.perf_counter() - start)
    return f"{1000 * statistics.median(seconds):.0f} ms, and {1000 * (cpu_seconds() - cpu) / PASSES:.0f} ms of CPU"


def main():
    with (
        tempfile.TemporaryDirectory() as folder,
        Workspace(Location.of(folder)) as workspace,
        spark_session("local[2]", light=True) as spark,
    ):
        workspace.claim("0" * 24)
        executors, cpu = SparkExecutors(lambda: spark, workspace.scratch, None, Stopwatch()), cpu_seconds()
        executors.run("Idling", [Idle([])] * 2)
        print(f"The first pass: {cpu_seconds() - cpu:.1f} s of CPU")
        for tasks, parcels in [(2, 0), (2, 4), (20, 0)]:
            print(f"{tasks} tasks, {parcels} parcels: {measure(executors, tasks, parcels)}")


if __name__ == "__main__":
    main()
