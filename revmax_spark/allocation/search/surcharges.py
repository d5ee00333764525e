"""Earning the most under a cap on seeds.

A cap makes each place in the list scarce. A surcharge on every seed is the price of a place: it favours users who
bring more each. The best one is about the smallest at which the budget runs out no later than the places do.
"""

from dataclasses import replace

import numpy as np

from revmax_spark.allocation.search.greedy import Selection, search
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.rules import Order, Rule
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Problem

_LEVELS = 128  # Surcharges lie on one grid, so that advertisers at the same level share a queue.
_LEVELS_PER_DOUBLING, _SMALLEST_IN_CPE = 4, 2.0**-8  # From nothing to speak of up to 16 million engagements.
_BISECTIONS = _LEVELS.bit_length() - 1
_RAISES = 4  # On Epinions under caps of 100 they add 0.9% to the revenue, and with rivals 1.7% to the bill.


def search_under_caps(sample: RankedSample, problem: Problem, rule: Rule, accounts: Array) -> Selection:
    """Bisects every capped advertiser's surcharge at once, and returns the trial that earns the most.

    Revenue falls steeply below the best level and gently above it, and one advertiser's choices move the others' best
    levels. So the search ends by raising all the levels that it found, a step at a time.
    """
    best = trial = search(sample, problem, rule, accounts)
    has_room = accounts["cap"] > [len(seeds) for seeds in problem.committed]
    unit = _SMALLEST_IN_CPE * float(np.median([ad.cpe for ad in problem.ads]))
    levels = np.zeros(len(accounts), np.int64)
    too_low, enough = levels - 1, levels + _LEVELS
    for number in range(_BISECTIONS + _RAISES if rule.order == Order.RATIO else 0):
        capped, previous = (np.array(trial.stopped_by) == "max_seeds") & has_room, levels
        if number <= _BISECTIONS:
            too_low, enough = np.where(capped, levels, too_low), np.where(capped, enough, levels)
            enough = np.where(enough <= too_low, too_low + _LEVELS // 2**number, enough)
            levels = np.minimum((too_low + enough + 1) // 2, _LEVELS)
        else:
            levels = np.minimum(levels + np.where(capped, 2, levels > 0), _LEVELS)
        if not np.array_equal(levels, previous):
            surcharges = np.where(levels > 0, unit * 2.0 ** (levels / _LEVELS_PER_DOUBLING), 0.0)
            trial = search(sample, problem, replace(trial.rule, surcharges=surcharges.tolist()), accounts)
            best = max(best, trial, key=lambda selection: selection.revenue)
    return replace(best, rule=replace(best.rule, depth=trial.rule.depth))
