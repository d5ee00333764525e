"""What the planner asks of a certificate, and what both kinds share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

from revmax_spark.allocation.measurement import Basis, Measurement
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.rounds import Draft
from revmax_spark.allocation.search.rules import Rule
from revmax_spark.allocation.simulations import Estimate, Simulations
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.problem import Group, Problem, Seeds
from revmax_spark.model.samples import Pool, Purpose, Samples
from revmax_spark.settings.allocation import DEFAULT_TOLERANCE, SelectionOptions

RETEST_GROWTH = 16  # A margin a quarter as wide.
_RETEST_SHARE_OF_RISK = 0.1  # It costs the first test 1% more margin.


@dataclass(frozen=True)
class Lists:
    """Tonight's seeds, on their way to the certificate. Sequences have an entry for each ad."""

    seeds: Sequence[Seeds]
    budgets_tonight: Sequence[float]
    engagements: Sequence[float]
    """Rough ones, which only size the tests."""
    stopped_by: Sequence[str] = ()
    known: Mapping[int, Estimate] = field(default_factory=dict)
    """The latest simulations of lists much like these."""


class Test(Protocol):
    """What a fresh sample says of one list."""

    def whole(self) -> Measurement: ...

    def shortest(self) -> Measurement:
        """The commitments alone, or the whole list if the sample cannot tell."""

    def longest_within(self, budget: float) -> Measurement:
        """The longest prefix whose upper limit fits, or else `shortest`.

        The true payment grows with the prefix. So a prefix that overspends can pass only if the shortest such prefix
        passes, which is one event, however many prefixes there are.
        """


@dataclass(frozen=True)
class Certificate(ABC):
    """A way of keeping accounts. Its sizes follow from the problem alone, never from the machine."""

    basis: ClassVar[Basis]
    samples: Samples
    problem: Problem
    options: SelectionOptions

    @abstractmethod
    def first_sample(self) -> RankedSample: ...

    @abstractmethod
    def ranking(self, doublings: int) -> list[Pool]:
        """They stop growing at their limit."""

    @abstractmethod
    def opening(self, rule: Rule) -> tuple[Rule, Array]:
        """A rule and accounts whose lists end about where this certificate will cut them."""

    def first_test_pools(self) -> list[Pool]:
        """The RR sets that a first test will probably read, to draw ahead."""
        return []

    def calibrated(self, draft: Draft, simulations: Simulations) -> Draft:
        """A draft whose charges allow for what its sample cannot see."""
        return draft

    def fitted(self, lists: Lists, draft: Draft, simulations: Simulations) -> Lists:
        """The lists, brought closer to tonight's budgets."""
        return lists

    @abstractmethod
    def test(
        self, lists: Lists, simulations: Simulations, groups: Sequence[Group], attempt: int, closer: Collection[Group]
    ) -> tuple[Lists, Mapping[int, Test]]:
        """On a sample that no other attempt has seen, and for the `closer` groups a larger one, where there is one."""

    @abstractmethod
    def judge(self, lists: Lists, simulations: Simulations, groups: Sequence[Group]) -> Mapping[int, Measurement]:
        """The whole lists, measured as closely as by a test, on a sample that no test sees."""

    @abstractmethod
    def bounding_pools(self, lists: Lists, draft: Draft) -> tuple[Sequence[Pool], float]:
        """The counted pools that say most about single users, and the risk that a bound on each may take."""

    @property
    def pools(self) -> range:
        return range(len(self.problem.diffusions))

    @property
    def risk(self) -> float:
        """The probability that a first test may pass one ad's budget wrongly."""
        return (1 - _RETEST_SHARE_OF_RISK) * (1 - self.options.confidence) / len(self.problem.ads)

    @property
    def retest_risk(self) -> float:
        return self.risk * _RETEST_SHARE_OF_RISK / (1 - _RETEST_SHARE_OF_RISK)

    @property
    def tolerance_factor(self) -> float:
        """The sample that the tolerance needs, against the default's."""
        return (DEFAULT_TOLERANCE / self.options.tolerance) ** 2

    def pool(self, diffusion: Diffusion, purpose: Purpose, sets: float, most: float = math.inf) -> Pool:
        """Rounded up to a block, which is a short one if a whole one would pass `most` or --max-sets."""
        return self.samples.pool(diffusion, purpose, sets, min(most, self.options.max_sets or most))

    def block(self, pool: int) -> Pool:
        """The smallest pool of a diffusion, which knows its roots and the mean size of its sets."""
        return self.samples.pool(self.problem.diffusions[pool], Purpose.RANKING, 1)

    def spenders(self, pool: int) -> list[int]:
        return [a for a in self.problem.sharing(pool) if self.problem.can_spend(a)]

    def noise(self, a: int, sets: float) -> float:
        """The standard error of a payment on RR sets, at the most engagements that the budget can buy."""
        ad, roots = self.problem.ads[a], self.block(self.problem.pool_of[a]).roots
        share = min(ad.budget_free / (ad.cpe * roots), 0.5)
        return ad.cpe * roots * math.sqrt(share * (1 - share) / sets)
