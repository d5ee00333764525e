"""Which worker of a machine uses which table of arcs, and the rule that keeps memory from growing with the cores."""

from dataclasses import dataclass, field

_WORKERS_PER_TABLE = 8
"""One table's work keeps about this many cores busy. A machine with more works on more tables at once."""
_LEAST_TABLES = 2
"""With two, one table's parallel steps fill the cores during the other's serial steps."""
_SMALL_BYTES = 1 << 27
"""Any number of tables may be in use while they take less than a worker process does. Small tasks never wait."""
_SHARE_OF_MEMORY = 1 / 4
"""No further table is begun if those in use would then take more of the machine's memory than this."""
_MOST_KEPT = 256
"""However small they are, no more tables are kept than this, so that the occupancy stays quick to read."""

NO_TABLE = ""


@dataclass
class Occupancy:
    """A machine's workers and tables. It is plain data, so that processes can share it as JSON."""

    workers: list[str] = field(default_factory=list)
    """The threads or processes that run tasks here, whether or not they are busy. Each stands for a core."""
    running: dict[str, str] = field(default_factory=dict)
    """For each worker that is neither idle nor waiting, the table that it uses, or `NO_TABLE`."""
    sizes: dict[str, int] = field(default_factory=dict)
    """The bytes of each table that is built or being built. The one that was last wanted comes last."""
    built: list[str] = field(default_factory=list)

    @property
    def in_use(self) -> set[str]:
        return set(self.running.values()) - {NO_TABLE}

    def admits(self, table: str, size: int, memory: float) -> bool:
        """Say whether a worker may now use this table, or build it. Otherwise it must wait."""
        in_use = self.in_use
        if table in in_use:
            return table in self.built
        total = size + sum(self.sizes[name] for name in in_use)
        most_tables = max(_LEAST_TABLES, len(self.workers) // _WORKERS_PER_TABLE)
        has_room = len(in_use) < most_tables and total <= _SHARE_OF_MEMORY * memory
        return not in_use or has_room or total <= _SMALL_BYTES

    def enter(self, worker: str, table: str, size: int) -> None:
        """Note that a worker has begun to use a table."""
        self.running[worker] = table
        self.sizes.pop(table, None)
        self.sizes[table] = size

    def evict(self, kept_bytes: float) -> list[str]:
        """Forget idle tables, oldest first, until all fit in `kept_bytes`, and return their names.

        A table that was left half built is always forgotten.
        """
        in_use = self.in_use
        built = set(self.built)
        idle = [name for name in self.sizes if name not in in_use]
        total = sum(self.sizes.values())
        evicted = []
        for name in sorted(idle, key=lambda name: name in built):
            if name not in built or total > kept_bytes or len(self.sizes) > _MOST_KEPT:
                total -= self.sizes.pop(name)
                evicted.append(name)
        self.built = [name for name in self.built if name in self.sizes]
        return evicted
