"""Twenty mixtures on many cores. Name the figures to measure, or none for all.

memory      The peak on local[16] against local[2].
projection  A run cut into tasks as for 64 cores, timed here, and dealt out again from Spark's event log.
sizing      What `revmax check` predicts, against the run on local[2].
"""

import heapq
import json
import shutil
from collections import defaultdict

import pandas as pd

import revmax_spark
from benchmarks.instances import stand_in
from benchmarks.measuring import latest, show
from benchmarks.stand_in_runs import TOPICS, StandInFigures

CORES = 64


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


class Figures(StandInFigures):
    NAMES = ("memory", "sizing", "projection")
    SCALE = 0.25

    def seeds(self, name):
        return pd.read_parquet(latest(self.scratch / name) / "allocation.parquet")[["advertiser", "user"]]

    def memory(self):
        two, sixteen = self.cold, self.run("sixteen", self.sheet, master="local[16]")
        show("local[16] / local[2], peak memory", sixteen.gigabytes / two.gigabytes, at_most=1.6)
        are_equal = self.seeds("sixteen").equals(self.seeds("cold"))
        show("local[16] gives the seeds of local[2]", float(are_equal), at_least=1)
        shutil.rmtree(self.scratch / "sixteen")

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
        flags = [f"--spark-conf={name}={value}" for name, value in properties.items()]
        run = self.run("cut", self.sheet, *flags, module="benchmarks.as_cluster")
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
            earlier = self.run("earlier", self.sheet, checkout=self.earlier)
            show("The earlier release on two cores / projected", earlier.seconds / projected, at_least=6)

    def sizing(self):
        run = self.cold
        predicted = revmax_spark.check(None, stand_in(self.graphs, self.scale, TOPICS), self.sheet).summary["sizing"]
        pairs = {
            "memory on one machine (GB)": (predicted["local_memory"] / 1e9, run.gigabytes),
            "work folder (GB)": (predicted["work_disk"] / 1e9, self.disk("cold/_work")),
            "CPU seconds": (predicted["core_hours"] * 3600, run.cpu_seconds),
        }
        for name, (said, measured) in pairs.items():
            show(f"Predicted / measured, {name}: {said:.1f} / {measured:.1f}", said / measured, 1.3, at_least=0.7)


if __name__ == "__main__":
    Figures.main()
