"""The driver's side of the greedy search: it runs the kernel, and fetches more candidates when those run out.

Only the most promising users' RR sets are fetched. They wait in *queues*, sorted by priority. If a user beyond the end
of a queue might be the best pick, the search starts again with longer queues.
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
from revmax_spark.model.problem import Problem
from revmax_spark.progress import log


@dataclass(frozen=True)
class Greedy:
    """The greedy search, which picks seeds for all of a problem's ads at once, by one priority, on one sample."""

    sample: RankedSample
    problem: Problem
    priority: Priority

    def fill(self, drafts: Sequence[Draft], rooms: Mapping[int, Room]) -> list[Draft]:
        """Return the drafts, with seeds added greedily. `rooms` maps each ad to be filled to its payment limits."""
        drafts = self._filled(drafts, rooms)
        last_resorts = {
            a: room._replace(limit=room.last_resort)
            for a, room in rooms.items()
            if drafts[a].stopped_by == "budget" and drafts[a].payment <= room.full and room.limit < room.last_resort
        }
        return self._filled(drafts, last_resorts) if last_resorts else drafts

    def _filled(self, drafts: Sequence[Draft], rooms: Mapping[int, Room]) -> list[Draft]:
        """Return the drafts after one greedy search, which restarts with more candidates whenever it runs out."""
        while True:
            queues = queues_for(self.sample, self.problem, self.priority)
            state = search_state(self.sample, self.problem, self.priority, queues, drafts, rooms)
            if self._select(state, drafts):
                return [longer if a in rooms else drafts[a] for a, longer in enumerate(drafts_of(state, drafts))]
            log.debug("Extending the shortlist")
            unfinished = np.flatnonzero(state.accounts["status"] <= kernel.READY)
            self.sample.deepen({self.problem.pool_of[a] for a in unfinished})
            del state  # Its arrays should go before the larger ones are made.

    def _select(self, state: kernel.Search, drafts: Sequence[Draft]) -> bool:
        """Pick seeds until every ad's list is complete. Return False if the queues have too few candidates for that."""
        accounts = state.accounts
        ending = END_OF_LIST * np.array([draft.budget for draft in drafts])
        while kernel.select(state) == LEFT_OUT:
            stuck = (accounts["status"] == kernel.STALE) & (accounts["row"] == LEFT_OUT)
            nearly_full = accounts["limit"] - payments(accounts) <= ending
            if not self.sample.small_share or not nearly_full[stuck].all():
                return False
            # These lists go on with the small seeds that follow the cut in their queues.
            state.heaps.cursor[stuck] += 1
            accounts["row"][stuck] = 0
            accounts["dropped"][stuck] += 1
        return True
