"""What the fitting loop asks of a certificate, and how the risk of a wrong pass is divided.

A *check* measures seed lists on a fresh sample. It either *steers*, so that the lists can be cut or filled to their
budgets, or is a *test*, which certifies them. The greedy estimates payments on the *held-out* pool of RR sets.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol

from revmax_spark.allocation.drafts import Draft
from revmax_spark.allocation.measurement import Basis, Measurement
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.shortlist import SMALL_SAMPLE_MEMBERS, Shortlist
from revmax_spark.allocation.simulations import Simulations
from revmax_spark.allocation.sizing import Sizes
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Group, Problem
from revmax_spark.model.samples import Pool

DOUBT = 2.0
"""How many standard errors the next test may come out above an estimate. It goes beyond that about once in 40 times."""
_RISK_PASSED_ON = 0.1  # The share of its risk that a test leaves to later ones. The first margin widens by only 1%.


@dataclass(frozen=True)
class Check:
    """One measurement of one ad's list, or of a group of rivals' lists, on a sample that no other check sees."""

    group: Group
    number: int
    """The check's place in order. The first test is 0, and the steering checks before it are negative."""
    closer: bool = False
    """Whether the sample should be much larger than the tolerance needs."""

    @property
    def steers(self) -> bool:
        return self.number < 0

    def following(self) -> "Check":
        return replace(self, number=self.number + 1)


class Leeway(NamedTuple):
    """Two amounts of money. A list must stay below its budget by their sum to be likely to pass a test."""

    margin: float
    """The expected distance from the test's estimate to its upper confidence limit."""
    doubt: float
    """How far the test's estimate may lie from the present one."""


class Prefixes(Protocol):
    """The measurements of one seed list's prefixes, all made on one sample."""

    @property
    def lengths(self) -> Array:
        """The ascending lengths at which the list was measured. The last is the whole list."""

    def at(self, column: int, risk: float) -> Measurement:
        """Measure the prefix of length `lengths[column]`, with limits that each fail with chance `risk`.

        A longer prefix never has a lower upper limit.
        """


@dataclass(frozen=True)
class Certificate(ABC):
    """A way to measure seed lists on samples that chose none of their seeds."""

    basis: ClassVar[Basis]
    sizes: Sizes
    is_judge: bool = False
    """Whether it only scores finished lists. It then uses a separate sample, which is the same for all algorithms."""

    @abstractmethod
    def first_check(self, group: Group) -> Check:
        """Return the first check for a group's seed lists, as they come from the search."""

    @abstractmethod
    def leeways(self, drafts: Sequence[Draft], check: Check) -> Mapping[int, Leeway]:
        """Return, for each ad of `check`, how far below its budget it must stay to pass a test.

        That test is `check` itself, or the next test if `check` only steers.
        """

    @abstractmethod
    def measure(
        self, simulations: Simulations, drafts: Sequence[Draft], checks: Sequence[Check]
    ) -> Mapping[int, Prefixes]:
        """Carry out the checks, and return what they show for each of their ads."""

    def first_test_pools(self, drafts: Sequence[Draft] = ()) -> list[Pool]:
        """Return the RR sets that the first test reads, if it reads any."""
        return []

    @property
    @abstractmethod
    def held_out_precision(self) -> float:
        """The standard error that the held-out pool should have, as a share of a budget."""

    @property
    def problem(self) -> Problem:
        return self.sizes.problem

    @cached_property
    def held_out(self) -> list[Pool]:
        """For each diffusion, the RR sets on which the greedy estimates what a pick adds to the payment."""
        return [self.sizes.held_out(pool, self.held_out_precision) for pool in self.sizes.pools]

    def first_sample(self) -> RankedSample:
        """Draw and return the RR sets on which the search's first round ranks candidates and estimates payments."""
        # Under caps the search tries many rankings, and fetching more users for each would cost a pass over the sets.
        has_caps = any(ad.seeds_left for ad in self.problem.ads)
        shortlist = Shortlist(self.sizes.samples, SMALL_SAMPLE_MEMBERS * (2 if has_caps else 1))
        return RankedSample.of(shortlist, self.sizes.ranking(0), self.held_out, self.sizes.options.tolerance / 2)

    def slack(self, a: int, draft: Draft) -> float:
        """Return how much money the tolerance lets ad `a`'s draft leave unspent, as a margin for sampling error."""
        return self.sizes.options.tolerance * self.sizes.widening(a, draft.budget) * draft.budget

    @property
    def first_risk(self) -> float:
        """The probability that the first test wrongly passes one ad's list."""
        return (1 - _RISK_PASSED_ON) * (1 - self.sizes.options.confidence) / len(self.problem.ads)

    def risk(self, check: Check) -> float:
        """Return the chance that this test wrongly passes one ad. All such chances add up to 1 - confidence."""
        return self.first_risk * _RISK_PASSED_ON ** max(check.number, 0)
