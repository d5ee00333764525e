"""Who persuaded whom: a random choice of live arcs, among those that lead to exactly the users who engaged.

An arc is *live* if its try succeeds, which it does with the chance 1 - exp(-hazard). *Roots* need no persuading.
"""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from revmax_spark.model.arrays import Array

_EXACT_ROUNDS = 16  # Each costs a search, and leaves only the cycles that are far likelier than any way into them.


def _matrix(sources: Array, targets: Array, size: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(sources), np.bool_), (sources, targets)), (size, size))


def breadth_first(sources: Array, targets: Array, roots: Array) -> tuple[Array, Array]:
    """Search from the flagged `roots`. Return each user's visiting order and parent, negative if unreached."""
    size = len(roots)
    first = np.flatnonzero(roots)
    graph = _matrix(np.append(sources, np.full(len(first), size)), np.append(targets, first), size + 1)
    order, parents = csgraph.breadth_first_order(graph, size)
    turns = np.full(size + 1, -1)
    turns[order] = np.arange(len(order))
    return turns[:size], parents[:size]


def _at_least_one(targets: Array, hazards: Array, rng: np.random.Generator) -> Array:
    """Draw which arcs are live, given that each target has a live one. The arcs come grouped by target.

    An arc is live if a Poisson process hits it within unit time. The first hit is drawn given that there is one.
    """
    starts = np.flatnonzero(np.diff(targets, prepend=-1))
    lengths = np.diff(starts, append=len(targets))
    totals = np.add.reduceat(hazards, starts)
    first_time = -np.log1p(rng.random(len(starts)) * np.expm1(-totals)) / totals
    clocks = rng.exponential(size=len(targets)) / hazards
    first = clocks == np.repeat(np.minimum.reduceat(clocks, starts), lengths)
    return first | (rng.exponential(size=len(targets)) < hazards * np.repeat(1 - first_time, lengths))


def _live_arcs(sources: Array, targets: Array, hazards: Array, roots: Array, rng: np.random.Generator) -> Array:
    """Draw live arcs, given that they lead from the roots to every target, by Gorodezky and Pak's cluster popping.

    A cluster is a cycle of users who persuaded only each other. Drawing its arcs again until none is left is exact.
    The few clusters that persist are given an arc from outside instead.
    """
    live = _at_least_one(targets, hazards, rng)
    open_arcs = np.arange(len(targets))
    reached = roots
    for number in itertools.count():
        on = open_arcs[live[open_arcs]]
        reached = breadth_first(sources[on], targets[on], reached)[0] >= 0
        open_arcs = open_arcs[~reached[targets[open_arcs]]]
        on = on[~reached[targets[on]]]
        if not len(open_arcs):
            break
        _, cluster = csgraph.connected_components(_matrix(sources[on], targets[on], len(roots)), connection="strong")
        entered = np.zeros(len(roots), np.bool_)
        entered[cluster[targets[on]][cluster[sources[on]] != cluster[targets[on]]]] = True
        again = open_arcs[~entered[cluster[targets[open_arcs]]]]
        if number < _EXACT_ROUNDS:
            live[again] = _at_least_one(targets[again], hazards[again], rng)
        else:
            again = again[cluster[sources[again]] != cluster[targets[again]]]
            again = again[np.argsort(cluster[targets[again]], kind="stable")]
            live[again] = _at_least_one(cluster[targets[again]], hazards[again], rng)
    return live


def causes_of(
    sources: Array, targets: Array, hazards: Array, roots: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw one cause for every user but the roots. The arcs come grouped by target, and a hazard of 0 is no cause.

    Return two flags for each arc: whether it is the cause, and whether it had its turn before or as its target engaged.
    """
    live = np.flatnonzero(hazards)
    if not len(live):
        return hazards > 0, hazards > 0
    live = live[_live_arcs(sources[live], targets[live], hazards[live], roots, rng)]
    user_turns, parents = breadth_first(sources[live], targets[live], roots)
    live = live[sources[live] == parents[targets[live]]]
    winners = live[np.diff(targets[live], prepend=-1) > 0]
    turns = user_turns[sources].astype(np.int64) * len(sources) + np.arange(len(sources))
    last = np.full(len(roots), -1, np.int64)
    last[targets[winners]] = turns[winners]
    return turns == last[targets], turns <= last[targets]
