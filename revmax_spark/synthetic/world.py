"""The simulated social platform of `rehearse`. Its random draws are hashes, so a rehearsal can stop and resume."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xxhash
from scipy.special import ndtri

from revmax_spark.model.advertisers import Mixture
from revmax_spark.model.arrays import Array
from revmax_spark.model.graph import Graph

FIRST_DAY = 1_735_689_600
"""2025-01-01, in seconds since 1970. By default a rehearsal starts then, and the generated action log ends then."""
_ARCS_AT_ONCE = 1 << 22


def coins(numbers: Array, *name: object) -> Array:
    """Return a uniform pseudo-random value in (0, 1) for each of `numbers`: its SplitMix64 hash, seeded by `name`."""
    start = np.uint64(xxhash.xxh3_64_intdigest(ascii(name).encode()))
    bits = start + numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return ((bits >> np.uint64(12)) + 0.5) / 2**52


class WorldAd(NamedTuple):
    name: str
    mixture: Mixture
    shown_to: Array | None = None
    """The users who can see it. None is everybody."""
    ends: float | None = None
    """When it is taken down, in seconds."""


class Engagement(NamedTuple):
    ad: int
    """The ad's position in the list that `World.race` is given."""
    user: int
    time: int
    """When the user engages, in seconds since 1970."""
    paid: bool


class _Successes(NamedTuple):
    """One ad's live arcs (those on which it would spread), by source. User u's are at `starts[u]:starts[u + 1]`."""

    starts: Array
    followers: Array
    delays: Array
    works: Array
    """For each arc, whether the ad passes if its source is unpaid (column 0), and if it is a paid seed (column 1)."""
    lots: Array
    """A random number for each arc, which breaks the tie when rival ads reach a user at the same moment."""


@dataclass(frozen=True)
class World:
    graph: Graph
    random_seed: int
    delay: float = 0.0
    """The median seconds from an engagement to a follower's. Delays are log-normal, with a sigma of 1."""
    acceptance: float = 1.0
    strength: float = 1.0
    strength_spread: float = 0.0
    seed_strength: float = 1.0
    answer_within: float = 0.0
    """The longest that a user takes to answer an offer, in seconds."""

    def willing(self, users: Array) -> Array:
        """Return a mask of the `users` who accept offers. A user's answer is the same for every advertiser."""
        return coins(users, self.random_seed, "willing") < self.acceptance

    def seconds_to_answer(self, name: str, user: int) -> int:
        return int(self.answer_within * coins(np.array([user]), self.random_seed, "answer", name)[0])

    def strength_of(self, name: str) -> float:
        score = ndtri(coins(np.zeros(1), self.random_seed, "strength", name)[0])
        return float(self.strength * np.exp(self.strength_spread * score))

    def _modelled(self, arcs: Array, mixture: Mixture) -> Array | float:
        graph = self.graph
        if graph.probabilities is not None:
            return graph.probabilities[arcs] @ np.array(mixture)
        return graph.constant if graph.constant is not None else 1 / np.diff(graph.offsets)[self._followers(arcs)]

    def _followers(self, arcs: Array) -> Array:
        return np.searchsorted(self.graph.offsets, arcs, side="right") - 1

    def _successes(self, ad: WorldAd) -> _Successes:
        strengths = self.strength_of(ad.name) * np.array([1, self.seed_strength])
        pieces = []
        for arcs in np.array_split(np.arange(self.graph.arcs), self.graph.arcs // _ARCS_AT_ONCE + 1):
            thrown = coins(arcs, self.random_seed, "try", ad.name)
            chances = self._modelled(arcs, ad.mixture)
            works = np.transpose([thrown < strength * chances for strength in strengths])
            live = works.any(axis=1)
            pieces.append((arcs[live], works[live]))
        arcs, works = map(np.concatenate, zip(*pieces, strict=True))
        order = np.argsort(self.graph.sources[arcs], kind="stable")
        if ad.shown_to is not None:
            order = order[np.isin(self._followers(arcs[order]), ad.shown_to)]
        arcs = arcs[order]
        delays = np.ceil(self.delay * np.exp(ndtri(coins(arcs, self.random_seed, "delay", ad.name)))).astype(np.int64)
        starts = np.searchsorted(self.graph.sources[arcs], np.arange(self.graph.users + 1))
        lots = coins(arcs, self.random_seed, "lot", ad.name)
        return _Successes(starts, self._followers(arcs), delays, works[order], lots)

    def race(self, ads: Sequence[WorldAd], so_far: Sequence[Engagement], since: int, until: float) -> list[Engagement]:
        """Continue the cascades of the engagements `so_far`, and return the new engagements from `since` to `until`.

        The `ads` compete: a user engages only with the first ad that reaches them. Times are in seconds since 1970.
        """
        successes = [self._successes(ad) for ad in ads]
        deadlines = [until if ad.ends is None else min(until, ad.ends) for ad in ads]
        taken = {engagement.user for engagement in so_far}
        queue: list[tuple[int, int, float, int, int]] = []

        def make_tries(by: Engagement, generation: int) -> None:
            tries = successes[by.ad]
            for at in range(tries.starts[by.user], tries.starts[by.user + 1]):
                time = by.time + int(tries.delays[at])
                if tries.works[at, int(by.paid)] and since <= time <= deadlines[by.ad]:
                    heapq.heappush(queue, (time, generation, tries.lots[at], by.ad, int(tries.followers[at])))

        for engagement in so_far:
            make_tries(engagement, 1)
        later = []
        while queue:
            time, generation, _, ad, user = heapq.heappop(queue)
            if user not in taken:
                taken.add(user)
                later.append(Engagement(ad, user, time, False))
                make_tries(later[-1], generation + 1)
        return later
