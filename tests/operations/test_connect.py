import json
import signal
import sys
import textwrap

import psutil
import pytest

from tests.operations.processes import (
    REVMAX,
    is_gone,
    is_halted,
    run,
    running,
    started_and_halted_at,
    wait_for,
)
from tests.operations.published import allocation_in, contents, leave_only_the_last_certificate_block

pytestmark = pytest.mark.slow

WITH_FRAMES_AND_TABLES = """
    import json, sys
    import pandas as pd
    from pyspark.sql import SparkSession
    import revmax_spark
    from revmax_spark.cli import main

    inputs, out = sys.argv[1:]
    spark = SparkSession.builder.getOrCreate()
    arcs = pd.read_csv(f"{inputs}/graph.txt", sep="\\t", comment="#", names=["src", "dst"])
    spark.createDataFrame(arcs).write.saveAsTable("arcs")
    sheet = spark.createDataFrame(pd.read_csv(f"{inputs}/advertisers.csv"))
    result = revmax_spark.allocate(
        spark, "table:arcs", sheet, config=f"{inputs}/settings.toml", out=out, out_table="allocations"
    )
    result.write_table("allocations")
    score = revmax_spark.evaluate(spark, "table:arcs", sheet, result, probability=0.03, simulations=400)
    main(["check", "--graph", "table:arcs"])
    print(json.dumps({
        "session": type(spark).__module__,
        "frame": [row.asDict() for row in result.allocation.collect()],
        "table": spark.table("allocations").count(),
        "first_sets": result.samples().limit(3).count(),
        "judged": score.summary["revenue"] / result.summary["revenue"],
    }))
"""


def test_frames_and_tables_over_connect_give_the_same_allocation(config, reference, connect_client, tmp_path):
    """Here parcels are files. On a local session they are broadcasts."""
    script = [sys.executable, "-c", textwrap.dedent(WITH_FRAMES_AND_TABLES), config.parent, tmp_path / "out"]
    found = json.loads(run(script, tmp_path, connect_client).stdout.splitlines()[-1])
    assert "connect" in found["session"]
    assert found["frame"] == allocation_in(tmp_path / "out") == reference.allocation
    assert (found["table"], found["first_sets"]) == (len(reference.allocation), 3)
    assert found["judged"] == pytest.approx(1, abs=0.03)


def test_a_work_folder_that_the_executors_cannot_see_is_explained_at_once(config, connect_client, tmp_path):
    # This path leads somewhere else for each process, as a local disk's does on each machine.
    folders = ("--out", tmp_path / "out", "--work-dir", "/proc/self/cwd/work")
    master = ("--master", connect_client.pop("SPARK_REMOTE"))
    result = run([*REVMAX, "allocate", "--config", config, *folders, *master], tmp_path, connect_client, status=2)
    assert "An executor cannot see the work folder /proc/self/cwd/work. Set --work-dir" in result.stderr
    assert "Traceback" not in result.stderr
    assert not [*tmp_path.rglob("block-*"), *tmp_path.rglob("LATEST")]


def test_sigterm_cancels_the_running_job_and_leaves_nothing_behind(config, out, connect_client):
    before, last = contents(out), leave_only_the_last_certificate_block(out)
    command = [*REVMAX, "allocate", "--config", config, "--out", out, "--partitions", 1]
    with started_and_halted_at(last, command, out.parent, connect_client) as (driver, _):
        worker = next(filter(is_halted, running(psutil.Process(), "pyspark.daemon")))
        driver.terminate()
        assert "Traceback" not in driver.result(status=-signal.SIGTERM).stderr
        wait_for(lambda: is_gone(worker))  # Spark ends the worker of a cancelled task, and keeps any other.
    assert contents(out) == before
    assert not list(out.glob("_work/active/*"))
