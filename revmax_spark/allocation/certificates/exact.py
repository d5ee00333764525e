"""The exact certificate, which counts how many fresh RR sets each prefix of a list covers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from revmax_spark.allocation.certificates.confidence import lower_limit, standard_errors, upper_limit
from revmax_spark.allocation.certificates.interface import DOUBT, Certificate, Check, Leeway
from revmax_spark.allocation.drafts import Draft
from revmax_spark.allocation.measurement import Basis, Measurement
from revmax_spark.allocation.simulations import Simulations
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Group
from revmax_spark.model.samples import Pool, Purpose
from revmax_spark.progress import log


@dataclass(frozen=True)
class Coverage:
    """How many fresh RR sets each prefix of one seed list covers. The counts are binomial, so the limits are exact."""

    draft: Draft
    pool: Pool
    newly_covered: Array
    """For each seed, the sets that it covers and no earlier seed does."""

    @property
    def lengths(self) -> Array:
        return np.arange(len(self.draft.seeds) + 1)

    def at(self, column: int, risk: float) -> Measurement:
        pool = self.pool
        length = int(self.lengths[column])
        covered = int(self.newly_covered[:length].sum())
        return Measurement(
            self.draft.ad,
            self.draft.seeds[:length],
            marginal_engagements=pool.engagements(self.newly_covered[:length]),
            engagements=pool.engagements(float(covered)),
            engagements_low=pool.roots * lower_limit(covered, pool.sets, risk),
            engagements_high=pool.roots * upper_limit(covered, pool.sets, risk) if length else 0.0,
            basis=Basis.EXACT,
            trials=pool.sets,
        )


@dataclass(frozen=True)
class ExactCertificate(Certificate):
    """Tests seed lists on fresh RR sets. The search estimated payments on such sets, so no rough check comes first."""

    basis = Basis.EXACT

    @property
    def held_out_precision(self) -> float:
        return self.sizes.options.tolerance / 2  # That takes a sixth or less of the test's sets.

    def first_check(self, group: Group) -> Check:
        return Check(group, 0)

    def leeways(self, drafts: Sequence[Draft], check: Check) -> Mapping[int, Leeway]:
        (a,) = check.group
        sets = self._test_pool(self.problem.pool_of[a]).sets
        error = self.sizes.set_noise(a, drafts[a].budget) / math.sqrt(sets)
        return {a: Leeway(standard_errors(self.risk(check)) * error, DOUBT * error)}

    def measure(
        self, simulations: Simulations, drafts: Sequence[Draft], checks: Sequence[Check]
    ) -> Mapping[int, Coverage]:
        # A test can stop at any prefix, so the only later check is one closer look at commitments.
        purpose = Purpose.RETEST if checks[0].closer else Purpose.CERTIFICATE
        return self._coverage(drafts, [check.group for check in checks], purpose)

    def judge(
        self, simulations: Simulations, drafts: Sequence[Draft], groups: Sequence[Group]
    ) -> Mapping[int, Measurement]:
        coverages = self._coverage(drafts, groups, Purpose.JUDGE)
        return {a: coverage.at(-1, self.first_risk) for a, coverage in coverages.items()}

    def first_test_pools(self, drafts: Sequence[Draft] = ()) -> list[Pool]:
        return [self._test_pool(pool, drafts) for pool in self.sizes.pools]

    def _test_pool(self, pool: int, drafts: Sequence[Draft] = (), purpose: Purpose = Purpose.CERTIFICATE) -> Pool:
        self.sizes.refuse_hopeless(pool, self.first_risk)
        # All the lists that a comparison judges must meet the same sets, so those have no say in the size.
        sets = self.sizes.test_sets(pool, self.first_risk, () if purpose == Purpose.JUDGE else drafts)
        if purpose == Purpose.RETEST:
            sets = self.sizes.retest_sets(pool, sets)
        return self.sizes.pool(pool, purpose, sets)

    def _coverage(self, drafts: Sequence[Draft], groups: Sequence[Group], purpose: Purpose) -> dict[int, Coverage]:
        coverages: dict[int, Coverage] = {}
        for number in self.sizes.pools:
            ads = [a for (a,) in groups if self.problem.pool_of[a] == number]
            if ads:
                pool = self._test_pool(number, drafts, purpose)
                log.info("Certifying on %s fresh sets", f"{pool.sets:,}")
                tallies = self.sizes.samples.tally(pool, [drafts[a].seeds for a in ads])
                coverages |= {a: Coverage(drafts[a], pool, tally) for a, tally in zip(ads, tallies, strict=True)}
        return coverages
