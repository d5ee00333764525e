"""Each arc's probability under a diffusion, for all arcs, for some, or as a pilot meets them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels.compiler import kernel, routine
from revmax_spark.kernels.primitives import GOLDEN, below, prefetch, scramble, unit
from revmax_spark.model.arrays import Array, frozen
from revmax_spark.model.diffusion import Diffusion, arc_probability

_PILOT_SETS, _PILOT_MEMBERS = 1 << 11, 1 << 18  # The mean size to a few percent.
_AHEAD = 64
_UNROLLED_TOPICS = 32
"""A tuple's length is known when compiling, so its sum needs no loop: three times as quick with ten topics."""

_probability = routine(arc_probability)


class Arcs(NamedTuple):
    """A graph's arcs by follower, with what `arc_probability` takes."""

    offsets: Array
    sources: Array
    by_topic: Array
    by_rule: Array
    weights: Array
    gone: Array


def arcs_under(arrays: Mapping[str, Array], diffusion: Diffusion, pull: float = 1.0) -> Arcs:
    """Without probabilities the arrays have a `constant`, which is negative for the weighted cascade."""
    offsets, constant = frozen(arrays["offsets"]), float(arrays["constant"][0])
    by_topic = frozen(arrays.get("probabilities", np.zeros((0, 0), np.float32)))
    degrees = np.maximum(np.diff(offsets[: 1 if len(by_topic) else None]), 1)
    by_rule = (1 / degrees if constant < 0 else np.full(len(degrees), constant)).astype(np.float32)
    gone = diffusion.gone(len(offsets) - 1)
    return Arcs(offsets, frozen(arrays["sources"]), by_topic, by_rule, diffusion.weights(pull), gone)


def write_chances(arcs: Arcs, chances: Array) -> None:
    """In the graph's order. An arc with a user at either end who is gone has 0."""
    write_weighted(arcs, tuple(arcs.weights) if len(arcs.weights) <= _UNROLLED_TOPICS else arcs.weights, chances)


@kernel
def write_weighted(arcs: Arcs, weights: Any, chances: Array) -> None:
    any_gone = False
    for flag in arcs.gone:
        any_gone |= flag
    for follower in range(len(arcs.offsets) - 1):
        for arc in range(arcs.offsets[follower], arcs.offsets[follower + 1]):
            gone = any_gone and (arcs.gone[follower] | arcs.gone[np.uint32(arcs.sources[np.uint64(arc)])])
            prefetch(arcs.by_topic, (arc + _AHEAD) * len(weights))
            chance = _probability(arcs.by_topic, arcs.by_rule, weights, follower, arc)
            chances[np.uint64(arc)] = chance * np.float32(not gone)


@kernel
def write_some_chances(arcs: Arcs, followers: Array, positions: Array, chances: Array) -> None:
    """For arcs given by their followers and, unless they follow a rule, their positions in the graph's order."""
    for i in range(len(followers)):
        prefetch(arcs.by_rule, followers[min(i + _AHEAD, len(followers) - 1)])
        follower, arc = followers[i], positions[i] if len(positions) else 0
        chance = _probability(arcs.by_topic, arcs.by_rule, arcs.weights, follower, arc)
        chances[i] = chance * np.float32(not arcs.gone[follower])


@kernel
def add_direct_hits(arcs: Arcs, counted: Array, hits: Array) -> None:
    """For each user, the expected number of `counted` followers whom their tries engage."""
    for follower in range(len(counted)):
        for arc in range(arcs.offsets[follower], arcs.offsets[follower + counted[follower]]):
            prefetch(hits, arcs.sources[min(arc + _AHEAD, len(arcs.sources) - 1)])
            chance = _probability(arcs.by_topic, arcs.by_rule, arcs.weights, follower, arc)
            hits[np.uint32(arcs.sources[np.uint64(arc)])] += min(chance, np.float32(1))


@kernel
def mean_set_size(arcs: Arcs, roots: Array, state: Any) -> float:
    """The mean size of a few RR sets, drawn with a coin for each arc so that no table has to be built first."""
    last_set, queue = np.zeros(len(arcs.gone), np.int32), np.empty(len(arcs.gone), np.int32)
    sets = members = 0
    while sets < _PILOT_SETS and members < _PILOT_MEMBERS:
        sets, state = sets + 1, state + GOLDEN
        queue[0], head, tail = roots[below(scramble(state), len(roots))], 0, 1
        last_set[queue[0]] = sets
        while head < tail:
            for arc in range(arcs.offsets[queue[head]], arcs.offsets[queue[head] + 1]):
                state, source = state + GOLDEN, arcs.sources[arc]
                live = unit(scramble(state)) < _probability(arcs.by_topic, arcs.by_rule, arcs.weights, queue[head], arc)
                if live and last_set[source] != sets and not arcs.gone[source]:
                    queue[tail], last_set[source] = source, sets
                    tail += 1
            head += 1
        members += tail
    return members / sets
