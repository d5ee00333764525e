"""The paper's greedy, which pauses whenever an ad has as many seeds as was guessed, so that the sample can grow.

An ad's *latent size* is the paper's running guess at how many seeds it will have, which sets the size of the sample.
"""

from collections.abc import Callable

import numpy as np

from revmax_spark.allocation.drafts import Draft, Room, first_drafts
from revmax_spark.allocation.search.priority import Priority
from revmax_spark.allocation.search.queues import queues_for
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.state import drafts_of, search_state
from revmax_spark.kernels.selection import paper as kernel
from revmax_spark.kernels.selection.candidates import LEFT_OUT
from revmax_spark.kernels.selection.greedy import DONE
from revmax_spark.model.arrays import Array
from revmax_spark.model.incentives import SharedColumns
from revmax_spark.model.problem import Problem


class PausingSearch:
    """A greedy search in progress. While it pauses, `latent_sizes` and each account's `limit` may be revised."""

    def __init__(self, sample: RankedSample, problem: Problem, priority: Priority) -> None:
        self.latent_sizes = np.ones(len(problem.ads), np.int64)
        self._problem = problem
        self._priority = priority
        free_of_charge = SharedColumns([np.zeros(problem.users)], [0] * len(problem.ads))
        self._with_everybody_free = Problem(problem.users, problem.ads, free_of_charge)
        self._start(sample, first_drafts(problem), [ad.budget_free for ad in problem.ads])

    @property
    def accounts(self) -> Array:
        return self._state.accounts

    def advance(self) -> int | None:
        """Pick until an ad has its latent number of seeds, and return that ad. Return None at the end."""
        paused = self._on_long_enough_queues(lambda: kernel.select_until(self._state, self.latent_sizes))
        return None if paused == DONE else paused

    def largest_gain(self, a: int) -> int:
        """Return the most sets that any one user would add to an ad's seeds."""
        heap = len(self._problem.ads) + a
        return self._on_long_enough_queues(lambda: kernel.largest_gain(self._state, a, heap))

    def move_to(self, sample: RankedSample) -> None:
        """Continue the search on another sample, keeping the seeds so far and counting again what they cover."""
        drafts = self.drafts()
        limits = self.accounts["limit"].tolist()
        del self._state  # Its arrays should go before the larger ones are made.
        self._start(sample, drafts, limits)

    def drafts(self) -> list[Draft]:
        return drafts_of(self._state, self._first_drafts)

    def _start(self, sample: RankedSample, drafts: list[Draft], limits: list[float]) -> None:
        """Set the search up with the drafts' seeds hired, and each ad's payment held to its entry of `limits`.

        Each ad also gets a queue of all users by gain, for `largest_gain`.
        """
        self.sample = sample
        self._first_drafts = drafts
        queues = queues_for(sample, self._problem, self._priority)
        queues += queues_for(sample, self._with_everybody_free, Priority(cost_sensitive=False))
        rooms = {a: Room(limit, limit) for a, limit in enumerate(limits)}
        self._state = search_state(sample, self._problem, self._priority, queues, drafts, rooms)

    def _on_long_enough_queues(self, step: Callable[[], int]) -> int:
        """Return the result of `step`, lengthening the queues and trying again for as long as it runs off their end."""
        while (result := step()) == LEFT_OUT:
            self.sample.deepen(set(self._problem.pool_of))
            self.move_to(self.sample)
        return result
