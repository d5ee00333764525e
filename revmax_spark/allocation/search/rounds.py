"""Repeating the greedy search on twice as many RR sets each round, until the revenue stops improving."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from revmax_spark.allocation.drafts import Draft, Room
from revmax_spark.allocation.search.caps import fill_under_caps, revenue_of
from revmax_spark.allocation.search.greedy import Greedy
from revmax_spark.allocation.sizing import Sizes
from revmax_spark.progress import log

_CHEAP_ROUND_MEMBERS = 1 << 24  # A round of about a second is worth running for a fifth of the tolerance.


@dataclass(frozen=True)
class Round:
    """The summary's record of one round of the search. `revenue` is estimated on held-out RR sets, or is None."""

    round: int
    sets: int
    revenue: float | None
    seeds: int


class SearchResult(NamedTuple):
    """The lists that a search chose, the greedy that can fill them further, and the rounds that it took."""

    drafts: list[Draft]
    greedy: Greedy
    history: list[Round]


def search_in_rounds(greedy: Greedy, sizes: Sizes, drafts: Sequence[Draft], rooms: Mapping[int, Room]) -> SearchResult:
    """Repeat the greedy, doubling its RR sets each round. Return the lists with the most revenue on held-out sets.

    It stops when a round gains less than the tolerance, the budgets allow no such gain, or the sample cannot grow.
    """
    history = []
    best_revenue = -1.0
    most_revenue = sum(room.full for room in rooms.values())
    for number in itertools.count(1):
        sample = greedy.sample
        priced, chosen = fill_under_caps(greedy, drafts, rooms)
        revenue = revenue_of(chosen)
        sets = sum(pool.sets for pool in sample.ranking)
        seeds = sum(len(draft.seeds) for draft in chosen)
        history.append(Round(number, sets, revenue, seeds))
        log.info(f"Round {number}: {sets:,} sets, {seeds:,} seeds, held-out revenue {revenue:,.0f}")

        is_capped = priced is not greedy  # A round then takes a dozen searches.
        is_cheap = not is_capped and sum(pool.members for pool in sample.ranking) <= _CHEAP_ROUND_MEMBERS
        worthwhile = 1 + sizes.options.tolerance / (5 if is_cheap else 1)
        has_gained = revenue > worthwhile * best_revenue
        if revenue > best_revenue:
            best_revenue = revenue
            best_drafts = chosen
            best_priority = priced.priority
        can_gain = worthwhile * best_revenue < most_revenue and not greedy.priority.fixed_scores
        doubled = tuple(sizes.ranking(number))
        if not (has_gained and can_gain) or doubled == sample.ranking:
            break
        greedy = replace(greedy, sample=sample.with_pools(doubled, sample.held_out))
    return SearchResult(best_drafts, replace(greedy, priority=best_priority), history)
