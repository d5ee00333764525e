"""The commands of docs/cluster.md, as written, on separate hosts and through the faults that hosts have."""

import contextlib
import json
import os
import re
import shutil
import sys
import time
from pathlib import Path

import psutil
import pyarrow.parquet as pq
import pytest

from tests.operations.hosts import NOWHERE, STORE_NAME, standalone_cluster
from tests.operations.processes import (
    ROOT,
    beyond_loopback,
    family,
    kill,
    listening_addresses,
    run,
    running,
    started,
    trap,
    wait_for,
)
from tests.operations.published import allocation_in, summary_in

pytestmark = [pytest.mark.slow, pytest.mark.spark]

PACK, SUBMIT, COMPARE = re.findall(r"^```sh\n(.*?)^```", (ROOT / "docs" / "cluster.md").read_text(), re.M | re.S)
OUTAGE_SECONDS = 30
QUIET = {"ui.enabled": "false", "log.level": "WARN"}
DYNAMIC = {f"dynamicAllocation.{name}": "true" for name in ("enabled", "shuffleTracking.enabled")}
BOTH_HOSTS_FIRST = {"cores.max": 2, "scheduler.minRegisteredResourcesRatio": 1}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The reader is on the driver's host, in a checkout, and has packed the package."""
    with standalone_cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        checkout = cluster.driver.folder
        for name in ("revmax_spark", "jobs"):
            shutil.copytree(ROOT / name, checkout / name, ignore=shutil.ignore_patterns("__pycache__"))
        for name in ("pyproject.toml", "README.md"):
            shutil.copy(ROOT / name, checkout)
        # These hosts have the dependencies, which spares the test half a gigabyte.
        with typed(f'pip() {{ command pip "$@" --no-deps; }}\n{PACK}', cluster) as shell:
            shell.result()
        yield cluster


def typed(commands, cluster, properties=None, **variables):
    """Start a shell on the driver's host. `properties` are the site's defaults for Spark."""
    driver = cluster.driver
    lines = [f"spark.{name} {value}\n" for name, value in (QUIET | (properties or {})).items()]
    (driver.folder / "spark-defaults.conf").write_text("".join(lines))
    env = driver.environment(
        PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        PYSPARK_DRIVER_PYTHON=sys.executable,
        PYTHONPATH=driver.folder.parent,
        SPARK_CONF_DIR=driver.folder.parent,
        MASTER=cluster.url,
        **variables,
    )
    return started(driver.command("bash", "-ec", commands), driver.folder, env)


def folder_on(store, name):
    return store.url(name).replace("127.0.0.1", STORE_NAME)


def assert_same_as_on_the_laptop(cluster, store, name):
    laptop = cluster.driver.folder / "laptop"
    with typed(COMPARE, cluster, OUT=folder_on(store, name)) as shell:
        listing = shell.result().stdout
    latest = store.read(f"{name}/LATEST").decode().strip()
    assert latest in listing
    rows = pq.read_table(f"{name}/{latest}/allocation.parquet", filesystem=store.files).to_pylist()
    assert rows == allocation_in(laptop) != []
    summary = json.loads(store.read(f"{name}/{latest}/summary.json"))
    assert summary["advertisers"] == summary_in(laptop)["advertisers"]
    assert summary["versions"]["spark"] != summary_in(laptop)["versions"]["spark"]


@contextlib.contextmanager
def away(store):
    server = psutil.Process(store.process.pid)
    server.suspend()
    try:
        yield
    finally:
        server.resume()


def test_the_hosts_share_no_folder_lack_the_package_and_listen_on_loopback(cluster):
    for host in cluster.workers:
        assert "jobs" not in run(host.command("ls", "-R", host.folder.parent), host.folder).stdout.split()
        run(host.command(host.python, "-c", "import revmax_spark"), host.folder, host.environment(), status=1)
    for daemon in (cluster.master, *cluster.workers.values()):
        assert not beyond_loopback(listening_addresses(daemon))


def test_a_cluster_that_grows_from_nothing_outlasts_a_killed_executor_and_an_outage(cluster, s3):
    # A task opens this file just before it fetches the graph, so the first to get there is halted in mid-pass.
    locks = {host: host.folder / "cache" / "revmax-spark" / "snapshots" / "lock" for host in cluster.workers}
    with contextlib.ExitStack() as stack:
        traps = stack.enter_context(contextlib.ExitStack())
        halted = {}
        for host, lock in locks.items():
            lock.parent.mkdir(parents=True, exist_ok=True)
            lock.touch()
            halted[host] = traps.enter_context(trap(lock))
        shell = stack.enter_context(typed(SUBMIT, cluster, DYNAMIC, OUT=folder_on(s3, "faults")))
        wait_for(lambda: any(is_halted() for is_halted in halted.values()), shell)
        worker = next(worker for host, worker in cluster.workers.items() if halted[host]())
        executor, *_ = running(worker, "ExecutorBackend")
        kill(family(executor))
        with away(s3):
            traps.close()
            time.sleep(OUTAGE_SECONDS)
        result = shell.result()

    assert "Lost executor" in result.stdout + result.stderr
    assert_same_as_on_the_laptop(cluster, s3, "faults")


def test_a_host_that_cannot_reach_the_store_is_left_out(cluster, s3):
    _, cut_off = cluster.workers
    cut_off.finds_the_store_at(NOWHERE)
    try:
        with typed(SUBMIT, cluster, BOTH_HOSTS_FIRST, OUT=folder_on(s3, "cut-off")) as shell:
            result = shell.result()
    finally:
        cut_off.finds_the_store_at("127.0.0.1")

    log = result.stdout + result.stderr
    assert re.search(rf"Lost task .*{cut_off.address}", log)
    assert "Cannot reach s3://ads/cut-off" in log
    assert_same_as_on_the_laptop(cluster, s3, "cut-off")
