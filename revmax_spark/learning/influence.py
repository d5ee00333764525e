"""The M step of EM for the arcs: fitting each arc's hazard, the rate at which the followee persuades the follower.

A hazard is a product of factors for the graph, the topic, the two users and the arc, fitted in that order.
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
    """The kinds of factor whose product, with an overall rate per topic, is an arc's hazard, in order of fitting."""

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
    """Return the pooled rate: total `credit` (actions caused) over total `exposures`, smoothed by a weak prior."""
    return float((credit.sum() + _PRIOR_CREDIT) / (exposures.sum() + _PRIOR_EXPOSURES))


@dataclass(frozen=True)
class UserFactors:
    """Multipliers on an arc's hazard for its topic, followee and follower. Each broadcasts to (topics, users)."""

    topic: Array
    followee: Array
    follower: Array


class Influence:
    """The arcs' hazards after one M step, for an item of mean strength and a followee who is not its first actor."""

    def __init__(
        self, evidence: Evidence, credits: Credits, scale: float, before: UserFactors, shapes: Mapping[Level, float]
    ) -> None:
        """Fit the hazards to the E step's sums, `credits`, starting from the last iteration's factors, `before`.

        `shapes` has each level's gamma prior. `scale` corrects the exposures for this M step's earlier updates.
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
            """Sum the actions caused along arcs, and their exposure, by (topic, followee) or by (topic, follower).

            `ends` says which: it is one of the two arrays of `evidence.cell_ends`.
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
        """Return the posterior means of one level's factors, and update `next_shapes` and `hazard_alone` to match.

        `of_cells` maps each (topic, arc) of the evidence to the index of its factor.
        """
        if (shape := self._shapes.get(level)) is None:
            return np.ones(tally.credit.shape)
        self.next_shapes[level] = next_shape(shape, tally.slopes(shape))
        self.hazard_alone *= tally.without_own(shape).ravel()[of_cells]
        return tally.factors(shape)

    def _fit_users(self, alike: Level, single: Level, tally: Tally, degrees: Array, ends: Array) -> tuple[float, Array]:
        """Fit a factor per user, shrunk toward users of similar degree. Return a common scale and the factors.

        `alike` and `single` are the levels of the degree classes and of the users. `ends` is one of `cell_ends`. One
        prior for all would overrate how easily users who follow many are persuaded, and they keep cascades going.
        """
        classes = (_CLASSES_PER_DOUBLING * np.log2(1 + degrees)).astype(np.int64)
        users = ends % len(degrees)
        by_class = Tally(*(np.bincount(classes, values[0]) for values in tally))
        above = self._fit(alike, by_class, classes[users])[classes]
        shift = common_scale(tally.scaled(above).centring(self._shapes[single]))
        return shift, above * self._fit(single, tally.scaled(above * shift), users)

    def _of_users(self, topic: int) -> tuple[Array, Array]:
        """Return each arc's hazard in `topic` before per-arc factors apply, and the actions expected at that hazard."""
        evidence = self._evidence
        sources = self._evidence.graph.sources
        hazard = self.followee[topic][sources] * self.follower[topic][evidence.followers]
        return hazard, hazard * np.maximum(self._exposure[topic][sources] - evidence.by_arc(self._unused, topic), 0)

    def _by_topic(self) -> Iterator[tuple[Array, Tally]]:
        """Yield, for each topic, the arcs' hazards before the last level of factors, and the `Tally` that fits it.

        The last level is `ARC_AND_TOPIC`. Going topic by topic avoids an array with every arc and topic.
        """
        sums = self._credits.cell_credit, self._credits.cell_squares
        for topic in range(len(self.followee)):
            hazard, expected = self._of_users(topic)
            credit, squares = (self._evidence.by_arc(values, topic) for values in sums)
            yield hazard * self._arc, Tally(credit, squares, expected * self._arc)

    def hazards(self) -> Iterator[Array]:
        """Yield, for each topic, an array with every arc's hazard."""
        shape = self._shapes.get(Level.ARC_AND_TOPIC)
        return (hazard * tally.factors(shape) if shape else hazard for hazard, tally in self._by_topic())
