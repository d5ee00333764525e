"""Every user's spread and its error, from the tallies of two independent halves of a sample.

A spread is s = 1 + (share of the user's hits that are no repeat) * (sum of p s over the user's followers). Sweeping
that equation replaces a user's noisy count by an average over many. Arrays have a row for each half.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from revmax_spark.kernels.pricing.hits import HITS, HITS_AS_SEED, SETS, SETS_AS_SEED
from revmax_spark.kernels.pricing.sweeps import OutArcs, Sums, sweep
from revmax_spark.model.arrays import Array

_SWEEPS = 6  # On the stand-in each of the first four halves the error, and those after the sixth change little.
_REFITS = (0, 2)  # The sweeps at which the guess is fitted. By the third, the classes have settled.
_FITTED_USERS = 1 << 18  # Evenly spaced. More would only take longer.
_CLASSES = 128
_HITS_OF_ONE_USER = 30  # A hub's further hits hardly count in a fit, so that it does not speak for its whole class.
_GUESS_IN_HITS = 0.5, 300  # The least and the most that a guess may weigh.
_TINY = np.float32(1e-12)


class Estimate(NamedTuple):
    spreads: Array
    errors: Array
    """The relative root mean square error among the users of each one's class: noise and bias together."""


def estimate(arcs: OutArcs, tallies: Array, sets: int, seed_strength: float) -> Estimate:
    """`tallies` is halves by users by columns, and each half has `sets` sets."""
    per_set = np.float32(tallies.shape[1] / sets)
    counts = _Counts(tallies[..., SETS].astype(np.float32), tallies[..., HITS].astype(np.float32))
    counted = spreads = 1 + per_set * counts.sets
    for number in range(_SWEEPS):
        sums = sweep(arcs, spreads)
        on_a_tree = (sums.onward - sums.back) / ((1 + sums.back) * (sums.hits + _TINY))
        if number == 0:
            unbiased = counts.unbiased(sums, per_set)
        if number in _REFITS:
            guess = _Guess.fitted(counts, sums, on_a_tree)
        others = guess.share(counts, on_a_tree) * sums.hits
        blend = _Blend.of(unbiased, others, sums)
        spreads = 1 + (blend.others if number else others)
    if seed_strength != 1:
        counts = _Counts(tallies[..., SETS_AS_SEED].astype(np.float32), tallies[..., HITS_AS_SEED].astype(np.float32))
        unbiased, sums = (
            counts.unbiased(sweep(arcs, counted, seed_strength), per_set),
            sweep(arcs, spreads, seed_strength),
        )
        on_a_tree = np.maximum(sums.onward - sums.back * spreads, sums.tries) / (sums.hits + _TINY)
        blend = _Blend.of(unbiased, _Guess.fitted(counts, sums, on_a_tree).share(counts, on_a_tree) * sums.hits, sums)
    return blend.estimate()


class _Counts(NamedTuple):
    sets: Array
    hits: Array

    def unbiased(self, sums: Sums, per_set: np.float32) -> Array:
        """s - 1 = expected hits - repeats. It is exact, so one sweep of plain counts has noise but no bias."""
        return sums.hits - per_set * (self.hits - self.sets)


def _level(values: Array, *powers: int) -> Array:
    """How many of these powers of two each float32 reaches. It is read from the exponent, which is quick."""
    return np.searchsorted(powers, np.arange(256) - 127, "right").astype(np.uint8)[values.view(np.uint32) >> 23 & 255]


class _Classes:
    """Users who are alike, and sums over them."""

    def __init__(self, of_user: Array) -> None:
        self.of_user, self.fitted = of_user, slice(None, None, -(-len(of_user) // _FITTED_USERS))

    def sums(self, values: Array) -> Array:
        """`values` are those of the fitted users."""
        return np.bincount(self.of_user[self.fitted], values, _CLASSES)

    def by_user(self, by_class: Array) -> Array:
        return by_class.astype(np.float32)[self.of_user]


@dataclass(frozen=True)
class _Guess:
    """The share of hits that are no repeat is known on a tree of mutual follows. Each class of users scales that to
    what it saw, and weighs the result, in hits, by how little its users differ from it: a beta-binomial model."""

    scale: Array
    weight: Array

    @classmethod
    def fitted(cls, counts: _Counts, sums: Sums, on_a_tree: Array) -> "_Guess":
        scale, weight, tries = np.empty_like(on_a_tree), np.empty_like(on_a_tree), _level(sums.tries, -2, 0, 1, 3)
        for half in range(2):
            reach, returns = _level(sums.hits[half] / (sums.tries + _TINY), 2, 4, 7), _level(sums.back, -3, -1)
            classes = _Classes((tries * 4 + reach) * 3 + returns)
            sets, hits, tree = (each[half, classes.fitted].astype(np.float64) for each in (*counts, on_a_tree))
            part = 1 / (1 + hits / _HITS_OF_ONE_USER)
            # The added numbers keep a class with few hits near a scale of 1, and make its guess weigh little.
            scale[half] = classes.by_user((classes.sums(part * sets) + 3) / (classes.sums(part * hits * tree) + 3))
            share = np.minimum(scale[half, classes.fitted] * tree, 1)
            excess = (sets - share * hits) ** 2 - (1 - 2 * share) * sets - share**2 * hits
            among = (classes.sums(part**2 * excess).clip(0) + 0.25) / (classes.sums(part**2 * hits * (hits - 1)) + 1)
            within = (classes.sums(part * hits * share * (1 - share)) + 0.25) / (classes.sums(part * hits) + 1)
            weight[half] = classes.by_user(np.clip(within / among - 1, *_GUESS_IN_HITS))
        return cls(scale, weight)

    def share(self, counts: _Counts, on_a_tree: Array) -> Array:
        return (counts.sets + self.weight * np.minimum(self.scale * on_a_tree, 1)) / (counts.hits + self.weight)


@dataclass(frozen=True)
class _Blend:
    """Sweeps can drift where the guess is poor, as in cliques. So each class moves from the unbiased estimate toward
    the swept one only as far as lowers its error. The halves tell: noise differs between them, and bias does not."""

    others: Array
    """The spreads, less the user's own engagement."""
    moves: Array
    classes: _Classes

    @classmethod
    def of(cls, unbiased: Array, swept: Array, sums: Sums) -> "_Blend":
        both, moves = swept[0] + swept[1], swept - unbiased
        classes = _Classes(_level(sums.back, -5, -3, -2, 0) * 8 + _level(both, -3, -1, 1, 3, 5, 8))
        start, move = (each[:, classes.fitted] / (both[classes.fitted] + _TINY) for each in (unbiased, moves))
        removed = classes.sums((start[0] - start[1]) * (move[1] - move[0]).astype(np.float64))
        moves *= classes.by_user(
            np.clip(removed / (classes.sums((move[0] + move[1]).astype(np.float64) ** 2) + _TINY), 0, 1)
        )
        # One repeat among few sets can take the unbiased estimate below nothing.
        return cls(np.maximum(unbiased + moves, swept / 4), moves, classes)

    def estimate(self) -> Estimate:
        classes, spreads = self.classes, 1 + (self.others[0] + self.others[1]) / 2
        others, moves = (each[:, classes.fitted] / spreads[classes.fitted] for each in (self.others, self.moves))
        noise, bias = classes.sums((others[0] - others[1]) ** 2 / 4), classes.sums(moves[0] * moves[1]).clip(0)
        return Estimate(
            spreads, classes.by_user(np.sqrt((noise + bias) / classes.sums(np.ones(len(moves[0]))).clip(1)))
        )
