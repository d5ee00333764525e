"""Compiling the kernels that every selection needs, while the driver reads the graph, compiles its sampler and
starts Spark. That takes a process of its own, since Numba compiles in one thread at a time and holds the GIL."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np

from revmax_spark.kernels.compiler import cache_folder
from revmax_spark.kernels.selection import coverage, greedy
from revmax_spark.kernels.selection.candidates import Barred, Cover, Heaps, Rows, Tracker
from revmax_spark.kernels.selection.pagerank import pass_rank
from revmax_spark.kernels.selection.window import Windows
from revmax_spark.kernels.source_key import source_key
from revmax_spark.model.arrays import frozen
from revmax_spark.progress import log

_MODULE = "revmax_spark.kernels.warm_up"


def expected_calls(for_paper: bool = False) -> list[tuple[Any, tuple[Any, ...]]]:
    """Kernels, in the order of need, with arguments of the types that a run gives them."""
    whole, real, small, flags = (np.zeros(0, kind) for kind in (np.int64, np.float64, np.uint32, np.bool_))
    users, grid, chances = frozen(np.zeros(0, np.int32)), np.zeros((0, 0), np.int64), np.zeros(0, np.float32)
    cover = Cover(whole, small, np.zeros((0, 0), np.uint8), whole)
    search = greedy.Search(
        Rows(whole, whole, real, real, real, real),
        Heaps(whole, whole, whole, whole, real, whole),
        cover,
        cover,
        Tracker(grid, small, small, whole, whole),
        Windows(whole, grid, grid, grid, np.zeros((0, 0)), real),
        Barred(flags, whole),
        np.zeros(0, greedy.ACCOUNT),
        grid,
        greedy.BY_PRIORITY,
        True,
    )
    if for_paper:
        return [
            (coverage.set_widths, (users, 0, frozen(whole))),
            (coverage.add_first_covers, (small, small, users, 0, whole)),
            (greedy.largest_gain, (search, 0)),
            (coverage.slots_by_set, (whole, small, whole, whole)),
            (pass_rank, (frozen(whole), users, chances, 0.0, 0.0, real, real)),
        ]
    return [
        (coverage.add_counts, (users, small, True)),
        (coverage.cut_down, (users, 0, np.zeros(0, np.uint8), small, small, small)),
        (coverage.group_by_slot, (small, small, 0)),
        (coverage.append_groups, (frozen(small), frozen(small), whole, small)),
        (greedy.sign_seeds, (search, 0, whole, whole, real, real)),
        (greedy.select, (search,)),
        (coverage.add_first_covers, (small, small, users, 0, whole)),
    ]


@contextlib.contextmanager
def compiling_ahead() -> Iterator["subprocess.Popen[bytes] | None"]:
    """Fill the cache in the background, unless that has been done. A kernel that is left is compiled at first use."""
    folder, process = cache_folder(_MODULE, source_key(_MODULE)), None
    if folder and not (folder / "done").exists() and sys.executable:
        log.info("A first run compiles its kernels as it goes, which adds about half a minute")
        command = [sys.executable, "-P", "-m", _MODULE, str(folder / "done")]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        with contextlib.suppress(OSError):
            quiet = subprocess.DEVNULL
            process = subprocess.Popen(command, env=environment, stdin=quiet, stdout=quiet, stderr=quiet)
    try:
        yield process
    finally:
        if process:
            process.kill()
            process.wait()


def compile_kernels(for_paper: bool = False) -> None:
    """Those of every selection, or else those that only the paper's algorithms, its baselines and its window take."""
    for kernel, arguments in expected_calls(for_paper):
        kernel.compile(tuple(map(numba.typeof, arguments)))


if __name__ == "__main__":
    compile_kernels()
    Path(sys.argv[1]).touch()
