"""The matches, stored by follower, and passes over them on the executors.

All the exposers of a success share its follower, so a task can run many steps of EM on its shard alone.
"""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from revmax_spark.learning.evidence import Shard
from revmax_spark.learning.stored_table import read_piece, write_piece
from revmax_spark.model.arrays import Array
from revmax_spark.storage import Location
from revmax_spark.workdir.executors import Executors, Result, put
from revmax_spark.workdir.manifests import Entry, read_array
from revmax_spark.workdir.mapped_arrays import StoredArrays

if TYPE_CHECKING:
    from revmax_spark.spark.sql import DataFrame

Arrays = dict[str, Array]
Work = Callable[[Shard], Arrays]

_COLUMNS = ("arc", "topic", "outcome", "src_period", "dst_period", "action")


def ship(scratch: Location, arrays: Mapping[str, Array]) -> StoredArrays:
    """Arrays for every task, of which each machine maps one copy."""
    return StoredArrays(scratch, {name: put(scratch, array) for name, array in arrays.items()}, scratch.name)


def store_matches(scratch: Location, matches: "DataFrame") -> dict[int, Entry]:
    """One file for each shard that has a match. The rows are sorted, so that sums do not depend on Spark's order."""

    def write(rows):  # type: ignore[no-untyped-def]  # PySpark would choose a kind of UDF by the annotations.
        rows = rows.assign(action=rows.groupby(["follower", "item"]).ngroup()).sort_values(["action", "arc"])
        entry = write_piece(scratch, pa.table({name: rows[name].to_numpy() for name in _COLUMNS}))
        return pd.DataFrame({"shard": rows["shard"].to_numpy()[:1], "entry": [json.dumps(entry)]})

    written = matches.groupBy("shard").applyInPandas(write, "shard int, entry string").collect()
    return {row.shard: json.loads(row.entry) for row in written}


@dataclass(frozen=True)
class _ShardTask:
    common: StoredArrays
    followers: range
    matches: Entry | None
    work: Work
    steps: int = 1
    table: None = None

    def _shard(self) -> Shard:
        common = self.common.map()
        offsets = common["offsets"][self.followers.start : self.followers.stop + 1]
        matches = {name: np.zeros(0, np.int64) for name in _COLUMNS}
        if self.matches is not None:
            table = read_piece(self.common.folder, self.matches)
            matches = {name: table[name].to_numpy() for name in _COLUMNS}
        followers = np.repeat(np.arange(len(self.followers)), np.diff(offsets))
        sources = common["sources"][offsets[0] : offsets[-1]]
        return Shard(sources, followers, common["activity"], matches | {"arc": matches["arc"] - offsets[0]})

    def run(self) -> Result:
        return {name: put(self.common.folder, array) for name, array in self.work(self._shard()).items()}


@dataclass(frozen=True)
class Shards:
    executors: Executors
    common: StoredArrays
    """The graph's offsets and sources, and the users' activity."""
    bounds: Array
    matches: dict[int, Entry]

    @property
    def scratch(self) -> Location:
        return self.common.folder

    def each(self, what: str, work: Work) -> Iterator[Arrays]:
        """`work`'s answer for each shard, in the order of the arcs. The driver holds one at a time."""
        followers = map(range, self.bounds[:-1], self.bounds[1:])
        tasks = [_ShardTask(self.common, own, self.matches.get(number), work) for number, own in enumerate(followers)]
        for result in self.executors.run(what, tasks):
            yield {name: read_array(self.scratch, entry) for name, entry in result.items()}
            for entry in result.values():
                (self.scratch / entry["name"]).delete()

    def total(self, what: str, work: Work) -> Arrays:
        totals: Arrays = {}
        for answer in self.each(what, work):
            totals = {name: totals.get(name, 0) + array for name, array in answer.items()}
        return totals
