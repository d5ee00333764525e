"""Testing that seed lists fit their budgets on fresh RR sets, with exact binomial confidence limits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from revmax_spark.allocation.certificates.confidence import lower_limit, standard_errors, upper_limit
from revmax_spark.allocation.certificates.interface import DOUBT, Certificate, Check, Leeway
from revmax_spark.allocation.drafts import Draft
from revmax_spark.allocation.measurement import Basis, Measurement
from revmax_spark.allocation.simulations import Simulations
from revmax_spark.allocation.sizing import STREAMED_MEMBERS
from revmax_spark.errors import InputError, option
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Group
from revmax_spark.model.samples import Pool, Purpose
from revmax_spark.progress import in_words, log

_HOPELESS_MEMBERS = 16 * STREAMED_MEMBERS  # A pool cut to a 16th of its need has four times the error asked for.


@dataclass(frozen=True)
class Coverage:
    """How many fresh RR sets the first k seeds of one list cover, for every k. `at` turns that into a `Measurement`."""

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
    """Tests that seed lists fit their budgets by counting the fresh RR sets that they cover.

    No rough check comes before the test, since the search has already estimated the payments on RR sets.
    """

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
        coverages: dict[int, Coverage] = {}
        for number in self.sizes.pools:
            if ads := [a for check in checks for a in check.group if self.problem.pool_of[a] == number]:
                # A test can stop at any prefix, so the only later check is one closer look at commitments.
                pool = self._test_pool(number, drafts, checks[0].closer)
                log.info("Certifying on %s fresh sets", f"{pool.sets:,}")
                tallies = self.sizes.samples.tally(pool, [drafts[a].seeds for a in ads])
                coverages |= {a: Coverage(drafts[a], pool, tally) for a, tally in zip(ads, tallies, strict=True)}
        return coverages

    def first_test_pools(self, drafts: Sequence[Draft] = ()) -> list[Pool]:
        return [self._test_pool(pool, drafts) for pool in self.sizes.pools]

    def _test_pool(self, pool: int, drafts: Sequence[Draft] = (), closer: bool = False) -> Pool:
        """Return the RR sets for testing the ads of diffusion number `pool`, or for a much larger retest if `closer`.

        Raise `InputError` if the test would need far more sets than can be scanned, unless `max_sets` is given.
        """
        sizes = self.sizes
        needed = min(sizes.needed_sets(pool, self.first_risk), sizes.test_sets_limit(pool).most)
        mean_size = sizes.blocks[pool].mean_size
        if sizes.options.max_sets is None and needed * mean_size > _HOPELESS_MEMBERS:
            raise InputError(
                f"An RR set holds {mean_size:,.0f} of the {self.problem.users:,} users on average, so the certificate "
                f"would take {needed:,.0f} sets, {in_words(4 * needed * mean_size)}. Cascades this large usually mean "
                f"that the probabilities are too high: try a lower {option('probability')}, or "
                f"{option('probability', 'weighted-cascade')}. Otherwise raise {option('tolerance')}, or set "
                f"{option('max_sets')}."
            )
        if self.is_judge:
            return sizes.pool(pool, Purpose.JUDGE, sizes.test_sets(pool, self.first_risk))
        purpose = Purpose.RETEST if closer else Purpose.CERTIFICATE
        return sizes.pool(pool, purpose, sizes.test_sets(pool, self.first_risk, drafts, closer))
