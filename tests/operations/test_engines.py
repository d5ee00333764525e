"""Threads, a local session and Spark Connect give the same results. So the tests of logic can run on threads."""

import json
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import revmax_spark
from revmax_spark.errors import InputError
from revmax_spark.workdir.threads import ThreadExecutors, thread_count
from tests.operations import every_command
from tests.operations.processes import environment, run, spark_home
from tests.operations.published import allocation_in, summary_in


def test_a_local_session_gives_the_results_of_threads(spark, on_threads):
    assert every_command.play(spark, on_threads.folder) == on_threads.results


@pytest.mark.slow
def test_spark_connect_gives_the_results_of_threads(on_threads, connect_client, tmp_path):
    run([sys.executable, every_command.__file__, on_threads.folder, "results.json"], tmp_path, connect_client)
    assert json.loads((tmp_path / "results.json").read_text()) == on_threads.results


def test_the_number_of_threads_changes_nothing(on_threads):
    results = every_command.campaign(None, on_threads.folder / "topics", master="threads[7]", partitions=7)
    assert results.items() <= on_threads.results.items()


def test_samples_that_threads_stored_serve_spark(spark, config, reference, out):
    revmax_spark.allocate(spark, config=config, out=out)
    assert allocation_in(out) == reference.allocation
    assert summary_in(out)["sampling"]["sets_drawn"] == 0
    assert [summary_in(each)["versions"]["spark"] for each in (reference.out, out)] == ["none", spark.version]


def test_threads_beside_a_session_use_it_only_for_tables(spark, config, reference, out):
    jobs_before = len(spark.sparkContext.statusTracker().getJobIdsForGroup())
    result = revmax_spark.allocate(spark, config=config, out=out, master="threads")
    assert len(spark.sparkContext.statusTracker().getJobIdsForGroup()) == jobs_before
    assert [row.asDict() for row in result.allocation.collect()] == reference.allocation


@pytest.mark.parametrize(("master", "count"), [("threads[3]", 3), ("threads[0]", None), ("local", None), (None, None)])
def test_a_master_names_the_number_of_threads(master, count):
    assert thread_count(master) == count


def task(function):
    return SimpleNamespace(steps=1, table=None, run=function)


def test_tasks_run_side_by_side_and_see_the_parcel_as_it_was_sent():
    executors, array, all_three = ThreadExecutors(3), np.arange(3), threading.Barrier(3, timeout=60)
    parcel = executors.send(array)
    array[:] = -1

    def meet(position):
        all_three.wait()
        return {"value": int(parcel.open()[position])}

    results = executors.run("Meeting", [task(lambda position=position: meet(position)) for position in range(3)])
    assert results == [{"value": 0}, {"value": 1}, {"value": 2}]


def test_after_an_error_the_waiting_tasks_are_dropped_and_the_running_ones_finish():
    executors, has_started, may_finish, finished = ThreadExecutors(2), threading.Event(), threading.Event(), []

    def refuse():
        has_started.wait()
        raise InputError("one problem", "another")

    def hold():
        has_started.set()
        may_finish.wait()
        time.sleep(0.05)
        finished.append(True)
        return {}

    with pytest.raises(InputError) as refusal:
        executors.run("Refusing", [task(refuse), *[task(hold)] * 10])
    may_finish.set()
    executors.close()
    assert refusal.value.problems == ("one problem", "another")
    assert len(finished) in (1, 2)


@pytest.mark.slow
@pytest.mark.spark
@pytest.mark.parametrize("engine", ["standalone", "connect"])
def test_the_workers_of_an_executor_map_one_copy_of_a_table(engine, request, tmp_path):
    # A local cluster is a standalone master and worker, with an executor of two cores in a JVM of its own.
    master = request.getfixturevalue("connect_server") if engine == "connect" else "local-cluster[1,2,1024]"
    variables = environment(SPARK_LOCAL_IP="127.0.0.1", SPARK_HOME=spark_home(), SPARK_SCALA_VERSION="2.13")
    program = [sys.executable, Path(__file__).with_name("shared_table.py"), master, tmp_path]
    one, other = json.loads(run(program, tmp_path, variables).stdout.splitlines()[-1])
    assert one == other
    assert (one["sum"], len(one["files"])) == (7000, 1)
    assert [len(list(tmp_path.glob(f"{deed}-by-*"))) for deed in ("built", "used")] == [1, 2]
