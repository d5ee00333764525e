"""Learning from the feed which users persuade their followers more often than the model predicts, and which less.

An engaged user's arc probabilities are multiplied by four factors: one for being paid, one that falls with the ad's
age, a power of the number of followers, and the user's own track record. The first three are a Poisson regression, in
which an effect is exactly 0 unless it is significant. The last is the posterior mean under a gamma prior.
"""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np

from revmax_spark.allocation.nights.feed_graph import FeedRows
from revmax_spark.allocation.nights.past_tries import Tries
from revmax_spark.estimation.factors import Tally
from revmax_spark.model.arrays import Array, no_users

PAID, AD_DAYS, FOLLOWERS = range(3)
"""The regression's features: whether the user was paid, the ad's age in days, and ln(the user's followers)."""
LEAST_SUCCESSES = 30  # No effect is fitted on fewer successes, which cannot show even a doubling.
_PRIOR_DEVIATIONS = np.array([1.0, 0.3, 0.3])  # Of the slopes. Wide: they only keep a thin feed from running away.
_SLACKS = np.array([0.04, 0.003, 0.015])  # Slopes of this size can come from the sharing of credit alone.
_COST_OF_EFFECTS = (0.0, 3.0, 5.0, 6.5)
"""The log-likelihood that none, one, two or three effects must gain. Where the model is right, a given effect passes on
about one night in seventy. Each further one costs less, since a model that is wrong in one way is often so in others.
"""
_LEAST_WEIGHT = 0.01  # A row that teaches less is years old, or of a user who almost surely came from outside.
_NEWTON_STEPS = 2  # In each round of the fit, which starts from the last round's slopes.


@dataclass(frozen=True)
class TrackRecords:
    """How many followers each engaged user persuaded, and how many were expected. Old engagements weigh less."""

    users: Array = field(default_factory=no_users)
    """The users who have engaged, in ascending order."""
    evidence: Tally = field(default_factory=lambda: Tally(*np.zeros((3, 0))))
    """For each user, how many followers they persuaded, and how many an ordinary creator would have."""
    bookings: Array = field(default_factory=no_users)
    shape: float = np.inf
    """The shape of the factors' gamma prior, whose mean is 1. It is infinite if creators do not differ."""

    def factors(self) -> Array:
        """Return the posterior mean of each user's factor on their chance of persuading a follower."""
        return self.evidence.factors(self.shape)

    def dispersion(self, users: Array, tries: Tries, weights: Array) -> float:
        """Return the extra variance, per expected future engagement, due to not knowing how persuasive creators are.

        `users` and `weights` have an entry for each engagement in the feed. Each is treated as a future one, and is
        left out of its creator's track record.
        """
        if self.shape == np.inf:
            return 0.0
        credit, _, expected = tries.by_row
        known = np.maximum(self.evidence.credit[np.searchsorted(self.users, users)] - tries.weights * credit, 0)
        return float(weights @ (expected**2 / (self.shape + known)) / max(weights @ expected, 1e-30))


@dataclass(frozen=True)
class Effects:
    """The learnt factors on a user's arc probabilities, for being paid, the ad's age, followers and track record."""

    slopes: Array = field(default_factory=lambda: np.zeros(3))
    covariance: Array = field(default_factory=lambda: np.zeros((3, 3)))
    """The posterior covariance of `slopes`, the regression's coefficients on the logarithm of the factor."""
    usual: Array = field(default_factory=lambda: np.zeros(3))
    """The mean of each feature over the feed's tries."""
    most_followers: int = 1
    """The largest number of followers in the feed. A larger creator is treated as having this many."""
    level: float = 1.0
    """The constant that makes the factors average 1 over the feed, so that an ad's strength keeps its meaning."""
    records: TrackRecords = field(default_factory=TrackRecords)

    @property
    def paid_factor(self) -> float:
        """How much likelier a paid seed's tries are than an unpaid user's."""
        return float(np.exp(self.slopes[PAID]))

    @property
    def fading_per_day(self) -> float:
        """The daily decay rate of an ad: its probabilities are multiplied by exp(-rate * its age in days)."""
        return float(abs(self.slopes[AD_DAYS]))

    @property
    def tells_creators_apart(self) -> bool:
        return bool(self.slopes[FOLLOWERS]) or self.records.shape < np.inf

    def of_unpaid_users(self, ad_days: Array | float) -> Array:
        """Return the factor on the arc probabilities of an average unpaid user, when the ad is `ad_days` days old."""
        return np.asarray(self.level * np.exp(-self.fading_per_day * ad_days))

    def of_followers(self, followers: Array) -> Array:
        """Return the factor on the arc probabilities of creators with so many `followers`, ignoring track records."""
        logs = np.log(np.clip(followers, 1, self.most_followers))
        return np.asarray(np.exp(self.slopes[FOLLOWERS] * (logs - self.usual[FOLLOWERS])))

    def of_rows(self, rows: FeedRows) -> Array:
        """Return, for each engagement in `rows`, the product of all learnt factors on its user's arc probabilities."""
        factors = self.of_unpaid_users(rows.ad_days) * self.of_followers(rows.followers)
        if self.records.shape < np.inf:
            factors = factors * self.records.factors()[np.searchsorted(self.records.users, rows.users)]
        return np.asarray(factors * np.where(rows.paid, self.paid_factor, 1))

    def of_users(self, followers: Array) -> Array:
        """Return every user's factor on their arc probabilities, from their count of `followers` and track record."""
        factors = self.of_followers(followers)
        factors[self.records.users] *= self.records.factors()
        return factors

    def refitted(self, rows: FeedRows, tries: Tries) -> "Effects":
        """Return the effects refitted to `tries`, the estimate of who persuaded whom under the present effects."""
        weights = tries.weights
        successes = weights * tries.by_row.credit
        plain = weights * tries.by_row.expected / self.of_rows(rows)
        if min(successes.sum(), plain.sum()) < LEAST_SUCCESSES:
            return self
        users, creators = np.unique(rows.users, return_inverse=True)
        features = np.column_stack([rows.paid, rows.ad_days, np.log(np.maximum(rows.followers, 1))])
        # Each ad may have a strength of its own, so only the differences within an ad say anything of the slopes.
        means = _sums(rows.ads, plain, features) / np.maximum(np.bincount(rows.ads, plain), 1e-30)[:, None]
        design = np.column_stack([features - means[rows.ads], np.ones(len(plain))])
        ordinary = plain * replace(self, records=TrackRecords()).of_rows(rows)
        ordinary *= successes.sum() / ordinary.sum()
        prior = np.diag(np.append(_PRIOR_DEVIATIONS**-2.0, 1.0))
        slopes = self.slopes
        for _ in range(_NEWTON_STEPS):
            records = _track_records(users, creators, tries, ordinary)
            fitted = ordinary * records.factors()[creators]
            # The creators' factors would absorb part of any change in the slopes. That part is no information.
            by_creator = _sums(creators, fitted, design)
            absorbed = by_creator / (records.evidence.credit + records.shape)[:, None]
            covariance = np.linalg.inv(design.T @ (fitted[:, None] * design) - by_creator.T @ absorbed + prior)
            step = covariance @ (design.T @ (successes - fitted) - prior @ np.append(slopes, 0))
            new_slopes, doubt = _plain_slopes(slopes + step[:-1], covariance[:-1, :-1])
            ordinary = ordinary * np.exp(design @ np.append(new_slopes - slopes, step[-1]))
            slopes = new_slopes
        records = _track_records(users, creators, tries, ordinary)
        effects = Effects(
            slopes, doubt, plain @ features / plain.sum(), int(rows.followers[plain > 0].max()), 1.0, records
        )
        return replace(effects, level=float(plain.sum() / (plain @ effects.of_rows(rows))))


def _plain_slopes(estimates: Array, covariance: Array) -> tuple[Array, Array]:
    """Set each insignificant regression slope to 0. Return the slopes, and the covariance of their errors.

    That covariance averages over all choices of zeros by their likelihood, so a near miss still widens the forecast.
    """
    choices = []
    for absent in map(np.array, itertools.product([False, True], repeat=len(estimates))):
        doubt = (covariance + np.diag(_SLACKS**2))[np.ix_(absent, absent)]
        misfit = estimates[absent] @ np.linalg.solve(doubt, estimates[absent]) / 2
        gains = np.linalg.solve(covariance[np.ix_(absent, absent)], covariance[absent]).T
        slopes = (estimates - gains @ estimates[absent]) * ~absent
        if slopes[AD_DAYS] <= 0:  # An ad that has been gaining is not expected to go on gaining.
            cost = misfit + _COST_OF_EFFECTS[np.count_nonzero(~absent)]
            choices.append((cost, slopes, (covariance - gains @ covariance[absent]) * np.outer(~absent, ~absent)))
    least_cost, chosen, _ = min(choices, key=lambda choice: choice[0])
    errors = [doubt + np.outer(slopes - chosen, slopes - chosen) for _, slopes, doubt in choices]
    return chosen, np.average(errors, axis=0, weights=[np.exp(least_cost - cost) for cost, _, _ in choices])


def _sums(groups: Array, weights: Array, features: Array) -> Array:
    return np.column_stack([np.bincount(groups, weights * column) for column in features.T])


def _track_records(users: Array, creators: Array, tries: Tries, expected: Array) -> TrackRecords:
    """Sum, for each of `users`, the followers whom they persuaded and the number `expected`, over their engagements.

    `creators` (a position in `users`) and `expected` (already weighted by age) have an entry for each engagement. The
    prior's shape is fitted to the unweighted sums, since the weights would smooth the differences between creators.
    """
    counted = tries.weights > _LEAST_WEIGHT
    by_row = tries.by_row._replace(expected=expected / np.maximum(tries.weights, 1e-30))
    unweighted = Tally(*(np.bincount(creators, sums * counted) for sums in by_row))
    weighted = Tally(*(np.bincount(creators, sums * tries.weights) for sums in by_row))
    return TrackRecords(users, weighted, np.bincount(creators[counted], minlength=len(users)), unweighted.plain_shape())
