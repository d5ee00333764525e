"""Adding up each booking's engagements by period: by night, or by day if the feed has times and at most one night."""

from functools import cache

import numpy as np

from revmax_spark.inputs.engagements import Engagements
from revmax_spark.inputs.values.times import DAY, EARLIEST_DATE, written
from revmax_spark.model.arrays import Array
from revmax_spark.model.history import History

_MOST_PERIODS = 400
"""The most periods in a history, which is over a year of days. Beyond that, neighbouring periods are merged."""


def _periods(engagements: Engagements) -> tuple[Array, Array, bool]:
    """Group the engagements by night or day. Return (each one's period index, the periods' values, `are_dates`).

    A value is a night's number, or a day's start in seconds since 1970. Blank nights and times go in the last period.
    """
    feed = engagements.feed
    times = engagements.times
    if times is None or np.isnan(times).all() or len(feed.night_values) > 1:
        return engagements.nights, feed.night_values, bool((feed.night_values >= EARLIEST_DATE).any())
    days = np.floor(np.fmin(times, np.nanmax(times)) / DAY).astype(np.int64)
    first = days.min()
    present = np.bincount(days - first) > 0
    return (np.cumsum(present) - 1)[days - first], (first + np.flatnonzero(present)) * DAY, True


def histories(engagements: Engagements, billed: Array) -> list[History]:
    """Return each booking's cumulative engagements and incentives by night or day. `billed` masks the engagements."""
    periods, values, are_dates = _periods(engagements)

    @cache
    def label(period: int) -> str:
        if not len(values):
            return "So far"
        return written(values[period])[:10] if are_dates else f"Night {values[period]:.15g}"

    def history(span: slice) -> History:
        if span.start == span.stop:
            return History()
        first = int(periods[span].min())
        last = int(periods[span].max())
        step = (last - first) // _MOST_PERIODS + 1
        cells = (periods[span] - first) // step
        labels = [label(min(start + step - 1, last)) for start in range(first, last + 1, step)]
        paid = engagements.paid[span]
        seeds = np.flatnonzero(~np.isnan(paid))
        seeds = seeds[np.argsort(paid[seeds])]  # A sum of floats depends on their order.

        def totals(chosen: Array, weights: Array | None = None) -> Array:
            return np.bincount(cells[chosen], weights, len(labels)).cumsum()

        is_billed = billed[span]
        return History(
            labels, totals(is_billed), totals(seeds[is_billed[seeds]]), totals(seeds, paid[seeds]).astype(float)
        )

    return [history(engagements.of(at)) for at in range(len(engagements.sheet))]
