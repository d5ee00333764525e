"""Exact expected spreads on a tiny graph, by enumerating its possible worlds."""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from revmax_spark.errors import InputError
from revmax_spark.model.advertisers import Advertiser, Mixture
from revmax_spark.model.arrays import Array

MAX_USERS = 64
MAX_UNCERTAIN_ARCS = 16


def ad_probability(by_topic: Sequence[float], mixture: Mixture) -> float:
    """Return an arc's probability for an ad: its probabilities `by_topic`, averaged with the ad's topic weights."""
    if len(by_topic) != len(mixture) or min(mixture) < 0 or not math.isclose(sum(mixture), 1):
        raise InputError(f"The mixture {mixture} must have {len(by_topic)} weights, one a topic, that sum to 1.")
    # Dividing by the sum keeps an arc that is certain in every topic at exactly 1.
    return sum(weight * p for weight, p in zip(mixture, by_topic, strict=True)) / sum(mixture)


def _worlds(probabilities: list[float]) -> tuple[Array, list[Array]]:
    """Enumerate all combinations of live and dead arcs. Return their probabilities, and each arc's live flags."""
    uncertain = [arc for arc, p in enumerate(probabilities) if 0 < p < 1]
    if len(uncertain) > MAX_UNCERTAIN_ARCS:
        raise InputError(
            f"Exact spreads allow {MAX_UNCERTAIN_ARCS} arcs with a probability between 0 and 1, "
            f"and this graph has {len(uncertain)}. Use `revmax evaluate` to estimate them."
        )
    worlds = np.arange(1 << len(uncertain))
    chances = np.ones(len(worlds))
    live = [np.array(p >= 1) for p in probabilities]
    for bit, arc in enumerate(uncertain):
        live[arc] = (worlds >> bit & 1).astype(bool)
        chances *= np.where(live[arc], probabilities[arc], 1 - probabilities[arc])
    return chances, live


def _rr_sets(users: int, arcs: list[tuple[int, int]], probabilities: list[float]) -> tuple[Array, Array]:
    """Return every possible RR set as a bit mask of users, and its probability summed over all choices of root."""
    chances, live = _worlds(probabilities)
    reached_by = np.repeat(np.array([[1 << user] for user in range(users)], np.uint64), len(chances), axis=1)
    before = None
    while before is None or not np.array_equal(before, reached_by):
        before = reached_by.copy()
        for (source, follower), is_live in zip(arcs, live, strict=True):
            reached_by[follower] |= reached_by[source] * is_live
    sets, which = np.unique(reached_by.ravel(), return_inverse=True)
    return sets, np.bincount(which, np.tile(chances, users))


class ExactSpread:
    """A callable that gives the exact expected engagements of `(advertiser, seeds)` on a tiny graph.

    `arcs` maps (src, dst) to a probability, or to one for each topic. A user who is on no arc engages only itself.
    """

    def __init__(self, arcs: Mapping[tuple[Any, Any], float | Sequence[float]]) -> None:
        users = dict.fromkeys(user for arc in arcs for user in arc)
        if len(users) > MAX_USERS:
            raise InputError(f"Exact spreads allow {MAX_USERS} users, and this graph has {len(users)}.")
        self._numbers = {user: number for number, user in enumerate(users)}
        self._arcs = [(self._numbers[source], self._numbers[follower]) for source, follower in arcs]
        self._probabilities = [np.atleast_1d(np.asarray(p, float)).tolist() for p in arcs.values()]
        for arc, by_topic in zip(arcs, self._probabilities, strict=True):
            if not all(0 <= p <= 1 for p in by_topic):
                raise InputError(f"Arc {arc} has probability {arcs[arc]}, which is not between 0 and 1.")
        self._by_mixture: dict[Mixture, tuple[Array, Array]] = {}

    def __call__(self, advertiser: Advertiser, seeds: Collection[Hashable]) -> float:
        on_arcs = {self._numbers[seed] for seed in seeds if seed in self._numbers}
        isolated = len(set(seeds)) - len(on_arcs)
        if not on_arcs:
            return float(isolated)
        mixture = tuple(advertiser.mixture)
        if mixture not in self._by_mixture:
            probabilities = [ad_probability(by_topic, mixture) for by_topic in self._probabilities]
            self._by_mixture[mixture] = _rr_sets(len(self._numbers), self._arcs, probabilities)
        sets, weights = self._by_mixture[mixture]
        return isolated + float(weights[sets & np.uint64(sum(1 << number for number in on_arcs)) != 0].sum())
