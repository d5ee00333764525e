"""A machine's workers, threads or processes, share one copy of each table and work on only a few at a time."""

import multiprocessing
import os
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from revmax_spark.kernels.parallel import in_threads
from revmax_spark.progress import Stopwatch
from revmax_spark.spark.jobs import SparkExecutors
from revmax_spark.workdir.machines import Machine, Occupancy, ProcessMachine
from revmax_spark.workdir.shared_tables import has_room, reserved_memory, shared_table, working_on
from tests.instances import graph_of, snapshot_of

LARGE = 1 << 28
"""What the tests claim that a table takes."""


def roomy(machine, tables_kept=0):
    machine.memory, machine.kept_bytes = 100 * LARGE, tables_kept * LARGE
    return machine


def numbers(first, log=None):
    def build(allocate):
        if log:
            with log.open("a") as file:
                file.write(f"{first}\n")
        large = allocate((2, 50), np.dtype([("value", "u4"), ("other", "f4")]))
        large["value"] = first + np.arange(100).reshape(2, 50)
        time.sleep(0.02)  # So that others ask for it meanwhile.
        return {"large": large, "small": np.array([first]), "empty": allocate((1, 0), np.uint8)}

    return build


def use(machine, first, log=None):
    """Return what the table holds, and how many tables were in use beside it."""
    with working_on(machine), shared_table(first, LARGE, numbers(first, log)) as table:
        assert table["large"].ctypes.data % 64 == 0
        assert table["empty"].shape == (1, 0)
        with machine.occupancy() as occupancy:
            return int(table["large"]["value"][1, 49]), int(table["small"][0]), len(occupancy.in_use)


def use_in_process(folder, first, tables_kept):
    return use(roomy(ProcessMachine(folder / "tables"), tables_kept), first, folder / "log")


def die_while_building(folder):
    machine = roomy(ProcessMachine(folder / "tables"))
    with working_on(machine), shared_table(1, LARGE, lambda allocate: os.kill(os.getpid(), signal.SIGKILL)):
        pass


@pytest.fixture(scope="module")
def processes():
    with multiprocessing.get_context("spawn").Pool(4) as pool:
        yield pool


@pytest.fixture(params=["threads", "processes"])
def use_all(request, tmp_path):
    if request.param == "processes":
        pool = request.getfixturevalue("processes")
        return lambda firsts, kept: pool.starmap(use_in_process, [(tmp_path, first, kept) for first in firsts], 1)
    machine = Machine(4)

    def on_threads(firsts, kept):
        with ThreadPoolExecutor(4) as pool:
            return list(pool.map(lambda first: use(roomy(machine, kept), first, tmp_path / "log"), firsts))

    return on_threads


def test_a_table_is_built_once_for_all_workers_and_all_passes(use_all, tmp_path):
    for _ in range(2):
        firsts = [1] * 4 + [2] * 4 + [3] * 4
        assert [seen[:2] for seen in use_all(firsts, 3)] == [(first + 99, first) for first in firsts]
    assert sorted((tmp_path / "log").read_text().split()) == ["1", "2", "3"]


def test_four_workers_hold_two_tables_at_most(use_all, tmp_path):
    seen = use_all(range(12), 0)
    assert [first for _, first, _ in seen] == list(range(12))
    assert max(in_use for _, _, in_use in seen) <= 2
    assert len(list(tmp_path.glob("tables/*/large.npy"))) <= 2


def test_the_cores_of_waiting_tasks_go_to_the_one_that_runs():
    machine, meeting = roomy(Machine(3)), threading.Barrier(3, timeout=30)
    machine.memory = LARGE  # Only one such task fits.

    def task(_):
        with working_on(machine), reserved_memory(LARGE):
            while len(machine._occupancy.running) > 1 or len(machine._occupancy.workers) < 3:
                time.sleep(0.001)
            return sorted(in_threads(lambda _: meeting.wait(), range(3)))

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(task, range(3))) == [[0, 1, 2]] * 3


def test_a_worker_that_is_killed_while_it_builds_leaves_nothing_in_the_way(tmp_path):
    worker = multiprocessing.get_context("spawn").Process(target=die_while_building, args=(tmp_path,))
    worker.start()
    worker.join()
    assert worker.exitcode == -signal.SIGKILL
    assert use_in_process(tmp_path, 1, 0) == (100, 1, 1)
    assert sum(path.is_dir() for path in (tmp_path / "tables").iterdir()) == 1


def test_a_build_that_fails_is_tried_again_by_the_next_task():
    machine = roomy(Machine(1))
    with pytest.raises(ZeroDivisionError), working_on(machine), shared_table(1, LARGE, lambda allocate: 1 / 0):
        pass
    assert use(machine, 1) == (100, 1, 1)


def test_without_room_on_the_disk_a_table_is_built_in_memory(tmp_path, monkeypatch):
    full = shutil.disk_usage(tmp_path)._replace(free=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: full)
    assert [use_in_process(tmp_path, 1, 3) for _ in range(2)] == [(100, 1, 1)] * 2
    assert not list(tmp_path.rglob("*.npy"))


@pytest.mark.parametrize(
    ("workers", "size", "memory", "tables"),
    [(16, LARGE, 1e12, 2), (64, LARGE, 1e12, 8), (64, LARGE, 4 * LARGE, 1), (2, 1e12, 1e9, 1), (16, 1000, 1e9, 16)],
)
def test_how_many_tables_are_in_use_at_once(workers, size, memory, tables):
    occupancy = Occupancy(list(range(workers)))
    for worker in occupancy.workers:
        if has_room(occupancy, size, memory):
            occupancy.running[str(worker)] = f"table {worker}"
            occupancy.sizes[f"table {worker}"] = size
    assert len(occupancy.in_use) == tables


def test_sparks_workers_build_a_table_once_in_their_executors_local_folder(spark, tmp_path):
    log = tmp_path / "log"

    class UseTable:  # Spark sends a local class whole, so the workers need not import this module.
        steps, table = 1, None

        def run(self):
            def build(allocate):
                with log.open("a") as file:
                    file.write("built\n")
                (large := allocate((1000,), np.int64))[:] = 7
                return {"large": large}

            with shared_table(str(log), 8000, build) as table:
                files = [region.path for region in psutil.Process().memory_maps() if region.path.endswith("large.npy")]
                return {"sum": int(table["large"].sum()), "files": files}

    with snapshot_of(graph_of(2, [(0, 1)]), tmp_path / "work") as snapshot:
        executors = SparkExecutors(lambda: spark, snapshot.workspace.scratch, None, Stopwatch())
        results = [result for _ in range(2) for result in executors.run("Sharing", [UseTable()] * 3)]

    assert log.read_text() == "built\n"
    assert [result["sum"] for result in results] == [7000] * 6
    (path,) = {path for result in results for path in result["files"]}
    assert "blockmgr-" in path
