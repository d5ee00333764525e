"""Sharing large read-only tables among a machine's tasks, with one copy of each and only a few in memory at once.

A task waits until there is room for its table. Meanwhile the running tasks borrow its core, through `in_threads`.
So all of a machine's cores work on a few tables, instead of each core on its own table.
"""

import contextlib
import time
import uuid
from collections.abc import Iterator
from contextvars import ContextVar

from revmax_spark.kernels.parallel import using_cores
from revmax_spark.memory import release_mappings
from revmax_spark.version import __version__
from revmax_spark.workdir.machines import Build, Machine, Occupancy, Table
from revmax_spark.workdir.manifests import digest

_WORKERS_PER_TABLE = 8
"""One table's work keeps about this many cores busy. A machine with more works on more tables at once."""
_LEAST_TABLES = 2
"""Even a small machine may work on this many tables, so that cores stay busy during one table's serial steps."""
_SMALL_BYTES = 1 << 27
"""Any number of tables may be in use while together they take no more bytes than this, so small tasks never wait."""
_SHARE_OF_MEMORY = 1 / 4
"""No further table is begun if those in use would then take more of the machine's memory than this."""
_MOST_KEPT = 256
"""However small they are, no more tables are kept than this, so that the list of them stays quick to read."""
_FIRST_PAUSE_SECONDS = 0.0005
_LONGEST_PAUSE_SECONDS = 0.1
"""A waiting task asks again after ever longer pauses, so a short wait stays short and a long one costs no CPU."""

_machine = ContextVar[Machine | None]("machine", default=None)


@contextlib.contextmanager
def working_on(machine: Machine) -> Iterator[None]:
    """Register this thread or process as running a task on `machine`, so that it shares the tables and cores there."""
    worker = machine.worker()

    def share_of_cores() -> int:
        with machine.occupancy() as occupancy:
            return max(machine.cores // max(len(occupancy.running), 1), 1)

    with machine.occupancy() as occupancy:
        occupancy.workers = list({*occupancy.workers, worker})
        occupancy.running[str(worker)] = None
    token = _machine.set(machine)
    try:
        with using_cores(share_of_cores):
            yield
    finally:
        _machine.reset(token)
        release_mappings()
        with machine.occupancy() as occupancy:
            occupancy.running.pop(str(worker), None)


@contextlib.contextmanager
def shared_table(key: object, size: int, build: Build) -> Iterator[Table]:
    """Yield the arrays that the machine caches under `key`, a JSON value, calling `build` first if they are missing.

    This may wait until `size` bytes of memory are available. A task may hold one table at a time, and only read it.
    """
    name = digest(__version__, key)
    with reserved_memory(size, name) as machine:
        yield machine.table(name, size, build)


@contextlib.contextmanager
def reserved_memory(size: int, table: str | None = None) -> Iterator[Machine]:
    """Reserve `size` bytes of the machine's memory during the context, waiting if need be, and yield the `Machine`.

    The bytes are for the shared `table`, or for the task's own arrays if it is None. Outside a task, nothing waits.
    """
    machine = _machine.get() or Machine(1)
    name = table or uuid.uuid4().hex
    worker = str(machine.worker())
    pause = _FIRST_PAUSE_SECONDS
    while not _try_to_enter(machine, worker, name, size):
        time.sleep(pause)
        pause = min(1.5 * pause, _LONGEST_PAUSE_SECONDS)
    try:
        yield machine
    finally:
        with machine.occupancy() as occupancy:
            if worker in occupancy.running:
                occupancy.running[worker] = None
            if not machine.has(name):
                occupancy.sizes.pop(name, None)


def _try_to_enter(machine: Machine, worker: str, name: str, size: int) -> bool:
    """Try to register the worker as using the shared table `name`, of `size` bytes. Return False if it must wait.

    On success, idle tables are evicted, least recently used first, until the cache is within its limits.
    """
    with machine.occupancy() as occupancy:
        occupancy.running.pop(worker, None)
        if not (machine.has(name) if name in occupancy.in_use else has_room(occupancy, size, machine.memory)):
            return False
        occupancy.running[worker] = name
        sizes = occupancy.sizes
        sizes.pop(name, None)
        sizes[name] = size
        in_use = occupancy.in_use
        for idle in [table for table in sizes if table not in in_use]:
            if sum(sizes.values()) <= machine.kept_bytes and len(sizes) <= _MOST_KEPT:
                break
            machine.delete(idle)
            del sizes[idle]
        return True


def has_room(occupancy: Occupancy, size: float, memory: float) -> bool:
    """Say whether a machine with `memory` bytes may take on a table of `size` bytes, beside those that are in use."""
    in_use = occupancy.in_use
    total = size + sum(occupancy.sizes[name] for name in in_use)
    most_tables = max(_LEAST_TABLES, len(occupancy.workers) // _WORKERS_PER_TABLE)
    return not in_use or total <= _SMALL_BYTES or (len(in_use) < most_tables and total <= _SHARE_OF_MEMORY * memory)
