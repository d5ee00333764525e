"""One ad's seeds, with the engagements that they bring as measured on a sample that had no part in choosing them."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Ad, Seeds


class Basis(StrEnum):
    """The kind of sample that confidence limits rest on: RR sets, or simulated runs."""

    EXACT = "exact"
    SIMULATION = "simulation"


class Campaigns(NamedTuple):
    """The simulated outcomes of one ad from tonight on. Each array has an entry for each simulated run."""

    sizes: Array
    """The billed engagements, including those that were in flight."""
    sizes_without_seeds: Array
    incentives: Array
    """The incentives of the offers that were accepted."""
    controls: Array
    """The simulator's control variate, which has expectation zero and correlates with `sizes`."""
    unbilled: float
    """The mean engagements that tonight's seeds add outside `pays_for`."""


@dataclass(frozen=True)
class Measurement:
    """An estimate, with confidence limits, of the billed engagements that one ad's seeds add to those in flight."""

    ad: Ad
    seeds: Seeds
    marginal_engagements: Array
    """For each seed, what it adds to the seeds before it."""
    engagements: float
    engagements_low: float
    engagements_high: float
    basis: Basis
    trials: int
    """The number of RR sets or simulated runs behind the figures."""
    campaigns: Campaigns | None = None
    """The runs of exactly these seeds, if any were kept."""
    shift: float = 0.0
    """This sample's estimate of the engagements in flight, less `ad.in_flight`. Both limits include this shift."""
    deviation: float = 0.0
    """The standard deviation of one simulated run's estimate, which tells how many runs another test needs."""
    run_size: float = 0.0
    """How many users engage in one simulated run, billed or not, which tells what a run costs."""

    @property
    def revenue(self) -> float:
        return self.ad.cpe * self.engagements

    @property
    def incentives(self) -> float:
        return float(np.sum(self.seeds.expected_incentives))

    @property
    def payment(self) -> float:
        return self.revenue + self.incentives

    @property
    def payment_low(self) -> float:
        return self.ad.cpe * self.engagements_low + self.incentives

    @property
    def payment_high(self) -> float:
        return self.ad.cpe * self.engagements_high + self.incentives

    @property
    def margin(self) -> float:
        """The money between the estimated payment and its upper confidence limit."""
        return self.ad.cpe * (self.engagements_high - self.engagements)

    @property
    def certified(self) -> bool:
        """Whether the payment's upper confidence limit fits the budget that is neither spent nor in flight."""
        return self.payment_high <= self.ad.budget_left - self.ad.cpe * self.ad.in_flight

    def length_within(self, money: float) -> int:
        """Return how many of the first seeds `money` pays for, counting their incentives and estimated engagements."""
        payments = np.cumsum(self.ad.cpe * self.marginal_engagements + self.seeds.expected_incentives)
        return int(np.searchsorted(payments, money, "right"))
