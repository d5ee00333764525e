"""`Draft`, an ad's seed list that is not yet certified, and the limits on what the search may add to one.

A list has three forms. `Seeds` holds the users. A `Draft` adds rough estimates that are never reported. A `Measurement`
has the estimates from a sample that was not used to choose the seeds.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from revmax_spark.allocation.measurement import Measurement
from revmax_spark.allocation.nights.pacing import pace_of
from revmax_spark.model.problem import Ad, Problem, Seeds
from revmax_spark.model.samples import Pool

_FEWEST_SEEDS_TO_CORRECT = 8  # The error on a shorter list says little about the seeds that will be added.


@dataclass(frozen=True)
class Draft:
    """One ad's seeds so far, with the budget that they are being fitted to."""

    ad: Ad
    seeds: Seeds
    budget: float
    """The money to fit to: the planned part of the ad's free budget in the search, and tonight's part after pacing."""
    engagements: float = 0.0
    """The billed engagements that the seeds are estimated to add."""
    stopped_by: str = "budget"
    """What kept the list from growing further, such as "budget" or "max_seeds"."""
    measured: Measurement | None = None
    """The latest measurement of this list, from before it was last cut or filled."""
    correction: float = 1.0
    """The factor on RR-set estimates of engagements that corrects for what they miss, such as competing rivals."""

    @property
    def revenue(self) -> float:
        return self.ad.cpe * self.engagements

    @property
    def payment(self) -> float:
        return self.revenue + float(self.seeds.expected_incentives.sum())

    @property
    def measurement(self) -> Measurement:
        """The same as `measured`, for code that runs only after the list has been measured."""
        assert self.measured is not None
        return self.measured

    def updated(self, measured: Measurement) -> "Draft":
        """Return this draft with the seeds and engagements of `measured`, which may cover only a prefix of its seeds.

        The first measurement of a long enough list also scales `correction` by measured / estimated engagements.
        """
        stopped_by = "budget" if len(measured.seeds) < len(self.seeds) else self.stopped_by
        correction = self.correction
        if self.measured is None and self.engagements and len(self.seeds) >= _FEWEST_SEEDS_TO_CORRECT:
            correction *= min(max(measured.engagements / self.engagements, 0.5), 2)
        return Draft(self.ad, measured.seeds, self.budget, measured.engagements, stopped_by, measured, correction)

    def restarted(self) -> "Draft":
        """Return this draft cut back to its committed seeds, for a new search. It keeps its `correction`."""
        return Draft(self.ad, self.ad.committed, self.budget, correction=self.correction)

    def cut(self, length: int) -> "Draft":
        """Return this measured draft with only its first `length` seeds. Committed seeds are always kept."""
        length = max(length, len(self.ad.committed))
        if length >= len(self.seeds):
            return self
        engagements = float(self.measurement.marginal_engagements[:length].sum())
        return replace(self, seeds=self.seeds[:length], engagements=engagements, stopped_by="budget")


class Room(NamedTuple):
    """How much the greedy may spend on one ad's seed list. All but `small` limit the whole list's expected payment."""

    limit: float
    """Seeds of any size are added while the payment stays within this."""
    full: float
    """The list ends once its payment is above this."""
    small: float = -1.0
    """Between `limit` and `full`, only seeds that cost no more than this are added."""
    last_resort: float = 0.0
    """If the list is not full and no small seed is left, `limit` rises to this, to try a seed that only just fits."""


def planned_budget(ad: Ad) -> float:
    """Return the budget for tonight's seed search: pacing's share of the money that is neither spent nor in flight."""
    return pace_of(ad).planned * ad.budget_free


def planned_places(ad: Ad, users: int) -> int:
    """Return how many seeds tonight's search may choose for an ad. Without a cap, that is more than there are users."""
    if ad.seeds_left is None or ad.seeds_left > users:
        return users + 1
    return math.ceil(pace_of(ad).planned * ad.seeds_left)


def smallest_payment(problem: Problem, a: int, pool: Pool) -> float:
    """Return enough money for ad `a` to hire its cheapest user, if that user engages nobody else.

    It is the incentive plus 1.5 * cpe * n. Here n is the engagements that one RR set of `pool` stands for, and at least
    1 (the seed's own) unless some users are not billed.
    """
    ad = problem.ads[a]
    fewest_engagements = 0 if ad.diffusion.unbilled_bits else 1
    return 1.5 * ad.cpe * max(pool.engagements(1.0), fewest_engagements) + problem.cheapest[a]


def first_drafts(problem: Problem) -> list[Draft]:
    return [Draft(ad, ad.committed, planned_budget(ad)) for ad in problem.ads]
