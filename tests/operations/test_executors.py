"""Passes over the executors, on the shared local session."""

import contextlib
import time
from types import SimpleNamespace

import numpy as np
import pytest

from revmax_spark.errors import InputError, StorageError
from revmax_spark.progress import Stopwatch
from revmax_spark.spark import jobs
from revmax_spark.spark.jobs import SparkExecutors
from revmax_spark.storage import Location
from revmax_spark.workdir.workspace import Workspace


@pytest.fixture
def scratch(tmp_path):
    with Workspace(Location.of(tmp_path / "work")) as workspace:
        workspace.claim("0" * 24)
        yield workspace.scratch


def executors_of(spark, scratch, partitions=None):
    return SparkExecutors(lambda: spark, scratch, partitions, Stopwatch())


def task(function, needs=None, size=1):
    class Calling:
        steps, table = size, needs

        def run(self):
            return function()

    return Calling()


def test_parcels_are_broadcasts(spark, scratch):
    executors, arrays = executors_of(spark, scratch), [np.arange(12, dtype=np.int32).reshape(3, 4).T, np.zeros(0)]
    parcels = [executors.send(array) for array in arrays]
    assert [entry.base_name for entry in scratch.entries()] == ["lease.json"]

    def opened():
        found = [parcel.open() for parcel in parcels]
        return {"found": [[a.tolist(), a.dtype.str, a.flags.writeable, a.flags.c_contiguous] for a in found]}

    expected = {"found": [[array.tolist(), array.dtype.str, False, True] for array in arrays]}
    assert executors.run("Opening", [task(opened)] * 2) == [expected] * 2


def test_on_databricks_queries_serve_since_rdd_jobs_may_not_reach_the_work_folder(spark, scratch, monkeypatch):
    blind = SimpleNamespace(collect=lambda: ['{"problems": ["The executors cannot see the work folder."]}'])
    monkeypatch.setattr(spark.sparkContext, "parallelize", lambda *_: SimpleNamespace(map=lambda work: blind))
    with pytest.raises(InputError, match="cannot see"):
        executors_of(spark, scratch).run("Adding", [task(dict)])
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "15.4")
    executors = executors_of(spark, scratch)
    parcel = executors.send(np.arange(4))
    assert executors.run("Adding", [task(lambda: {"sum": int(parcel.open().sum())})]) == [{"sum": 6}]


def test_partitions_hold_consecutive_tasks_and_start_in_order(spark, scratch):
    def where():
        from pyspark import TaskContext

        context = TaskContext.get()
        name = context.getLocalProperty("spark.job.description")
        return {"partition": context.partitionId(), "launch": context.taskAttemptId(), "at": time.time(), "name": name}

    spark.sparkContext.setJobDescription("the caller's")
    results = executors_of(spark, scratch, partitions=5).run("Ordering", [task(where)] * 10)
    assert spark.sparkContext.getLocalProperty("spark.job.description") == "the caller's"
    spark.sparkContext.setJobDescription(None)

    assert [result["partition"] for result in results] == [0, 0, 1, 1, 2, 2, 3, 3, 4, 4]
    assert results == sorted(results, key=lambda result: (result["launch"], result["at"]))
    assert {result["name"] for result in results} == {"revmax: Ordering"}


def test_one_partition_builds_a_table_unless_the_other_core_would_stand_idle(spark, scratch):
    def where():
        from pyspark import TaskContext

        return {"partition": TaskContext.get().partitionId()}

    def partitions(tables, sizes):
        tasks = [task(where, table, size) for table, size in zip(tables, sizes, strict=True)]
        return [result["partition"] for result in executors.run("Building", tasks)]

    executors = executors_of(spark, scratch)
    assert executors.slots == 2
    assert partitions("aabbcc", [1] * 6) == [0, 0, 1, 1, 2, 3]
    assert partitions("aabbcc", [9, 9, 1, 1, 1, 1]) == [0, 1, 2, 2, 3, 4]


def test_each_pass_counts_its_own_finished_partitions(spark, scratch, monkeypatch):
    shown = []

    @contextlib.contextmanager
    def showing(self, what, total, done):
        before = done()
        yield
        shown.append((what, before, done(), total))

    monkeypatch.setattr(jobs.Progress, "showing", showing)
    executors = executors_of(spark, scratch)
    for name in ("first", "second"):
        executors.run(name, [task(dict, size=3) for _ in range(5)])
    assert shown == [("first", 0, 5, 5), ("second", 0, 5, 5)]


def test_a_passing_storage_error_is_retried_and_bad_input_is_not(spark, scratch, tmp_path):
    file, attempts = tmp_path / "file", tmp_path / "attempts"
    file.mkdir()

    def write():
        try:
            Location.of(file).write(b"written")
        finally:
            if file.is_dir():
                file.rmdir()
        return {}

    def refuse():
        with attempts.open("a") as log:
            log.write("once")
        raise InputError("one problem", "another")

    executors = executors_of(spark, scratch)
    assert executors.run("Writing", [task(write)]) == [{}]
    assert file.read_text() == "written"
    with pytest.raises(InputError) as refused:
        executors.run("Refusing", [task(refuse)])
    assert (refused.value.problems, attempts.read_text()) == (("one problem", "another"), "once")


def test_a_work_folder_that_executors_cannot_write_to_is_explained_before_any_task(
    spark, scratch, tmp_path, monkeypatch
):
    # Permissions do not stop root, but a folder under the file's name does.
    monkeypatch.setattr("revmax_spark.spark.jobs.uuid", SimpleNamespace(uuid4=lambda: SimpleNamespace(hex="probe")))
    (scratch / "probe.bin" / "in the way").write()
    with pytest.raises(
        StorageError, match=r"^The executors cannot use the work folder\. Cannot write .*store\.$"
    ) as error:
        executors_of(spark, scratch).run("Marking", [task(lambda: {"made": (tmp_path / "ran").touch()})])
    assert "--work-dir" in str(error.value)
    assert not (tmp_path / "ran").exists()


def test_dynamic_allocation_gets_tasks_for_the_executors_that_it_may_add(spark, scratch, monkeypatch):
    def tasks(work, **properties):
        conf = spark.sparkContext.getConf().setAll([(f"spark.{name}", value) for name, value in properties.items()])
        with monkeypatch.context() as patch:
            patch.setattr(spark.sparkContext, "getConf", lambda: conf)
            return len(executors_of(spark, scratch).share(range(1000), work, least_work=1 << 21))

    dynamic = {"dynamicAllocation.enabled": "true"}
    assert tasks(1 << 28) == 2
    assert tasks(1 << 28, **dynamic) == 64
    assert tasks(1 << 28, **dynamic, **{"dynamicAllocation.maxExecutors": "5", "executor.cores": "4"}) == 20
    assert tasks(1 << 21, **dynamic) == 1
