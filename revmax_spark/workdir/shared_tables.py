"""The large tables that tasks work on. A machine holds one copy of each, and only a few at a time.

A task whose table has no room yet waits, and its core goes to the tasks that run: their `in_threads` gets more threads.
So all of a machine's cores work on a few tables, instead of each on its own.
"""

import contextlib
import time
import uuid
from collections.abc import Iterator
from contextvars import ContextVar

from revmax_spark.kernels.parallel import using_cores
from revmax_spark.memory import release_mappings
from revmax_spark.model.arrays import in_memory
from revmax_spark.version import __version__
from revmax_spark.workdir.machines import Build, Machine, Table
from revmax_spark.workdir.manifests import digest
from revmax_spark.workdir.occupancy import NO_TABLE

_FIRST_PAUSE_SECONDS = 0.0005
_LONGEST_PAUSE_SECONDS = 0.1
"""A waiting task asks again after ever longer pauses, so a short wait stays short and a long one costs no CPU."""

_machine = ContextVar[Machine | None]("machine", default=None)


@contextlib.contextmanager
def working_on(machine: Machine) -> Iterator[None]:
    """Count the caller as one of the machine's workers while the context lasts. Executors wrap their tasks in it."""
    worker = machine.worker()

    def share_of_cores() -> int:
        with machine.occupancy() as occupancy:
            return max(machine.cores(occupancy) // max(len(occupancy.running), 1), 1)

    with machine.occupancy() as occupancy:
        if worker not in occupancy.workers:
            occupancy.workers.append(worker)
        occupancy.running[worker] = NO_TABLE
    token = _machine.set(machine)
    try:
        with using_cores(share_of_cores):
            yield
    finally:
        _machine.reset(token)
        release_mappings()
        with machine.occupancy() as occupancy:
            occupancy.running.pop(worker, None)


@contextlib.contextmanager
def shared_table(key: object, size: int, build: Build) -> Iterator[Table]:
    """Yield the machine's table with this key, a JSON value, and build it if there is none. `size` is its bytes.

    This may wait for room. A task holds one table at a time, and only reads it. Outside a task, the table is built for
    the caller alone.
    """
    if (machine := _machine.get()) is None:
        yield build(in_memory)
        return
    name = digest(__version__, key)
    with _admitted(machine, name, size) as is_built:
        yield machine.load(name) if is_built else _built(machine, name, size, build)


@contextlib.contextmanager
def reserved_memory(size: int) -> Iterator[None]:
    """Wait until the machine has room for `size` more bytes, as for a shared table, and hold it during the context.

    This is for a task whose large arrays are not shared.
    """
    machine = _machine.get()
    with contextlib.nullcontext() if machine is None else _admitted(machine, uuid.uuid4().hex, size):
        yield


def _built(machine: Machine, name: str, size: int, build: Build) -> Table:
    table, is_kept = machine.build(name, size, build)
    if is_kept:
        with machine.occupancy() as occupancy:
            occupancy.built.append(name)
    return table


@contextlib.contextmanager
def _admitted(machine: Machine, name: str, size: int) -> Iterator[bool]:
    """Wait until this worker may use the table. Yield whether it is built; if not, it is this worker's to build."""
    worker = machine.worker()
    pause = _FIRST_PAUSE_SECONDS
    while (is_built := _try_to_enter(machine, worker, name, size)) is None:
        time.sleep(pause)
        pause = min(1.5 * pause, _LONGEST_PAUSE_SECONDS)
    try:
        yield is_built
    finally:
        with machine.occupancy() as occupancy:
            if worker in occupancy.running:
                occupancy.running[worker] = NO_TABLE


def _try_to_enter(machine: Machine, worker: str, name: str, size: int) -> bool | None:
    """Register the worker as using the table, and return whether it is built. Return None if the worker must wait."""
    with machine.occupancy() as occupancy:
        occupancy.running.pop(worker, None)
        if not occupancy.admits(name, size, machine.memory):
            return None
        occupancy.enter(worker, name, size)
        for evicted in occupancy.evict(machine.kept_bytes):
            machine.delete(evicted)
        return name in occupancy.built
