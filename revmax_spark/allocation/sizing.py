"""Choosing sample sizes: how many RR sets to draw, and how many cascades to simulate.

Sizes follow from the problem and the options alone, never from the machine, so that results repeat. Work is counted in
members of RR sets, or in simulated engagements, since time and memory are proportional to those.

The *ranking* pool of RR sets picks seeds, the *held-out* pool estimates their payments, and a *test* certifies them.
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
    """Return the draws needed for a mean to have error `tolerance`, if one draw has error `noise` and takes `cost`.

    The result is at least the draws that the effort `free` buys, but never more than those that `limit` buys.
    """
    return min(max((noise / tolerance) ** 2, free.draws(cost)), limit.draws(cost))


@dataclass(frozen=True)
class Sizes:
    """Computes one problem's numbers of RR sets and simulated runs. A `pool` argument indexes `problem.diffusions`."""

    samples: Samples
    problem: Problem
    options: SelectionOptions

    @property
    def pools(self) -> range:
        return range(len(self.problem.diffusions))

    @cached_property
    def blocks(self) -> list[Pool]:
        """A one-block pool of RR sets for each diffusion, from which to read `roots` and `mean_size`."""
        return [self.samples.pool(diffusion, Purpose.RANKING, 1) for diffusion in self.problem.diffusions]

    def widening(self, a: int, budget: float) -> float:
        """Return the factor, from 1 to 2.5, that loosens ad `a`'s tolerance: its whole budget / tonight's `budget`."""
        return min(max(self.problem.ads[a].advertiser.budget / max(budget, 1e-9), 1), _LARGEST_WIDENING)

    def set_noise(self, a: int, money: float) -> float:
        """Return the standard deviation of a payment of about `money`, as estimated from a single RR set."""
        everybody = self.problem.ads[a].cpe * self.blocks[self.problem.pool_of[a]].roots
        covered_share = min(money / everybody, 0.5)
        return everybody * math.sqrt(covered_share * (1 - covered_share))

    def budget_noise(self, pool: int, fewest_engagements: float = 1e-9) -> float:
        """Return the largest relative standard deviation, over a pool's ads, of a payment estimated from one RR set.

        The payment is taken to be the ad's planned budget, or cpe * `fewest_engagements` if that is more. Each ad's
        figure is divided by its `widening`.
        """
        ads = self.problem.ads
        budgets = {a: max(planned_budget(ads[a]), fewest_engagements * ads[a].cpe) for a in self._spenders(pool)}
        return max(
            (self.set_noise(a, money) / money / self.widening(a, money) for a, money in budgets.items()), default=0
        )

    def ranking(self, doublings: int) -> list[Pool]:
        """Return, for each diffusion, the pool of RR sets on which the search ranks candidate seeds.

        Its size is the first round's times 2 ** `doublings`, or less where a limit on size applies.
        """
        pools = []
        for pool in self.pools:
            first = self._search_pool(pool, Purpose.RANKING, self._first_ranking_sets(pool))
            most = self.options.max_sets or self._share_of(pool, _LATER_ROUND_MEMBERS * self._tightening)
            most = min(most, _MOST_SETS_PER_ROOT * self._loosening * first.roots)
            allowed = int(math.log2(max(most / first.sets, 1)))
            pools.append(replace(first, blocks=first.blocks << min(doublings, allowed)))
        return pools

    def held_out(self, pool: int, error: float) -> Pool:
        """Return the RR sets on which the greedy estimates payments, sized for a standard error of `error` * budget."""
        block = self.blocks[pool]
        free = Effort(self._cheap_members / 8 / len(self.pools), 1, 64 * self._loosening * block.roots)
        limit = Effort(max(_HELD_OUT_MEMBERS, _HELD_OUT_PER_USER * self.problem.users) / len(self.pools), 1, math.inf)
        sets = sample_size(self.budget_noise(pool, _FEWEST_ENGAGEMENTS), error, block.mean_size, free, limit)
        return self._search_pool(pool, Purpose.HELD_OUT, sets)

    def needed_sets(self, pool: int, risk: float) -> float:
        """Return how many RR sets a budget test needs for the pool's ads, at a chance `risk` of a wrong pass.

        With that many, a payment's upper confidence limit exceeds its estimate by at most the tolerance.
        """
        return (max(standard_errors(risk), 1) * self.budget_noise(pool) / self.options.tolerance) ** 2

    def test_sets(self, pool: int, risk: float, drafts: Sequence[Draft] = (), closer: bool = False) -> float:
        """Return how many RR sets a budget test needs to estimate payments and the `drafts`' revenue within tolerance.

        `closer` asks for up to 16 times as many, to repeat a test of committed seeds that was inconclusive.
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
        """Return the cap on the RR sets in a budget test. A tiny budget that needs more gets a wider margin."""
        if self.options.max_sets:
            return Effort(math.inf, 1, self.options.max_sets)
        most = max(1 << 25, 16 * self.blocks[pool].roots) * (DEFAULT_TOLERANCE / self.options.tolerance) ** 2
        return Effort(STREAMED_MEMBERS, 1, min(most, 1 << 31))

    def sets_will_do(self, risk: float) -> bool:
        """Say whether to certify on RR sets: they must fit their cap, and be cheap or no more work than simulating.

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
        """Return how many simulated runs a budget test needs to estimate each payment in `group` within tolerance.

        `closer` asks for up to 16 times as many, to repeat a test of committed seeds that was inconclusive.
        """
        cost = max(sum(drafts[a].measurement.run_size for a in group), 1) / len(group)
        noise = max(self._run_noise(a, drafts[a]) for a in group) * max(standard_errors(risk), 1)
        free = Effort(2 * self.steering_runs.work, TEST_RUNS.fewest, 2 * self.steering_runs.most)
        limit = Effort(*(self._tightening * bound for bound in TEST_RUNS))
        runs = sample_size(noise, self.options.tolerance, cost, free, limit)
        return min(_CLOSER_LOOK * runs, 2 * limit.draws(cost)) if closer else runs

    @property
    def steering_runs(self) -> Effort:
        """The computing budget for a seed list's first, rough simulation: about a fifth of the certifying test's."""
        return Effort(min(max(16 * self.problem.users, 1 << 18), 1 << 22), 64, 1 << 14)

    def pool(self, pool: int, purpose: Purpose, sets: float, most: float = math.inf) -> Pool:
        """Return a pool of `sets` RR sets, rounded up to whole blocks, or one short block if a block exceeds `most`."""
        return self.samples.pool(self.problem.diffusions[pool], purpose, sets, min(most, self.options.max_sets or most))

    @property
    def _cheap_members(self) -> float:
        """A total size of RR sets, in members, that takes little time next to the rest of a job on this graph."""
        return min(max(2048 * self.problem.users, 1 << 22), 1 << 27)

    @property
    def _tightening(self) -> float:
        """How many times larger a sample may be because the tolerance is tighter than the default."""
        return max((DEFAULT_TOLERANCE / self.options.tolerance) ** 2, 1)

    @property
    def _loosening(self) -> float:
        """The factor, at most 1, that shrinks optional extra RR sets when the tolerance is looser than the default."""
        return min(DEFAULT_TOLERANCE / self.options.tolerance, 1)

    def _spenders(self, pool: int) -> list[int]:
        return [a for a in self.problem.sharing(pool) if self.problem.can_spend(a)]

    def _share_of(self, pool: int, members: float) -> float:
        """Return this pool's number of RR sets, if a total size of `members` is split equally among the pools."""
        return members / len(self.pools) / self.blocks[pool].mean_size

    def _first_ranking_sets(self, pool: int) -> float:
        """Return how many RR sets the search starts with: four for each possible root user, or more on a small graph.

        Memory may lower that to one a root, which the upper bounds need. If even that is far too much, and budgets buy
        few users, half a set a root earns as much, or a quarter if spreads were already sampled for the prices.
        """
        roots = self.blocks[pool].roots
        allowed = self._share_of(pool, _FIRST_ROUND_MEMBERS)
        # Uncapped ads hire small seeds. More sets to tell those apart add 0.5% with eight topic mixtures.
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
        """Return the standard deviation of ad `a`'s engagements in one simulated run, relative to what its budget buys.

        The divisor is `widening` times tonight's budget / cpe, which is first clipped to 0.8 to 1.25 times the mean
        engagements. It is capped at what the whole budget buys, or at 0.8 times the mean if that is more.
        """
        if not len(draft.seeds):
            return 0.0
        ad = draft.ad
        mean = draft.measurement.engagements + ad.in_flight
        tonight = self.widening(a, draft.budget) * max(min(draft.budget / ad.cpe, 1.25 * mean), 0.8 * mean)
        # The mean includes what is in flight, which must not widen the margin past that of the whole budget.
        scale = min(tonight, max(ad.advertiser.budget / ad.cpe, 0.8 * mean))
        return draft.measurement.deviation / max(scale, 1e-9)
