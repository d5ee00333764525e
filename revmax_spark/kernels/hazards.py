"""Finding a user's live arcs without looking at the dead ones.

An arc of probability p is live exactly when a Poisson number of *events* with mean -ln(1 - p), its *hazard*, is not
zero. So a search draws one Poisson number for all of a user's arcs, and deals that many events to them in
proportion to hazard, with Walker's alias method. Two events on one arc do no harm, since a search takes each user once.

An alias table has a *slot* for each arc. A slot's *entry* has a threshold in its high bits, which is the chance that
the slot keeps an event, and in its low bits a *donor*, the slot that gets the event otherwise.
"""

import math
from typing import Any

import numpy as np

from revmax_spark.kernels.compiler import routine
from revmax_spark.kernels.primitives import GOLDEN, choose, scramble, unit
from revmax_spark.model.arrays import Array

STRONG = 0.75
"""Toward a probability of 1 the hazard grows without limit, so an arc above this is drawn by a coin flip instead."""

_SERIES = tuple(np.float32(2 / (2 * term + 1)) for term in reversed(range(15)))
"""The coefficients of 2 atanh(z) / z in z^2, highest first. Fifteen reach float32's precision at p = STRONG."""
_FULL_SLOT = 1 << 32
"""The weight that fills one slot of an alias table. Whole numbers keep the table's arithmetic exact and quick."""
_LARGEST_MEAN = 256.0
"""A Poisson count with a larger mean is summed from pieces, so that exp(-mean) cannot underflow."""


@routine
def write_hazards(chances: Array, hazards: Array) -> None:
    """Write the hazard -ln(1 - p) of each chance p into `hazards`, or 0 if p is above `STRONG`.

    That is 2 atanh(p / (2 - p)). Its series compiles to vector instructions, which a call of `log` would not.
    """
    for arc in range(len(chances)):
        chance = chances[arc] if chances[arc] <= np.float32(STRONG) else np.float32(0)
        z = chance / (np.float32(2) - chance)
        total = np.float32(0)
        for term in range(len(_SERIES)):
            total = total * (z * z) + _SERIES[term]
        hazards[arc] = z * total


@routine
def event_count(mean: float, none: float, state: Any) -> tuple[int, Any]:
    """Return a Poisson count with this mean, and the random state. `none` is exp(-mean), the chance of no event."""
    state += GOLDEN
    quantile = unit(scramble(state))
    one = none * mean
    two = one * mean * (1 / 2)
    three = two * mean * (1 / 3)
    if quantile < none + one + two + three:  # This is the usual case, and it takes no further branch.
        return int(quantile >= none) + (quantile >= none + one) + (quantile >= none + one + two), state
    events = 0
    while True:
        piece = min(mean, _LARGEST_MEAN)
        mass = math.exp(-piece)
        count = 0
        while quantile >= mass and mass > 1e-200:  # Rounding may leave a little of the quantile for ever.
            quantile -= mass
            count += 1
            mass *= piece / count
        events += count
        mean -= piece
        if mean <= 0:
            return events, state
        state += GOLDEN
        quantile = unit(scramble(state))


@routine
def _donor_mask(degree: Any) -> Any:
    """Return the mask of the low bits that name the donor, in the alias entries of a user with so many arcs."""
    mask = np.int64(degree) - 1
    mask |= mask >> 1
    mask |= mask >> 2
    mask |= mask >> 4
    mask |= mask >> 8
    return mask | mask >> 16


@routine
def aliased(entry: Any, slot: int, first: Any, degree: Any, bits: Any) -> int:
    """Return the arc that an event lands on: `slot` if 32 random `bits` are below the slot's threshold, else the donor.

    `entry` is the slot's alias entry, and its user's `degree` slots start at `first`.
    """
    mask = _donor_mask(degree)
    return choose(bits | mask < entry & ~mask, slot, first + (entry & mask))


@routine
def fill_alias(
    hazards: Array, entries: Array, first: int, degree: Any, total: float, order: Array, weights: Array
) -> None:
    """Write the alias entries of the `degree` slots from `first` on, whose hazards add up to `total`.

    A light slot, whose arc has less than the mean hazard, is filled up by a heavy one. Once a heavy slot has given
    away so much that it is light itself, the next heavy one fills it up. `order` and `weights` are room to work in.
    """
    scale = degree * _FULL_SLOT / total if total > 0 else 0.0
    lights: Any = 0
    for slot in range(degree):  # The light slots are listed from the front of `order`, and the heavy from its back.
        weight = np.int64(hazards[np.uint64(first + slot)] * scale)
        is_light = weight < _FULL_SLOT
        place = np.uint64(choose(is_light, lights, degree - 1 - slot + lights))
        order[place] = slot
        weights[place] = weight
        lights += is_light
        entries[np.uint64(first + slot)] = slot
    mask = _donor_mask(degree)
    light = 0
    heavy = degree - 1
    left = weights[np.uint64(heavy)]  # What the current heavy slot has not given away yet.
    # Each step fills either the next light slot, or the current heavy one if that is spent. The last slot is then full.
    for _ in range(degree - 1 if lights < degree else 0):
        is_spent = left < _FULL_SLOT
        if choose(is_spent, heavy, light) == lights:
            break  # No slot is left to pair this one with, so the remaining ones are full, but for rounding.
        light_weight = weights[np.uint64(light)]
        filled = np.int64(order[np.uint64(choose(is_spent, heavy, light))])
        threshold = (choose(is_spent, left, light_weight) + (mask >> 1)) & ~mask
        left += choose(is_spent, weights[np.uint64(heavy - 1)], light_weight) - _FULL_SLOT
        light += not is_spent
        heavy -= is_spent
        entry = threshold | order[np.uint64(heavy)]
        entries[np.uint64(first + filled)] = choose(threshold < _FULL_SLOT, entry, filled)
