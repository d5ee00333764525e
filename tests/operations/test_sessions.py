"""Whose session it is, when it starts, and what spark-submit has to say in it."""

import json
import shutil
import sys
import textwrap

import pyarrow.parquet as pq
import pytest

from tests.operations.processes import (
    REVMAX,
    environment,
    family,
    free_port,
    is_gone,
    kill,
    run,
    started_and_halted_at,
    submit,
    wait_for,
)
from tests.operations.published import allocation_in, leave_only_the_last_certificate_block, summary_in
from tests.tools import program

REFUSED = """
    import os, sys, time, psutil, revmax_spark

    os.environ["SPARK_LOCAL_IP"] = "127.0.0.2"
    del os.environ["PYSPARK_PYTHON"]
    try:
        revmax_spark.allocate(None, *sys.argv[1:])
    except revmax_spark.InputError as error:
        print(error)
    while psutil.Process().children():
        time.sleep(0.05)
    assert sys.modules["pyspark"].SparkContext._gateway is None
    assert (os.environ["SPARK_LOCAL_IP"], os.environ.get("PYSPARK_PYTHON")) == ("127.0.0.2", None)
"""


def test_a_session_that_the_job_did_not_start_goes_on(spark, config, out, revmax):
    context = spark.sparkContext
    assert revmax("allocate", "--config", config, "--out", out, "--spark-conf", "spark.app.name=x").returncode == 0
    assert spark.range(3).count() == 3
    assert (spark.sparkContext, spark.conf.get("spark.app.name")) == (context, "revmax")
    assert (list(context.getJobTags()), context.getLocalProperty("spark.job.description")) == ([], None)


def test_java_starts_while_the_inputs_are_read_and_bad_ones_neither_wait_for_it_nor_leave_a_trace(config, tmp_path):
    java = tmp_path / "bin" / "java"
    java.parent.mkdir()
    java.write_text("#!/bin/sh\ntouch launched\nexec sleep 1000\n")  # A Java that never gets going.
    java.chmod(0o755)
    sheet = tmp_path / "sheet.csv"
    sheet.write_text("advertiser,budget,cpe\nacme,plenty,1\n")
    command = [sys.executable, "-c", textwrap.dedent(REFUSED), config.parent / "graph.txt", sheet]
    with started_and_halted_at(sheet, command, tmp_path, environment(JAVA_HOME=tmp_path)) as (driver, release):
        wait_for((tmp_path / "launched").exists, driver)
        release()
        assert "plenty" in driver.result().stdout


@pytest.mark.slow
@pytest.mark.spark
def test_a_local_job_keeps_the_sites_java_options_and_ends_quietly_under_timeout(config, reference, out, tmp_path):
    (tmp_path / "spark-defaults.conf").write_text("spark.driver.extraJavaOptions -Dsite.realm=ads\n")
    site = environment(SPARK_CONF_DIR=tmp_path, SPARK_REMOTE=f"sc://127.0.0.1:{free_port()}")
    command = [program("timeout"), 1000, *REVMAX, "allocate", "--config", config, "--out", out, "--master", "local[1]"]
    block = leave_only_the_last_certificate_block(out)
    with started_and_halted_at(block, [*command, "--partitions", 1], tmp_path, site) as (job, release):
        everything = family(job)
        try:
            (java,) = [each.cmdline() for each in everything if each.name() == "java"]
            job.terminate()  # timeout passes it on to its child, and then to its whole group.
            wait_for(lambda: job.poll() is not None)
            release()
            wait_for(lambda: all(map(is_gone, everything)))
        finally:
            kill(everything)
        said = job.said()[1]
    assert {"-Dsite.realm=ads", "-XX:TieredStopAtLevel=1"} <= set(java)
    assert "Traceback" not in said
    assert not list(out.glob("_work/active/*"))


@pytest.mark.slow
@pytest.mark.spark
def test_the_sampling_job_under_spark_submit(config, reference, tmp_path, revmax):
    inputs, events = shutil.copytree(config.parent, tmp_path / "inputs"), tmp_path / "events"
    events.mkdir()
    arguments = ("--config", inputs / config.name, "--out", tmp_path / "out")
    theirs = ["sql.shuffle.partitions=3", "eventLog.enabled=true", f"eventLog.dir={events}", "eventLog.compress=false"]
    theirs += ["eventLog.rolling.enabled=false"]
    ours = ["sql.shuffle.partitions=5", "task.maxFailures=7", "driver.memory=3g"]
    command = [*submit("sample", *theirs), *arguments, *(f"--spark-conf=spark.{each}" for each in ours)]
    with started_and_halted_at(inputs / "graph.txt", command, tmp_path) as (driver, release):
        assert list(events.iterdir()), "YARN would not wait for a context that starts after the reading"
        release()
        assert "spark.driver.memory has no effect" in driver.result().stdout

    logged = [json.loads(line) for file in events.glob("local-*") for line in file.read_text().splitlines()]
    found = next(event["Spark Properties"] for event in logged if "Spark Properties" in event)
    names = ("spark.master", "spark.sql.shuffle.partitions", "spark.task.maxFailures")
    assert [found[name] for name in names] == ["local[2]", "3", "7"]
    jobs = [event["Properties"] for event in logged if event["Event"] == "SparkListenerJobStart"]
    assert {"revmax: Checking the work folder", "revmax: Sampling"} <= {job["spark.job.description"] for job in jobs}
    assert all("revmax-" in job["spark.job.tags"] for job in jobs)

    assert revmax("allocate", *arguments, "--master", "threads").returncode == 0
    assert allocation_in(tmp_path / "out") == reference.allocation
    sampling = summary_in(tmp_path / "out")["sampling"]
    assert sampling["sets_reused"] > 4 * sampling["sets_drawn"]


@pytest.mark.slow
@pytest.mark.spark
def test_the_learning_job_under_spark_submit(tmp_path):
    (tmp_path / "graph.csv").write_text("src,dst\nann,bob\nann,cy\n")
    # Bob follows Ann nine times in ten, and Cy once.
    rows = [f"ann,{item},{1000 * item}\n{'bob' if item % 10 else 'cy'},{item},{1000 * item + 5}" for item in range(200)]
    (tmp_path / "actions.csv").write_text("\n".join(["user,item,time", *rows]))
    run([*submit("learn"), "--graph", "graph.csv", "--actions", "actions.csv", "--out", "learnt.parquet"], tmp_path)
    _, followers, chances = pq.read_table(tmp_path / "learnt.parquet").to_pydict().values()
    assert dict(zip(followers, chances, strict=True)) == pytest.approx({"bob": 0.9, "cy": 0.1}, abs=0.1)
