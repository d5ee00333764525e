"""Have both workers of an executor use one table at the same time, and print what each saw.

The arguments are the master and a folder that the executors can see.
"""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np
import psutil

from revmax_spark.progress import Stopwatch
from revmax_spark.spark.jobs import SparkExecutors
from revmax_spark.spark.session import SessionSource
from revmax_spark.storage import Location
from revmax_spark.workdir.shared_tables import shared_table
from revmax_spark.workdir.workspace import Workspace

MASTER, FOLDER = sys.argv[1], Path(sys.argv[2])


def build(allocate):
    (FOLDER / f"built-by-{os.getpid()}").touch()
    (large := allocate((1000,), np.int64))[:] = 7
    return {"large": large}


class UseTable:
    steps, table = 1, None

    def run(self):
        with shared_table(str(FOLDER), 8000, build) as table:
            (FOLDER / f"used-by-{os.getpid()}").touch()
            deadline = time.monotonic() + 120
            while len(list(FOLDER.glob("used-by-*"))) < 2 and time.monotonic() < deadline:
                time.sleep(0.05)
            files = [region.path for region in psutil.Process().memory_maps() if region.path.endswith("large.npy")]
            return {"sum": int(table["large"].sum()), "files": files}


with SessionSource(MASTER, {"spark.ui.enabled": "false"}, light=True, tables=False) as source:
    spark = source.open()
    with Workspace(Location.of(FOLDER / "work")) as workspace:
        workspace.begin()
        executors = SparkExecutors(lambda: spark, workspace.scratch, 2, Stopwatch())
        print(json.dumps(executors.run("Sharing", [UseTable()] * 2)))
