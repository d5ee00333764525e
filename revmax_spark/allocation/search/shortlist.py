"""The part of the sample that the driver holds: the sets cut down to the users who might be chosen."""

from collections.abc import Sequence

import numpy as np

from revmax_spark.model.arrays import Array
from revmax_spark.model.samples import Index, Pool, Samples

SMALL_SAMPLE_MEMBERS = 1 << 27
"""A sample this small is fetched whole, since that is quicker than coming back for more."""


class Shortlist:
    """One list of users for each diffusion, with their sets in the ranking and held-out pools."""

    def __init__(self, samples: Samples, small: int = SMALL_SAMPLE_MEMBERS) -> None:
        self.samples, self._small = samples, small
        self.users: list[Array] = []
        self._indexes: dict[tuple[Pool, ...], Index] = {}

    @property
    def first_slots(self) -> Array:
        return np.cumsum([0, *map(len, self.users)])

    @property
    def is_whole(self) -> bool:
        return all(len(users) == self.samples.users for users in self.users)

    def serves(self, ranking: Sequence[Pool]) -> bool:
        return tuple(ranking) in self._indexes

    def index(self, pools: Sequence[Pool]) -> Index:
        """As last fetched."""
        return self._indexes[tuple(pools)]

    def slots(self, pool: int, users: Array) -> Array:
        """The users must be listed. A table by user is far quicker than a binary search for each."""
        listed, slot_of = self.users[pool], np.empty(self.samples.users, np.int32)
        slot_of[listed] = np.arange(len(listed), dtype=np.int32)
        return self.first_slots[pool] + slot_of[users].astype(np.int64)

    def fetch(
        self, wanted: Sequence[tuple[int, Array]], ranking: Sequence[Pool], held_out: Sequence[Pool]
    ) -> tuple[Index, Index]:
        """Indexes that hold at least the wanted users of each pool. The held-out pools may be the ranking ones."""
        kinds, same_pools = dict.fromkeys([tuple(ranking), tuple(held_out)]), self.serves(ranking)
        self._indexes = {pools: index for pools, index in self._indexes.items() if pools in kinds}
        small = sum(pool.members for pools in kinds for pool in pools) <= self._small
        if not (same_pools or small) or not self.holds(wanted):
            # A search over surcharges comes back to earlier queues, so their users stay.
            wanted = [*wanted, *enumerate(self.users if same_pools else ())]
            self.users, self._indexes = [], {}
            for pool in range(len(ranking)):
                self.users.append(np.flatnonzero(self._marks(wanted, pool) | small).astype(np.int32))
        for pools in kinds:
            if pools not in self._indexes:
                self._indexes[pools] = self.samples.index(pools, self.users)
        return self.index(ranking), self.index(held_out)

    def holds(self, wanted: Sequence[tuple[int, Array]]) -> bool:
        if not self.users or self.is_whole:
            return bool(self.users)
        return all(self._marks([(pool, self.users[pool])], pool)[users].all() for pool, users in wanted)

    def _marks(self, wanted: Sequence[tuple[int, Array]], pool: int) -> Array:
        marks = np.zeros(self.samples.users, np.bool_)
        for own, users in wanted:
            marks[users if own == pool else slice(0)] = True
        return marks
