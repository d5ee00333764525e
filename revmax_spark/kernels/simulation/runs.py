"""What cascades and races share: how a run starts, and what it counts."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels.compiler import routine
from revmax_spark.kernels.primitives import GOLDEN, scramble, unit
from revmax_spark.model.arrays import Array

PULL, PENDING, ODDS = range(3)
"""The columns of a run's scenario: factors on the table's probabilities, on pending chances and on offers' odds."""


class Starts(NamedTuple):
    """The seeds of some ads, end to end, and likewise their pending engagements, each ad's by falling chance."""

    seeds: Array
    acceptance: Array
    incentives: Array
    first_seed: Array
    pending: Array
    chances: Array
    first_pending: Array


def starts_of(seeds: Sequence[Array], pending: Sequence[Array]) -> Starts:
    """For each ad, rows of users, acceptance and incentives; and rows of users and chances."""
    (users, acceptance, incentives), (reached, chances) = (np.concatenate(each, axis=1) for each in (seeds, pending))
    first_seed, first_pending = (np.cumsum([0, *(own.shape[1] for own in each)]) for each in (seeds, pending))
    offers = users.astype(np.int64), acceptance.copy(), incentives.copy(), first_seed
    return Starts(*offers, reached.astype(np.int64), chances.copy(), first_pending)


class Tallies(NamedTuple):
    """The first three have a row for each run. All but `added` have a column for each length, or each ad of a race."""

    sizes: Array
    controls: Array
    unpaid: Array
    variances: Array
    reach: Array
    added: Array


def empty_tallies(runs: int, columns: int, seeds: int) -> Tallies:
    sizes, (controls, unpaid) = np.zeros((runs, columns), np.int32), np.zeros((2, runs, columns))
    return Tallies(sizes, controls, unpaid, np.zeros(columns), np.zeros(columns), np.zeros(seeds, np.int64))


@routine
def offer(acceptance: float, odds: float, state: Any) -> tuple[bool, float, Any]:
    """Whether it is taken up, and the chance of that. A sure one takes no random number."""
    if acceptance >= 1:
        return True, 1.0, state
    chance, state = acceptance * odds / (1 - acceptance + acceptance * odds), state + GOLDEN
    return unit(scramble(state)) < chance, chance, state


@routine
def next_pending(chances: Array, at: int, end: int, factor: float, state: Any) -> tuple[int, Any]:
    """The first from `at` on that comes true, or `end`.

    Most chances are tiny. They fall, so it can skip ahead as if all were as likely as the first, and then thin.
    """
    while at < end and factor * chances[at] > 0:
        bound, state = min(factor * chances[at], 1.0), state + GOLDEN
        skipped = math.log1p(-unit(scramble(state))) / math.log1p(-bound) if bound < 1 else 0.0
        if skipped >= end - at:
            break
        at, state = at + int(skipped), state + GOLDEN
        if unit(scramble(state)) * bound < factor * chances[at]:
            return at, state
        at += 1
    return end, state
