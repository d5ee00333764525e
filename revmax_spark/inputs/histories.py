"""Adding up a feed's engagements night by night, or without nights day by day."""

import numpy as np

from revmax_spark.inputs.delivered import NO_NIGHT, Feed
from revmax_spark.inputs.engagements import Engagements
from revmax_spark.inputs.values.times import DAY, written
from revmax_spark.model.arrays import Array
from revmax_spark.model.history import History

_MOST_PERIODS = 400
"""A year of days. Beyond that, neighbours are joined, so that a summary stays small."""


def _periods(feed: Feed, found: Engagements) -> tuple[Array, list[str]]:
    """Each engagement's period, and their labels. What has no time counts in the last."""
    has_nights = len(feed.night_values) > 0 and found.nights.min() != NO_NIGHT
    has_times = found.times is not None and not np.isnan(found.times).all()
    if has_nights and (len(feed.night_values) > 1 or not has_times):
        periods, values, dated = found.nights, feed.night_values, feed.dates is not None
    elif has_times and found.times is not None:
        days = np.floor(np.fmin(found.times, np.nanmax(found.times)) / DAY).astype(np.int64)
        days -= (first := days.min())
        present = np.bincount(days) > 0
        periods, values, dated = (np.cumsum(present) - 1)[days], (first + np.flatnonzero(present)) * DAY, True
    else:
        return np.zeros(len(found.rows), np.int64), ["So far"]
    if (step := -(-len(values) // _MOST_PERIODS)) > 1:
        periods, values = periods // step, np.maximum.reduceat(values, np.arange(0, len(values), step))
    return periods, [written(value)[:10] if dated else f"Night {value:.15g}" for value in values.tolist()]


def histories(feed: Feed, found: Engagements, billed: Array, advertisers: int) -> list[History]:
    """One for each advertiser of the sheet. `billed` says which of the engagements are."""
    if not len(found.rows):
        return [History()] * advertisers
    periods, labels = _periods(feed, found)
    cells, size = np.minimum(found.advertisers, advertisers) * len(labels) + periods, advertisers * len(labels)
    seeds = np.flatnonzero(~np.isnan(found.paid))
    seeds = seeds[np.argsort(found.paid[seeds])]  # A sum of floats depends on their order.

    def totals(chosen: Array, weights: Array | None = None) -> Array:
        return np.bincount(cells[chosen], weights, size)[:size].reshape(advertisers, -1).cumsum(axis=1)

    columns = totals(billed), totals(seeds[billed[seeds]]), totals(seeds, found.paid[seeds]).astype(float)
    return [History(labels, *own) for own in zip(*columns, strict=True)]
