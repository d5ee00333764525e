"""How much of its budget each running booking will have used at its end, and the alert for one that falls well short.

A projection is all that is promised through tonight, plus what later nights can add. They can add the rest of the
budget, unless the cap or the creators run out first. It errs on the hopeful side, so that its alert can be believed.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from revmax_spark.allocation.planner import Plan
from revmax_spark.commands.market import Marketplace
from revmax_spark.commands.night import Night
from revmax_spark.errors import option
from revmax_spark.inputs.faults import counted
from revmax_spark.model.alerts import Alert, Code
from revmax_spark.model.figures import Allocated

_WELL_SHORT = 0.8
"""The share of its budget below which a booking is reported. A sound one can miss by a tenth through luck alone."""
_BENEFIT_OF_THE_DOUBT = 1.5
"""A factor on a booking's share of the creators, since one that nears its end is served before the others."""


def projections(night: Night, plan: Plan) -> list[float | None]:
    """Return the money that each planned booking will probably have used at its end, or None if it is not running."""
    ads = night.so_far.ads
    promised = [_promised(night, plan, a) for a in range(len(ads))]
    wanted_later = [
        max(ad.advertiser.budget - money, 0.0) if ad.nights_left > 1 and not ad.ended else 0.0
        for ad, money in zip(ads, promised, strict=True)
    ]
    return [
        None if ad.ended else promised[a] + min(wanted_later[a], _within_reach(night, plan, a, wanted_later))
        for a, ad in enumerate(ads)
    ]


def _promised(night: Night, plan: Plan, a: int) -> float:
    ad = night.so_far.ads[a]
    return ad.spent + ad.cpe * ad.in_flight + night.open_offers[a].reserved + plan.measurements[a].payment


def _within_reach(night: Night, plan: Plan, a: int, wanted_later: Sequence[float]) -> float:
    """Return the most that ad `a` can spend on later nights, if its later seeds earn as its seeds so far have.

    `wanted_later` has the money that each ad still wants to spend after tonight, and so its claim on the creators.
    """
    if not wanted_later[a] or night.so_far.ads[a].name in night.holds:
        return 0.0
    ad = night.so_far.ads[a]
    tonights = plan.measurements[a].seeds
    offers = night.open_offers[a]
    posts_left = _posts_left(night, plan, a)
    seeds = ad.delivery.seeds + offers.count + tonights.acceptance.sum()
    if not seeds:
        return math.inf if posts_left.any() and ad.seeds_left != 0 else 0.0

    # A creator is taken to bring money in proportion to their price, but no less than the booking's usual seed.
    fees = ad.delivery.paid + offers.incentives + tonights.expected_incentives.sum()
    promised = _promised(night, plan, a)
    creators = np.flatnonzero(posts_left)
    by_price = night.incentives.of(a)[creators] * promised / fees if fees else np.zeros(len(creators))
    worth = by_price if by_price.sum() > len(creators) * promised / seeds else np.full(len(creators), promised / seeds)
    expected = worth * night.problem.chances(a)[creators]
    fair_share = _BENEFIT_OF_THE_DOUBT * wanted_later[a] / _wanted_meanwhile(night, a, wanted_later)
    limits = [expected.sum(), fair_share * (expected @ posts_left[creators])]
    if ad.seeds_left is not None:
        places = max(ad.seeds_left - offers.count - round(tonights.acceptance.sum()), 0)
        limits.append(np.sort(worth)[::-1][:places].sum())
    return float(min(limits))


def _wanted_meanwhile(night: Night, a: int, wanted_later: Sequence[float]) -> float:
    """Add up what all bookings want to spend before the ad's last night. They draw on the same creators."""
    nights = np.array([ad.nights_left - 1 for ad in night.so_far.ads])
    return float(np.array(wanted_later) @ np.minimum(nights[a] / np.maximum(nights, 1), 1))


def _posts_left(night: Night, plan: Plan, a: int) -> np.ndarray:
    """Count the posts that each creator whom the ad could hire can still make, for anybody, up to its last night."""
    market = night.market
    tonight = market.tonight
    free_from = np.where(night.for_hire(a), night.roster.free_from(a), np.inf)
    for b, measured in enumerate(plan.measurements):
        payers_end = measured.ad.advertiser.ends or np.inf
        back = payers_end if market.cooldown is None else tonight.now + market.cooldown
        free_from[measured.seeds.users] = np.inf if b == a else np.maximum(free_from[measured.seeds.users], back)
    last_night = tonight.now + (night.so_far.ads[a].nights_left - 1) * tonight.every
    in_time = free_from <= last_night
    turn = np.inf if market.cooldown is None else max(market.cooldown, tonight.every)
    return np.where(in_time, 1 + (last_night - np.minimum(free_from, last_night)) // turn, 0)


def under_delivery_alerts(market: Marketplace, rows: Sequence[Allocated]) -> Iterator[Alert]:
    """Yield an alert for each booking that will end well short of its budget, unless held, or one-off with no end."""
    for row in rows:
        name = row.expected.advertiser
        budget = row.expected.budget
        projected = row.standing.projected
        if projected is None or row.standing.hold or (market.night.one_off and row.standing.ends is None):
            continue
        if projected < _WELL_SHORT * budget:
            shortfall = f"{name!r} will probably use only {projected:,.2f} of its budget of {budget:,.2f}."
            yield Alert(Code.UNDER_DELIVERY, f"{shortfall} {_cause(market, row)}", name)


def _cause(market: Marketplace, row: Allocated) -> str:
    seeds = row.so_far.delivered["seeds"] + row.standing.open_offers.count + row.expected.seeds
    places = math.inf if row.max_seeds is None else max(row.max_seeds - seeds, 0)
    free = row.standing.free_creators
    if row.stopped_by == "max_seeds" or (row.nights_left > 1 and places < free - row.expected.seeds):
        return f"Its cap of {counted(row.max_seeds or 0, 'seed')} is too low for that budget. Raise `max_seeds`."
    if row.nights_left == 1 and row.stopped_by not in ("no_creators", "no_candidates"):
        return "It is on its last night, and no free creator fits what is left. Add smaller creators, or more nights."
    rest = f"{'set' if market.cooldown is None else 'shorten'} {option('cooldown')}"
    return (
        f"There are too few creators for it: {free:,} were free tonight, and too few come back before its end. "
        f"Add creators, {rest}, move `ends` later, or lower the budget."
    )
