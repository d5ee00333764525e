"""Forecasting each running booking's total spending by its end, and alerting if that falls well short of its budget.

The forecast is the money spent or promised through tonight, plus what later nights can spend, less the money tied up in
ignored offers that expire too late to be replaced. It is optimistic on purpose, so that false alarms are rare.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from revmax_spark.allocation.planner import Plan
from revmax_spark.commands.night import Night
from revmax_spark.errors import option
from revmax_spark.inputs.faults import counted
from revmax_spark.model.alerts import Alert, Code
from revmax_spark.model.arrays import Array
from revmax_spark.model.figures import Allocated

_WELL_SHORT = 0.8
"""A booking gets an alert if it will use under this share of its budget. Luck alone can cost a tenth."""
_BENEFIT_OF_THE_DOUBT = 1.5
"""A booking is assumed to get this multiple of its even share of creators, since it is served first near its end."""


class Projection:
    """A forecast, from tonight's plan, of each booking's spending by its end. `a` is a position among the ads."""

    def __init__(self, night: Night, plan: Plan) -> None:
        self._night = night
        self._plan = plan
        self._market = night.market
        self._later_nights = np.array([0 if ad.ended else ad.nights_left - 1 for ad in night.so_far.ads])
        self._unpromised = np.array(
            [
                ad.advertiser.budget - ad.spent - ad.cpe * ad.in_flight - offers.reserved - measured.payment
                for ad, offers, measured in zip(night.so_far.ads, night.open_offers, plan.measurements, strict=True)
            ]
        )
        self._wanted_later = np.maximum(self._unpromised, 0.0) * (self._later_nights > 0)

    def at_end(self, a: int) -> float:
        """Return the forecast total spending of running ad `a`, from its start to its end."""
        name = self._night.problem.ads[a].name
        promised = self._market.by_name[name].advertiser.budget - self._unpromised[a]
        may_hire = self._wanted_later[a] > 0 and name not in self._night.holds
        later = min(self._wanted_later[a], self._within_reach(a)) if may_hire else 0.0
        return float(promised + later - self._ignored(a))

    def _last_night(self, a: int) -> float:
        return float(self._market.tonight.now + self._later_nights[a] * self._market.tonight.every)

    def _ignored(self, a: int) -> float:
        """Return the money that ad `a` is expected to leave unspent in ignored offers that outlast its last night."""
        market = self._market
        measured = self._plan.measurements[a]
        ad = measured.ad
        made_too_late = self._last_night(a) - market.offer_expiry
        if ad.advertiser.ends is None or market.tonight.now < made_too_late:
            return 0.0
        offers = market.open_offers
        is_stuck = (offers["advertiser"] == ad.name) & (offers["made"] >= made_too_late)
        offers = offers[is_stuck & ~offers["number"].isin(ad.committed.users)]
        reserved = offers["incentive"] + ad.cpe * offers["engagements"]
        earlier = reserved.to_numpy() @ (1 - market.chances_of_a_post(offers["made"].to_numpy()))
        # Tonight's payment is already scaled by the acceptance, which may include ignored offers. Count them once.
        acceptance = measured.seeds.acceptance.mean() if len(measured.seeds) else 1.0
        (chance,) = market.chances_of_a_post(np.array([market.tonight.now]))
        return float(earlier + measured.payment * max(1 - chance / acceptance, 0.0))

    def _within_reach(self, a: int) -> float:
        """Return the most that ad `a` can spend on later nights, given its `max_seeds` and its share of creators."""
        night = self._night
        ad = night.problem.ads[a]
        posts_left = self._posts_left(a)
        creators = np.flatnonzero(posts_left)
        prices = night.incentives.of(a)[creators]
        engagements = self._plan.solo_engagements(a)[creators]
        worth = prices + ad.cpe * engagements
        chances = night.problem.chances(a)[creators]
        # Every booking that runs meanwhile wants a part of the same posts, and values them at its own cpe.
        posts = chances * posts_left[creators]
        supplies = posts @ prices + np.array([other.cpe for other in night.problem.ads]) * (posts @ engagements)
        wanted = self._wanted_later * np.minimum(self._later_nights[a] / np.maximum(self._later_nights, 1), 1)
        demand = np.sum(wanted / np.maximum(supplies, np.finfo(np.float32).tiny))
        limits = [chances @ worth, _BENEFIT_OF_THE_DOUBT * wanted[a] / demand]
        if ad.seeds_left is not None:
            places = max(ad.seeds_left - round(self._plan.measurements[a].seeds.acceptance.sum()), 0)
            limits.append(np.sort(worth)[::-1][:places].sum())
        return float(min(limits))

    def _posts_left(self, a: int) -> Array:
        """Return how many more paid posts, for any ad, each user can make by ad `a`'s last night, given cool-downs.

        The count is 0 for a user whom ad `a` cannot hire.
        """
        cooldown = self._market.cooldown
        tonight = self._market.tonight
        free_from = np.where(self._night.for_hire(a), self._night.roster.free_from(a), np.inf)
        for b, measured in enumerate(self._plan.measurements):
            back = (measured.ad.advertiser.ends or np.inf) if cooldown is None else tonight.now + cooldown
            free_from[measured.seeds.users] = np.inf if b == a else np.maximum(free_from[measured.seeds.users], back)
        time_left = self._last_night(a) - free_from
        turn = np.inf if cooldown is None else max(cooldown, tonight.every)
        return np.where(time_left >= 0, 1 + np.maximum(time_left, 0) // turn, 0)

    def alerts(self, rows: Sequence[Allocated]) -> Iterator[Alert]:
        """Yield an `under-delivery` alert for each ad forecast to underspend. `rows` are the ads' summary entries."""
        for a, row in enumerate(rows):
            if row.projected is None or row.hold or (self._market.night.one_off and row.ends is None):
                continue  # A hold has its own alert, and a one-off plan with no end cannot be late.
            if row.projected < _WELL_SHORT * row.budget:
                words = f"{row.advertiser!r} will probably use only {row.projected:,.2f} of its {row.budget:,.2f}."
                yield Alert(Code.UNDER_DELIVERY, f"{words} {self._cause(a, row)}", row.advertiser)

    def _cause(self, a: int, row: Allocated) -> str:
        """Return the alert's sentences on why ad `a` will underspend its budget, and what to do about it."""
        if self._ignored(a) > (row.budget - self.at_end(a)) / 2:
            return (
                "Offers that will probably go unanswered keep its money until it is too late to hire others. Chase "
                f"them, list the hopeless ones in {option('declined')}, shorten {option('offer_expiry')}, or move "
                "`ends` later."
            )
        seeds = row.delivered["seeds"] + row.open_offers.count + row.seeds
        places = math.inf if row.max_seeds is None else max(row.max_seeds - seeds, 0)
        if row.stopped_by == "max_seeds" or (row.nights_left > 1 and places < row.free_creators - row.seeds):
            return f"Its cap of {counted(row.max_seeds or 0, 'seed')} is too low for that budget. Raise `max_seeds`."
        if row.nights_left == 1 and row.stopped_by not in ("no_creators", "no_candidates"):
            return (
                "This is its last night, and no free creator fits what is left. Add smaller creators, or more nights."
            )
        cooldown = f"{'set' if self._market.cooldown is None else 'shorten'} {option('cooldown')}"
        return (
            f"There are too few creators: it shares the {row.free_creators:,} who were free tonight with any other "
            f"booking, and few come back before its end. Add creators, {cooldown}, move `ends` later, or lower the "
            "budget."
        )
