"""Estimating every user's spread and its error, from the tallies of two independent halves of a sample.

A spread is s = 1 + (the share of the user's hits that are no repeat) * (the sum of p s over the user's followers).
`tallies` explains hits and repeats. A sweep works out the right side for all users from the last estimate, which replaces
a user's noisy count by an average over many. Arrays have a row for each half. The *guess* is a prior for the share of
hits that are no repeat, fitted for each *class* of similar users.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from revmax_spark.kernels.parallel import for_each, slices
from revmax_spark.kernels.pricing.sweeps import OutArcs, SweptSums, sweep
from revmax_spark.kernels.pricing.tallies import SETS
from revmax_spark.model.arrays import Array

_SWEEPS = 6
"""On a generated graph of LiveJournal's size, each of the first four sweeps halves the error, and those after the
sixth change little."""
_REFIT_AFTER = 2
"""After so many sweeps the classes have settled, and the guess is fitted again."""
_FITTED_USERS = 1 << 18
"""A fit looks at this many evenly spaced users. More would only take longer."""
_PIECE_USERS = 1 << 15
"""The arrays of this many users fit the cache. Whole ones take twice as long, mostly for fresh pages."""
_CLASSES = 128
"""No fit has more classes of users than this."""
_HITS_OF_ONE_USER = 30
"""Beyond about this many, a hub's hits hardly count in a fit, so that it does not speak for its whole class."""
_LEAST_GUESS_WEIGHT = 0.5
_MOST_GUESS_WEIGHT = 300
"""A guess always counts for something, and never for so many hits that a hub's own could not outweigh it."""
_TINY = np.float32(1e-12)
"""It keeps a user without followers from dividing by zero."""


class SpreadsWithErrors(NamedTuple):
    spreads: Array
    errors: Array
    """For each user, the relative root mean square error among users like them: noise and bias together."""


def estimate_bytes(users: int, arcs: int) -> int:
    """Return roughly the memory that `out_arcs_of` and `estimate` take."""
    return 10 * arcs + 100 * users


@dataclass(frozen=True)
class _Evidence:
    """Some users' counts of sets and of hits in the sample, with their sums over followers from the latest sweep."""

    sets: Array
    hits: Array
    sums: SweptSums
    unpaid_spreads: Array | None = None
    """The users' spreads when they are not paid, if the rest describes them as seeds."""

    def __getitem__(self, users: slice) -> "_Evidence":
        sums = SweptSums(*(values[..., users] for values in self.sums))
        unpaid_spreads = None if self.unpaid_spreads is None else self.unpaid_spreads[:, users]
        return _Evidence(self.sets[:, users], self.hits[:, users], sums, unpaid_spreads)

    @property
    def fitted_users(self) -> slice:
        """The evenly spaced users that fits look at."""
        return slice(None, None, -(-self.sets.shape[1] // _FITTED_USERS))

    def by_pieces(self, function: Callable[[slice], Array], kind: type = np.float32) -> Array:
        """Return an array by half and user, filled by calling the function on one slice of the users after another."""
        values: Array = np.empty(self.sets.shape, kind)
        for_each(lambda users: np.copyto(values[:, users], function(users)), slices(values.shape[1], _PIECE_USERS))
        return values

    def unbiased_gains(self, users_per_set: np.float32) -> Array:
        """Estimate each user's spread less the user themselves, as expected hits minus repeats.

        It is unbiased if `sums` came from a sweep of the raw counts.
        """
        return self.sums.hits - users_per_set * (self.hits - self.sets)

    def share_on_a_tree(self) -> Array:
        """Return the share of each user's hits that would be no repeat if the graph were a tree of mutual follows."""
        sums = self.sums
        if self.unpaid_spreads is None:
            return (sums.onward - sums.back) / ((1 + sums.back) * (sums.hits + _TINY))
        return np.maximum(sums.onward - sums.back * self.unpaid_spreads, sums.tries) / (sums.hits + _TINY)


def estimate(arcs: OutArcs, tallies: Array, sets: int, seed_strength: float) -> SpreadsWithErrors:
    """Estimate each user's spread as a seed, and its error.

    `tallies` stacks the tallies of the sample's two halves, each of `sets` RR sets. `seed_strength` is the
    factor on a paid seed's own tries.
    """
    users_per_set = np.float32(tallies.shape[-1] / sets)

    def sets_and_hits(paid: int) -> tuple[Array, Array]:
        return tallies[:, paid, SETS].astype(np.float32), tallies[:, paid].sum(axis=1, dtype=np.float32)

    def swept_counts(pull: float) -> SweptSums:
        return sweep(arcs, 1 + users_per_set * tallies[:, 0, SETS].astype(np.float32), pull)

    evidence = _Evidence(*sets_and_hits(0), swept_counts(1.0))
    unbiased = evidence.unbiased_gains(users_per_set)
    guess = _Guess.fitted(evidence)
    spreads = evidence.by_pieces(lambda users: 1 + guess.gains(evidence, users))
    for sweeps_done in range(1, _SWEEPS):
        sweep(arcs, spreads, into=evidence.sums)
        if sweeps_done == _REFIT_AFTER:
            guess = _Guess.fitted(evidence)
        blend = _Blend.fitted(evidence, unbiased, guess)
        spreads = evidence.by_pieces(blend.spreads)

    if seed_strength != 1:  # Only the first step of a seed's cascade differs, so one more sweep is enough.
        as_seeds = sets_and_hits(1)
        unbiased = _Evidence(*as_seeds, swept_counts(seed_strength)).unbiased_gains(users_per_set)
        evidence = _Evidence(*as_seeds, sweep(arcs, spreads, seed_strength), spreads)
        blend = _Blend.fitted(evidence, unbiased, _Guess.fitted(evidence))
        spreads = evidence.by_pieces(blend.spreads)
    return SpreadsWithErrors((spreads[0] + spreads[1]) / 2, blend.errors(spreads))


def _level(values: Array, *powers: int) -> Array:
    """Count, for each value, how many of these powers of two it reaches."""
    levels = np.zeros(values.shape, np.uint8)
    for power in powers:
        levels += values >= np.float32(2.0**power)
    return levels


def _by_class(classes: Array, values: Array) -> Array:
    """Sum the values over each class of users."""
    return np.bincount(classes, values, _CLASSES)


class _Guess(NamedTuple):
    """A prior for each user's share of hits that are no repeat, in a beta-binomial model.

    Each class of users scales the share on a tree to what the class saw. The less its users differ from that, the more
    hits the guess is worth beside a user's own.
    """

    classes: Array
    """Each user's class. The second half has classes of its own, so that the halves stay independent."""
    scale: Array
    weight: Array
    """For each class, how many hits the guess is worth."""

    @classmethod
    def fitted(cls, evidence: _Evidence) -> "_Guess":
        """Sort the users into classes, and fit each class's scale and weight by the method of moments."""
        all_classes = evidence.by_pieces(lambda users: cls._classes(evidence[users].sums), np.uint8)
        sample = evidence[evidence.fitted_users]
        classes = all_classes[:, evidence.fitted_users].astype(np.intp).ravel()
        sets = sample.sets.ravel()
        hits = sample.hits.astype(float).ravel()
        on_a_tree = sample.share_on_a_tree().ravel()
        say = 1 / (1 + hits / _HITS_OF_ONE_USER)
        # The added numbers keep a class with few hits near a scale of 1, and make its guess weigh little.
        scale = (_by_class(classes, say * sets) + 3) / (_by_class(classes, say * hits * on_a_tree) + 3)
        share = np.minimum(scale[classes] * on_a_tree, 1)
        # The squared miss, less what binomial noise explains, measures how much the users' true shares vary.
        excess = (sets - share * hits) ** 2 - (1 - 2 * share) * sets - share**2 * hits
        pairs_of_hits = _by_class(classes, say**2 * hits * (hits - 1))
        among_users = (_by_class(classes, say**2 * excess).clip(0) + 0.25) / (pairs_of_hits + 1)
        within_users = (_by_class(classes, say * hits * share * (1 - share)) + 0.25) / (
            _by_class(classes, say * hits) + 1
        )
        weight = np.clip(within_users / among_users - 1, _LEAST_GUESS_WEIGHT, _MOST_GUESS_WEIGHT)
        return cls(all_classes, scale.astype(np.float32), weight.astype(np.float32))

    @staticmethod
    def _classes(sums: SweptSums) -> Array:
        """Return each user's class, by their expected direct engagements, those users' spreads, and mutual follows."""
        tries = _level(sums.tries, -2, 0, 1, 3)
        followers_spread = _level(sums.hits / (sums.tries + _TINY), 2, 4, 7)
        returns = _level(sums.back, -3, -1)
        first_of_half = np.array([[0], [_CLASSES // 2]], np.uint8)
        return first_of_half + (tries * 4 + followers_spread) * 3 + returns

    def gains(self, evidence: _Evidence, users: slice) -> Array:
        """Return these users' spreads less 1, from their own share of new hits, shrunk toward the guess."""
        piece = evidence[users]
        classes = self.classes[:, users].astype(np.intp)
        weight = self.weight.take(classes)
        guessed_share = np.minimum(self.scale.take(classes) * piece.share_on_a_tree(), 1)
        return (piece.sets + weight * guessed_share) / (piece.hits + weight) * piece.sums.hits


class _Blend(NamedTuple):
    """A mix of the unbiased estimate and the swept one, which can drift where the guess is poor, as in cliques.

    Each class of users moves toward the swept estimate only as far as lowers its error. The halves tell how far that
    is, since noise differs between them and bias does not.
    """

    evidence: _Evidence
    unbiased: Array
    guess: _Guess
    steps: Array
    """For each class, how far it moves: from 0 for the unbiased estimate to 1 for the swept one."""

    @classmethod
    def fitted(cls, evidence: _Evidence, unbiased: Array, guess: _Guess) -> "_Blend":
        """Find the mix of the two estimates that has the least squared relative error in each class."""
        swept, classes = _swept_with_classes(evidence, guess, evidence.fitted_users)
        size = swept[0] + swept[1] + _TINY
        start = unbiased[:, evidence.fitted_users] / size
        move = (swept / size - start).astype(np.float64)
        noise_removed = _by_class(classes, (start[0] - start[1]) * (move[1] - move[0]))
        steps = np.clip(noise_removed / (_by_class(classes, (move[0] + move[1]) ** 2) + _TINY), 0, 1)
        return cls(evidence, unbiased, guess, steps.astype(np.float32))

    def spreads(self, users: slice) -> Array:
        """Return these users' spreads, between the unbiased and the swept estimate, with a row for each half."""
        swept, classes = _swept_with_classes(self.evidence, self.guess, users)
        unbiased = self.unbiased[:, users]
        blended = unbiased + self.steps.take(classes) * (swept - unbiased)
        return 1 + np.maximum(blended, swept / 4)  # One repeat among few sets can take the unbiased one below nothing.

    def errors(self, spreads: Array) -> Array:
        """Return each user's relative error: the noise by which the halves differ, and the bias that they share."""
        sample = self.evidence.fitted_users
        swept, classes = _swept_with_classes(self.evidence, self.guess, sample)
        halves = spreads[:, sample]
        moves = self.steps[classes] * (swept - self.unbiased[:, sample]) / halves.mean(axis=0)
        noise = _by_class(classes, ((halves[0] - halves[1]) / halves.sum(axis=0)) ** 2)
        bias = _by_class(classes, moves[0] * moves[1]).clip(0)
        errors = np.sqrt((noise + bias) / np.bincount(classes, minlength=_CLASSES).clip(1))
        return self.evidence.by_pieces(
            lambda users: errors.take(_swept_with_classes(self.evidence, self.guess, users)[1])
        )[0]


def _swept_with_classes(evidence: _Evidence, guess: _Guess, users: slice) -> tuple[Array, Array]:
    """Return the users' spreads less 1 under the guess, and their classes for `_Blend`.

    The classes go by the size of the spread, and by how often an engagement comes straight back to the user.
    """
    swept = guess.gains(evidence, users)
    returns = _level(evidence.sums.back[users], -5, -3, -2, 0)
    size = _level(swept[0] + swept[1], -3, -1, 1, 3, 5, 8)
    return swept, returns * 8 + size
