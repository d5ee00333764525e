"""Tables that let the sampler find a user's live arcs without looking at the dead ones.

An arc of probability p is live exactly when a Poisson number of events with mean -ln(1 - p), its hazard, is not
zero. So the sampler draws one Poisson number for all of a user's arcs and deals that many events to them in
proportion to hazard. Two events on one arc do no harm, since a set takes each user once.
"""

import math
from typing import Any

import numpy as np

from revmax_spark.kernels.compiler import kernel, routine
from revmax_spark.model.arrays import Array

STRONG = 0.75
"""Above this probability the hazard grows without limit, so the arc gets a coin of its own instead."""

# A row of the table by degree: P(at most k events) for k = 0 to 3, then the mean.
MEAN = 4


@routine
def hazard(p: float) -> float:
    """-ln(1 - p) within a billionth of itself. Most arcs are weak, and for those a series is quicker than a call."""
    if p > 0.125:
        return -math.log1p(-p)
    z = p / (2 - p)
    return 2 * z * (1 + z * z * (1 / 3 + z * z * (1 / 5 + z * z * (1 / 7))))


@routine
def slot_mask(degree: Any) -> Any:
    """The low bits of an alias entry, which number the user's arcs. The other bits hold the threshold."""
    mask = np.int64(degree) - 1
    for shift in (1, 2, 4, 8, 16):
        mask |= mask >> shift
    return mask


@routine
def aliased(entry: Any, slot: Any, first: Any, degree: Any, bits: Any) -> int:
    """The arc that an event at `slot` lands on, given the slot's alias entry and 32 random bits. It takes no branch."""
    mask = slot_mask(degree)
    other = first + (entry & mask)
    return other + (slot - other) * (((bits & 0xFFFFFFFF) | mask) < (entry & ~mask))


@kernel
def events_by_degree(offsets: Array, constant: float) -> Array:
    """How many events a user of each in-degree gets, under one probability, or the weighted cascade if it is < 0."""
    largest = 0
    for user in range(len(offsets) - 1):
        largest = max(largest, offsets[user + 1] - offsets[user])
    table = np.zeros((largest + 1, MEAN + 1))
    table[0, :MEAN] = 1.0
    for degree in range(1, largest + 1):
        if constant < 0 and degree == 1:
            table[1, 1:MEAN] = 1.0  # A certain arc: always one event.
            continue
        mean = -degree * math.log1p(-(1 / degree if constant < 0 else min(constant, STRONG)))
        chance, total = math.exp(-mean), 0.0
        for events in range(MEAN):
            total += chance
            table[degree, events] = total
            chance *= mean / (events + 1)
        table[degree, MEAN] = mean
    return table


@routine
def fill_alias(weights: Array, degree: int, total: float, stack: Array, entries: Array) -> None:
    """Walker's alias table: slot j keeps itself below its threshold, and otherwise names another arc."""
    mask = slot_mask(degree)
    levels = 2.0**32 / (mask + 1)
    # Two stacks in one array, growing towards each other. A slot is written to both, so that no branch picks one.
    light, heavy, scale = 0, degree, degree / total
    for slot in range(degree):
        entries[slot], weight = slot, weights[slot] * scale
        weights[slot] = weight
        stack[np.uint64(light)] = stack[np.uint64(heavy - 1)] = slot
        light, heavy = light + (weight < 1), heavy - (weight >= 1)
    while light > 0 and heavy < degree:
        slot, donor = stack[np.uint64(light - 1)], stack[np.uint64(heavy)]
        weight = weights[np.uint64(slot)]
        threshold = np.int64(weight * levels + 0.5)
        if threshold < levels:
            entries[np.uint64(slot)] = threshold * (mask + 1) + donor
        weights[np.uint64(donor)] = left = weights[np.uint64(donor)] - (1 - weight)
        stack[np.uint64(light - 1)] = donor
        light, heavy = light - (left >= 1), heavy + (left < 1)
