"""A greedy search that stops at given numbers of seeds, and can go on from there on a larger sample."""

from collections.abc import Callable

from revmax_spark.allocation.search.greedy import Selection, selection_of
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.rules import DEEPER, Rule, open_accounts
from revmax_spark.allocation.search.search_state import search_state
from revmax_spark.kernels.selection import greedy as kernel
from revmax_spark.kernels.selection.candidates import LEFT_OUT
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Problem


class PausingSearch:
    """The paper revises its limits between picks, so `accounts` may be changed while it pauses."""

    def __init__(self, sample: RankedSample, problem: Problem, rule: Rule) -> None:
        self.sample, self._problem, self._rule, self._signed = sample, problem, rule, problem.committed
        self._state = search_state(sample, problem, rule, open_accounts(problem), self._signed)

    @property
    def accounts(self) -> Array:
        return self._state.accounts

    def advance(self) -> int | None:
        """Pick until an ad reaches its account's `pause`, and return it; None at the end."""
        paused = self._deep_enough(lambda: kernel.select(self._state))
        return None if paused == kernel.DONE else paused

    def largest_gain(self, a: int) -> int:
        return self._deep_enough(lambda: kernel.largest_gain(self._state, a))

    def move_to(self, sample: RankedSample) -> None:
        """Start again from the seeds so far, recounting what they cover."""
        self.sample, self._signed, accounts = sample, self.selection().seeds, self.accounts
        del self._state
        self._state = search_state(sample, self._problem, self._rule, accounts, self._signed)

    def selection(self) -> Selection:
        return selection_of(self._state, self._problem, self._rule, self._signed)

    def _deep_enough(self, step: Callable[[], int]) -> int:
        while (found := step()) == LEFT_OUT:
            self._rule = self._rule.deeper([DEEPER] * len(self._problem.diffusions))
            self.move_to(self.sample)
        return found
