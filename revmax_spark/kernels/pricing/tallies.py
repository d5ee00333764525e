"""Counting, for each user, the RR sets that hold the user and the live arcs from the user into sets.

Such an arc is a *hit*. A user's second or later hit on one set is a *repeat*, and so is any hit by the set's root.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from revmax_spark.kernels.parallel import in_threads
from revmax_spark.kernels.sampling.sampler import Sampler
from revmax_spark.kernels.selection.coverage import add_counts
from revmax_spark.model.arrays import Array, frozen

RootsAndStream = Callable[[int], tuple[Array, int]]
"""A function that takes the number of a block of RR sets, and returns its sets' roots and its random seed."""


class HitTally:
    """Per-user counts over a growing sample of RR sets: `memberships` and `repeats`.

    The first counts the sets that hold the user, except as root. The second counts the live arcs from the user into
    sets that held the user already.
    """

    def __init__(self, users: int, seed_strength: float) -> None:
        # Axes: the user as unpaid and, if that differs, as a seed; the sample's half (even or odd blocks); the user.
        self.memberships, self.repeats = np.zeros((2, 1 if seed_strength == 1 else 2, 2, users), np.uint32)
        self.sets = 0
        self._blocks = 0
        self._members = 0
        self._squared_sizes = 0

    @property
    def shared_error(self) -> float:
        """The relative standard error of the mean spread over all users, as estimated by the mean RR set size."""
        return math.sqrt(max(self._squared_sizes / self._members**2 - 1 / self.sets, 0))

    def grow(self, sampler: Sampler, blocks_per_half: int, roots_and_stream: RootsAndStream, mean_size: float) -> None:
        """Draw and count RR sets until the sample has 2 * `blocks_per_half` blocks. `mean_size` sizes the buffers."""

        def draw(is_paid: bool, block: int) -> tuple[Array, Array]:
            return sampler.draw_with_repeats(*roots_and_stream(block), mean_size, is_paid)

        blocks = range(self._blocks, 2 * blocks_per_half)
        self._blocks = blocks.stop
        for paid in range(len(self.repeats)):
            for block, (members, repeats) in zip(blocks, in_threads(partial(draw, paid == 1), blocks), strict=True):
                add_counts(frozen(members), self.memberships[paid, block % 2], False)
                add_counts(frozen(repeats), self.repeats[paid, block % 2], False)
                if not paid:
                    sizes = np.diff(np.flatnonzero(members < 0), append=len(members))
                    self.sets += len(sizes)
                    self._members += len(members)
                    self._squared_sizes += int(np.square(sizes).sum())
