"""Each user's chance of accepting each ad's offer, from what was expected and from the answers so far."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from revmax_spark.allocation.nights.acceptance import AcceptanceBelief, Answers, as_expected, learn_acceptance
from revmax_spark.model.advertisers import UserRows
from revmax_spark.model.arrays import Array, no_users
from revmax_spark.model.graph import Graph
from revmax_spark.model.incentives import Columns, SharedColumns, TableColumns
from revmax_spark.model.problem import Ad

_DRAWS = 32  # They are spaced evenly, so these span the 2nd to the 98th percentile.
_HOPELESS = 0.05
"""A creator whose refusals leave less than this share of a first offer's chance is not asked again."""
_CORRELATIONS = np.arange(0.005, 1, 0.01)
"""The values considered for the correlation between one creator's answers."""
_USERS_FOR_A_MEAN = 4096  # Their mean chance is then within about a percent of everybody's.


@dataclass(frozen=True)
class Habits:
    """How many offers each creator has answered and accepted, for a beta-binomial model of their next answer.

    `correlation` is that between two answers of one creator. At 0, earlier answers say nothing of the next. At 1,
    whoever declined once always will.
    """

    users: Array
    answered: Array
    accepted: Array
    correlation: float = 0.0

    @classmethod
    def of(cls, users: Array, accepted: Array) -> "Habits":
        """Count each creator's answers and estimate `correlation`. Both arguments have an entry per answered offer."""
        distinct, places, answered = np.unique(users, return_inverse=True, return_counts=True)
        taken_up = np.bincount(places, accepted, len(distinct))
        usual = (np.sum(taken_up / answered) + 0.5) / (len(distinct) + 1)
        (yes, total), creators = np.unique([taken_up, answered], axis=1, return_counts=True)
        weight = (1 / _CORRELATIONS - 1)[:, None]
        prior_yes = usual * weight
        prior_no = (1 - usual) * weight
        likelihood = special.betaln(prior_yes + yes, prior_no + total - yes) - special.betaln(prior_yes, prior_no)
        return cls(distinct, answered, taken_up, float(special.softmax(likelihood @ creators) @ _CORRELATIONS))

    @property
    def weights(self) -> Array:
        """For each creator, how many independent answers one of theirs is worth: under 1 if answers are correlated."""
        return 1 / (1 + (self.answered - 1) * self.correlation)

    def adjust(self, chances: Array) -> Array:
        """Move each creator's chance of accepting towards the share of their offers that they took up."""
        trust = self.answered * self.correlation * self.weights
        first_offers = chances[self.users]
        next_offers = (1 - trust) * first_offers + trust * self.accepted / self.answered
        adjusted = chances.copy()
        adjusted[self.users] = next_offers * (first_offers > 0) * (next_offers >= _HOPELESS * first_offers)
        return adjusted


@dataclass(frozen=True)
class Offers:
    """Each user's probability of accepting each ad's offer. `of(a)` returns ad `a`'s array, as in any `Columns`."""

    expected: Columns
    """The chances before any answer. NaN stands for 1."""
    belief: AcceptanceBelief
    sizes: Array
    """Each user's number of followers."""
    habits: Habits

    @property
    def reluctant(self) -> Array:
        """The users who have declined every offer so far."""
        return self.habits.users[self.habits.accepted == 0]

    def key(self, advertiser: int) -> Hashable:
        return self.expected.key(advertiser), float(self.belief.estimate.scales[advertiser])

    def of(self, advertiser: int) -> Array:
        first_offers = self.belief.estimate.chances(advertiser, _priors(self.expected, advertiser), self.sizes)
        return self.habits.adjust(first_offers)

    def usual(self, a: int) -> float:
        """Return the chance that a user with the usual number of followers accepts a first offer from ad `a`."""
        return float(self._usual_chances(a)[0])

    def odds_factors(self, a: int) -> Array:
        """Return, for each scenario, the odds that a typical user accepts ad `a`, divided by the estimated odds."""
        chances = np.clip(self._usual_chances(a), 1e-3, 1 - 1e-3)
        odds = chances / (1 - chances)
        return np.asarray(odds[1:] / odds[0])

    def _usual_chances(self, a: int) -> Array:
        """Return the chance that a user of typical size accepts ad `a`: the estimate, then one for each scenario."""
        some = self.expected.of(a)[:: max(len(self.sizes) // _USERS_FOR_A_MEAN, 1)]
        priors = np.ones(1) if np.isnan(some).all() else some[~np.isnan(some)]
        ways = [self.belief.estimate, *self.belief.draws]
        return np.array([np.mean(way.chances(a, priors, np.expm1(way.usual_size))) for way in ways])


def _priors(expected: Columns, a: int) -> Array:
    return np.nan_to_num(expected.of(a), nan=1.0)


def offers_of(
    given: float | UserRows | None,
    answers_known: bool,
    ads: Sequence[Ad],
    ended: Sequence[Ad],
    awaiting: Mapping[str, Array],
    graph: Graph,
    random_seed: int,
) -> Offers | None:
    """Return each user's probability of accepting each of `ads`, or None if all offers are assumed to be accepted.

    `given` is the option `acceptance`. A number is used as it is. Otherwise, if `answers_known`, the probabilities are
    fitted to the answers that `ads` and `ended` have had.

    `awaiting` has the users with an open offer, by ad. They count as accepting, since refusals reach the tables sooner
    than posts do, and an estimate that is too low makes too many offers.
    """
    everyone = [*ads, *ended]
    if given == 1 or (given is None and not any(len(ad.delivery.declined) for ad in everyone)):
        return None
    expected = _expected(given, len(everyone), graph.users)
    sizes = graph.out_degrees()
    asked = [_answers_to(ad, awaiting.get(ad.name, no_users())) for ad in everyone]
    habits = Habits.of(*map(np.concatenate, zip(*asked, strict=True)))
    if isinstance(given, float) or not answers_known:
        as_given = Habits(habits.users, habits.answered, habits.accepted)
        return Offers(expected, as_expected(len(ads), _DRAWS), sizes, as_given)
    answers = []
    for a, (users, accepted) in enumerate(asked):
        weights = habits.weights[np.searchsorted(habits.users, users)]
        answers.append(Answers(accepted, _priors(expected, a)[users], sizes[users], weights))
    return Offers(expected, learn_acceptance(answers, _DRAWS, random_seed), sizes, habits)


def _expected(given: float | UserRows | None, ads: int, users: int) -> Columns:
    if isinstance(given, UserRows):
        return TableColumns(given, users)
    return SharedColumns([np.broadcast_to(1.0 if given is None else given, users)], [0] * ads)


def _answers_to(ad: Ad, awaiting: Array) -> tuple[Array, Array]:
    """Return the users who were offered the ad, and whether each accepted.

    `awaiting` users, whose offers are open, count as accepting. Creators under contract are left out.
    """
    paid = np.setdiff1d(np.append(ad.delivery.users[ad.delivery.seeded], awaiting), ad.committed.users)
    users = np.concatenate([paid, ad.delivery.declined]).astype(np.int64)
    return users, np.arange(len(users)) < len(paid)
