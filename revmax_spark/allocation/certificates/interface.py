"""The interface for testing that seed lists fit their budgets, and each test's allowed chance of a wrong pass.

A *check* measures seed lists on a fresh sample. A *steering* check is a rough one, after which seeds are removed or
added to meet the budgets. A *test* is a check that certifies the lists.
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
"""The standard errors allowed for a test's estimate to exceed an earlier one. About 1 test in 40 goes further."""
_RISK_PASSED_ON = 0.1  # The share of its risk that a test leaves to later ones. The first margin widens by only 1%.


@dataclass(frozen=True)
class Check:
    """A request to measure one ad's seed list, or a group of rivals' lists, on a fresh sample of its own."""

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
    """How far below its budget a list's estimated payment must be to likely pass a test: `margin` + `doubt`."""

    margin: float
    """The expected distance from the test's estimate to its upper confidence limit."""
    doubt: float
    """How far the test's estimate may lie from the present one."""


class Prefixes(Protocol):
    """The measured engagements and payment of a list's first k seeds, for several k, all from one sample."""

    @property
    def lengths(self) -> Array:
        """Each k for which the list's first k seeds were measured, ascending. The last is the length of the list."""

    def at(self, column: int, risk: float) -> Measurement:
        """Measure the first `lengths[column]` seeds, with confidence limits that each fail with chance `risk`.

        The upper limit never decreases as `column` grows.
        """


@dataclass(frozen=True)
class Certificate(ABC):
    """A method of testing that seed lists' expected payments fit their budgets, on samples the search never saw."""

    basis: ClassVar[Basis]
    sizes: Sizes
    is_judge: bool = False
    """Whether this scores finished lists to compare algorithms, on a separate sample that is the same for all."""

    @abstractmethod
    def first_check(self, group: Group) -> Check:
        """Return the first measurement to make of a group's lists after the search: a rough one, or the test itself."""

    @abstractmethod
    def leeways(self, drafts: Sequence[Draft], check: Check) -> Mapping[int, Leeway]:
        """Return, for each ad of `check`, how much of its budget must stay unspent for it to likely pass the test.

        The test is `check` itself or, if that is only a rough (steering) check, the test that follows.
        """

    @abstractmethod
    def measure(
        self, simulations: Simulations, drafts: Sequence[Draft], checks: Sequence[Check]
    ) -> Mapping[int, Prefixes]:
        """Measure the drafts on fresh samples, as `checks` ask. Return the measurements of each checked ad."""

    def first_test_pools(self, drafts: Sequence[Draft] = ()) -> list[Pool]:
        """Return the RR sets that the first test reads, if it reads any."""
        return []

    @property
    @abstractmethod
    def held_out_precision(self) -> float:
        """The target standard error of the greedy's payment estimates on held-out RR sets, as a share of a budget."""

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
        """Return the money that ad `a` may leave unspent for sampling error: its tolerance times the draft's budget."""
        return self.sizes.options.tolerance * self.sizes.widening(a, draft.budget) * draft.budget

    @property
    def first_risk(self) -> float:
        """The probability that the first test wrongly passes one ad's list."""
        return (1 - _RISK_PASSED_ON) * (1 - self.sizes.options.confidence) / len(self.problem.ads)

    def risk(self, check: Check) -> float:
        """Return the allowed probability that the test `check` passes an ad whose expected payment is over budget.

        Summed over all ads and all tests, these probabilities come to at most 1 - confidence.
        """
        return self.first_risk * _RISK_PASSED_ON ** max(check.number, 0)
