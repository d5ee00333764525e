"""The exact certificate: measuring seeds on RR sets that chose nothing."""

import bisect
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from revmax_spark.allocation.certificates.confidence import lower_limit, standard_errors, upper_limit
from revmax_spark.allocation.certificates.interface import RETEST_GROWTH, Certificate, Lists
from revmax_spark.allocation.limits import HOPELESS_MEMBERS, INDEXED_MEMBERS, STREAMED_MEMBERS, too_large
from revmax_spark.allocation.measurement import Basis, Measurement
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.rounds import Draft
from revmax_spark.allocation.search.rules import Rule, open_accounts
from revmax_spark.allocation.search.shortlist import Shortlist
from revmax_spark.allocation.simulations import Simulations
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Ad, Group, Seeds
from revmax_spark.model.samples import Pool, Purpose
from revmax_spark.progress import log

_FIRST_ROUND_MEMBERS = 3 << 27  # Four sets a user at LiveJournal's size, which earns 0.4% more than one.
_CHEAP_MEMBERS, _PLENTY_OF_SETS = 1 << 26, 1 << 20  # About a second's sampling.
_DOUBT = 2.0  # Standard errors by which the certificate may differ from the held-out pool.
_REVENUE_ERRORS = 2.5  # The revenue is known to the tolerance 99 times in 100.


@dataclass(frozen=True)
class Coverage:
    """One ad's seeds, with what a fresh pool says of every prefix of them."""

    ad: Ad
    seeds: Seeds
    firsts: Array
    """For each seed, the sets that it covers and no earlier seed does."""
    pool: Pool
    risk: float

    def first(self, count: int) -> Measurement:
        pool, firsts = self.pool, self.firsts[:count]
        covered = int(firsts.sum())
        low = pool.roots * lower_limit(covered, pool.sets, self.risk)
        high = pool.roots * upper_limit(covered, pool.sets, self.risk) if count else 0.0
        figures = pool.engagements(firsts), pool.engagements(float(covered)), low, high
        return Measurement(self.ad, self.seeds[:count], *figures, Basis.EXACT, pool.sets)

    def whole(self) -> Measurement:
        return self.first(len(self.seeds))

    def shortest(self) -> Measurement:
        return self.first(len(self.ad.committed))

    def longest_within(self, budget: float) -> Measurement:
        lengths = range(1, len(self.seeds) + 1)
        passing = bisect.bisect_left(lengths, True, key=lambda count: self.first(count).payment_high > budget)
        return self.first(max(passing, len(self.ad.committed)))


@dataclass(frozen=True)
class ExactCertificate(Certificate):
    basis = Basis.EXACT

    def first_sample(self) -> RankedSample:
        held_out = [self.held_out(pool) for pool in self.pools]  # Refuses a job that is too large before any is done.
        return RankedSample.of(Shortlist(self.samples), self.ranking(0), held_out)

    def ranking(self, doublings: int) -> list[Pool]:
        """They start with four sets a root, or one where that would be slow."""
        found = []
        for block in map(self.block, self.pools):
            plenty = min(_PLENTY_OF_SETS, 256 * block.roots, _CHEAP_MEMBERS / block.mean_size)
            ample = min(4 * block.roots, _FIRST_ROUND_MEMBERS / len(self.pools) / block.mean_size)
            sets = min(max(block.roots, plenty, ample), INDEXED_MEMBERS / 4 / block.mean_size)
            first = self.pool(block.diffusion, Purpose.RANKING, sets)
            most = self.options.max_sets or INDEXED_MEMBERS / block.mean_size
            found.append(self.pool(block.diffusion, Purpose.RANKING, min(first.sets << doublings, most)))
        return found

    def held_out(self, pool: int) -> Pool:
        """Its noise only decides how far past the budget the seed list must run, so it can be smaller."""
        fresh = self.fresh(pool)
        members = min(max(fresh.members / 8, min(fresh.members, _CHEAP_MEMBERS)), INDEXED_MEMBERS / 4)
        return self.pool(fresh.diffusion, Purpose.HELD_OUT, members / fresh.mean_size)

    def sets_for_tolerance(self, pool: int) -> float:
        """As many as keep the margin within the tolerance of every budget."""
        errors, ads = max(standard_errors(self.risk), 1.0), self.problem.ads
        margins = {a: self.options.tolerance * max(ads[a].budget_free, 1e-9) for a in self.spenders(pool)}
        return max(((errors * self.noise(a, 1) / margin) ** 2 for a, margin in margins.items()), default=0.0)

    def fresh(self, pool: int, engagements: Sequence[float] = (), purpose: Purpose = Purpose.CERTIFICATE) -> Pool:
        """Enough for every budget's tolerance. Given rough engagements, also enough to know the revenue that well."""
        block, needed, ads = self.block(pool), self.sets_for_tolerance(pool), self.problem.ads
        # The sets needed grow without limit as a budget shrinks, so a very small budget gets a wider margin instead.
        most = self.options.max_sets or max(1 << 25, 16 * block.roots) * self.tolerance_factor
        # While sets cost next to nothing, more of them turn some of the margin into revenue.
        sets = min(max(needed, min(max(3 * needed, _PLENTY_OF_SETS), 2 * _CHEAP_MEMBERS / block.mean_size)), most)
        if self.options.max_sets is None:
            if sets * block.mean_size > HOPELESS_MEMBERS:
                asked = self.pool(block.diffusion, purpose, sets)
                raise too_large(asked, self.problem.users, "the certificate", "raise --tolerance, or set --max-sets")
            most = min(most, STREAMED_MEMBERS / block.mean_size, 1 << 31)
        if engagements and (revenue := sum(ads[a].cpe * engagements[a] for a in self.spenders(pool))):
            variance = block.roots * sum(ads[a].cpe ** 2 * engagements[a] for a in self.spenders(pool))
            while sets < min(most, variance * (_REVENUE_ERRORS / (self.options.tolerance * revenue)) ** 2):
                sets *= 2  # Whole doublings, so that much the same seeds get the same pool.
        return self.pool(block.diffusion, purpose, min(sets, most))

    def first_test_pools(self) -> list[Pool]:
        return [self.fresh(pool) for pool in self.pools]

    def opening(self, rule: Rule) -> tuple[Rule, Array]:
        """Seeds of any size fill a list to safely below the cut, and only small ones carry it on to safely above."""
        accounts = open_accounts(self.problem)
        for pool in self.pools:
            fresh, held_out = self.fresh(pool).sets, self.held_out(pool).sets
            for a in self.problem.sharing(pool):
                account, noise = accounts[a], self.noise(a, fresh)
                margin, doubt = standard_errors(self.risk) * noise, _DOUBT * np.hypot(noise, self.noise(a, held_out))
                account["limit"], account["full"] = (
                    account["budget"] - margin - doubt,
                    account["budget"] - margin + doubt,
                )
                account["small"] = max(margin, self.options.tolerance * account["budget"]) / 2
        return rule, accounts

    def test(
        self, lists: Lists, simulations: Simulations, groups: Sequence[Group], attempt: int, closer: Collection[Group]
    ) -> tuple[Lists, Mapping[int, Coverage]]:
        found: dict[int, Coverage] = {}
        for number in self.pools:
            ads, pool = (
                [a for a in self.problem.sharing(number) if (a,) in groups],
                self.fresh(number, lists.engagements),
            )
            most = self.options.max_sets or min(STREAMED_MEMBERS / pool.mean_size, 1 << 31)
            larger = self.pool(pool.diffusion, Purpose.RETEST, min(RETEST_GROWTH * pool.sets, most))
            if attempt == 0:
                found |= self._covered(lists, ads, pool, self.risk)
            elif ads and larger.sets > pool.sets:
                found |= self._covered(lists, ads, larger, self.retest_risk)
        return lists, found

    def judge(self, lists: Lists, simulations: Simulations, groups: Sequence[Group]) -> Mapping[int, Measurement]:
        pools = [(self.problem.sharing(pool), self.fresh(pool, purpose=Purpose.JUDGE)) for pool in self.pools]
        return {a: own.whole() for each in pools for a, own in self._covered(lists, *each, self.risk).items()}

    def bounding_pools(self, lists: Lists, draft: Draft) -> tuple[Sequence[Pool], float]:
        return [self.fresh(pool, lists.engagements) for pool in self.pools], self.risk

    def _covered(self, lists: Lists, ads: Sequence[int], pool: Pool, risk: float) -> dict[int, Coverage]:
        log.info("Certifying on %s fresh sets", f"{pool.sets:,}")
        firsts = self.samples.tally(pool, [lists.seeds[a] for a in ads])
        return {
            a: Coverage(self.problem.ads[a], lists.seeds[a], own, pool, risk)
            for a, own in zip(ads, firsts, strict=True)
        }
