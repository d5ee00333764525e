"""The greedy search, on a shortlist that grows until no user who was left out could have been picked.

The *shortlist* is the users whose RR sets the driver has fetched, and a *queue* has them in order of priority. A list's
*room* is the payment up to which it may be filled.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from revmax_spark.allocation.drafts import Draft, Room
from revmax_spark.allocation.search.priority import Priority
from revmax_spark.allocation.search.queues import END_OF_LIST, queues_for
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.state import drafts_of, payments, search_state
from revmax_spark.kernels.selection import greedy as kernel
from revmax_spark.kernels.selection.candidates import LEFT_OUT
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Problem
from revmax_spark.progress import log

DEEPER = 3
"""The factor by which queues grow when they prove too short. Each growth may cost a pass over the pools."""


@dataclass(frozen=True)
class Greedy:
    """Picks seeds for all of a problem's ads at once, by one priority, on one sample."""

    sample: RankedSample
    problem: Problem
    priority: Priority

    def fill(self, drafts: Sequence[Draft], rooms: Mapping[int, Room]) -> list[Draft]:
        """Return the drafts, with unhired users added to each that has an entry in `rooms`, up to that payment."""
        rooms = {a: room for a, room in rooms.items() if self.problem.can_spend(a)}
        while True:
            queues = queues_for(self.sample, self.problem, self.priority)
            state = search_state(self.sample, self.problem, self.priority, queues, drafts, rooms)
            first_rows = state.heaps.cursor.copy()
            finished = self._select(state, drafts)
            if finished and _reopen_unfilled(state, rooms, first_rows):
                finished = self._select(state, drafts)
            if finished:
                return drafts_of(state, drafts)
            self._deepen(state)
            del state  # Its arrays should go before the larger ones are made.

    def _select(self, state: kernel.Search, drafts: Sequence[Draft]) -> bool:
        """Run the kernel until every list has ended. Return False if that takes longer queues."""
        accounts = state.accounts
        ending = END_OF_LIST * np.array([draft.budget for draft in drafts])
        while self.priority.select(state) == LEFT_OUT:
            stuck = (accounts["status"] == kernel.STALE) & (accounts["row"] == LEFT_OUT)
            nearly_full = accounts["limit"] - payments(accounts) <= ending
            if not self.sample.small_share or not nearly_full[stuck].all():
                return False
            # These lists go on with the small seeds that follow the cut in their queues.
            state.heaps.cursor[stuck] += 1
            accounts["row"][stuck] = 0
            accounts["dropped"][stuck] += 1
        return True

    def _deepen(self, state: kernel.Search) -> None:
        """Lengthen the queues of the lists that have not ended, the more so the further they have to go."""
        log.debug("Extending the shortlist")
        factors = np.ones(len(self.problem.diffusions))
        for a in np.flatnonzero(state.accounts["status"] <= kernel.READY):
            account = state.accounts[a]
            spent = np.clip(payments(account) / max(account["limit"], 1e-9), 0.5, 1)
            pool = self.problem.pool_of[a]
            factors[pool] = max(factors[pool], DEEPER / spent)
        self.sample.depths[:] = (factors * self.sample.depths).tolist()


def _reopen_unfilled(state: kernel.Search, rooms: Mapping[int, Room], first_rows: Array) -> bool:
    """Let each list that ended short of full try again, with its room's `last_resort` as limit. Say if any does.

    `first_rows` has the row at which each ad's queue starts, to which it is rewound.
    """
    reopened = False
    for a, room in rooms.items():
        account = state.accounts[a]
        passed_over = account["status"] == kernel.FULL or (account["status"] == kernel.EXHAUSTED and account["dropped"])
        if passed_over and payments(account) <= room.full and room.limit < room.last_resort:
            account["limit"] = room.last_resort
            account["status"] = kernel.STALE
            state.heaps.cursor[a] = first_rows[a]
            state.heaps.size[a] = 0
            if state.windows:
                state.windows.size[a] = 0
            reopened = True
    return reopened
