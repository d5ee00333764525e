"""Counting, for each user, the RR sets that hold the user and the live arcs from the user into sets.

Such an arc is a *hit*. Every hit on a set but the first is a *repeat*, and so is any hit by the set's root. A *tally*
has these counts for users' unpaid tries and, if a seed's tries differ from those, again for their tries as seeds.
"""

import numpy as np

from revmax_spark.kernels.sampling.sampler import Sampler
from revmax_spark.kernels.selection.coverage import add_counts
from revmax_spark.model.arrays import Array, frozen

SETS, REPEATS = range(2)


def empty_tally(users: int, seed_strength: float) -> Array:
    """Return zeros with three axes: unpaid or paid, `SETS` or `REPEATS`, and the user."""
    return np.zeros((1 if seed_strength == 1 else 2, 2, users), np.uint32)


def sets_and_repeats(
    sampler: Sampler, tally: Array, roots: Array, stream: int, mean_size: float
) -> list[tuple[Array, Array]]:
    """Draw an RR set for each root, and return the members and the repeats for each kind of try in the tally."""
    return [sampler.draw_with_repeats(roots, stream, mean_size, paid == 1) for paid in range(len(tally))]


def add_to_tally(tally: Array, drawn: list[tuple[Array, Array]]) -> int:
    """Add a result of `sets_and_repeats` to the tally, and return the sum of the sets' squared sizes."""
    for counts, (members, repeats) in zip(tally, drawn, strict=True):
        add_counts(frozen(members), counts[SETS], False)
        add_counts(frozen(repeats), counts[REPEATS], False)
    members = drawn[0][0]
    return int(np.square(np.diff(np.flatnonzero(members < 0), append=len(members))).sum())
