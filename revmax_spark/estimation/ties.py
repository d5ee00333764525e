"""An order for engagements that have the same time, so that the E step knows which followees came earlier.

A feed may have only nights, or no times at all, and then two users who follow each other could each have persuaded the
other. So *live* arcs, those whose try succeeded, are drawn at random among the choices that lead to exactly the users
who engaged. An arc is live with the chance 1 - exp(-hazard). *Roots* need no persuading.
"""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from revmax_spark.model.arrays import Array

_EXACT_ROUNDS = 16  # Each costs a search, and leaves only the cycles that are far likelier than any way into them.


def _matrix(sources: Array, targets: Array, size: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(sources), np.bool_), (sources, targets)), (size, size))


def steps_from(roots: Array, sources: Array, targets: Array) -> Array:
    """Return the fewest arcs that lead to each user from the flagged `roots`. It is infinite where none do."""
    arcs = _matrix(sources, targets, len(roots))
    return np.asarray(csgraph.dijkstra(arcs, indices=np.flatnonzero(roots), unweighted=True, min_only=True))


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
        reached = np.isfinite(steps_from(reached, sources[on], targets[on]))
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


def generations(sources: Array, targets: Array, hazards: Array, entries: Array, rng: np.random.Generator) -> Array:
    """Draw an order for users who engaged at the same time: 0 for a root, and otherwise 1 more than their persuader.

    The arcs from `sources` to `targets` join such users. `entries` has the hazard of each user's other causes, which
    count as a root, and is 0 for the roots themselves.
    """
    if not len(sources):
        return (entries > 0).astype(np.float64)
    entered = np.flatnonzero(entries)
    roots = np.append(entries == 0, True)
    order = np.argsort(np.append(targets, entered), kind="stable")
    sources = np.append(sources, np.full(len(entered), len(entries)))[order]
    targets = np.append(targets, entered)[order]
    live = _live_arcs(sources, targets, np.append(hazards, entries[entered])[order], roots, rng)
    return steps_from(roots, sources[live], targets[live])[:-1]
