"""The part of the sample that the driver holds: the RR sets of only those users who might be chosen."""

from collections.abc import Sequence

import numpy as np

from revmax_spark.model.arrays import Array
from revmax_spark.model.samples import Index, Pool, Samples

SMALL_SAMPLE_MEMBERS = 1 << 27
"""RR sets whose sizes sum to at most this are fetched for all users at once, which is quicker than several fetches."""


class Shortlist:
    """The users whose RR sets the driver has fetched: a sorted array for each diffusion, and `indexes` to their sets.

    A user's *slot* is their position in the concatenation of those arrays.
    """

    def __init__(self, samples: Samples, small: int = SMALL_SAMPLE_MEMBERS) -> None:
        self.samples = samples
        self.users: list[Array] = []
        self.indexes: dict[Sequence[Pool], Index] = {}
        self._small = small

    @property
    def first_slots(self) -> Array:
        return np.cumsum([0, *map(len, self.users)])

    @property
    def is_whole(self) -> bool:
        return {len(users) for users in self.users} == {self.samples.users}

    def slots(self, pool: int, users: Array) -> Array:
        """Return each user's position in the concatenated shortlists, or -1 if they are not on `pool`'s shortlist."""
        slot_of = np.full(self.samples.users, -1)
        slot_of[self.users[pool]] = np.arange(*self.first_slots[pool : pool + 2])
        return slot_of[users]

    def fetch(self, wanted: Sequence[Array], ranking: Sequence[Pool], held_out: Sequence[Pool]) -> None:
        """Make sure that `indexes` has the RR sets of each diffusion's `wanted` users, fetching them if necessary."""
        needed = dict.fromkeys([ranking, held_out])
        is_small = sum(pool.members for pools in needed for pool in pools) <= self._small
        same_ranking = ranking in self.indexes
        is_kept = self.is_whole and (same_ranking or is_small)
        if same_ranking and not is_kept:
            is_kept = all((self.slots(pool, users) >= 0).all() for pool, users in enumerate(wanted))
            # A search under caps comes back to earlier queues, so their users stay.
            wanted = [np.append(users, listed) for users, listed in zip(wanted, self.users, strict=True)]
        self.indexes = {pools: index for pools, index in self.indexes.items() if is_kept and pools in needed}
        if not is_kept:
            is_listed = (np.bincount(users, minlength=self.samples.users) + is_small for users in wanted)
            self.users = [np.flatnonzero(flags).astype(np.int32) for flags in is_listed]
        for pools in needed:
            if pools not in self.indexes:
                self.indexes[pools] = self.samples.index(pools, self.users)
