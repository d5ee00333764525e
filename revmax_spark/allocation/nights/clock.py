"""Converting a feed's timestamps or night numbers to whole time steps, called *ticks*, so that both are handled alike.

A tick is as long as the feed's resolution, such as a day. A gap of k ticks is a delay of k - 1/2 to k + 1/2 ticks.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from revmax_spark.allocation.nights.observed import Observed
from revmax_spark.model.arrays import Array

DAY = 86_400.0
_RESOLUTIONS = DAY, 3600.0, 60.0, 1.0  # The units to which feeds round their times.
_FINEST = 1e-3  # The tick, in seconds, of a feed whose times are not whole seconds.
_ON_TICKS = 0.98  # A few wrong rows do not make a feed of whole days an exact one.
_FOLLOWERS_TO_TELL = 10  # Fewer may have round times by chance.
_BINS_PER_DOUBLING = 8  # So that a constant delay is known within 5%.
_BEYOND = 1000  # A delay may be this many times as long as the oldest try has been watched.
_COMMON_AGES = 16  # Enough for each night's seeds.
_NIGHTS_OF_AN_ENDED_AD = 30  # Without any times, a booking that has ended is taken to have had time to finish.


@dataclass(frozen=True)
class Clock:
    """The age of each engagement in a feed, in *ticks*: whole steps of the feed's resolution, such as days."""

    timing: Literal["time", "night", "none"]
    tick: float
    """The length of a tick in seconds. A night is taken for a day."""
    ages: list[Array]
    """For each ad and engaged user, the ticks from the engagement to the feed's last tick."""
    lags: Array
    """For each ad, the ticks from the last one that its rows cover to the feed's last. It is 0 while the ad runs."""

    def watched(self) -> Array:
        """Return the ticks from each engagement to the last tick observed for its ad, in one array for all the ads."""
        return np.concatenate([np.maximum(ages - lag, 0) for ages, lag in zip(self.ages, self.lags, strict=True)])

    def edges(self) -> Array:
        """Return the bin edges, in ticks, of the histogram of delays: 0 has its own bin, and the rest are log-spaced.

        The commonest ages of engagements are edges too, since the feed cannot yet show a delay just over such an age.
        """
        ages, counts = np.unique(np.append(0, self.watched()), return_counts=True)
        doublings = np.log2(_BEYOND * max(ages[-1], DAY / self.tick))
        steps = np.floor(2 ** np.arange(0, doublings, 1 / _BINS_PER_DOUBLING))
        common = ages[np.argsort(counts, kind="stable")[-_COMMON_AGES:]]
        return np.unique([-1, 0, *steps, *common]) + 0.5


def _resolution(times: Array, followers: int) -> tuple[float, float]:
    """Detect the unit to which `times` are rounded, such as an hour. Return it and one unit's start, both in seconds.

    `followers` is the number of unpaid engagements. With too few, the times are taken to be exact.
    """
    usual = float(np.sort(times)[len(times) // 2])
    # A day may start at any hour, but one time alone is a date only if it is midnight.
    origin = usual if np.ptp(times) else 0.0
    for tick in _RESOLUTIONS if followers >= _FOLLOWERS_TO_TELL else ():
        if np.mean((times - origin) % tick == 0) >= _ON_TICKS:
            return tick, origin
    return _FINEST, usual


def without_order(observed: Observed) -> Clock:
    """Return a `Clock` in which all engagements are simultaneous, for a feed without usable times or night numbers."""
    lags = np.array([0 if ad.ended_at is None else -_NIGHTS_OF_AN_ENDED_AD for ad in observed.ads])
    return Clock("none", DAY, [np.zeros(len(ad.users), np.int64) for ad in observed.ads], lags)


def _by_times(observed: Observed, times: list[Array]) -> Clock:
    """Return a `Clock` built from `times`, each ad's timestamps in seconds. Its tick is their resolution."""
    followers = sum(int((~ad.paid).sum()) for ad in observed.ads)
    tick, origin = _resolution(np.concatenate(times), followers)
    ticks = [np.rint((ad_times - origin) / tick).astype(np.int64) for ad_times in times]

    def last_tick(until: float) -> int:
        """Return the index of the last time step whose midpoint is no later than `until`, a time in seconds."""
        return int(np.floor((until - origin) / tick - 0.5))

    last = int(np.concatenate(ticks).max())
    if observed.now is not None:
        last = max(last, last_tick(observed.now))
    lags = [
        0 if ad.ended_at is None else max(last - ad_ticks.max(initial=last_tick(ad.ended_at)), 0)
        for ad, ad_ticks in zip(observed.ads, ticks, strict=True)
    ]
    return Clock("time", tick, [last - ad_ticks for ad_ticks in ticks], np.array(lags))


def clock_of(observed: Observed) -> Clock:
    """Return the engagements' ages as a `Clock`: from timestamps if all have one, and otherwise from night numbers."""
    times = [np.full(len(ad.users), np.nan) if ad.times is None else ad.times for ad in observed.ads]
    if any(map(len, times)) and np.isfinite(np.concatenate(times)).all():
        return _by_times(observed, times)
    nights = [np.zeros(len(ad.users), np.int64) if ad.nights is None else ad.nights for ad in observed.ads]
    last = int(np.concatenate(nights).max(initial=0))
    if not last:
        return without_order(observed)
    ages = [last - ad_nights.astype(np.int64) for ad_nights in nights]
    return Clock("night", DAY, ages, np.zeros(len(ages), np.int64))
