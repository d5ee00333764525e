import contextlib
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from tests.operations.processes import REVMAX, family, is_gone, is_halted, kill, run, running, started, trap, wait_for
from tests.operations.published import (
    age,
    allocation_in,
    contents,
    latest,
    leave_only_the_last_certificate_block,
    pool,
    summary_in,
)

KILLED_DRIVER = Path(__file__).with_name("killed_driver.py")
STAGES = {
    "snapshot": "*/graph.json",
    "sampling tables": "*/sampling.json",
    "pricing": "*/spreads-*/spreads-*.json",
    "sampling": "*/ranking-*/counts-*.json",
    "shortlist": "*/active/*.bin",
    "certificate": "*/certificate-*/last-used",
    "first file of the run": "*/allocation.parquet",
    "summary": "*/summary.json",
    "pointer": "*/LATEST",
}


def failed_tasks(spark):
    tracker = spark.sparkContext.statusTracker()
    stages = [stage for job in tracker.getJobIdsForGroup() for stage in tracker.getJobInfo(job).stageIds]
    return sum(info.numFailedTasks for stage in stages if (info := tracker.getStageInfo(stage)))


@pytest.mark.slow
def test_a_driver_killed_in_each_stage_in_turn_loses_nothing(config, reference, out, revmax):
    shutil.rmtree(out / "_work")
    earlier = contents(out)
    for stage, file in STAGES.items():
        command = [sys.executable, KILLED_DRIVER, file, "allocate", "--config", config, "--out", out]
        run([*command, "--master", "threads"], out.parent, status=-signal.SIGKILL)
        assert contents(out).items() >= earlier.items(), stage

    assert revmax("allocate", "--config", config, "--out", out).returncode == 0
    assert allocation_in(out) == reference.allocation
    assert summary_in(out)["sampling"]["sets_drawn"] == 0
    assert summary_in(out)["changes"]["previous_run"] == latest(reference.out).name

    assert list(out.rglob("*.revmax-partial"))
    age(out, days=1)
    assert revmax("prune", "--out", out, "--keep-runs", 1).returncode == 0
    assert not [*out.rglob("*.revmax-partial"), *out.glob("_work/active/*")]
    assert {path.name for path in out.iterdir()} == {"LATEST", "_work", latest(out).name}


@pytest.mark.slow
@pytest.mark.spark
def test_a_local_driver_killed_during_a_pass_takes_spark_along_and_is_resumed(config, reference, out, revmax):
    earlier, arguments = contents(out), ("allocate", "--config", config, "--out", out, "--partitions", 1)
    last = leave_only_the_last_certificate_block(out)
    with started([*REVMAX, *arguments], out.parent) as driver:
        with trap(last) as halted:
            wait_for(halted, driver)
            everything = family(driver)
            driver.kill()
        try:
            wait_for(lambda: all(map(is_gone, everything)))
        finally:
            kill(everything)
    assert len(everything) >= 3
    assert contents(out) == earlier

    assert revmax(*arguments, "--master", "threads").returncode == 0
    assert allocation_in(out) == reference.allocation
    assert summary_in(out)["sampling"]["sets_drawn"] == 0


@pytest.mark.slow
def test_of_two_runs_at_once_on_one_new_folder_only_one_publishes(config, reference, tmp_path):
    inputs, out = shutil.copytree(config.parent, tmp_path / "inputs"), tmp_path / "out"
    command = [*REVMAX, "allocate", "--config", inputs / config.name, "--out", out, "--master", "threads"]
    with contextlib.ExitStack() as stack:
        with trap(inputs / "graph.txt"):  # Both have seen the empty folder before either goes on.
            drivers = [stack.enter_context(started(command, tmp_path)) for _ in range(2)]
            wait_for(lambda: all(map(is_halted, drivers)), drivers[0])
        statuses = sorted(driver.wait() for driver in drivers)
        logs = [driver.said()[1] for driver in drivers]
    assert statuses == [0, 3], logs
    assert list(out.glob("*Z-*")) == [latest(out)]
    assert allocation_in(out) == reference.allocation
    assert not any("WARNING" in log for log in logs)


def test_a_python_worker_killed_during_a_task_changes_nothing(spark, config, reference, out, revmax):
    failed_before, last = failed_tasks(spark), leave_only_the_last_certificate_block(out)

    def kill_the_workers():
        with trap(last) as halted:
            armed.append(True)
            wait_for(lambda: halted() or done)
            daemons_and_workers = running(spark.sparkContext._gateway.proc, "spark.daemon")
            kill([each for each in daemons_and_workers if psutil.Process(each.ppid()) in daemons_and_workers])

    armed, done = [], []
    with ThreadPoolExecutor() as threads:
        killer = threads.submit(kill_the_workers)
        wait_for(lambda: armed or killer.done())
        result = revmax("allocate", "--config", config, "--out", out)
        done.append(True)
        killer.result()

    assert result.returncode == 0, result.stderr
    assert failed_tasks(spark) > failed_before
    assert allocation_in(out) == reference.allocation
    assert summary_in(out)["advertisers"] == summary_in(reference.out)["advertisers"]
    stored, expected = (sorted(pool(folder, "certificate").glob("block-*")) for folder in (out, reference.out))
    assert [file.read_bytes() for file in stored] == [file.read_bytes() for file in expected]
