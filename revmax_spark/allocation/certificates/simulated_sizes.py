"""How many RR sets and runs a job gets when simulation keeps its accounts."""

from collections.abc import Mapping
from dataclasses import dataclass

from revmax_spark.allocation.certificates.confidence import standard_errors
from revmax_spark.allocation.certificates.interface import Certificate, Lists
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.shortlist import SMALL_SAMPLE_MEMBERS, Shortlist
from revmax_spark.allocation.simulations import Effort, Estimate
from revmax_spark.model.problem import Group
from revmax_spark.model.samples import Pool, Purpose

# Allowances that the pools of all diffusions divide among them, so that memory hardly grows with their number.
_ROUND_MEMBERS, _FIRST_ROUND_MEMBERS = 1 << 27, 3 << 27
_CHEAP_HELD_OUT_MEMBERS, _HELD_OUT_MEMBERS = 1 << 25, 1 << 26
_FIRST_ROUND_PER_USER, _HELD_OUT_PER_USER = 1 << 12, 32  # In members. Less on a small graph, and more on a large one.
_HELD_OUT_ERROR = 0.02  # Of a budget: what one top-up can make good.
_TEST = Effort(1 << 28, 256, 1 << 20)  # At most half a minute of one core. Student's limit needs some hundred runs.
_LARGEST_ALLOWANCE = 2.5  # The margin of a late, small night is then still about 1% of what it hires.
_CHEAP_ARCS = 1 << 24  # Up to this many in all diffusions, the tables of one more pass take under a second.


@dataclass(frozen=True)
class SimulatedSizes(Certificate):
    arcs: int

    @property
    def passes_are_cheap(self) -> bool:
        return self.arcs * len(self.pools) <= _CHEAP_ARCS

    def first_sample(self) -> RankedSample:
        ranking, held_out = self.ranking(0), [self.held_out(pool) for pool in self.pools]
        self.samples.counts(ranking, companions=held_out)
        # A search under caps tries many queues, and with many small pools each would be another pass over them all.
        small = SMALL_SAMPLE_MEMBERS * (2 if any(ad.seeds_left for ad in self.problem.ads) else 1)
        return RankedSample.of(Shortlist(self.samples, small), ranking, held_out)

    def ranking(self, doublings: int) -> list[Pool]:
        """Where a set for each root is dear, half as many earn as much on the stand-in, if budgets need few users."""
        found, buyable = [], sum(ad.budget_free / ad.cpe for ad in self.problem.ads)
        for pool in self.pools:
            roots, most = self.block(pool).roots, self.options.max_sets or self._share(pool, _ROUND_MEMBERS)
            enough = max(roots / 2, 2 * buyable, self._share(pool, 1.5 * _FIRST_ROUND_MEMBERS))
            least = max(min(roots, enough, self._share(pool, 16 * _FIRST_ROUND_MEMBERS)), 1)
            plenty = min(max(256 // len(self.pools), 32) * roots, 1 << 20, self._share(pool, _ROUND_MEMBERS))
            ample = min(
                4 * roots, self._share(pool, min(_FIRST_ROUND_MEMBERS, _FIRST_ROUND_PER_USER * self.problem.users))
            )
            first = self._pool(pool, Purpose.RANKING, max(least, plenty, ample)).sets
            found.append(
                self._pool(pool, Purpose.RANKING, first << min(doublings, max(int(most / first), 1).bit_length() - 1))
            )
        return found

    def held_out(self, pool: int) -> Pool:
        """It only has to bring each list near its budget. Simulation does the rest."""
        budgets = {a: max(self.problem.ads[a].budget_free, 1e-9) for a in self.spenders(pool)}
        wanted = [
            (self.noise(a, 1) / (_HELD_OUT_ERROR * self._allowance(a, own) * own)) ** 2 for a, own in budgets.items()
        ]
        cheap = min(64 * self.block(pool).roots, self._share(pool, _CHEAP_HELD_OUT_MEMBERS))
        most = self._share(pool, max(_HELD_OUT_MEMBERS, _HELD_OUT_PER_USER * self.problem.users))
        return self._pool(pool, Purpose.HELD_OUT, min(max([cheap, *wanted]), most))

    def tolerance(self, a: int, budget: float) -> float:
        """As a share of `budget`."""
        return self.options.tolerance * self._allowance(a, budget)

    def first_risk(self, group: Group) -> float:
        """A race may be tested again and again, each time at half the risk, so its first test gets half."""
        return self.risk / 2 if self.problem.races(group) else self.risk

    @property
    def rough(self) -> Effort:
        """For runs that only steer: about a tenth of a test's."""
        return Effort(min(max(32 * self.problem.users, 1 << 18), 1 << 23), 64, 1 << 14)

    def test_runs(self, lists: Lists, known: Mapping[int, Estimate], group: Group, risk: float) -> float:
        """Enough for every member's tolerance: of its budget, or of what it can earn if that is far less."""
        size, needed = sum(known[a].size for a in group), 0.0
        for a in group:
            ad, budget, mean = self.problem.ads[a], lists.budgets_tonight[a], known[a].means[-1]
            scale = max(min(budget / ad.cpe, 1.25 * mean), 0.8 * mean, 1e-9)
            # What is in flight is in the mean too, and must not widen the margin past that of the whole budget.
            whole = self.options.tolerance * max(ad.advertiser.budget / ad.cpe, 0.8 * mean, 1e-9)
            error = min(self.tolerance(a, budget) * scale, whole) / max(standard_errors(risk), 1)
            needed = max(needed, (known[a].deviations[-1] / error) ** 2 if len(lists.seeds[a]) else 0)
        return max(min(max(needed, 2 * self.rough.runs(group, size)), self.most_runs(group, size)), _TEST.fewest_runs)

    def most_runs(self, group: Group, size: float) -> float:
        """A tighter tolerance than the default raises the limit in step."""
        return max(self.tolerance_factor, 1) * _TEST.runs(group, size)

    def _share(self, pool: int, members: float) -> float:
        return members / len(self.pools) / self.block(pool).mean_size

    def _pool(self, pool: int, purpose: Purpose, sets: float) -> Pool:
        """Many small pools are not rounded up to a whole block each. One for campaigns that are over stays small."""
        diffusion, cheap = self.problem.diffusions[pool], self._share(pool, _CHEAP_HELD_OUT_MEMBERS)
        begun = all(self.problem.ads[a].delivery.reach for a in self.problem.sharing(pool))
        if begun and not (self.spenders(pool) or diffusion.pending_rows):
            sets = min(self.block(pool).roots, cheap)
        return self.pool(diffusion, purpose, min(sets, self.options.max_sets or sets), max(sets, cheap))

    def _allowance(self, a: int, budget: float) -> float:
        """A small part of a longer campaign is allowed a larger relative error."""
        return max(min(self.problem.ads[a].advertiser.budget / max(budget, 1e-9), _LARGEST_ALLOWANCE), 1)
