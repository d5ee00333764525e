"""The probability of each arc under a diffusion. Sampling, simulation and pricing all get it from here.

A *chance* is such a probability, but scaling may take it above 1. The arc is then certain, even if weakened a little.
A user is *gone* if they can no longer engage, for example because they already have.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels.compiler import in_place_kernel, kernel, routine
from revmax_spark.kernels.parallel import for_each, user_pieces
from revmax_spark.kernels.primitives import GOLDEN, below, prefetch, scramble, unit
from revmax_spark.model.arrays import Array, frozen
from revmax_spark.model.diffusion import Diffusion, arc_probability

_PILOT_SETS = 1 << 11
_PILOT_MEMBERS = 1 << 18
"""`mean_set_size` stops at this many sets or members. That is enough to know the mean to a few percent."""
_AHEAD = 64
"""How many arcs ahead a loop prefetches: enough to hide the wait for main memory."""
_UNROLLED_TOPICS = 32
"""Up to this many weights are passed as a tuple. Its length is known when compiling, so the sum over topics needs no
loop, which is three times as quick with ten topics."""

_probability = routine(arc_probability)


class Arcs(NamedTuple):
    """A graph in CSR form by follower, with what is needed to compute each arc's probability under one diffusion."""

    offsets: Array
    sources: Array
    by_topic: Array
    by_rule: Array
    weights: Array
    """Each topic's weight. It multiplies either `by_topic[arc, topic]` or `by_rule[follower]`; the other is empty."""
    factors: Array
    """Each user's factor on their own tries, or an empty array if all are 1."""
    gone: Array
    """Flags for the users who neither engage nor try."""
    any_gone: bool


def arcs_under(arrays: Mapping[str, Array], diffusion: Diffusion, pull: float = 1.0) -> Arcs:
    """Combine `Graph.arrays()` and a diffusion into an `Arcs`. Every arc's probability is multiplied by `pull`."""
    offsets = frozen(arrays["offsets"])
    by_topic = frozen(arrays.get("probabilities", np.zeros((0, 0), np.float32)))
    by_rule = np.zeros(0, np.float32) if len(by_topic) else _rule_by_follower(offsets, float(arrays["constant"][0]))
    gone = diffusion.gone(len(offsets) - 1)
    weights = diffusion.weights(pull)
    sources = frozen(arrays["sources"])
    return Arcs(offsets, sources, by_topic, by_rule, weights, diffusion.factors(), gone, bool(gone.any()))


def _rule_by_follower(offsets: Array, constant: float) -> Array:
    """Return, for each user, the probability of any arc into them: `constant` if it is >= 0, else 1 / in-degree."""
    if constant >= 0:
        return np.full(len(offsets) - 1, constant, np.float32)
    in_degrees = np.subtract(offsets[1:], offsets[:-1], out=np.empty(len(offsets) - 1, np.float32))
    return np.reciprocal(np.maximum(in_degrees, 1, out=in_degrees), out=in_degrees)


def inward_chances(arcs: Arcs, followers: range) -> Array:
    """Return the probability of each arc into `followers`, in CSR order, or 0 if either user can no longer engage."""
    chances = np.empty(arcs.offsets[followers.stop] - arcs.offsets[followers.start], np.float32)
    weights = tuple(arcs.weights) if len(arcs.weights) <= _UNROLLED_TOPICS else arcs.weights
    _write_inward(arcs, weights, followers.start, followers.stop, chances)
    return chances


def write_chances(arcs: Arcs, chances: Array) -> None:
    def write(followers: range) -> None:
        chances[arcs.offsets[followers.start] : arcs.offsets[followers.stop]] = inward_chances(arcs, followers)

    for_each(write, user_pieces(arcs.offsets))


@in_place_kernel
def _write_inward(arcs: Arcs, weights: Any, first_follower: int, stop_follower: int, chances: Array) -> None:
    """Compute `inward_chances` for a range of users, into `chances`. `weights` is `arcs.weights`, or a tuple of it."""
    first_arc = arcs.offsets[first_follower]
    for follower in range(first_follower, stop_follower):
        is_present = np.float32(not arcs.gone[follower])
        for arc in range(arcs.offsets[follower], arcs.offsets[follower + 1]):
            prefetch(arcs.by_topic, (arc + _AHEAD) * len(weights))
            chance = _probability(arcs.by_topic, arcs.by_rule, weights, follower, arc)
            chances[np.uint64(arc - first_arc)] = chance * is_present
    # What depends on the source is a random read for each arc, so it has loops of its own that most runs skip.
    sources = arcs.sources[first_arc : first_arc + len(chances)]
    if arcs.any_gone:
        for i in range(len(chances)):
            chances[i] *= np.float32(not arcs.gone[np.uint32(sources[i])])
    if len(arcs.factors):
        for i in range(len(chances)):
            chances[i] *= arcs.factors[np.uint32(sources[i])]


@routine
def _chance(arcs: Arcs, source: Any, follower: Any, arc: Any) -> Any:
    """Return one arc's probability, which may exceed 1. Unlike `inward_chances`, this ignores `arcs.gone`."""
    chance = _probability(arcs.by_topic, arcs.by_rule, arcs.weights, follower, arc)
    return chance * arcs.factors[source] if len(arcs.factors) else chance


@kernel
def outward_chances(arcs: Arcs, sources: Array, degrees: Array, followers: Array, positions: Array) -> Array:
    """Return the probability of each arc out of `sources`. It is 0 if the follower can no longer engage.

    `followers` lists `degrees[0]` followers of the first source, then those of the next. `positions` has each arc's
    index in the graph (empty if there are no per-arc probabilities). A source who has already engaged still counts.
    """
    chances = np.empty(len(followers), np.float32)
    first = 0
    for number in range(len(sources)):
        for i in range(first, first + degrees[number]):
            prefetch(arcs.by_rule, followers[np.uint64(min(i + _AHEAD, len(followers) - 1))])
            follower = followers[np.uint64(i)]
            chance = _chance(arcs, sources[number], follower, positions[i] if len(positions) else 0)
            chances[np.uint64(i)] = chance * np.float32(not (arcs.any_gone and arcs.gone[follower]))
        first += degrees[number]
    return chances


@in_place_kernel
def add_direct_hits(arcs: Arcs, counted: Array, hits: Array) -> None:
    """Add to `hits[u]` the expected number of u's own followers, among those flagged in `counted`, whom u persuades."""
    for follower in range(len(counted)):
        if not counted[follower]:
            continue
        for arc in range(arcs.offsets[follower], arcs.offsets[follower + 1]):
            prefetch(hits, arcs.sources[min(arc + _AHEAD, len(arcs.sources) - 1)])
            source = np.uint32(arcs.sources[np.uint64(arc)])
            hits[source] += min(_chance(arcs, source, follower, arc), np.float32(1))


@kernel
def mean_set_size(arcs: Arcs, roots: Array, state: Any) -> float:
    """Estimate the mean number of users in an RR set, from a small sample with roots drawn from `roots`.

    `state` is the random seed. Each arc gets a coin flip, so that no sampling table has to be built first.
    """
    last_set_of = np.zeros(len(arcs.gone), np.int32)
    queue = np.empty(len(arcs.gone), np.int32)
    sets = members = 0
    while sets < _PILOT_SETS and members < _PILOT_MEMBERS:
        sets += 1
        state += GOLDEN
        queue[0] = roots[below(scramble(state), len(roots))]
        last_set_of[queue[0]] = sets
        head = 0
        tail = 1
        while head < tail:
            follower = queue[head]
            head += 1
            for arc in range(arcs.offsets[follower], arcs.offsets[follower + 1]):
                state += GOLDEN
                source = arcs.sources[arc]
                is_live = unit(scramble(state)) < _chance(arcs, source, follower, arc)
                if is_live and last_set_of[source] != sets and not arcs.gone[source]:
                    last_set_of[source] = sets
                    queue[tail] = source
                    tail += 1
        members += tail
    return members / sets
