"""Summarising an action log before fitting: its counts of actions, main topics, time span and time resolution."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from revmax_spark.learning.actions import actions_in
from revmax_spark.learning.passes import Passes
from revmax_spark.learning.shards import ShardedLog, read_piece
from revmax_spark.learning.time_bins import gap_histogram, tick_of
from revmax_spark.model.arrays import Array
from revmax_spark.storage import Location
from revmax_spark.workdir.executors import Result
from revmax_spark.workdir.manifests import Entry

POOLED, ONLY_TOPIC = "other", "all"
_SAMPLED_TIMES = 200_000  # They place the start of the held-out period to within a thousandth of the actions.


@dataclass(frozen=True)
class Survey:
    """A summary of the log as it stood at one time: its topics, its times and its counts of actions."""

    before: int | None
    """Only rows before this time were counted. None means the whole log."""
    kept: tuple[str, ...]
    """The normalised names of the most frequent topics, which are modelled separately."""
    topics: list[str]
    """The names of the kept topics as the log spells them, and then `other` if any action falls outside them."""
    span: tuple[int, int]
    tick: float
    """The resolution of the log's timestamps, in microseconds."""
    times: Array
    """The times of a sample of the actions, chosen by hash so that it does not depend on the shards."""
    counts: dict[str, int]


def _look(scratch: Location, shard: Entry, before: int | None, one_in: int) -> Result:
    """Return one shard's counts, topics and time statistics for a `Survey`, sampling one action time in `one_in`."""
    actions = actions_in(read_piece(scratch, shard), before)
    items = actions.items.assign(size=np.diff(actions.starts))
    spellings = items.groupby(["topic", "spelling"], as_index=False)["size"].sum()
    gaps = np.diff(actions.time[actions.by_time])[np.diff(actions.item) == 0]
    return {
        "actions": len(actions.time),
        "several": int(items["several"].sum()),
        "spellings": spellings.to_numpy(object).tolist(),
        "span": [int(actions.time.min()), int(actions.time.max())] if len(actions.time) else [],
        "gaps": gap_histogram(gaps).tolist(),
        "times": actions.time[actions.hashes() % np.uint64(one_in) == 0].tolist(),
    }


def _survey(looks: Sequence[Result], before: int | None, max_topics: int) -> Survey:
    sizes: Counter[str] = Counter()
    spelt: dict[str, str] = {}
    for key, spelling, size in (row for look in looks for row in look["spellings"]):
        sizes[key] += size
        spelt[key] = min(spelt.get(key, spelling), spelling)
    # A topic that is itself called `other` joins the pool.
    kept = sorted(sizes.keys() - {POOLED}, key=lambda key: (-sizes[key], key))[:max_topics]
    actions = sum(look["actions"] for look in looks)
    ends = [end for look in looks for end in look["span"]] or [0]
    pooled = actions - sum(sizes[key] for key in kept) if kept else 0
    return Survey(
        before,
        tuple(kept),
        [*(spelt[key] for key in kept), *[POOLED] * bool(pooled)] or [ONLY_TOPIC],
        (min(ends), max(ends)),
        tick_of(np.sum([look["gaps"] for look in looks], axis=0)),
        np.sort([time for look in looks for time in look["times"]] or ends),
        {
            "actions": actions,
            "actions_pooled": pooled,
            "items_in_several_topics": sum(look["several"] for look in looks),
        },
    )


def take_surveys(passes: Passes, log: ShardedLog, befores: Sequence[int | None], max_topics: int) -> list[Survey]:
    """Return a `Survey` of the log's rows before each cut-off time in `befores`. None stands for the whole log."""
    one_in = math.ceil(log.counts["rows"] / _SAMPLED_TIMES)
    works = {
        before: [partial(_look, passes.scratch, shard, before, one_in) for shard in log.shards] for before in befores
    }
    looks = passes.run("Surveying", works)
    return [_survey(looks[before], before, max_topics) for before in befores]
