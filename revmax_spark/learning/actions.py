"""Deduplicating the rows of one shard (file) of the log into *actions*: each user's earliest row for each item."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.learning.shards import STRANGER, item_hashes
from revmax_spark.model.arrays import Array


@dataclass(frozen=True)
class Actions:
    """The actions in one shard (file) of the log, as parallel arrays sorted by item and then by user."""

    user: Array
    time: Array
    starts: Array
    """CSR offsets: item i's actions are at positions `starts[i]:starts[i + 1]`."""
    items: pd.DataFrame
    """Each item's `name`, its `topic` with a `spelling` of it, and whether its rows name `several` topics."""

    @cached_property
    def item(self) -> Array:
        return np.repeat(np.arange(len(self.items), dtype=np.int32), np.diff(self.starts))

    @cached_property
    def births(self) -> Array:
        """The time of each item's first action."""
        return np.asarray(np.minimum.reduceat(self.time, self.starts[:-1]))

    @cached_property
    def by_time(self) -> Array:
        return np.lexsort((self.time, self.item))

    def topic_numbers(self, kept: Sequence[str]) -> Array:
        """Return each item's topic as a position in `kept`, or `len(kept)` for any other topic."""
        positions = pd.Index(kept, dtype=object).get_indexer(self.items["topic"])
        return np.where(positions < 0, len(kept), positions)

    def hashes(self) -> Array:
        """Return a hash of each action's item name and user, for repeatable sampling and shuffling."""
        return np.asarray(pd.util.hash_array(item_hashes(self.items["name"])[self.item] ^ self.user))

    def only(self, seen: Array) -> "Actions":
        """Return the actions selected by the boolean mask `seen`, dropping any item that is left with no action."""
        sizes = np.bincount(self.item[seen], minlength=len(self.items))
        starts = np.append(0, np.cumsum(sizes[sizes > 0]))
        return Actions(self.user[seen], self.time[seen], starts, self.items[sizes > 0])

    def shuffled(self) -> "Actions":
        """Return a copy in which each item's action times are shuffled among its users, for the placebo test."""
        times = np.empty_like(self.time)
        times[np.lexsort((self.hashes(), self.item))] = self.time[self.by_time]
        return replace(self, time=times)


def _topics_by_item(rows: pa.Table) -> pd.DataFrame:
    """Return a table with each item's most frequent topic among `rows`. Ties go to the first in alphabetical order."""
    named = rows.filter(pc.is_valid(rows["topic"]))
    votes = named.group_by(["item", "topic"]).aggregate([("user", "count"), ("spelling", "min")])
    ranked = votes.sort_by([("user_count", "descending"), ("topic", "ascending")]).to_pandas()
    ranked["several"] = ranked["item"].duplicated(keep=False)
    return ranked.drop_duplicates("item").rename(columns={"item": "name", "spelling_min": "spelling"})


def actions_in(rows: pa.Table, before: int | None = None) -> Actions:
    """Return each known user's earliest action on each item in the sorted `rows`, ignoring times from `before` on."""
    if before is not None:
        rows = rows.filter(pc.less(rows["time"], before))
    known = rows.filter(pc.not_equal(rows["user"], STRANGER))
    coded = known["item"].combine_chunks().dictionary_encode()
    item = coded.indices.to_numpy()
    user = known["user"].to_numpy()
    time = known["time"].to_numpy()
    earliest = (np.diff(item, prepend=-1) != 0) | (np.diff(user, prepend=STRANGER) != 0)
    starts = np.searchsorted(item[earliest], np.arange(len(coded.dictionary) + 1))
    items = pd.DataFrame({"name": coded.dictionary.to_pandas()}).merge(_topics_by_item(rows), how="left", on="name")
    return Actions(user[earliest], time[earliest], starts, items.assign(several=items["several"].eq(True)))
