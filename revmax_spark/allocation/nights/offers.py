"""Each user's chance of accepting each ad's offer, from what was expected and the answers so far."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from revmax_spark.allocation.nights.acceptance import AcceptanceBelief, Answers, as_expected, learn_acceptance
from revmax_spark.model.arrays import Array
from revmax_spark.model.incentives import Columns
from revmax_spark.model.problem import Ad

_HOPELESS = 0.05  # Of a first offer's chance. A second offer that is less likely than this is not made.


@dataclass(frozen=True)
class Offers:
    """Implements `Columns`."""

    expected: Columns
    """The chances before any answer. NaN stands for 1."""
    belief: AcceptanceBelief
    sizes: Array
    reluctant: Array
    """Those who have declined some ad,"""
    again: float = 1.0
    """and their chance of accepting another, against a first offer's."""

    def key(self, advertiser: int) -> Hashable:
        return self.expected.key(advertiser), float(self.belief.estimate.scales[advertiser])

    def of(self, advertiser: int) -> Array:
        chances = self.belief.estimate.chances(advertiser, _priors(self.expected, advertiser), self.sizes)
        chances[self.reluctant] *= self.again
        return chances

    def usual(self, a: int) -> float:
        """The chance of a first offer to a user of the usual size."""
        return self._usual(a, 0)

    def odds_factors(self, a: int) -> Array:
        """For each scenario, the odds of the usual offer against those at the estimate."""
        chances = np.clip([self._usual(a, at) for at in range(1 + len(self.belief.draws))], 1e-3, 1 - 1e-3)
        odds = chances / (1 - chances)
        return np.asarray(odds[1:] / odds[0])

    def _usual(self, a: int, at: int) -> float:
        way = [self.belief.estimate, *self.belief.draws][at]
        listed = self.expected.of(a)[:: max(len(self.sizes) // 4096, 1)]
        listed = listed[~np.isnan(listed)] if not np.isnan(listed).all() else np.ones(1)
        return float(np.mean(way.chances(a, listed, np.expm1(way.usual_size))))


def _priors(expected: Columns, a: int) -> Array:
    return np.nan_to_num(expected.of(a), nan=1.0)


def offers_as_expected(expected: Columns, ads: Sequence[Ad], sizes: Array, draws: int) -> Offers:
    return Offers(expected, as_expected(len(ads), draws), sizes, np.unique(_declined(ads)))


def offers_as_answered(expected: Columns, ads: Sequence[Ad], sizes: Array, draws: int, random_seed: int) -> Offers:
    """A user who has said no once may say no to all, so first answers and later ones are counted apart."""
    reluctant, first = np.unique(declined := _declined(ads), return_index=True)
    owners = np.repeat(np.arange(len(ads)), [len(ad.delivery.declined) for ad in ads])[first]
    answers, won_over = [], 0
    for a, ad in enumerate(ads):
        done, priors = ad.delivery, _priors(expected, a)
        paid = np.setdiff1d(done.users[done.seeded], ad.committed.users)
        users = np.concatenate([willing := np.setdiff1d(paid, reluctant), reluctant[owners == a]])
        answers.append(Answers(np.arange(len(users)) < len(willing), priors[users], sizes[users]))
        won_over += len(paid) - len(willing)
    usual = float(np.concatenate([[True], *(each.accepted for each in answers)]).mean())
    # As if two more had been asked again, and had accepted half as often as those asked first.
    again = min((won_over + usual) / (won_over + len(declined) - len(reluctant) + 2) / usual, 1.0)
    return Offers(
        expected, learn_acceptance(answers, draws, random_seed), sizes, reluctant, again * (again >= _HOPELESS)
    )


def _declined(ads: Sequence[Ad]) -> Array:
    return np.concatenate([ad.delivery.declined for ad in ads]).astype(np.int64)
