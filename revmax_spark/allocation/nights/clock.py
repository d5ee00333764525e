"""A feed's times in whole ticks, so that exact times, whole days and nights are all one case.

A tick is as long as the feed's resolution. A gap of k ticks stands for a delay between k - 1/2 and k + 1/2 ticks.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from revmax_spark.allocation.nights.observed import Observed
from revmax_spark.model.arrays import Array

DAY = 86_400.0
_RESOLUTIONS = DAY, 3600.0, 60.0, 1.0
_FINEST = 1e-3
_ON_TICKS = 0.98  # A few wrong rows do not make a feed of whole days an exact one.
_FOLLOWERS_TO_TELL = 10  # Fewer may have round times by chance.
_BINS_PER_DOUBLING = 8  # So that a constant delay is known within 5%.
_BEYOND = 1000  # How many times the oldest age a delay may be.
_COMMON_AGES = 16  # Enough for each night's seeds.

Timing = Literal["time", "night", "none"]


@dataclass(frozen=True)
class Clock:
    timing: Timing
    tick: float
    """In seconds. A night is taken for a day."""
    ages: list[Array]
    """For each ad and engaged user, the ticks from the engagement to the feed's last tick."""

    def seconds_open(self, ad: int) -> Array:
        """For how long each engaged user's tries have had the chance to show."""
        return (self.ages[ad] + 0.5) * self.tick

    def edges(self) -> Array:
        """Of the bins in which delays are counted, in ticks. The first bin holds the ties.

        An age that many share is an edge, since a delay just under it has shown and one just over it has not.
        """
        ages, counts = np.unique(np.concatenate([[0], *self.ages]), return_counts=True)
        doublings = np.log2(_BEYOND * max(ages[-1], DAY / self.tick))
        steps = np.floor(2 ** np.arange(0, doublings, 1 / _BINS_PER_DOUBLING))
        return np.unique([-1, 0, *steps, *ages[np.argsort(counts, kind="stable")[-_COMMON_AGES:]]]) + 0.5


def _resolution(times: Array, followers: int) -> tuple[float, float]:
    """The length of a tick, and a time at which one starts."""
    usual = float(np.sort(times)[len(times) // 2])
    # A day may start at any hour, but one time alone is a date only if it is midnight.
    origin = usual if np.ptp(times) else 0.0
    for tick in _RESOLUTIONS if followers >= _FOLLOWERS_TO_TELL else ():
        if np.mean((times - origin) % tick == 0) >= _ON_TICKS:
            return tick, origin
    return _FINEST, usual


def without_order(observed: Observed) -> Clock:
    """As if everything had happened in the last night."""
    return Clock("none", DAY, [np.zeros(len(ad.users), np.int64) for ad in observed.ads])


def _by_times(observed: Observed, times: list[Array]) -> Clock:
    every = np.concatenate(times)
    tick, origin = _resolution(every, sum(int((~ad.paid).sum()) for ad in observed.ads))
    ticks = [np.rint((own - origin) / tick).astype(np.int64) for own in times]
    last = int(np.concatenate(ticks).max())
    if observed.now is not None:  # A tick without a row counts once half of it has passed.
        last = max(last, int(np.floor((observed.now - origin) / tick - 0.5)))
    return Clock("time", tick, [last - own for own in ticks])


def clock_of(observed: Observed) -> Clock:
    """By the times if every engagement has one, else by the nights."""
    times = [np.full(len(ad.users), np.nan) if ad.times is None else ad.times for ad in observed.ads]
    if any(map(len, times)) and all(np.isfinite(own).all() for own in times):
        return _by_times(observed, times)
    nights = [np.zeros(len(ad.users), np.int64) if ad.nights is None else ad.nights for ad in observed.ads]
    last = int(max((own.max() for own in nights if len(own)), default=0))
    return Clock("night", DAY, [last - own.astype(np.int64) for own in nights]) if last else without_order(observed)
