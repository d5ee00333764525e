"""Twenty mixtures on many cores. Name the figures to measure, or none for all.

memory      The peak on local[16] against local[2].
projection  A run cut into tasks as for 64 cores, timed here, and dealt out again from Spark's event log.
sizing      What `revmax check` predicts, against the run on local[2].
"""

import argparse
import heapq
import json
import os
import tempfile
from collections import defaultdict
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

import revmax_spark
from benchmarks.instances import mixed_sheet, stand_in
from benchmarks.measuring import allocate, latest, show

TOPICS = 10
CORES = 64
FIGURES = ["memory", "projection", "sizing"]


def jobs_in(event_log):
    """For each Spark job: its description, its seconds, and the seconds of its tasks in the order of their starts."""
    starts, ends, job_of_stage, tasks = {}, {}, {}, defaultdict(list)
    for line in event_log.read_text().splitlines():
        event = json.loads(line)
        if event["Event"] == "SparkListenerJobStart":
            starts[event["Job ID"]] = event["Submission Time"], event["Properties"].get("spark.job.description", "")
            job_of_stage |= dict.fromkeys(event["Stage IDs"], event["Job ID"])
        elif event["Event"] == "SparkListenerJobEnd":
            ends[event["Job ID"]] = event["Completion Time"]
        elif event["Event"] == "SparkListenerTaskEnd":
            task = event["Task Info"]
            tasks[job_of_stage[event["Stage ID"]]].append((task["Index"], task["Finish Time"] - task["Launch Time"]))
    for job, (start, description) in starts.items():
        yield description, (ends[job] - start) / 1000, [length / 1000 for _, length in sorted(tasks[job])]


def dealt_out(task_seconds, cores):
    """How long the tasks take if each in turn goes to the core that is free first."""
    free_at = [0.0] * cores
    for seconds in task_seconds:
        heapq.heapreplace(free_at, free_at[0] + seconds)
    return max(free_at)


class Figures:
    def __init__(self, graphs, scratch, scale, earlier):
        self.graph, self.scratch, self.earlier = stand_in(graphs, scale, TOPICS), scratch, earlier
        self.sheet = scratch / "sheet.csv"
        mixed_sheet(scale * np.geomspace(2_000, 200_000, 20)).to_csv(self.sheet, index=False)

    def run(self, name, *flags, **how):
        os.sync()  # An earlier run's writes are not this one's to wait for.
        return allocate(name, self.scratch / name, "--graph", self.graph, "--advertisers", self.sheet, *flags, **how)

    def seeds(self, name):
        return pd.read_parquet(latest(self.scratch / name) / "allocation.parquet")[["advertiser", "user"]]

    @cached_property
    def two(self):
        return self.run("two")

    def memory(self):
        two, sixteen = self.two, self.run("sixteen", master="local[16]")
        show("local[16] / local[2], peak memory", sixteen.gigabytes / two.gigabytes, at_most=1.6)
        show(
            "local[16] gives the seeds of local[2]", float(self.seeds("sixteen").equals(self.seeds("two"))), at_least=1
        )

    def projection(self):
        """It leaves out the network, each further machine's copy of the graph and its tables, and memory bandwidth.

        It also gives the driver and each task no more cores than they had here, though both use all that are free.
        """
        (logs := self.scratch / "events").mkdir()
        properties = {
            "spark.default.parallelism": CORES,
            "spark.eventLog.enabled": "true",
            "spark.eventLog.dir": logs.as_uri(),
            "spark.eventLog.compress": "false",
            "spark.eventLog.rolling.enabled": "false",
        }
        run = self.run("cut", *(f"--spark-conf={name}={value}" for name, value in properties.items()))
        (log,) = (path for path in logs.iterdir() if not path.name.startswith("."))
        jobs = list(jobs_in(log))
        for description, seconds, tasks in jobs:
            print(f"# {description}: {len(tasks)} tasks, {seconds:.1f} s here, {dealt_out(tasks, CORES):.1f} s dealt")
        driver = run.seconds - sum(seconds for _, seconds, _ in jobs)
        projected = driver + sum(dealt_out(tasks, CORES) for _, _, tasks in jobs)
        show("Seconds outside Spark's jobs", driver)
        show(f"Seconds projected for {CORES} cores", projected)
        show(f"Cut for {CORES} cores: time on two / projected", run.seconds / projected)
        if self.earlier:
            earlier = self.run("earlier", checkout=self.earlier)
            show("The earlier release on two cores / projected", earlier.seconds / projected, at_least=6)

    def sizing(self):
        run = self.two
        predicted = revmax_spark.check(None, self.graph, self.sheet).summary["sizing"]
        disk = sum(path.stat().st_size for path in (self.scratch / "two" / "_work").rglob("*") if path.is_file())
        ratios = {
            "memory on one machine": predicted["local_memory"] / 1e9 / run.gigabytes,
            "work folder": predicted["work_disk"] / disk,
            "core-hours": predicted["core_hours"] * 3600 / run.cpu_seconds,
        }
        for name, ratio in ratios.items():
            show(f"Predicted / measured: {name}", ratio, at_least=0.7, at_most=1.3)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("figures", nargs="*")
    parser.add_argument("--scale", type=float, default=0.25, help="the target for memory is for 0.25")
    parser.add_argument("--graph-folder", type=Path, help="keeps the stand-in for the next time")
    parser.add_argument("--earlier", type=Path, help="a checkout of an earlier release, for `projection` to compare")
    arguments = parser.parse_args()
    if unknown := set(arguments.figures) - set(FIGURES):
        parser.error(f"no figure is called {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as folder:
        figures = Figures(arguments.graph_folder or Path(folder), Path(folder), arguments.scale, arguments.earlier)
        for name in arguments.figures or FIGURES:
            getattr(figures, name)()


if __name__ == "__main__":
    main()
