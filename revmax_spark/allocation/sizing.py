"""How large each sample is: the pools of RR sets, and the simulated runs.

Sizes follow from the problem and the options alone, never from the machine, so that results repeat. Work is counted in
members of RR sets, or in simulated engagements, which is what time and memory follow.

The *ranking* pool picks seeds, the *held-out* pool estimates their payments, and a *test* certifies them. Its *margin*
is the distance from the estimated payment to the upper confidence limit. An RR set's *root* is the user that it was
grown from.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from revmax_spark.allocation.certificates.confidence import standard_errors
from revmax_spark.allocation.drafts import Draft, planned_budget
from revmax_spark.allocation.simulations import Effort
from revmax_spark.model.problem import Group, Problem
from revmax_spark.model.samples import Pool, Purpose, Samples
from revmax_spark.settings.allocation import DEFAULT_TOLERANCE, SelectionOptions

# The simulated engagements that each ad gets, with the fewest and the most runs.
TEST_RUNS = Effort(1 << 28, 256, 1 << 20)  # At most half a minute of one core. Student's limit needs some hundred runs.
BILL_RUNS = Effort(1 << 22, 192, 20_000)  # The bill is then good to about 0.2%, and its 5th percentile is usable.
BILL_RUNS_IN_DOUBT = BILL_RUNS._replace(most=8192)  # The chance of an overrun is then good to about half a point.
CAUTION_RUNS = Effort(1 << 20, 128, 512)  # A dozen runs or more then lie above the 90th percentile.
BYSTANDER_RUNS = Effort(1 << 18, 32, 4096)  # A quote then knows the booked revenue to 0.25%.
SCORING_RUNS = Effort(1 << 26, 200, 10_000)  # 10,000 runs are the literature's custom.

# The pools of all diffusions divide these members of RR sets among them, so memory hardly grows with their number.
_FIRST_ROUND_MEMBERS = 6 << 26  # Four sets a user at LiveJournal's size earn 0.4% more than one.
_LATER_ROUND_MEMBERS = 2 << 26  # Beyond this, a doubling seldom gains as much as the tolerance.
_HELD_OUT_MEMBERS, _HELD_OUT_PER_USER = 1 << 26, 32  # The larger applies: a few seconds, or about one set a user.

STREAMED_MEMBERS = 1 << 33  # The most for a test. Executors scan so many in some minutes of two cores.
_RANKING_MEMBERS = 1 << 29  # For any one pool. The driver would need 2 GB if it shortlisted every user.
_MOST_SETS_PER_ROOT = 512  # Even a user who engages nobody else is then ranked to within 5%.
_FEWEST_ENGAGEMENTS = 25  # A smaller budget counts as buying this many: 2% of it is already half an engagement.
_PLENTY_OF_SETS = 1 << 20  # So many sets measure a list that reaches a tenth of the graph to 0.3%.
_REVENUE_ERRORS = 2.5  # Standard errors, so that the revenue is known to the tolerance 99 times in 100.
_LARGEST_WIDENING = 2.5  # The most by which a small night's tolerance is multiplied. By default it is then about 1%.
_CLOSER_LOOK = 16  # A sample this many times as large has a margin a quarter as wide.
_ALWAYS_AFFORDABLE = 1 << 28  # Members of RR sets. A few seconds are a fair price for an exact promise.
_VARIANCE_PER_SPREAD = 8
"""The variance of a simulated run's size is taken to be this, times its mean, times the mean size of an RR set."""


def sample_size(noise: float, tolerance: float, cost: float, free: Effort, limit: Effort) -> float:
    """Return how many draws bring the error of their mean down to `tolerance`, if one draw's error is `noise`.

    Each draw takes `cost` in work. The `free` effort is spent even where less would do, and `limit` is never passed.
    """
    return min(max((noise / tolerance) ** 2, free.draws(cost)), limit.draws(cost))


@dataclass(frozen=True)
class Sizes:
    """The sizes of one problem's samples. A `pool` is the position of a diffusion in the problem."""

    samples: Samples
    problem: Problem
    options: SelectionOptions

    @property
    def pools(self) -> range:
        return range(len(self.problem.diffusions))

    @cached_property
    def blocks(self) -> list[Pool]:
        """The smallest pool of each diffusion, which knows its number of roots and the mean size of its sets."""
        return [self.samples.pool(diffusion, Purpose.RANKING, 1) for diffusion in self.problem.diffusions]

    def widening(self, a: int, budget: float) -> float:
        """Return the factor that loosens ad `a`'s tolerance when tonight's `budget` is only part of its whole one."""
        return min(max(self.problem.ads[a].advertiser.budget / max(budget, 1e-9), 1), _LARGEST_WIDENING)

    def set_noise(self, a: int, money: float) -> float:
        """Return the standard deviation of a payment of about `money`, as estimated from a single RR set."""
        everybody = self.problem.ads[a].cpe * self.blocks[self.problem.pool_of[a]].roots
        covered_share = min(money / everybody, 0.5)
        return everybody * math.sqrt(covered_share * (1 - covered_share))

    def budget_noise(self, pool: int, fewest_engagements: float = 1e-9) -> float:
        """Return the largest relative error, among a pool's ads, of a payment that is estimated from one RR set.

        Each payment is taken to fill the ad's budget, which counts as buying at least `fewest_engagements`. The error
        is divided by the ad's `widening`.
        """
        ads = self.problem.ads
        budgets = {a: max(planned_budget(ads[a]), fewest_engagements * ads[a].cpe) for a in self._spenders(pool)}
        return max(
            (self.set_noise(a, money) / money / self.widening(a, money) for a, money in budgets.items()), default=0
        )

    def ranking(self, doublings: int) -> list[Pool]:
        """Return the pools that rank the candidates, after so many doublings or as many as are allowed."""
        pools = []
        for pool in self.pools:
            first = self._search_pool(pool, Purpose.RANKING, self._first_ranking_sets(pool))
            most = self.options.max_sets or self._share_of(pool, _LATER_ROUND_MEMBERS * self._tightening)
            most = min(most, _MOST_SETS_PER_ROOT * self._loosening * first.roots)
            allowed = int(math.log2(max(most / first.sets, 1)))
            pools.append(replace(first, blocks=first.blocks << min(doublings, allowed)))
        return pools

    def held_out(self, pool: int, error: float) -> Pool:
        """Return the RR sets that estimate what picks cost, with a standard error of about `error` of each budget."""
        block = self.blocks[pool]
        free = Effort(self._cheap_members / 8 / len(self.pools), 1, 64 * self._loosening * block.roots)
        limit = Effort(max(_HELD_OUT_MEMBERS, _HELD_OUT_PER_USER * self.problem.users) / len(self.pools), 1, math.inf)
        sets = sample_size(self.budget_noise(pool, _FEWEST_ENGAGEMENTS), error, block.mean_size, free, limit)
        return self._search_pool(pool, Purpose.HELD_OUT, sets)

    def needed_sets(self, pool: int, risk: float) -> float:
        """Return how many RR sets keep each ad's margin within the tolerance, in a test at this `risk`."""
        return (max(standard_errors(risk), 1) * self.budget_noise(pool) / self.options.tolerance) ** 2

    def test_sets(self, pool: int, risk: float, drafts: Sequence[Draft] = (), closer: bool = False) -> float:
        """Return how many RR sets a test takes, to keep the margins and the `drafts`' revenue within the tolerance.

        `closer` asks for a much larger test, of commitments that the last one could not decide.
        """
        block = self.blocks[pool]
        needed = self.needed_sets(pool, risk)
        # While sets cost next to nothing, three times as many turn 0.2% of each budget from margin into revenue.
        free = Effort(self._cheap_members / len(self.pools), needed, max(3 * needed, _PLENTY_OF_SETS))
        sharing = [drafts[a] for a in self._spenders(pool)] if drafts else []
        revenue_deviation = math.sqrt(block.roots * sum(draft.ad.cpe * draft.revenue for draft in sharing))
        noise = _REVENUE_ERRORS * revenue_deviation / (sum(draft.revenue for draft in sharing) or 1)
        sets = sample_size(noise, self.options.tolerance, block.mean_size, free, self.test_sets_limit(pool))
        most = self.options.max_sets or min(STREAMED_MEMBERS / block.mean_size, 1 << 31)
        return min(_CLOSER_LOOK * sets, most) if closer else sets

    def test_sets_limit(self, pool: int) -> Effort:
        """Return the limit on a test's RR sets. A budget so small that it would need more gets a wider margin."""
        if self.options.max_sets:
            return Effort(math.inf, 1, self.options.max_sets)
        most = max(1 << 25, 16 * self.blocks[pool].roots) * (DEFAULT_TOLERANCE / self.options.tolerance) ** 2
        return Effort(STREAMED_MEMBERS, 1, min(most, 1 << 31))

    def sets_will_do(self, risk: float) -> bool:
        """Say whether an exact test's RR sets are within their limits, and are cheap or no more work than simulating.

        Both kinds of work grow as 1 / tolerance^2, so they are compared at the default tolerance. Loosening it then
        never switches to the more expensive certificate.
        """
        precision = (standard_errors(risk) / DEFAULT_TOLERANCE) ** 2
        members = engagements = 0.0
        for pool, block in enumerate(self.blocks):
            allowed = self.pool(pool, block.purpose, self.test_sets_limit(pool).draws(block.mean_size))
            if self.needed_sets(pool, risk) > allowed.sets:
                return False
            members += precision * self.budget_noise(pool) ** 2 * block.mean_size
            for_one_ad = min(precision * _VARIANCE_PER_SPREAD * block.mean_size, TEST_RUNS.work / 2)
            engagements += len(self.problem.sharing(pool)) * for_one_ad
        return members <= max(engagements, _ALWAYS_AFFORDABLE)

    def test_runs(self, drafts: Sequence[Draft], group: Group, risk: float, closer: bool = False) -> float:
        """Return how many runs keep the margin of each of a group's measured lists within the tolerance.

        `closer` asks for a much larger test, of commitments that the last one could not decide.
        """
        cost = max(sum(drafts[a].measurement.run_size for a in group), 1) / len(group)
        noise = max(self._run_noise(a, drafts[a]) for a in group) * max(standard_errors(risk), 1)
        free = Effort(2 * self.steering_runs.work, TEST_RUNS.fewest, 2 * self.steering_runs.most)
        limit = Effort(*(self._tightening * bound for bound in TEST_RUNS))
        runs = sample_size(noise, self.options.tolerance, cost, free, limit)
        return min(_CLOSER_LOOK * runs, 2 * limit.draws(cost)) if closer else runs

    @property
    def steering_runs(self) -> Effort:
        """The effort of a first, rough simulation of a list. It is about a fifth of a test's."""
        return Effort(min(max(16 * self.problem.users, 1 << 18), 1 << 22), 64, 1 << 14)

    def pool(self, pool: int, purpose: Purpose, sets: float, most: float = math.inf) -> Pool:
        """Return a pool of at least `sets` sets in whole blocks, or one short block if a whole one exceeds `most`."""
        return self.samples.pool(self.problem.diffusions[pool], purpose, sets, min(most, self.options.max_sets or most))

    @property
    def _cheap_members(self) -> float:
        """How many members of RR sets take little time beside the rest of a job on a graph of this size."""
        return min(max(2048 * self.problem.users, 1 << 22), 1 << 27)

    @property
    def _tightening(self) -> float:
        """How many times larger a sample may be because the tolerance is tighter than the default."""
        return max((DEFAULT_TOLERANCE / self.options.tolerance) ** 2, 1)

    @property
    def _loosening(self) -> float:
        """The default tolerance over the given one, at most 1. It scales down the sets drawn beyond those needed."""
        return min(DEFAULT_TOLERANCE / self.options.tolerance, 1)

    def _spenders(self, pool: int) -> list[int]:
        return [a for a in self.problem.sharing(pool) if self.problem.can_spend(a)]

    def _share_of(self, pool: int, members: float) -> float:
        """Return how many sets this pool gets if all pools share so many members of sets equally."""
        return members / len(self.pools) / self.blocks[pool].mean_size

    def _first_ranking_sets(self, pool: int) -> float:
        """Return the first ranking pool's size: four sets for each root if memory allows, or more on a small graph.

        The upper bounds need one set for each root. Where even that takes far too much memory, fewer earn as much if
        the budgets buy few of the users, and fewer still if the prices say who is a good buy.
        """
        roots = self.blocks[pool].roots
        allowed = self._share_of(pool, _FIRST_ROUND_MEMBERS)
        # Without a cap seeds are small, and many sets a root to tell them apart add 0.5% with eight mixtures.
        is_capped = all(self.problem.ads[a].seeds_left is not None for a in self.problem.sharing(pool))
        shared = min(256 * roots, _PLENTY_OF_SETS) / len(self.pools)
        on_small_graph = self._loosening * max(shared, 0 if is_capped else min(32 * roots, _PLENTY_OF_SETS))
        cheap = min(on_small_graph, self._share_of(pool, self._cheap_members))
        buyable = sum(planned_budget(ad) / ad.cpe for ad in self.problem.ads)
        sparse = max(buyable, roots / (4 if self.problem.diffusions[pool] in self.problem.spreads else 2))
        fewest = roots if roots <= 1.5 * allowed else min(sparse, roots)
        return min(max(min(4 * roots, allowed), cheap, fewest), _RANKING_MEMBERS / self.blocks[pool].mean_size)

    def _search_pool(self, pool: int, purpose: Purpose, sets: float) -> Pool:
        """Return a ranking or held-out pool of about `sets` sets, or a small one if all its ads' campaigns are over."""
        cheap = self._share_of(pool, self._cheap_members / 16 * self._loosening**2)
        have_begun = all(self.problem.ads[a].delivery.reach for a in self.problem.sharing(pool))
        if have_begun and not self._spenders(pool) and not self.problem.diffusions[pool].pending_rows:
            sets = min(self.blocks[pool].roots, cheap)
        return self.pool(pool, purpose, min(sets, self.options.max_sets or sets), max(sets, cheap))

    def _run_noise(self, a: int, draft: Draft) -> float:
        """Return the standard deviation of one run, as a share of the engagements that the tolerance applies to.

        Those are what tonight's budget buys, or about what the list brings if that is far less or far more.
        """
        if not len(draft.seeds):
            return 0.0
        ad = draft.ad
        mean = draft.measurement.engagements + ad.in_flight
        tonight = self.widening(a, draft.budget) * max(min(draft.budget / ad.cpe, 1.25 * mean), 0.8 * mean)
        # The mean includes what is in flight, which must not widen the margin past that of the whole budget.
        scale = min(tonight, max(ad.advertiser.budget / ad.cpe, 0.8 * mean))
        return draft.measurement.deviation / max(scale, 1e-9)
