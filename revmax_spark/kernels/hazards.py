"""Finding a user's live arcs without looking at the dead ones.

An arc of probability p is live exactly when a Poisson number of events with mean -ln(1 - p), its hazard, is not
zero. So a search draws one Poisson number for all of a user's arcs, and deals that many events to them in
proportion to hazard, with Walker's alias method. Two events on one arc do no harm, since a search takes each user once.
"""

import math
from typing import Any

import numpy as np

from revmax_spark.kernels.compiler import kernel, routine, step
from revmax_spark.model.arrays import Array

STRONG = 0.75
"""Toward a probability of 1 the hazard grows without limit, so an arc above this gets a coin of its own instead."""

TABULATED_COUNTS = 4
"""A row of `events_by_degree` has P(at most k events) for each k below this, which covers most draws, then the mean."""

_SERIES = tuple(np.float32(2 / (2 * term + 1)) for term in reversed(range(15)))
"""The coefficients of 2 atanh(z) / z in z^2, highest first. Fifteen reach float32's precision at p = STRONG."""
_FULL_SLOT = 1 << 32
"""The weight that fills one slot of an alias table. Whole numbers keep the table's arithmetic exact and quick."""


@kernel
def hazards_of(chances: Array) -> Array:
    """Return the hazard -ln(1 - p) for each chance p, or 0 if p is above `STRONG`.

    That is 2 atanh(p / (2 - p)). Its series compiles to vector instructions, which a call of `log` would not.
    """
    hazards = np.empty(len(chances), np.float32)
    for arc in range(len(chances)):
        chance = chances[arc] if chances[arc] <= np.float32(STRONG) else np.float32(0)
        z = chance / (np.float32(2) - chance)
        total = np.float32(0)
        for term in range(len(_SERIES)):
            total = total * (z * z) + _SERIES[term]
        hazards[arc] = z * total
    return hazards


@kernel
def events_by_degree(offsets: Array, constant: float) -> Array:
    """Return a row for each in-degree, with the distribution of the events of a user who has so many equal arcs.

    `constant` is every arc's probability, or negative for the weighted cascade. `TABULATED_COUNTS` gives a row's
    layout.
    """
    largest_degree = 0
    for user in range(len(offsets) - 1):
        largest_degree = max(largest_degree, offsets[user + 1] - offsets[user])
    table = np.zeros((largest_degree + 1, TABULATED_COUNTS + 1))
    table[0, :TABULATED_COUNTS] = 1.0
    for degree in range(1, largest_degree + 1):
        if constant < 0 and degree == 1:
            table[1, 1:TABULATED_COUNTS] = 1.0  # The arc is certain, so it always gets one event.
            continue
        mean = -degree * math.log1p(-(1 / degree if constant < 0 else min(constant, STRONG)))
        mass = math.exp(-mean)
        cumulative = 0.0
        for events in range(TABULATED_COUNTS):
            cumulative += mass
            table[degree, events] = cumulative
            mass *= mean / (events + 1)
        table[degree, TABULATED_COUNTS] = mean
    return table


@routine
def _donor_mask(degree: Any) -> Any:
    """Return the mask of an alias entry's low bits, which name its *donor*: the slot that it passes events on to.

    The other bits hold its threshold, the chance that it keeps an event.
    """
    mask = np.int64(degree) - 1
    for shift in (1, 2, 4, 8, 16):
        mask |= mask >> shift
    return mask


@routine
def aliased(entry: Any, slot: Any, first: Any, degree: Any, bits: Any) -> int:
    """Return the arc that an event lands on: `slot` if 32 random bits are below its threshold, and else its donor.

    `entry` is the slot's alias entry, and its user's `degree` slots start at `first`. The choice is a multiplication,
    because a branch on random bits would often be mispredicted.
    """
    mask = _donor_mask(degree)
    donor = first + (entry & mask)
    stays = ((bits & 0xFFFFFFFF) | mask) < (entry & ~mask)
    return donor + (slot - donor) * stays


@routine
def fill_alias(
    hazards: Array, slots: Array, first: int, degree: int, total: float, order: Array, weights: Array
) -> None:
    """Write the alias entries of the `degree` slots from `first` on, whose hazards add up to `total`.

    An entry has a threshold and a donor, the slot that takes its events above the threshold. Each must start as its own
    donor. A light slot, whose arc has less than the mean hazard, is filled up by a heavy one. Once a heavy slot has
    given away so much that it is light itself, the next heavy one fills it up. `order` and `weights` are room to work
    in.
    """
    lights = _partition(hazards, first, degree, degree * _FULL_SLOT / total, order, weights)
    mask = _donor_mask(degree)
    light = 0
    heavy = degree - 1
    left = weights[np.uint64(heavy)]  # What the current heavy slot has not given away yet.
    # Each step fills either the next light slot, or the current heavy one if that is spent. The last slot is then full.
    for _ in range(degree - 1 if lights < degree else 0):
        is_spent = (left - _FULL_SLOT) >> 63
        if _select(is_spent, heavy, light) == lights:
            break  # No slot is left to pair this one with, so the remaining ones are full, but for rounding.
        light_weight = weights[np.uint64(light)]
        next_heavy_weight = weights[np.uint64(heavy - 1)]
        filled = np.int64(order[np.uint64(_select(is_spent, heavy, light))])
        threshold = (_select(is_spent, left, light_weight) + (mask >> 1)) & ~mask
        left += _select(is_spent, next_heavy_weight, light_weight) - _FULL_SLOT
        light += _select(is_spent, 0, 1)
        heavy -= _select(is_spent, 1, 0)
        entry = threshold | order[np.uint64(heavy)]
        slots[np.uint64(first + filled)].alias = entry if threshold < _FULL_SLOT else filled


@step
def _select(all_bits_or_none: Any, if_all: Any, if_none: Any) -> Any:
    """Return `if_all` for -1 and `if_none` for 0. An `if` on random weights would often be mispredicted."""
    return if_none + (all_bits_or_none & (if_all - if_none))


@routine
def _partition(hazards: Array, first: int, degree: int, scale: float, order: Array, weights: Array) -> int:
    """List a user's slots in `order`, those below the mean hazard from the front and the rest from the back.

    Return how many are below. Each slot's hazard times `scale` goes to the same place in `weights`.
    """
    front: Any = 0
    back: Any = degree - 1
    for slot in range(degree):
        weight = np.int64(hazards[np.uint64(first + slot)] * scale)
        # The slot is written at both ends and only one end moves on, so that no branch picks the end.
        order[np.uint64(front)] = order[np.uint64(back)] = slot
        weights[np.uint64(front)] = weights[np.uint64(back)] = weight
        front += weight < _FULL_SLOT
        back -= weight >= _FULL_SLOT
    return front
