"""The part of the sample that the driver holds: the RR sets of only those users who might be chosen."""

from collections.abc import Sequence

import numpy as np

from revmax_spark.model.arrays import Array
from revmax_spark.model.samples import Index, Pool, Samples

SMALL_SAMPLE_MEMBERS = 1 << 27
"""A sample with at most this many members in all is fetched whole, since that is quicker than coming back for more."""

Wanted = Sequence[tuple[int, Array]]
"""Pairs of a pool's position and some users."""


class Shortlist:
    """One ascending list of users for each diffusion, with their sets in the ranking and held-out pools.

    A user's *slot* is their position when the lists of all diffusions are laid end to end.
    """

    def __init__(self, samples: Samples, small: int = SMALL_SAMPLE_MEMBERS) -> None:
        self.samples = samples
        self.users: list[Array] = []
        self._small = small
        self._indexes: dict[tuple[Pool, ...], Index] = {}

    @property
    def first_slots(self) -> Array:
        return np.cumsum([0, *map(len, self.users)])

    @property
    def is_whole(self) -> bool:
        return bool(self.users) and all(len(users) == self.samples.users for users in self.users)

    def index(self, pools: Sequence[Pool]) -> Index:
        """Return each shortlisted user's sets in `pools`, the last `fetch`'s ranking or held-out pools."""
        return self._indexes[tuple(pools)]

    def slots(self, pool: int, users: Array) -> Array:
        """Return the slot of each of these users, who must be on this pool's list."""
        listed = self.users[pool]
        position = np.empty(self.samples.users, np.int32)
        position[listed] = np.arange(len(listed), dtype=np.int32)
        return self.first_slots[pool] + position[users].astype(np.int64)

    def fetch(self, wanted: Wanted, ranking: Sequence[Pool], held_out: Sequence[Pool]) -> tuple[Index, Index]:
        """Return the sets of the shortlisted users in the ranking and the held-out pools, fetching them if need be.

        `wanted` names users who must be on the shortlist.
        """
        needed = dict.fromkeys([tuple(ranking), tuple(held_out)])
        same_ranking = tuple(ranking) in self._indexes
        self._indexes = {pools: index for pools, index in self._indexes.items() if pools in needed}
        is_small = sum(pool.members for pools in needed for pool in pools) <= self._small
        if not self._holds(wanted) or not (same_ranking or is_small):
            if same_ranking:  # A search under caps comes back to earlier queues, so their users stay.
                wanted = [*wanted, *enumerate(self.users)]
            self._indexes = {}
            self.users = [
                np.flatnonzero(self._flags(wanted, pool) | is_small).astype(np.int32) for pool in range(len(ranking))
            ]
        for pools in needed:
            if pools not in self._indexes:
                self._indexes[pools] = self.samples.index(pools, self.users)
        return self.index(ranking), self.index(held_out)

    def _holds(self, wanted: Wanted) -> bool:
        if self.is_whole or not self.users:
            return self.is_whole
        return all(self._flags([(pool, self.users[pool])], pool)[users].all() for pool, users in wanted)

    def _flags(self, wanted: Wanted, pool: int) -> Array:
        flags = np.zeros(self.samples.users, np.bool_)
        for position, users in wanted:
            if position == pool:
                flags[users] = True
        return flags
