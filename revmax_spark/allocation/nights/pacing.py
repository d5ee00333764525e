"""How much of a booking's free budget is hired tonight."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from revmax_spark.model.arrays import Array
from revmax_spark.model.dates import Schedule
from revmax_spark.model.problem import Ad

_LAST_SHARES = {1: 1.0, 2: 0.75, 3: 0.7}
"""The share of the free budget to hire, by nights left. They leave little to the last, which nothing can correct."""
_ROOM_FOR_A_LARGE_SEED = 0.05
"""The share of a budget by which one large seed may carry a booking past its even pace."""
_LEAST_LEAD = 0.03
"""Hiring runs at least this share of a budget ahead of an even pace, so that the last night is small."""
_MOST_LEAD = 0.15
"""Hiring runs at most this far ahead, so a booking is within 15% of an even pace even if engagements come at once."""
_LEAST_PATIENCE = 1e-3
"""This share of a claim is added to what its booking has left for later, so that `rationed` can cut every claim."""


class Pace(NamedTuple):
    """The shares of an ad's free budget to spend tonight and to choose seeds for: 0 <= tonight <= planned <= 1."""

    tonight: float
    """The share that tonight's seeds should cost."""
    planned: float = 1.0
    """The share that seeds are chosen for. The largest go first, and one seed alone may take all of it."""


def pace_of(ad: Ad) -> Pace:
    """Return the share of the ad's free budget to spend tonight, from `ad.allowance` or else from its nights left.

    With n > 3 nights left and no allowance it is 2 / n, twice an even share, so that the late nights are small.
    """
    if ad.allowance is None:
        return Pace(_LAST_SHARES.get(ad.nights_left, 2 / ad.nights_left))
    if ad.allowance >= ad.budget_free:
        return Pace(1.0)
    if ad.allowance == 0:
        return Pace(0.0, 0.0)
    return Pace(ad.allowance / ad.budget_free, min((ad.allowance + ad.overshoot) / ad.budget_free, 1.0))


def evenly_paced(ad: Ad, whole_budget: float, tonight: Schedule, delay: float) -> Ad:
    """Return the ad with tonight's allowance, the spending that keeps an even pace between its two dates.

    `whole_budget` includes open offers, which the ad's own budget may not. `delay` is the usual delay in seconds.
    """
    allowance = _allowance(ad, whole_budget, tonight, delay)
    return replace(ad, allowance=allowance, overshoot=_ROOM_FOR_A_LARGE_SEED * whole_budget)


def _allowance(ad: Ad, whole_budget: float, tonight: Schedule, delay: float) -> float:
    """Return the money to commit tonight, so that the booking's spending grows linearly from its start to its end.

    A booking that is behind catches up, one that is ahead waits, and the last night spends all that is free. Hiring
    runs about `delay` seconds ahead of that line, since engagements follow the offers by that long.
    """
    starts = ad.advertiser.starts
    ends = ad.advertiser.ends
    if ad.nights_left == 1 or starts is None or ends is None:
        return ad.budget_free
    duration = ends - starts
    lead = min(max(delay / duration, _LEAST_LEAD), _MOST_LEAD)
    share_left = (ends - tonight.now) / duration
    share_for_later = max(share_left - tonight.every / duration - lead, 0.0)
    # Users who find the ad by themselves come evenly, so those still to come are `share_left` of the booking's total.
    to_be_hired = whole_budget - ad.cpe * ad.organic / share_left
    return max(ad.budget_free - share_for_later * max(to_be_hired, 0.0), 0.0)


def rationed(claims: Array, for_later: Array, supply: float) -> Array:
    """Return `claims`, what each booking wants to hire tonight, cut so that their sum is at most `supply`.

    Each cut is proportional to `for_later`, what the booking has left to hire on later nights. So bookings on their
    last night are cut only if they alone exceed the supply. All arguments are in one unit, such as engagements.
    """
    from scipy import optimize  # It takes a quarter of a second to import, and few nights need it.

    if claims.sum() <= supply:
        return claims
    patience = for_later + _LEAST_PATIENCE * claims

    def served(strain: float) -> Array:
        return np.maximum(claims - strain * patience, 0.0)

    return served(optimize.brentq(lambda strain: served(strain).sum() - supply, 0, 2 / _LEAST_PATIENCE))
