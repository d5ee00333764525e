"""Sampling which of a user's arcs are live (pass the ad on), without a coin flip for each arc.

A Poisson count with mean -ln(1 - p) is nonzero with probability p. That mean is the *hazard* of an arc of probability
p. So we draw one Poisson number of *events* for the sum of a user's hazards, and assign each event to an arc in
proportion to its hazard, by Walker's alias method. An arc that gets one or more events is live.

An alias table has a *slot* for each arc. The high bits of a slot's 32-bit *entry* are its threshold, the probability of
keeping an event that picks the slot. The low bits are its alias or *donor*, the slot that gets the event otherwise.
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
    """Write -ln(1 - p) into `hazards` for each probability p in `chances`, or 0 if p is above `STRONG`.

    It is computed by the series of 2 atanh(p / (2 - p)), which is equal and, unlike a call of `log`, vectorizes.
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
    """Draw a Poisson count with this mean, and return it with the new random state. `none` must be exp(-mean)."""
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
        while quantile >= mass and mass > 1e-200:  # Rounding could otherwise make this loop endless.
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
    """Return the mask of the low bits in which an entry of an alias table with `degree` slots stores its alias."""
    mask = np.int64(degree) - 1
    mask |= mask >> 1
    mask |= mask >> 2
    mask |= mask >> 4
    mask |= mask >> 8
    return mask | mask >> 16


@routine
def aliased(entry: Any, slot: int, first: Any, degree: Any, bits: Any) -> int:
    """Finish a draw by Walker's alias method, and return the index of the chosen arc: `slot` or that slot's alias.

    `entry` packs the slot's threshold and alias. The slot is kept if the 32 random `bits` are below the threshold.
    The user's `degree` slots, one for each arc, start at index `first`.
    """
    mask = _donor_mask(degree)
    return choose(bits | mask < entry & ~mask, slot, first + (entry & mask))


@routine
def fill_alias(
    hazards: Array, entries: Array, first: int, degree: Any, total: float, order: Array, weights: Array
) -> None:
    """Build one user's Walker alias table in `entries[first : first + degree]`, to pick arcs in proportion to hazard.

    `total` is the sum of the user's `hazards`. Each *light* slot, below the mean, gets a *heavy* one as its alias and
    takes its shortfall from it. A heavy slot that so becomes light is treated alike. `order` and `weights` are scratch.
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
