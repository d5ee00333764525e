"""Whether what the graph explains is influence, or only friends liking the same things.

Shared taste decides who acts on an item, and says nothing of when. So the placebo keeps each item's users and its
times, pairs them at random, and is fitted like the real log.
"""

from dataclasses import dataclass

import numpy as np

from revmax_spark.learning.fitting import Fit

_STANDARD_ERRORS = 3.0  # Chance alone gives such a lead about once in a thousand logs.
_LEAST_IN_ORDER = 0.05
"""To show influence by order, the log must beat the placebo in actions that follow a followee's by this share of the
actions put down to followees. Simulated influence gives 0.3.
"""
_LEAST_IN_FIT = 0.2
"""To show influence by the fit, the log must beat the placebo in actions put down to followees by this share of those
that follow a followee's. Taste alone gives under 0.1.
"""


@dataclass(frozen=True)
class Verdict:
    """The result of the placebo test: the shares of the real and of the shuffled actions that followees explain."""

    actions: int
    """The number of actions, leaving out the items' first, which nobody can have caused."""
    explained: float
    placebo_explained: float
    """The share of the placebo's actions that its fit puts down to a followee, as `explained` is of the real ones."""
    after_a_followee: float
    placebo_after_a_followee: float
    """The share of the placebo's actions that came after a followee's, as `after_a_followee` is of the real ones."""
    survives: bool


def verdict_on(real: Fit, placebo: Fit) -> Verdict:
    """Judge whether followees explain plainly more of the real log than of the placebo, whose times are shuffled.

    Either of two signs will do. One is that more actions follow a followee's. In a dense graph nearly all do in any
    order, so the other is that the fit, which sees the delays, puts more down to followees. Standard errors take items
    to be independent.
    """
    squares = np.zeros(2)
    for ours, theirs in zip(real.item_estimates(), placebo.item_estimates(), strict=True):
        squares += np.square([ours.successes - theirs.successes, ours.explained - theirs.explained]).sum(axis=1)
    leads = np.array([real.census.successes - placebo.census.successes, real.explained - placebo.explained])
    least = np.array([_LEAST_IN_ORDER * real.explained, _LEAST_IN_FIT * real.census.successes])
    actions = real.census.sums.later_actions
    return Verdict(
        actions=actions,
        explained=real.explained / max(actions, 1),
        placebo_explained=placebo.explained / max(actions, 1),
        after_a_followee=real.census.successes / max(actions, 1),
        placebo_after_a_followee=placebo.census.successes / max(actions, 1),
        survives=bool((leads > np.maximum(least, _STANDARD_ERRORS * np.sqrt(squares))).any()),
    )
