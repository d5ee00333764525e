"""Every user's spread and its error, from the tallies of two independent halves of a sample.

A spread is s = 1 + (share of the user's hits that are no repeat) * (sum of p s over the user's followers). Sweeping
that equation replaces a user's noisy count by an average over many. Arrays have a row for each half.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from revmax_spark.kernels.pricing.hits import HITS, HITS_AS_SEED, SETS, SETS_AS_SEED
from revmax_spark.kernels.pricing.sweeps import OutArcs, SweptSums, sweep
from revmax_spark.model.arrays import Array

_SWEEPS = 6  # On the stand-in each of the first four halves the error, and those after the sixth change little.
_REFIT = 2  # After so many sweeps the classes have settled, and the guess is fitted again.
_FITTED_USERS = 1 << 18  # Evenly spaced. More would only take longer.
_PIECE_USERS = 1 << 14  # Their arrays fit the cache. Whole ones take twice as long, mostly for fresh pages.
_CLASSES = 128
_HITS_OF_ONE_USER = 30  # A hub's further hits hardly count in a fit, so that it does not speak for its whole class.
_GUESS_IN_HITS = 0.5, 300  # The least and the most that a guess may weigh.
_TINY = np.float32(1e-12)


class Estimate(NamedTuple):
    spreads: Array
    errors: Array
    """The relative root mean square error among the users of each one's class: noise and bias together."""


@dataclass(frozen=True)
class _Users:
    """What the sample and one sweep say of some users."""

    sets: Array
    hits: Array
    sums: SweptSums
    spreads: Array | None = None
    """Those that were swept, if the users try as seeds."""

    def __getitem__(self, some: slice) -> "_Users":
        sums, spreads = SweptSums(*(each[..., some] for each in self.sums)), self.spreads
        return _Users(self.sets[:, some], self.hits[:, some], sums, None if spreads is None else spreads[:, some])

    @property
    def fitted(self) -> slice:
        return slice(None, None, -(-self.sets.shape[1] // _FITTED_USERS))

    def each(self, function: Callable[[slice], Array], kind: type = np.float32) -> Array:
        """What a function gives for all of them."""
        found: Array = np.empty(self.sets.shape, kind)
        for first in range(0, found.shape[1], _PIECE_USERS):
            found[:, first : first + _PIECE_USERS] = function(slice(first, first + _PIECE_USERS))
        return found

    def unbiased(self, per_set: np.float32) -> Array:
        """s - 1 = expected hits - repeats. It is exact, so one sweep of plain counts has noise but no bias."""
        return self.sums.hits - per_set * (self.hits - self.sets)

    def on_a_tree(self) -> Array:
        """The share of hits that would be no repeat on a tree of mutual follows."""
        sums = self.sums
        if self.spreads is None:
            return (sums.onward - sums.back) / ((1 + sums.back) * (sums.hits + _TINY))
        return np.maximum(sums.onward - sums.back * self.spreads, sums.tries) / (sums.hits + _TINY)


def estimate(arcs: OutArcs, tallies: Array, sets: int, seed_strength: float) -> Estimate:
    """`tallies` is halves by users by columns, and each half has `sets` sets."""
    per_set = np.float32(tallies.shape[1] / sets)
    counts = tallies[..., SETS].astype(np.float32), tallies[..., HITS].astype(np.float32)
    users = _Users(*counts, sweep(arcs, counted := 1 + per_set * counts[0]))
    unbiased, guess = users.unbiased(per_set), _Guess.fitted(users)
    spreads = users.each(lambda some: 1 + guess.swept(users, some))
    for number in range(1, _SWEEPS):
        sweep(arcs, spreads, into=users.sums)
        guess = _Guess.fitted(users) if number == _REFIT else guess
        blend = _Blend.fitted(users, unbiased, guess)
        spreads = users.each(blend.spreads)
    if seed_strength != 1:
        counts = tallies[..., SETS_AS_SEED].astype(np.float32), tallies[..., HITS_AS_SEED].astype(np.float32)
        unbiased = _Users(*counts, sweep(arcs, counted, seed_strength)).unbiased(per_set)
        users = _Users(*counts, sweep(arcs, spreads, seed_strength), spreads)
        blend = _Blend.fitted(users, unbiased, _Guess.fitted(users))
        spreads = users.each(blend.spreads)
    return Estimate((spreads[0] + spreads[1]) / 2, blend.errors(spreads))


def _level(values: Array, *powers: int) -> Array:
    """How many of these powers of two each float32 reaches."""
    found = np.zeros(values.shape, np.uint8)
    for power in powers:
        found += values >= np.float32(2.0**power)
    return found


def _sums(classes: Array, values: Array) -> Array:
    """Over each class of users who are alike."""
    return np.bincount(classes, values, _CLASSES)


class _Guess(NamedTuple):
    """Each class of users scales the tree's share to what it saw, and weighs the result, in hits, by how little its
    users differ from it: a beta-binomial model. The second half's classes follow the first's."""

    classes: Array
    scale: Array
    weight: Array

    @classmethod
    def fitted(cls, users: _Users) -> "_Guess":
        classes, some = users.each(lambda some: cls._classes(users[some].sums), np.uint8), users[users.fitted]
        own, sets, hits, tree = (
            each.ravel() for each in (classes[:, users.fitted], some.sets, some.hits.astype(float), some.on_a_tree())
        )
        part = 1 / (1 + hits / _HITS_OF_ONE_USER)
        # The added numbers keep a class with few hits near a scale of 1, and make its guess weigh little.
        scale = (_sums(own, part * sets) + 3) / (_sums(own, part * hits * tree) + 3)
        share = np.minimum(scale[own] * tree, 1)
        excess = (sets - share * hits) ** 2 - (1 - 2 * share) * sets - share**2 * hits
        among = (_sums(own, part**2 * excess).clip(0) + 0.25) / (_sums(own, part**2 * hits * (hits - 1)) + 1)
        within = (_sums(own, part * hits * share * (1 - share)) + 0.25) / (_sums(own, part * hits) + 1)
        return cls(classes, scale.astype(np.float32), np.clip(within / among - 1, *_GUESS_IN_HITS).astype(np.float32))

    @staticmethod
    def _classes(sums: SweptSums) -> Array:
        reach, returns = _level(sums.hits / (sums.tries + _TINY), 2, 4, 7), _level(sums.back, -3, -1)
        return (_level(sums.tries, -2, 0, 1, 3) * 4 + reach) * 3 + returns + np.array([[0], [_CLASSES // 2]], np.uint8)

    def swept(self, users: _Users, some: slice) -> Array:
        """The spreads, less the user's own engagement."""
        own, classes = users[some], self.classes[:, some].astype(np.intp)
        weight, guessed = self.weight.take(classes), np.minimum(self.scale.take(classes) * own.on_a_tree(), 1)
        return (own.sets + weight * guessed) / (own.hits + weight) * own.sums.hits


class _Blend(NamedTuple):
    """Sweeps can drift where the guess is poor, as in cliques. So each class moves from the unbiased estimate toward
    the swept one only as far as lowers its error. The halves tell: noise differs between them, and bias does not."""

    users: _Users
    unbiased: Array
    guess: _Guess
    steps: Array

    @classmethod
    def fitted(cls, users: _Users, unbiased: Array, guess: _Guess) -> "_Blend":
        blend = cls(users, unbiased, guess, np.zeros(0))
        swept, classes = blend._swept(users.fitted)
        start, end = (each / (swept[0] + swept[1] + _TINY) for each in (unbiased[:, users.fitted], swept))
        move = (end - start).astype(np.float64)
        removed = _sums(classes, (start[0] - start[1]) * (move[1] - move[0]))
        steps = np.clip(removed / (_sums(classes, (move[0] + move[1]) ** 2) + _TINY), 0, 1)
        return blend._replace(steps=steps.astype(np.float32))

    def _swept(self, some: slice) -> tuple[Array, Array]:
        swept, back = self.guess.swept(self.users, some), self.users.sums.back[some]
        return swept, _level(back, -5, -3, -2, 0) * 8 + _level(swept[0] + swept[1], -3, -1, 1, 3, 5, 8)

    def spreads(self, some: slice) -> Array:
        (swept, classes), unbiased = self._swept(some), self.unbiased[:, some]
        # One repeat among few sets can take the unbiased estimate below nothing.
        return 1 + np.maximum(unbiased + self.steps.take(classes) * (swept - unbiased), swept / 4)

    def errors(self, spreads: Array) -> Array:
        (swept, classes), halves = self._swept(some := self.users.fitted), spreads[:, some]
        moves = self.steps[classes] * (swept - self.unbiased[:, some]) / halves.mean(axis=0)
        noise = _sums(classes, ((halves[0] - halves[1]) / halves.sum(axis=0)) ** 2)
        squares = (noise + _sums(classes, moves[0] * moves[1]).clip(0)) / _sums(classes, np.ones(len(classes))).clip(1)
        return self.users.each(lambda some: np.sqrt(squares).take(self._swept(some)[1]))[0]
