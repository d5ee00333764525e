"""Breaking ties between engagements with the same timestamp, so that the E step knows who could have persuaded whom.

A feed may have only dates, or no times, so two users who follow each other could each have persuaded the other. The
order comes from drawing *live* (successful) arcs at random, conditional on their reaching every user who engaged. An
arc is live with probability 1 - exp(-hazard). *Roots* are users who needed no persuading, such as seeds.
"""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from revmax_spark.model.arrays import Array

_EXACT_ROUNDS = 16  # Each costs a graph search. Only cycles far likelier than any arc into them survive so many.


def _matrix(sources: Array, targets: Array, size: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(sources), np.bool_), (sources, targets)), (size, size))


def steps_from(roots: Array, sources: Array, targets: Array) -> Array:
    """Return each user's distance in arcs from the nearest user in the mask `roots`, or infinity if unreachable."""
    arcs = _matrix(sources, targets, len(roots))
    return np.asarray(csgraph.dijkstra(arcs, indices=np.flatnonzero(roots), unweighted=True, min_only=True))


def _at_least_one(targets: Array, hazards: Array, rng: np.random.Generator) -> Array:
    """Return a random mask of live arcs, conditional on at least one into each target. `targets` must be grouped.

    An arc is live if a Poisson process of rate `hazards` fires in unit time. Each target's first firing is drawn first.
    """
    starts = np.flatnonzero(np.diff(targets, prepend=-1))
    lengths = np.diff(starts, append=len(targets))
    totals = np.add.reduceat(hazards, starts)
    first_time = -np.log1p(rng.random(len(starts)) * np.expm1(-totals)) / totals
    clocks = rng.exponential(size=len(targets)) / hazards
    first = clocks == np.repeat(np.minimum.reduceat(clocks, starts), lengths)
    return first | (rng.exponential(size=len(targets)) < hazards * np.repeat(1 - first_time, lengths))


def _live_arcs(sources: Array, targets: Array, hazards: Array, roots: Array, rng: np.random.Generator) -> Array:
    """Return a random mask of live arcs, conditional on every target being reachable from the `roots` along them.

    This is Gorodezky and Pak's cluster popping: redraw the arcs into each strongly connected component that no live arc
    enters, until none is left. That is exact. After `_EXACT_ROUNDS`, the few that remain get an arc from outside.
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
    """Draw each user's generation in the cascade, to order engagements that have the same timestamp.

    The arcs `sources` -> `targets` join such users. `entries` has each user's hazard from all other causes. A user with
    none, such as a seed, is generation 0, and one won by those causes is 1. Others are 1 more than their persuader.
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
