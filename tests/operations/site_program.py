"""`site_program.py CONFIG`: somebody else's program, with a Hive session of its own. It prints what it saw as JSON."""

import json
import os
import signal
import sys
import threading
import time
from pathlib import Path

from pyspark.sql import SparkSession

from revmax_spark.commands.job import open_job
from revmax_spark.settings.allocation import AllocateOptions
from revmax_spark.settings.loader import load
from revmax_spark.spark import catalog

spark = SparkSession.builder.config("spark.ui.enabled", "false").enableHiveSupport().getOrCreate()
HERE = Path.cwd()


def wait_for(condition):
    while not condition():
        time.sleep(0.05)


def read_the_nights():
    rows = [row.asDict() for row in spark.table("picks").collect()]
    last = max(row["run"] for row in rows)
    spark.sql(f"CREATE VIEW last_night AS SELECT advertiser, `user`, incentive FROM picks WHERE run = '{last}'")
    return rows


def append_to_a_hive_table():
    import pyarrow as pa

    columns = "advertiser string, rank bigint, `user` string, incentive double, engagements double"
    spark.sql(f"CREATE TABLE archive ({columns}) PARTITIONED BY (run string) STORED AS ORC")
    rows = pa.table({"advertiser": ["a"], "rank": [1], "user": [7], "incentive": [0.5], "engagements": [2.0]})
    catalog.check_table(spark, "archive")
    for _ in range(2):
        catalog.append_run(spark, "archive", "night", rows)
    return spark.read.orc("spark-warehouse/archive").collect()


def hold(name):
    (HERE / name).touch()
    wait_for((HERE / "release").exists)
    return name


class Held:
    steps, table = 1, None

    def run(self):
        return {"name": hold("ours")}


def press_ctrl_c_while_two_jobs_run():
    seen, context = {}, spark.sparkContext
    handler = signal.getsignal(signal.SIGINT)
    other = threading.Thread(target=lambda: seen.update(other=context.parallelize(["theirs"], 1).map(hold).collect()))
    other.start()
    both_run = lambda: (HERE / "ours").exists() and (HERE / "theirs").exists()  # noqa: E731
    threading.Thread(target=lambda: wait_for(both_run) or os.kill(os.getpid(), signal.SIGINT), daemon=True).start()
    try:
        with open_job(load(AllocateOptions, {}, sys.argv[1]), spark) as job:
            job.executors.run("Holding", [Held()])
    except KeyboardInterrupt:
        deadline = time.monotonic() + 20
        wait_for(lambda: len(context.statusTracker().getActiveJobsIds()) < 2 or time.monotonic() > deadline)
        seen["still_running"] = len(context.statusTracker().getActiveJobsIds())
    (HERE / "release").touch()
    other.join()
    return seen | {"tags": list(context.getJobTags()), "same_handler": signal.getsignal(signal.SIGINT) is handler}


found = {"rows": read_the_nights(), "archive": append_to_a_hive_table(), "ctrl_c": press_ctrl_c_while_two_jobs_run()}
print(json.dumps(found))
