"""The placebo test of whether a log shows real influence, or only friends who like the same things (homophily).

Shared taste decides who acts on an item, but not when. So the placebo is the log with each item's times shuffled
among its users, and it is fitted like the real log.
"""

from dataclasses import dataclass

import numpy as np

from revmax_spark.learning.fitting import Fit

_STANDARD_ERRORS = 3.0  # Chance alone gives such a lead about once in a thousand logs.
_LEAST_IN_ORDER = 0.05
"""The least lead over the placebo in actions that follow a followee's, as a share of the actions attributed to
followees. Simulated influence gives 0.3.
"""
_LEAST_IN_FIT = 0.2
"""The least lead over the placebo in actions attributed to followees, as a share of the actions that follow a
followee's. Shared taste alone gives under 0.1.
"""


@dataclass(frozen=True)
class Verdict:
    """The result of the placebo test, which compares the influence found in the log and in a time-shuffled copy."""

    actions: int
    """The number of actions, leaving out the items' first, which nobody can have caused."""
    explained: float
    placebo_explained: float
    """The share of the actions attributed to a followee in the shuffled log. `explained` is the real log's."""
    after_a_followee: float
    placebo_after_a_followee: float
    """The share of the placebo's actions that came after a followee's, as `after_a_followee` is of the real ones."""
    survives: bool


def verdict_on(real: Fit, placebo: Fit) -> Verdict:
    """Test whether the real log shows significantly more influence than the placebo, its time-shuffled copy.

    It passes if more actions come after a followee's, or if its fit attributes more actions to followees. Dense graphs
    need the second test, as nearly all actions follow a followee's in any order. Items are assumed independent.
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
