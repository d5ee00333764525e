"""Finding the log's items to forecast, and each one's *opening*: its first K (`--first`) actions."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.learning.actions import Actions, actions_in
from revmax_spark.learning.learner import Learner
from revmax_spark.learning.shards import item_hashes, read_piece
from revmax_spark.model.arrays import Array
from revmax_spark.storage import Location
from revmax_spark.workdir.executors import Result
from revmax_spark.workdir.manifests import Entry

EVER = 1 << 62
"""A time after every action."""
HORIZONS = np.append(0, 1e6 * 2 ** np.arange(0, 32, 0.5))
"""The times after its opening at which a past item's actions are counted: a second to a century, in microseconds."""


class Opening(NamedTuple):
    """What a forecast sees of an item: the first K (`--first`) actions, and any tied in time with the Kth."""

    item: str
    topic: str | None
    users: list[int]
    times: list[int]

    @property
    def birth(self) -> int:
        return min(self.times)

    @property
    def moment(self) -> int:
        return max(self.times)


class Case(NamedTuple):
    """One item to forecast: its first actions (`opening`), and the number of actions that really followed."""

    opening: Opening
    observed: int
    """The later actions, up to the period's end."""
    growth: list[int]
    """The number of later actions within each of HORIZONS. It is empty unless the period sets `most`."""


class ItemPeriod(NamedTuple):
    """A filter on the log: items whose first action is at `start` or later, and only their actions before `stop`."""

    start: int
    stop: int
    most: int | None = None
    """If there are more items than this, a sample is chosen by hash."""


def _opening_actions(rows: pa.Table, names: Array, moments: Array) -> Actions:
    """Return the actions on each item `names[i]` up to the time `moments[i]`, so no later row can leak its topic."""
    places = pc.index_in(rows["item"], value_set=pa.array(names, pa.string()))
    rows = rows.filter(pc.is_valid(places))
    return actions_in(rows.filter(rows["time"].to_numpy() <= moments[places.drop_null().to_numpy()]))


def _cases(scratch: Location, shard: Entry, period: ItemPeriod, first: int) -> Result:
    """Return the fields of a `Case` for each of a shard's items that are in the period and reach `first` actions."""
    rows = read_piece(scratch, shard)
    actions = actions_in(rows, before=period.stop)
    starts = actions.starts
    times = actions.time[actions.by_time]
    names = actions.items["name"].to_numpy(object)
    chosen = np.flatnonzero((np.diff(starts) >= first) & (actions.births >= period.start))
    chosen = np.sort(chosen[np.argsort(item_hashes(names[chosen]))[: period.most]])
    moments = times[starts[chosen] + first - 1]
    seen = _opening_actions(rows, names[chosen], moments)
    cases = []
    for at, (item, moment, topic) in enumerate(zip(chosen, moments, seen.items["topic"], strict=True)):
        part = slice(seen.starts[at], seen.starts[at + 1])
        later = times[starts[item] + part.stop - part.start : starts[item + 1]] - moment
        opening = names[item], None if pd.isna(topic) else topic, seen.user[part].tolist(), seen.time[part].tolist()
        growth = np.searchsorted(later, HORIZONS, "right").tolist() if period.most else []
        cases.append([opening, len(later), growth])
    return {"cases": cases}


def _sample_of(cases: Sequence[Case], most: int | None) -> list[Case]:
    """Return at most `most` cases, sampled by a hash of the item, sorted by the time at which their openings end."""
    kept = np.argsort(item_hashes([case.opening.item for case in cases]))[:most]
    return sorted((cases[at] for at in kept), key=lambda case: (case.opening.moment, case.opening.item))


def find_cases(learner: Learner, periods: Mapping[int, ItemPeriod], first: int) -> dict[int, list[Case]]:
    """Return, by key of `periods`, that period's items with at least `first` actions, sampled down to its `most`."""
    works = {
        key: [partial(_cases, learner.passes.scratch, shard, period, first) for shard in learner.log.shards]
        for key, period in periods.items()
    }
    with learner.stopwatch.stage("clean"):
        answers = learner.passes.run("Finding items", works)
    by_period = {}
    for key, period in periods.items():
        cases = [Case(Opening(*opening), *rest) for answer in answers[key] for opening, *rest in answer["cases"]]
        by_period[key] = _sample_of(cases, period.most)
    return by_period
