"""Drawing the arcs and topic probabilities of a synthetic graph.

A pair or an arc is one int64, first user << 32 | second user, so that a plain sort orders them and finds duplicates.
A function that takes a random state also returns the new state, so that a large graph can be drawn in pieces.
"""

from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels.compiler import kernel, routine
from revmax_spark.kernels.primitives import GOLDEN, below, prefetch, scramble, unit
from revmax_spark.model.arrays import Array

USER_BITS = 32
USER_MASK = (1 << USER_BITS) - 1
GUIDE_STEP = 16
"""A lottery lists the holder of every sixteenth ticket. Listing all would take more memory than the graph."""
_AHEAD = 16
"""How many draws ahead a loop prefetches: enough to hide the wait for main memory."""


class Lottery(NamedTuple):
    """A table for weighted sampling of a user's partner in a synthetic graph, from the user's group (community).

    Each user holds about as many consecutively numbered *tickets* as their weight. A draw picks a ticket uniformly.
    """

    weights: Array
    """About how many partners each user looks for."""
    group_of: Array
    first_ticket_of_group: Array
    first_ticket_of_user: Array
    """Where each user's tickets start. Like `first_ticket_of_group`, it ends with the number of all tickets."""
    guide: Array
    """The holder of every `GUIDE_STEP`-th ticket."""


@kernel
def draw_pairs(lottery: Lottery, ids: Array, first_user: int, draws: Array, state: Any) -> tuple[Array, Any]:
    """Draw `draws[i]` partners for user `first_user + i`. Return the pairs of ids, smaller first, and the new state.

    `ids` has each user's id, and each pair is packed into an int64. A user who draws themselves gets no pair.
    """
    drawers = np.empty(draws.sum(), np.int64)
    tickets = np.empty(len(drawers), np.int64)
    count = 0
    for user in range(first_user, first_user + len(draws)):
        first_ticket = lottery.first_ticket_of_group[lottery.group_of[user]]
        choices = lottery.first_ticket_of_group[lottery.group_of[user] + 1] - first_ticket
        for _ in range(draws[user - first_user] if choices else 0):
            state += GOLDEN
            drawers[count] = ids[user]
            tickets[count] = first_ticket + below(scramble(state), choices)
            count += 1
    pairs = np.empty(count, np.int64)
    kept = 0
    for draw in range(count):
        # Finding a holder takes two dependent random reads, so the first is prefetched twice as far ahead.
        prefetch(lottery.guide, tickets[min(draw + 2 * _AHEAD, count - 1)] // GUIDE_STEP)
        coming_holder = lottery.guide[tickets[min(draw + _AHEAD, count - 1)] // GUIDE_STEP]
        prefetch(lottery.first_ticket_of_user, coming_holder + 1)
        prefetch(ids, coming_holder)
        holder = np.int64(lottery.guide[tickets[draw] // GUIDE_STEP])
        while lottery.first_ticket_of_user[holder + 1] <= tickets[draw]:
            holder += 1
        partner = np.int64(ids[holder])
        pairs[kept] = min(drawers[draw], partner) << USER_BITS | max(drawers[draw], partner)
        kept += drawers[draw] != partner
    return pairs[:kept], state


@kernel
def direct_pairs(pairs: Array, pairs_left: int, mutual_left: int, state: Any) -> tuple[Array, Any]:
    """Turn a batch of pairs of users into arcs, and return the arcs and the new random state.

    `pairs_left` counts the pairs of this batch and all later ones. Exactly `mutual_left` of those get an arc each way,
    and the others one in a random direction.
    """
    arcs = np.empty(2 * len(pairs), np.int64)
    count = 0
    for pair in pairs:
        state += GOLDEN
        bits = scramble(state)
        turned = (pair & USER_MASK) << USER_BITS | pair >> USER_BITS
        # This is selection sampling: the chance is what is still wanted over what is still to come.
        if below(bits, pairs_left) < mutual_left:
            arcs[count] = pair
            arcs[count + 1] = turned
            count += 2
            mutual_left -= 1
        else:
            arcs[count] = turned if bits & np.uint64(1) else pair
            count += 1
        pairs_left -= 1
    return arcs[:count], state


@routine
def _heavy_tailed(key: Any, topic: int) -> float:
    """Hash `key` and `topic` into a pseudo-random number between about 1 and 50, with a Pareto distribution."""
    return 1 / (0.02 + unit(scramble(key + np.uint64(topic) * GOLDEN)))


@routine
def _pull(arc: Any, topic: int, stream: Any) -> float:
    """Return an arc's random weight on a topic, before normalizing: a factor for its source times one for the arc."""
    standing = _heavy_tailed(scramble(stream - np.uint64(arc >> USER_BITS)), topic)
    return standing * _heavy_tailed(scramble(stream + np.uint64(arc)), topic)


@kernel
def add_pulls(arcs: Array, totals: Array, stream: Any) -> None:
    """Add each arc's random weight on each topic to `totals[follower, topic]`, the divisor of `topic_probabilities`."""
    for arc in arcs:
        for topic in range(totals.shape[1]):
            totals[arc & USER_MASK, topic] += _pull(arc, topic, stream)


@kernel
def topic_probabilities(arcs: Array, totals: Array, stream: Any) -> Array:
    """Return the arcs' probabilities, shaped (topics, arcs): random weights divided by the `totals` from `add_pulls`.

    The probabilities into a user sum to 1, as in the weighted cascade, so cascades cannot explode in any mixture.
    """
    probabilities = np.empty((totals.shape[1], len(arcs)), np.float32)
    for position, arc in enumerate(arcs):
        for topic in range(totals.shape[1]):
            probabilities[topic, position] = _pull(arc, topic, stream) / totals[arc & USER_MASK, topic]
    return probabilities
