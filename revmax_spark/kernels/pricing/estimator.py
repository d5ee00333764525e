"""Estimating every user's spread and its error, from counts on two independent halves of a sample of RR sets.

A *hit* is a live arc from a user into an RR set, and a *repeat* is a hit on a set that holds the user anyway. Then

    spread = 1 + (share of the user's hits that are not repeats) * sum over followers of (arc's chance * their spread)

A *sweep* is one fixed-point iteration of this equation, which averages out noise. Arrays have a row for each half.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from revmax_spark.kernels.parallel import for_each, in_threads, slices
from revmax_spark.kernels.pricing.sweeps import Sweeper, SweptSums
from revmax_spark.kernels.pricing.tallies import HitTally
from revmax_spark.model.arrays import Array

_SWEEPS = 6
"""How many sweeps an estimate makes. On a generated graph of LiveJournal's size, each of the first four halves the
error, and those after the sixth change little."""
_REFIT_AFTER = (2, 4)
"""The prior (`_Guess`) is refitted after these numbers of sweeps, since it deserves more weight as the noise falls."""
_FITTED_USERS = 1 << 18
"""A fit looks at this many evenly spaced users. More would only take longer."""
_PIECE_USERS = 1 << 15
"""Users are worked on this many at a time, so that their arrays fit the cache. All at once takes twice as long."""
_CLASSES = 128
"""No fit has more classes of users than this."""
_HITS_OF_ONE_USER = 30
"""A user counts for at most this many hits in a fit, so that one with many followers does not decide for a class."""
_LEAST_GUESS_WEIGHT = 0.5
_MOST_GUESS_WEIGHT = 300
"""Bounds on the prior's weight, in pseudo-counts of hits. It always counts, but a user's own hits can outweigh it."""
_LEAST_BIAS = 0.2
"""The floor on an estimated squared bias, in its own standard errors, so that a lucky sample cannot seem exact."""
_TINY = np.float32(1e-12)
"""Added to denominators, which are 0 for a user without followers."""


class SpreadsWithErrors(NamedTuple):
    spreads: Array
    errors: Array
    """For each user, the relative root mean square error among users like them: noise and bias together.

    It is at least the error of the mean spread, which two halves alone cannot measure.
    """


def estimate_bytes(users: int, arcs: int) -> int:
    """Return roughly how many bytes of memory it takes to estimate the spreads on a graph of this size."""
    return 10 * arcs + 100 * users


class _Evidence(NamedTuple):
    """The estimator's data for each user: counts of RR sets and of live arcs into sets, and sums over followers."""

    sets: Array
    hits: Array
    sums: SweptSums
    unbiased: Array
    """An unbiased but noisy estimate of spread - 1: the hits that the followers' counts imply, less the repeats."""

    @property
    def fitted_users(self) -> slice:
        """A slice of at most `_FITTED_USERS` evenly spaced users: the subsample on which parameters are fitted."""
        return slice(None, None, -(-self.sets.shape[1] // _FITTED_USERS))

    @property
    def pieces(self) -> list[slice]:
        return slices(self.sets.shape[1], _PIECE_USERS)

    def by_pieces(self, function: Callable[[slice], Array], kind: type = np.float32) -> Array:
        """Return `function(users)` for all users, computed slice by slice in threads. The shape is (2, users)."""
        values: Array = np.empty(self.sets.shape, kind)
        for_each(lambda users: np.copyto(values[:, users], function(users)), self.pieces)
        return values


def estimate(sweeper: Sweeper, tally: HitTally, seed_strength: float) -> SpreadsWithErrors:
    """Estimate each user's spread as a seed, and its error, from the counts over RR sets in `tally`.

    `sweeper` has the graph's arcs, and `seed_strength` multiplies the probabilities of the arcs out of a seed.
    """
    users_per_set = np.float32(2 * tally.repeats.shape[-1] / tally.sets)

    def evidence_from_counts(paid: int, pull: float) -> _Evidence:
        sums = sweeper.sweep(1 + users_per_set * tally.memberships[0].astype(np.float32), pull)
        sets = tally.memberships[paid].astype(np.float32)
        repeats = tally.repeats[paid].astype(np.float32)
        return _Evidence(sets, sets + repeats, sums, sums.hits - users_per_set * repeats)

    as_seeds = evidence_from_counts(1, seed_strength) if seed_strength != 1 else None
    evidence = evidence_from_counts(0, 1.0)
    guess = _Guess.fitted(evidence)
    spreads = evidence.by_pieces(lambda users: 1 + guess.gains(users))
    for sweeps_done in range(1, _SWEEPS):
        sweeper.sweep(spreads)  # This renews `evidence.sums`.
        if sweeps_done in _REFIT_AFTER:
            guess = _Guess.fitted(evidence)
        blend = _Blend.fitted(guess)
        spreads = evidence.by_pieces(blend.spreads)
    if as_seeds:  # Only the first step of a seed's cascade differs, so one more sweep is enough.
        sweeper.sweep(spreads, seed_strength)
        blend = _Blend.fitted(_Guess.fitted(as_seeds))
        spreads = as_seeds.by_pieces(blend.spreads)
    return SpreadsWithErrors(
        (spreads[0] + spreads[1]) / 2, np.maximum(blend.errors(spreads), np.float32(tally.shared_error))
    )


def _level(values: Array, *powers: int) -> Array:
    """Return each value's bin, given bin edges at 2**power. With powers 0 and 2, [0.5, 1, 5] gives [0, 1, 2]."""
    levels = np.zeros(values.shape, np.uint8)
    for power in powers:
        levels += values >= np.float32(2.0**power)
    return levels


def _by_class(classes: Array, values: Array) -> Array:
    return np.bincount(classes, values, _CLASSES)


class _Guess(NamedTuple):
    """An empirical Bayes (beta-binomial) prior for the share of a user's live arcs into RR sets that are not repeats.

    A repeat is an arc into a set that holds the user anyway. The prior mean is the share that the user would have if
    the graph were a tree, times a `scale` fitted to their class of similar users. The closer the class's users are to
    that mean, the greater the prior's `weight`.
    """

    evidence: _Evidence
    classes: Array
    """Each user's class. The second half has classes of its own, so that the halves stay independent."""
    scale: Array
    weight: Array
    """For each class, the prior's weight, in pseudo-counts of hits."""

    @classmethod
    def fitted(cls, evidence: _Evidence) -> "_Guess":
        """Fit the prior on each user's share of non-repeat hits, by the method of moments within classes of users."""
        sums = evidence.sums
        all_classes = evidence.by_pieces(lambda users: cls._classes(sums, users), np.uint8)
        sample = evidence.fitted_users
        classes = all_classes[:, sample].astype(np.intp).ravel()
        sets = evidence.sets[:, sample].ravel()
        hits = evidence.hits[:, sample].astype(float).ravel()
        on_a_tree = (sums.on_a_tree[:, sample] / (sums.hits[:, sample] + _TINY)).ravel()
        say = 1 / (1 + hits / _HITS_OF_ONE_USER)
        # The added numbers keep a class with few hits near a scale of 1, and make its guess weigh little.
        scale = (_by_class(classes, say * sets) + 3) / (_by_class(classes, say * hits * on_a_tree) + 3)
        share = np.minimum(scale[classes] * on_a_tree, 1)
        # The squared miss, less what binomial noise explains, measures how much the users' true shares vary.
        excess = (sets - share * hits) ** 2 - (1 - 2 * share) * sets - share**2 * hits
        pairs_of_hits = _by_class(classes, say**2 * hits * (hits - 1))
        among_users = (_by_class(classes, say**2 * excess).clip(0) + 0.25) / (pairs_of_hits + 1)
        noise = _by_class(classes, say * hits * share * (1 - share))
        within_users = (noise + 0.25) / (_by_class(classes, say * hits) + 1)
        weight = np.clip(within_users / among_users - 1, _LEAST_GUESS_WEIGHT, _MOST_GUESS_WEIGHT)
        return cls(evidence, all_classes, scale.astype(np.float32), weight.astype(np.float32))

    @staticmethod
    def _classes(sums: SweptSums, users: slice) -> Array:
        """Return a class number for each user, by binning expected followers engaged, their spread and follow-backs."""
        tries = _level(sums.tries[users], -2, 0, 1, 3)
        followers_spread = _level(sums.hits[:, users] / (sums.tries[users] + _TINY), 2, 4, 7)
        returns = _level(sums.back[users], -3, -1)
        first_of_half = np.array([[0], [_CLASSES // 2]], np.uint8)
        return first_of_half + (tries * 4 + followers_spread) * 3 + returns

    def gains(self, users: slice) -> Array:
        """Return the posterior mean of spread - 1 for these users, with a row for each half of the sample."""
        sets, hits, sums, _ = self.evidence
        classes = self.classes[:, users].astype(np.intp)
        weight = self.weight.take(classes)
        guessed = np.minimum(self.scale.take(classes) * sums.on_a_tree[:, users], sums.hits[:, users])
        return (sets[:, users] * sums.hits[:, users] + weight * guessed) / (hits[:, users] + weight)

    def gains_with_classes(self, users: slice) -> tuple[Array, Array]:
        """Return `gains(users)`, and a class number for `_Blend` that bins each user by gain and by mutual follows."""
        gains = self.gains(users)
        returns = _level(self.evidence.sums.back[users], -5, -3, -2, 0)
        return gains, returns * 8 + _level(gains[0] + gains[1], -3, -1, 1, 3, 5, 8)


class _Blend(NamedTuple):
    """A weighted average of two estimates of each user's spread, with one weight for each class of similar users.

    One, from raw counts, is unbiased but noisy. The *swept* one, from `_Guess`, is smooth but biased where the prior is
    poor. The sample's two halves differ in noise but not in bias, which shows the weight that minimizes the error.
    """

    guess: _Guess
    steps: Array
    """For each class, the weight of the swept estimate, from 0 to 1. The unbiased estimate has the rest."""

    @classmethod
    def fitted(cls, guess: _Guess) -> "_Blend":
        """Fit the weights of the raw and the swept estimate of spreads, to minimize their squared relative error."""
        sample = guess.evidence.fitted_users
        swept, classes = guess.gains_with_classes(sample)
        size = swept[0] + swept[1] + _TINY
        start = guess.evidence.unbiased[:, sample] / size
        move = (swept / size - start).astype(np.float64)
        noise_removed = _by_class(classes, (start[0] - start[1]) * (move[1] - move[0]))
        steps = np.clip(noise_removed / (_by_class(classes, (move[0] + move[1]) ** 2) + _TINY), 0, 1)
        return cls(guess, steps.astype(np.float32))

    def spreads(self, users: slice) -> Array:
        """Return these users' blended estimates of spread, with a row for each half of the sample."""
        swept, classes = self.guess.gains_with_classes(users)
        unbiased = self.guess.evidence.unbiased[:, users]
        blended = unbiased + self.steps.take(classes) * (swept - unbiased)
        return 1 + np.maximum(blended, swept / 4)  # One repeat among few sets can make the unbiased estimate negative.

    def errors(self, spreads: Array) -> Array:
        """Return, for each user, the relative root mean square error (noise and bias) of `spreads` in their class."""
        # Bias is measured against the noisy unbiased estimate, so this needs all users and not a subsample.
        all_classes = np.empty(spreads.shape[1], np.uint8)

        def sums_by_class(users: slice) -> Array:
            swept, classes = self.guess.gains_with_classes(users)
            all_classes[users] = classes
            total = spreads[0, users] + spreads[1, users]
            moves = 2 * self.steps.take(classes) * (swept - self.guess.evidence.unbiased[:, users]) / total
            noise = ((spreads[0, users] - spreads[1, users]) / total) ** 2
            bias = moves[0] * moves[1]
            return np.stack([_by_class(classes, values) for values in (np.ones(len(total)), noise, bias, bias**2)])

        sums = np.sum(list(in_threads(sums_by_class, self.guess.evidence.pieces)), axis=0)
        members, noise, bias, variance_of_bias = sums
        bias = np.maximum(bias, _LEAST_BIAS * np.sqrt(variance_of_bias))
        return np.sqrt((noise + bias) / members.clip(1)).astype(np.float32)[all_classes]
