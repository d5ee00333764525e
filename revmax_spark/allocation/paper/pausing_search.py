"""The paper's greedy search, which can pause so that more RR sets are drawn.

It pauses when an ad reaches its *latent size*: the running estimate of its final number of seeds.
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
    """A resumable greedy search. In a pause, the caller may change `latent_sizes` and the accounts' payment limits."""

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
        """Pick seeds until some ad `a` has `latent_sizes[a]` of them, and return `a`. Return None at the end."""
        paused = self._on_long_enough_queues(lambda: kernel.select_until(self._state, self.latent_sizes))
        return None if paused == DONE else paused

    def largest_gain(self, a: int) -> int:
        """Return the largest number of RR sets that any one user would newly cover for ad `a`."""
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
        """Build the kernel's state from the drafts' seeds, with `limits` as the ads' largest payments.

        Each ad gets a second queue of candidates, sorted by gain alone, which `largest_gain` reads.
        """
        self.sample = sample
        self._first_drafts = drafts
        queues = queues_for(sample, self._problem, self._priority)
        queues += queues_for(sample, self._with_everybody_free, Priority(cost_sensitive=False))
        rooms = {a: Room(limit, limit) for a, limit in enumerate(limits)}
        self._state = search_state(sample, self._problem, self._priority, queues, drafts, rooms)

    def _on_long_enough_queues(self, step: Callable[[], int]) -> int:
        """Return the result of `step`, retrying with longer candidate queues whenever it runs out of candidates."""
        while (result := step()) == LEFT_OUT:
            self.sample.deepen(set(self._problem.pool_of))
            self.move_to(self.sample)
        return result
