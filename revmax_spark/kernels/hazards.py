"""Tables that let the sampler find a user's live arcs without looking at the dead ones.

An arc of probability p is live exactly when a Poisson number of darts with mean -ln(1 - p), its hazard, is not
zero. So the sampler draws one Poisson number for all of a user's arcs and throws that many darts, each in proportion
to hazard. Two darts on one arc do no harm, since a set takes each user once.
"""

import math
from typing import Any

import numpy as np

from revmax_spark.kernels.compiler import kernel, routine
from revmax_spark.model.arrays import Array

STRONG = 0.75
"""Above this probability the hazard grows without limit, so the arc gets a coin of its own instead."""

# A user's record, in 32-bit words: with ten topics it is one cache line. From SURE on, the words are float32.
START_LOW, START_HIGH, DEGREE, STRONG_START, STRONG_COUNT, SURE, RATES = range(7)
# A row of the table by degree: P(at most k darts) for k = 0 to 3, then the mean.
MEAN = 4


@routine
def darts_per_hit(p: float) -> float:
    """hazard(p) / p: 1 at p = 0, and rising."""
    return -math.log1p(-p) / p if p > 0 else 1.0


@routine
def hazard(p: float) -> float:
    """-ln(1 - p) within a billionth of itself. Most arcs are weak, and for those a series is quicker than a call."""
    if p > 0.125:
        return -math.log1p(-p)
    z = p / (2 - p)
    return 2 * z * (1 + z * z * (1 / 3 + z * z * (1 / 5 + z * z * (1 / 7))))


@routine
def darts_per_hit_bounds(p: Any) -> tuple[float, float]:
    """Two rational functions that darts_per_hit lies between."""
    return (6 - p) / (6 - 4 * p), (6 - 3 * p - p * p) / (6 - 6 * p)


@routine
def slot_mask(degree: Any) -> Any:
    """The low bits of an alias entry, which number the user's arcs. The other bits hold the threshold."""
    mask = np.int64(degree) - 1
    for shift in (1, 2, 4, 8, 16):
        mask |= mask >> shift
    return mask


@routine
def aliased(entry: Any, slot: Any, first: Any, degree: Any, bits: Any) -> int:
    """The arc that a dart at `slot` lands on, given the slot's alias entry and 32 random bits. It takes no branch."""
    mask = slot_mask(degree)
    other = first + (entry & mask)
    return other + (slot - other) * (((bits & 0xFFFFFFFF) | mask) < (entry & ~mask))


@kernel
def darts_by_degree(offsets: Array, constant: float) -> Array:
    """How many darts a user of each in-degree gets, under one probability, or the weighted cascade if it is < 0."""
    largest = 0
    for user in range(len(offsets) - 1):
        largest = max(largest, offsets[user + 1] - offsets[user])
    table = np.zeros((largest + 1, MEAN + 1))
    table[0, :MEAN] = 1.0
    for degree in range(1, largest + 1):
        if constant < 0 and degree == 1:
            table[1, 1:MEAN] = 1.0  # A certain arc: always one dart.
            continue
        mean = -degree * math.log1p(-(1 / degree if constant < 0 else min(constant, STRONG)))
        chance, total = math.exp(-mean), 0.0
        for darts in range(MEAN):
            total += chance
            table[degree, darts] = total
            chance *= mean / (darts + 1)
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


@kernel
def topic_tables(offsets: Array, probabilities: Array) -> tuple[Array, Array, Array]:
    """Records by user, alias entries by topic and arc, and the strong arcs. They serve every mixture.

    Topic z throws darts at an arc at the rate p_z * darts_per_hit(largest p of the arc). Weighted by a mixture, that
    is at least the hazard of the mixed probability, and the sampler thins away the excess.
    """
    arcs, topics = probabilities.shape
    users = len(offsets) - 1
    largest = max(np.diff(offsets).max(), 1)
    records = np.zeros((users, RATES + topics), np.uint32)
    reals = records.view(np.float32)
    aliases = np.zeros((topics, arcs), np.uint32)
    strong = np.empty(arcs, np.int64)  # Only the pages that are written take memory.
    boost, weights, stack = np.empty(largest), np.empty(largest), np.empty(largest, np.int64)
    strong_count = 0
    for user in range(users):
        start, degree = offsets[user], offsets[user + 1] - offsets[user]
        records[user, START_LOW], records[user, START_HIGH] = start & 0xFFFFFFFF, start >> 32
        records[user, DEGREE], records[user, STRONG_START] = degree, strong_count
        most = 1.0
        for slot in range(degree):
            top = 0.0
            for topic in range(topics):
                top = max(top, probabilities[start + slot, topic])
            boost[slot] = 0.0 if top > STRONG else darts_per_hit(top)
            most = max(most, boost[slot])
            if top > STRONG:
                strong[strong_count] = start + slot
                strong_count += 1
        records[user, STRONG_COUNT] = strong_count - records[user, STRONG_START]
        reals[user, SURE] = 1.0 if topics == 1 else 1 / most  # This share of darts stays under any mixture.
        for topic in range(topics):
            total = 0.0
            for slot in range(degree):
                weights[slot] = probabilities[start + slot, topic] * boost[slot]
                total += weights[slot]
            reals[user, RATES + topic] = total
            if total > 0:
                fill_alias(weights, degree, total, stack, aliases[topic, start : start + degree])
    return records, aliases, strong[:strong_count].copy()
