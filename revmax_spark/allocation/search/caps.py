"""The greedy search for ads that have a cap on their number of seeds (`max_seeds`).

Ranking by gain per incentive may use up the cap on cheap, weak seeds and leave money unspent. So the ranking adds a
surcharge to every incentive, which nobody pays: the *price of a place*, where a place is room for one seed under the
cap. The best price is about the lowest at which the budget runs out no later than the cap is reached.

Ads can pick in two orders: the best buy first, or the ad with the most money left per free place, which shares the few
large seeds evenly. Rivals search in the second order, which adds 1% on Epinions under caps of 100, and other ads in
the first. The other order is tried once, at the end.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from revmax_spark.allocation.drafts import Draft, Room, planned_places
from revmax_spark.allocation.search.greedy import Greedy
from revmax_spark.kernels.selection.greedy import BY_NEED, BY_PRIORITY

# Prices lie on one grid of levels, so that ads at the same level share a queue. Level 0 is no price at all.
_LEVELS_PER_DOUBLING = 4
_LOWEST_PRICE = 2.0**-8  # In engagements. The highest level is then worth 16 million.
_STEPS = [*((step, -step) for step in (64, 32, 16, 8, 4, 2, 1)), (2, 1), (2, 1)]
"""For each trial, the step in an ad's level of price if it hit its seed cap, and the step if it did not. Revenue falls
steeply below the best price and gently above it, so a bisection is followed by raising all levels. On Epinions under
caps of 100 that adds 1% or more.
"""
_CLEARLY_BETTER = 1.01
"""Large seeds are shared evenly in that last trial only if the revenue rises by this factor. Less may be noise."""
_SHARE_OF_MONEY_PER_PLACE = 0.25
"""When a list is topped up, a place is priced at this share of the money left for each place. At 0, one top-up left
four of ten capped rivals on Epinions 3% to 7% short of their budgets. At 1, places stayed unused and the revenue was
0.15% lower.
"""


def revenue_of(drafts: Sequence[Draft]) -> float:
    return sum(draft.revenue for draft in drafts)


def fill_under_caps(greedy: Greedy, drafts: Sequence[Draft], rooms: Mapping[int, Room]) -> tuple[Greedy, list[Draft]]:
    """Run the greedy with several trial surcharges per seed for the ads that reach their seed cap.

    Return the trial that earned the most: the `Greedy` with its surcharges, and the seed lists that it chose.
    """
    ads = greedy.problem.ads
    priced = greedy
    latest = greedy.fill(drafts, rooms)
    best = (greedy, latest)
    if not greedy.priority.cost_sensitive:
        return best
    has_places = np.array([planned_places(ad, greedy.problem.users) > len(ad.committed) for ad in ads])
    has_places &= np.isin(np.arange(len(ads)), list(rooms))
    lowest_price = _LOWEST_PRICE * float(np.median([ad.cpe for ad in ads]))
    levels = np.zeros(len(ads), np.int64)
    order = BY_NEED if greedy.problem.rival_groups else BY_PRIORITY
    for step_if_capped, step_otherwise in _STEPS:
        capped = has_places & np.array([draft.stopped_by == "max_seeds" for draft in latest])
        steps = np.where(capped, step_if_capped, step_otherwise * (levels > 0))
        if not steps.any():
            break
        levels = np.maximum(levels + steps, 0)
        prices = np.where(levels > 0, lowest_price * 2.0 ** (levels / _LEVELS_PER_DOUBLING), 0.0)
        priced = _with(greedy, place_prices=prices.tolist(), order=order)
        latest = priced.fill(drafts, rooms)
        if revenue_of(latest) > revenue_of(best[1]):
            best = (priced, latest)
    if priced is greedy or len(rooms) == 1:
        return best
    was_by_need = best[0].priority.order == BY_NEED
    reordered = _with(best[0], order=BY_PRIORITY if was_by_need else BY_NEED)
    latest = reordered.fill(drafts, rooms)
    to_beat = revenue_of(best[1]) * (1 if was_by_need else _CLEARLY_BETTER)
    return (reordered, latest) if revenue_of(latest) > to_beat else best


def refill(greedy: Greedy, drafts: Sequence[Draft], rooms: Mapping[int, Room]) -> list[Draft]:
    """Return the drafts, with more seeds added to each ad in `rooms`, up to the payment that its `Room` allows."""
    prices = [_top_up_price(greedy, a, draft, rooms.get(a)) for a, draft in enumerate(drafts)]
    return _with(greedy, place_prices=prices).fill(drafts, rooms)


def _top_up_price(greedy: Greedy, a: int, draft: Draft, room: Room | None) -> float:
    """Return the surcharge that the ranking adds to each incentive when more seeds are added to ad `a`'s list.

    A measured list with a seed cap gets a share of (money left / seeds still allowed). Others keep the search's price.
    """
    searched_price = greedy.priority.place_price(a)
    if room is None or draft.measured is None or draft.ad.seeds_left is None:
        return searched_price
    places = max(planned_places(draft.ad, greedy.problem.users) - len(draft.seeds), 1)
    price = _SHARE_OF_MONEY_PER_PLACE * max(room.limit - draft.payment, 0) / places
    # Under a cap that has not bound so far, a price below one engagement is not worth sorting a new queue for.
    return price if searched_price or price > draft.ad.cpe else 0.0


def _with(greedy: Greedy, **priority: Any) -> Greedy:
    return replace(greedy, priority=replace(greedy.priority, **priority))
