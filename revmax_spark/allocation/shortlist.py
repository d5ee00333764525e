"""The part of the sample that the driver holds: the sets cut down to the users who might be chosen."""

from collections.abc import Sequence

import numpy as np

from revmax_spark.model.arrays import Array
from revmax_spark.model.samples import Index, Pool, Samples

SMALL_SAMPLE_MEMBERS = 1 << 27
"""A sample this small is fetched whole, since that is quicker than coming back for more."""


class Shortlist:
    """One list of users for each mixture, with their sets in the ranking pools and in the ledgers."""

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
        return self.first_slots[pool] + np.searchsorted(self.users[pool], users)

    def fetch(self, wanted: Sequence[Array], ranking: Sequence[Pool], ledger: Sequence[Pool]) -> tuple[Index, Index]:
        """Indexes that hold at least the users marked in `wanted`. The ledger may be the ranking pools themselves."""
        kinds = dict.fromkeys([tuple(ranking), tuple(ledger)])
        same_pools = self.serves(ranking)
        self._indexes = {pools: index for pools, index in self._indexes.items() if pools in kinds}
        small = sum(pool.members for pools in kinds for pool in pools) <= self._small
        held = [int(marks[users].sum()) for marks, users in zip(wanted, self.users, strict=False)]
        if held != [int(marks.sum()) for marks in wanted] or not (same_pools or small):
            if same_pools:  # A search over surcharges comes back to earlier queues.
                for marks, users in zip(wanted, self.users, strict=True):
                    marks[users] = True
            self.users = [np.flatnonzero(marks | small).astype(np.int32) for marks in wanted]
            self._indexes = {}
        for pools in kinds:
            if pools not in self._indexes:
                self._indexes[pools] = self.samples.index(pools, self.users)
        return self.index(ranking), self.index(ledger)
