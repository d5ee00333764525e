"""Calculations on bookings' start and end dates: whether one is running, its nights left, and whether two overlap."""

import math
from dataclasses import dataclass
from enum import StrEnum

from revmax_spark.model.advertisers import Advertiser

_SCHEDULERS_SLACK = 0.01
"""A run due this close to a booking's end, as a fraction of the time between runs, is not counted: it may be late."""


class Phase(StrEnum):
    NOT_STARTED = "not_started"
    RUNNING = "running"
    ENDED = "ended"


@dataclass(frozen=True)
class Schedule:
    """When the planner runs: `now` is this run's Unix time, and `every` is the seconds between runs."""

    now: float
    every: float

    def phase(self, advertiser: Advertiser) -> Phase:
        if advertiser.ends is not None and advertiser.ends <= self.now:
            return Phase.ENDED
        if advertiser.starts is not None and self.now < advertiser.starts:
            return Phase.NOT_STARTED
        return Phase.RUNNING

    def first_hire(self, advertiser: Advertiser) -> float:
        return self.now if advertiser.starts is None else max(self.now, advertiser.starts)

    def nights_until_end(self, advertiser: Advertiser) -> int:
        """Count the runs that can still hire for the booking, tonight's included. Without an end, that is one."""
        if advertiser.ends is None:
            return 1
        nights = (advertiser.ends - self.first_hire(advertiser)) / self.every
        return max(math.ceil(nights - _SCHEDULERS_SLACK), 1)

    def share_elapsed(self, advertiser: Advertiser) -> float | None:
        """Return the share of the booking's time that has passed, or None unless it has both dates."""
        if advertiser.starts is None or advertiser.ends is None:
            return None
        if self.now >= advertiser.ends:
            return 1.0
        return max(self.now - advertiser.starts, 0.0) / max(advertiser.ends - advertiser.starts, 1.0)


def run_together(one: Advertiser, other: Advertiser) -> bool:
    """Whether the two bookings' date ranges overlap. A missing start or end is unbounded."""
    last_start = max(-math.inf if ad.starts is None else ad.starts for ad in (one, other))
    first_end = min(math.inf if ad.ends is None else ad.ends for ad in (one, other))
    return last_start < first_end or one is other


def are_rivals(one: Advertiser, other: Advertiser) -> bool:
    """Whether two bookings compete for users: they share a rival group and overlap in time, or are the same booking."""
    in_one_group = one.rival_group is not None and one.rival_group == other.rival_group
    return one is other or (in_one_group and run_together(one, other))
