"""Fitting each arc's hazard, the rate at which it persuades (the M step of EM).

A hazard is a product of factors, from the whole graph's down to the arc's own. Each is fitted given those above it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from scipy import sparse

from revmax_spark.estimation.factors import FIRST_SHAPE, Tally, common_scale, next_shape
from revmax_spark.learning.credit import Credits
from revmax_spark.learning.evidence import Evidence
from revmax_spark.model.arrays import Array

_CLASSES_PER_DOUBLING = 2  # Users are classed by degree, with this many classes for each doubling of it.
_PRIOR_CREDIT, _PRIOR_EXPOSURES = 0.5, 10.0  # For the whole graph. They matter only in a log of a few rows.


class Level(StrEnum):
    """The factors below the graph's and the topics', in the order in which they are fitted."""

    OUT_DEGREE = "out_degree"
    FOLLOWEE = "followee"
    FOLLOWEE_AND_TOPIC = "followee_and_topic"
    IN_DEGREE = "in_degree"
    FOLLOWER = "follower"
    FOLLOWER_AND_TOPIC = "follower_and_topic"
    ARC = "arc"
    ARC_AND_TOPIC = "arc_and_topic"


def first_shapes(topics: int) -> dict[Level, float]:
    return {level: FIRST_SHAPE for level in Level if topics > 1 or not level.endswith("topic")}


def overall(credit: Array, exposures: Array) -> float:
    """Return the one rate that explains all the credit, which is the top level of the factors."""
    return float((credit.sum() + _PRIOR_CREDIT) / (exposures.sum() + _PRIOR_EXPOSURES))


@dataclass(frozen=True)
class UserFactors:
    """The factors that do not belong to one arc. Each broadcasts to a row for each topic and a column for each user."""

    topic: Array
    followee: Array
    follower: Array


class Influence:
    """The arcs' hazards, for an item of mean strength and a followee who is not its first actor."""

    def __init__(
        self, evidence: Evidence, credits: Credits, scale: float, before: UserFactors, shapes: Mapping[Level, float]
    ) -> None:
        """Fit each level's factors to the E step's `credits`, from the last pass's factors and gamma `shapes`.

        `scale` multiplies the exposures, for what the other parts of this M step have changed.
        """
        self._evidence = evidence
        self._credits = credits
        self._shapes = shapes
        self._exposure = scale * credits.pair_exposure
        self._unused = scale * credits.cell_unused
        self.next_shapes: dict[Level, float] = {}
        graph = evidence.graph
        src, dst = evidence.cell_ends
        ones = np.ones(credits.pair_exposure.shape)
        follows = sparse.csr_matrix((np.ones(graph.arcs), graph.sources, graph.offsets), (graph.users, graph.users))
        self.hazard_alone = np.ones(len(evidence.cells))

        def tally(ends: Array, whole: Array, others: Array) -> Tally:
            """Sum the evidence by followee or by follower, whichever `ends` has for each (topic, arc) cell.

            `whole` is the exposure if no follower had acted, and `others` has the factors of the arcs' other ends.
            """
            parts = credits.cell_credit, credits.cell_squares, self._unused * others
            credit, squares, unused = (evidence.by_pair(ends, values) for values in parts)
            return Tally(credit, squares, np.maximum(whole - unused, 0))

        out = tally(src, self._exposure * (follows.T @ before.follower.T).T, (ones * before.follower).ravel()[dst])
        level = overall(out.credit, out.expected * before.topic * before.followee)
        topic = out.scaled(level * before.followee).summed(1).factors(FIRST_SHAPE)
        levels = Level.OUT_DEGREE, Level.FOLLOWEE
        shift, followee = self._fit_users(*levels, out.scaled(level * topic).summed(0), graph.out_degrees(), src)
        level *= shift
        above = level * topic * followee
        self.followee = above * self._fit(Level.FOLLOWEE_AND_TOPIC, out.scaled(above), src)
        into = tally(dst, (follows @ (self._exposure * self.followee).T).T, self.followee.ravel()[src])
        levels = Level.IN_DEGREE, Level.FOLLOWER
        shift, follower = self._fit_users(*levels, into.summed(0), np.diff(graph.offsets), dst)
        self.followee = shift * self.followee
        into = into.scaled(shift)
        self.follower = follower * self._fit(Level.FOLLOWER_AND_TOPIC, into.scaled(follower), dst)
        self.users = UserFactors(topic, followee, follower)
        self.audience = self.followee * (follows.T @ self.follower.T).T

        credit = evidence.by_arc(credits.cell_credit)
        squares = evidence.by_arc(credits.cell_squares)
        expected = sum(self._of_users(topic)[1] for topic in range(len(ones)))
        self._arc = self._fit(Level.ARC, Tally(credit, squares, np.asarray(expected)), evidence.cell_arcs)
        hazard = self.followee.ravel()[src] * self.follower.ravel()[dst] * self._arc[evidence.cell_arcs]
        self.hazard_alone *= hazard
        if shape := shapes.get(Level.ARC_AND_TOPIC):
            exposure = np.maximum(self._exposure.ravel()[src] - self._unused, 0)
            matched = Tally(credits.cell_credit, credits.cell_squares, hazard * exposure)
            self.hazard_alone *= matched.factors(shape) * matched.without_own(shape)
            slopes = np.sum([by_arc.slopes(shape) for _, by_arc in self._by_topic()], axis=0)
            self.next_shapes[Level.ARC_AND_TOPIC] = next_shape(shape, slopes)

    def _fit(self, level: Level, tally: Tally, of_cells: Array) -> Array:
        """Return one level's factors, and record its prior's next shape and its effect on `hazard_alone`.

        `of_cells` has, for each (topic, arc) cell, the position of its factor.
        """
        if (shape := self._shapes.get(level)) is None:
            return np.ones(tally.credit.shape)
        self.next_shapes[level] = next_shape(shape, tally.slopes(shape))
        self.hazard_alone *= tally.without_own(shape).ravel()[of_cells]
        return tally.factors(shape)

    def _fit_users(self, alike: Level, single: Level, tally: Tally, degrees: Array, ends: Array) -> tuple[float, Array]:
        """Return the scale that the users have in common, and their own factors.

        `alike` is the level of the classes of degree, `single` that of the users, and `ends` has each cell's pair. A
        user is drawn toward those of like degree. Toward everybody, those who follow many would seem too easy to
        persuade, and they are the ones who keep a cascade going.
        """
        classes = (_CLASSES_PER_DOUBLING * np.log2(1 + degrees)).astype(np.int64)
        users = ends % len(degrees)
        by_class = Tally(*(np.bincount(classes, values[0]) for values in tally))
        above = self._fit(alike, by_class, classes[users])[classes]
        shift = common_scale(tally.scaled(above).centring(self._shapes[single]))
        return shift, above * self._fit(single, tally.scaled(above * shift), users)

    def _of_users(self, topic: int) -> tuple[Array, Array]:
        """Return each arc's hazard in a topic from its two users' factors alone, and the actions expected at that."""
        evidence = self._evidence
        sources = self._evidence.graph.sources
        hazard = self.followee[topic][sources] * self.follower[topic][evidence.followers]
        return hazard, hazard * np.maximum(self._exposure[topic][sources] - evidence.by_arc(self._unused, topic), 0)

    def _by_topic(self) -> Iterator[tuple[Array, Tally]]:
        """Yield the arcs' hazards and tallies one topic at a time, so that no array has every arc and topic."""
        sums = self._credits.cell_credit, self._credits.cell_squares
        for topic in range(len(self.followee)):
            hazard, expected = self._of_users(topic)
            credit, squares = (self._evidence.by_arc(values, topic) for values in sums)
            yield hazard * self._arc, Tally(credit, squares, expected * self._arc)

    def hazards(self) -> Iterator[Array]:
        """Yield, for each topic, an array with every arc's hazard."""
        shape = self._shapes.get(Level.ARC_AND_TOPIC)
        return (hazard * tally.factors(shape) if shape else hazard for hazard, tally in self._by_topic())
