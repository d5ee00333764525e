"""Whether what the graph explains is influence, or only friends liking the same things.

Shared taste decides who acts on an item, and says nothing of when. So the placebo keeps each item's users and its
times, pairs them at random, and is fitted like the real log.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from revmax_spark.learning.census import followed
from revmax_spark.learning.credit import ItemFactors
from revmax_spark.learning.evidence import Piece
from revmax_spark.learning.fitting import Fit
from revmax_spark.learning.passes import read_record
from revmax_spark.model.arrays import Array
from revmax_spark.storage import Location
from revmax_spark.workdir.executors import Result
from revmax_spark.workdir.manifests import Entry

_STANDARD_ERRORS = 3.0
_LEAST_IN_ORDER = 0.05
"""The least by which the log must beat the placebo in actions that follow a followee's, as a share of the explained
actions. Simulated influence gives 0.3 and more.
"""
_LEAST_IN_FIT = 0.2
"""The least by which the log must beat the placebo in explained actions, as a share of those that follow a followee's.
Without influence it is under 0.1.
"""


@dataclass(frozen=True)
class Verdict:
    """How much of the log the graph explains, beside how much of the placebo."""

    actions: int
    """The number of actions, leaving out the items' first, which nobody can have caused."""
    explained: float
    placebo_explained: float
    """The share of the placebo's actions that its fit puts down to a followee, as `explained` is of the real ones."""
    after_a_followee: float
    placebo_after_a_followee: float
    """The share of the placebo's actions that came after a followee's, as `after_a_followee` is of the real ones."""
    survives: bool


def _by_item(scratch: Location, last_delay: int, entry: Entry, items: Entry) -> Array:
    piece = read_record(Piece, scratch, entry)
    successes = np.unique(piece.effect[followed(piece, last_delay, held_out=False)])
    explained = read_record(ItemFactors, scratch, items).explained
    return np.array([np.bincount(piece.item[successes], minlength=len(explained)), explained])


def _squared_differences(scratch: Location, last_delay: int, *both: tuple[Entry, Entry]) -> Result:
    """Return the sums over items of (real - placebo) squared, for the successes and for the explained actions.

    `both` has the stored piece and item factors of the real log, and then the placebo's, which hold the same items.
    """
    real, placebo = (_by_item(scratch, last_delay, *entries) for entries in both)
    return {"squares": np.square(real - placebo).sum(axis=1).tolist()}


def verdict_on(real: Fit, placebo: Fit) -> Verdict:
    """Judge whether the real log leads its placebo, taking items for the independent units.

    Either of two signs will do. One is the order of actions. In a dense graph nearly every action follows some
    followee's in any order, and then the delays tell, through the fit.
    """
    passes = real.evidence.passes
    work = partial(_squared_differences, passes.scratch, real.evidence.view.bins.delays)
    pieces = (zip(fit.evidence.pieces, fit.items, strict=True) for fit in (real, placebo))
    answers = passes.run("Comparing", {0: [partial(work, *both) for both in zip(*pieces, strict=True)]})[0]
    errors = np.sqrt(np.sum([answer["squares"] for answer in answers], axis=0))
    excess = np.array([real.census.successes - placebo.census.successes, real.explained - placebo.explained])
    least = np.array([_LEAST_IN_ORDER * real.explained, _LEAST_IN_FIT * real.census.successes])
    actions = int(real.census.sums.later_actions)
    counts = real.explained, placebo.explained, real.census.successes, placebo.census.successes
    survives = bool((excess > np.maximum(least, _STANDARD_ERRORS * errors)).any())
    return Verdict(actions, *(count / max(actions, 1) for count in counts), survives)  # type: ignore[call-arg,arg-type]
