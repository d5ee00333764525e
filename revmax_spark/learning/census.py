"""Counting the log's exposures and successes, which needs no fitted model.

When a user acts on an item, each follower who has not yet acted on it gets one *exposure*. A *success* is an action by
an exposed follower within the maximum delay, whether or not the exposure caused it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from revmax_spark.learning.evidence import Evidence, Piece
from revmax_spark.learning.passes import Key, Passes
from revmax_spark.model.arrays import Array


class _Counts(NamedTuple):
    """Counts of a log's actions and their outcomes. `pair_*` is by (topic, user), and `cell_*` by (topic, arc)."""

    pair_actions: Array
    cell_too_soon: Array
    """The items on which both ends of the arc acted, but the follower first or at the same time."""
    cell_followed: Array
    successes: int
    equal_times: int
    too_late: int
    items: int
    later_actions: int
    """The number of actions, leaving out each item's first."""


def _count(held_out: bool, piece: Piece) -> _Counts:
    actions = piece.exposing(held_out)
    in_time = piece.followed(held_out)
    return _Counts(
        pair_actions=np.bincount(piece.pair, actions),
        cell_too_soon=np.bincount(piece.cell, actions[piece.cause] & (piece.delay == 0)),
        cell_followed=np.bincount(piece.cell, in_time),
        successes=len(np.unique(piece.effect[in_time])),
        equal_times=int(piece.equal_times),
        too_late=int(np.count_nonzero(piece.delay > piece.last_delay)),
        items=len(piece.life),
        later_actions=int(np.count_nonzero(piece.age)),
    )


@dataclass(frozen=True)
class Census:
    """One fit's counts of exposures (a followee acted on an item first) and successes (the follower then acted)."""

    evidence: Evidence
    sums: _Counts

    def by_arc(self, topic: int | None = None) -> tuple[Array, Array]:
        """Return two arrays by arc: the exposures, and how many of them the follower acted on within the delay limit.

        An exposure is an item on which the followee acted before the follower. A `topic` of None counts all topics.
        """
        sums = self.sums
        evidence = self.evidence
        actions = sums.pair_actions.sum(axis=0) if topic is None else sums.pair_actions[topic]
        too_soon, in_time = (evidence.by_arc(by_cell, topic) for by_cell in (sums.cell_too_soon, sums.cell_followed))
        return actions[evidence.graph.sources] - too_soon, in_time

    @property
    def exposures(self) -> int:
        return int(self.by_arc()[0].sum())

    @property
    def successes(self) -> int:
        return self.sums.successes

    def counts(self) -> dict[str, int]:
        return {
            "exposures": self.exposures,
            "successes": self.successes,
            "follower_acted_first": int(self.sums.cell_too_soon.sum()) - self.sums.equal_times,
            "equal_times": self.sums.equal_times,
            "too_late": self.sums.too_late,
            "arcs_exposed": int(np.count_nonzero(self.by_arc()[0])),
        }


def take_census(passes: Passes, evidence: Mapping[Key, Evidence], held_out: bool = False) -> dict[Key, Census]:
    """Return a `Census` for each entry of `evidence`. With `held_out`, count only the test period's exposures."""
    answers = passes.run("Counting", {key: view.works(partial(_count, held_out)) for key, view in evidence.items()})
    return {key: Census(view, view.total(_Counts, answers[key])) for key, view in evidence.items()}
