"""Counting exposures and successes, whatever their cause.

An *exposure* is a user's action on an item that a follower has not acted on yet. A *success* is an action that comes
within the longest delay after an exposure. `evidence` explains matches, pairs and cells.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from revmax_spark.learning.evidence import Evidence, Piece
from revmax_spark.learning.passes import Key, Passes, put_record, read_record
from revmax_spark.model.arrays import Array
from revmax_spark.storage import Location
from revmax_spark.workdir.executors import Result
from revmax_spark.workdir.manifests import Entry


class _Counts(NamedTuple):
    """One piece's counts, or their sum. `Evidence.total` explains the names."""

    pairs: Array
    cells: Array
    pair_actions: Array
    cell_too_soon: Array
    """The matches in which the follower acted first, or at the same time."""
    cell_followed: Array
    successes: Array
    equal_times: Array
    too_late: Array
    items: Array
    later_actions: Array
    """The number of actions, leaving out each item's first."""


def exposing(piece: Piece, held_out: bool) -> Array:
    """Flag the actions whose exposures count: all, or the held-out ones."""
    return piece.held_out if held_out else np.ones(len(piece.item), np.bool_)


def followed(piece: Piece, last_delay: int, held_out: bool) -> Array:
    """Flag the matches in which the follower acted after the followee, by the delay bin `last_delay` at the latest.

    With `held_out`, only the matches whose followee acted in the held-out period count.
    """
    return np.asarray(exposing(piece, held_out)[piece.cause] & (piece.delay > 0) & (piece.delay <= last_delay))


def _count(scratch: Location, entry: Entry, last_delay: int, held_out: bool) -> Result:
    piece = read_record(Piece, scratch, entry)
    actions = exposing(piece, held_out)
    in_time = followed(piece, last_delay, held_out)
    too_soon = actions[piece.cause] & (piece.delay == 0)
    counts = (
        piece.pairs,
        piece.cells,
        np.bincount(piece.pair[actions], minlength=len(piece.pairs)),
        *(np.bincount(piece.cell[matches], minlength=len(piece.cells)) for matches in (too_soon, in_time)),
        len(np.unique(piece.effect[in_time])),
        piece.equal_times,
        np.count_nonzero(piece.delay > last_delay),
        len(piece.life),
        np.count_nonzero(piece.age),
    )
    return put_record(scratch, counts)


@dataclass(frozen=True)
class Census:
    """The exposures and successes in one view of the log."""

    evidence: Evidence
    sums: _Counts

    def by_arc(self, topic: int | None = None) -> tuple[Array, Array]:
        """Return each arc's exposures in one topic or in all, and how many of them a success followed."""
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
        return int(self.sums.successes)

    def counts(self) -> dict[str, int]:
        return {
            "exposures": self.exposures,
            "successes": self.successes,
            "follower_acted_first": int(self.sums.cell_too_soon.sum() - self.sums.equal_times),
            "equal_times": int(self.sums.equal_times),
            "too_late": int(self.sums.too_late),
            "arcs_exposed": int(np.count_nonzero(self.by_arc()[0])),
        }


def take_census(passes: Passes, evidence: Mapping[Key, Evidence], held_out: bool = False) -> dict[Key, Census]:
    works = {
        key: [
            partial(_count, passes.scratch, piece, view_evidence.view.bins.delays, held_out)
            for piece in view_evidence.pieces
        ]
        for key, view_evidence in evidence.items()
    }
    answers = passes.run("Counting", works)
    return {
        key: Census(view_evidence, view_evidence.total(_Counts, answers[key]))
        for key, view_evidence in evidence.items()
    }
