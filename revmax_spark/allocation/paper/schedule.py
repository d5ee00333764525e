"""The sampling schedule of the paper's algorithms, TI-CSRM and TI-CARM.

One pool of RR sets both ranks candidates and estimates payments. It grows with each ad's *latent size*, a running guess
at its final number of seeds.
"""

import math
from dataclasses import replace

import numpy as np

from revmax_spark.allocation.paper import tim
from revmax_spark.allocation.paper.optimum_limits import OptimumLimits
from revmax_spark.allocation.paper.pausing_search import PausingSearch
from revmax_spark.allocation.search.greedy import Greedy
from revmax_spark.allocation.search.priority import Priority
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.rounds import Round, SearchResult
from revmax_spark.allocation.search.shortlist import Shortlist
from revmax_spark.allocation.search.state import payments
from revmax_spark.errors import InputError, option
from revmax_spark.kernels.selection.greedy import READY
from revmax_spark.model.problem import Problem
from revmax_spark.model.samples import Pool, Purpose, Samples
from revmax_spark.progress import in_words, log
from revmax_spark.settings.allocation import SelectionOptions

_LEAST_GROWTH = 1.25  # More sets only tighten the guarantee, and each growth costs a pass over the pool.


class PaperSchedule:
    """One run of the paper's TI-CSRM or TI-CARM: a greedy search that draws more RR sets as the seed lists grow."""

    def __init__(
        self, samples: Samples, problem: Problem, priority: Priority, options: SelectionOptions, arcs: int
    ) -> None:
        self._samples = samples
        self._problem = problem
        self._priority = priority
        self._options = options
        self._limits = [OptimumLimits(samples, diffusion, arcs, options.ell) for diffusion in problem.diffusions]
        self._spenders = [a for a in range(len(problem.ads)) if problem.can_spend(a)]
        self._dearest = {a: float(np.nanmax(problem.prices(a))) for a in self._spenders}
        self._pools: list[Pool] = []
        self._history: list[Round] = []

    def run(self) -> SearchResult:
        """Choose all seeds. When an ad reaches its estimated seed count, raise the estimate and grow the sample."""
        epsilon = self._options.epsilon
        for pool, limits in enumerate(self._limits):
            sets = tim.sample_size(self._problem.users, 1, limits.lower(1), epsilon, self._options.ell)
            self._pools.append(self._pool_of_at_least(pool, sets))
        self._record_round(seeds=0)
        sample = RankedSample.of(Shortlist(self._samples), self._pools, self._pools)
        search = PausingSearch(sample, self._problem, self._priority)
        most_seeds = {a: self._most_seeds(search, a) for a in self._spenders}
        for a in self._spenders:
            self._set_latent_size(search, a, 1)
        while (a_paused := search.advance()) is not None:
            pool = self._problem.pool_of[a_paused]
            latent = self._next_latent_size(search, a_paused)
            sets = self._sets_for(pool, most_seeds[a_paused], latent, epsilon, self._pools[pool])
            if sets > self._pools[pool].sets:
                self._pools[pool] = self._pool_of_at_least(pool, sets)
                self._record_round(seeds=int(search.accounts["seeds"].sum()))
                search.move_to(search.sample.with_pools(self._pools, self._pools))
            self._set_latent_size(search, a_paused, latent)
        drafts = search.drafts()
        if self._options.refined_budget:
            is_waiting = search.accounts["status"] == READY
            for a in np.flatnonzero(is_waiting).tolist():
                drafts[a] = replace(drafts[a], stopped_by="refined_budget")
        return SearchResult(drafts, Greedy(search.sample, self._problem, self._priority), self._history)

    def _record_round(self, seeds: int) -> None:
        latest = Round(len(self._history) + 1, sum(pool.sets for pool in self._pools), None, seeds)
        self._history.append(latest)
        log.info(f"Round {latest.round}: {latest.sets:,} sets, {seeds:,} seeds so far")

    def _margin(self, a: int, latent: int) -> float:
        pool = self._problem.pool_of[a]
        eta = self._limits[pool].upper(latent, self._pools[pool])
        return tim.error_margin(self._problem.ads[a].cpe, self._options.epsilon, eta)

    def _most_seeds(self, search: PausingSearch, a: int) -> int:
        account = search.accounts[a]
        solo_revenues = search.sample.counts[self._problem.pool_of[a]] * account["charge"]
        least_payment = float(np.nanmin(self._problem.prices(a) + solo_revenues))
        return tim.most_seeds(account["budget"], least_payment, self._margin(a, 1))

    def _set_latent_size(self, search: PausingSearch, a: int, latent: int) -> None:
        search.latent_sizes[a] = latent
        if self._options.refined_budget:
            search.accounts["limit"][a] = search.accounts["budget"][a] - self._margin(a, latent)

    def _next_latent_size(self, search: PausingSearch, a: int) -> int:
        largest_gain = search.largest_gain(a)
        account = search.accounts[a]
        latent = int(search.latent_sizes[a])
        room = float(account["limit"] - payments(account))
        growth = tim.latent_growth(room, self._dearest[a], largest_gain * account["charge"], self._margin(a, latent))
        # As printed it may grow by 0, after which no later seed would ever revise it.
        return min(latent + max(growth, 1), self._problem.users)

    def _sets_for(self, pool: int, most_seeds: int, latent: int, epsilon: float, sample: Pool | None) -> float:
        """Return how many RR sets `latent` seeds need: the larger of the counts in the paper's lemma and pseudocode.

        `most_seeds` is the most that the budget could buy. `sample` is the `pool` argument of `OptimumLimits.upper`.
        """
        lower = self._limits[pool].lower_as_in_tim(latent)
        as_listed = tim.sample_size(self._problem.users, latent, lower, epsilon, self._options.ell)
        return max(self._sets_for_lemma(pool, most_seeds, latent, epsilon, sample), as_listed)

    def _sets_for_lemma(self, pool: int, most_seeds: int, latent: int, epsilon: float, sample: Pool | None) -> float:
        users = self._problem.users
        most_seeds = min(max(most_seeds, latent), users)
        lower = self._limits[pool].lower(latent)
        upper = max(self._limits[pool].upper(most_seeds, sample), lower)
        return tim.latent_sample_size(users, most_seeds, upper, lower, epsilon, self._options.ell)

    def _pool_of_at_least(self, pool: int, sets: float) -> Pool:
        """Return a pool of at least `sets` RR sets. Raise `InputError` if memory, disk or `max_sets` forbids so many.

        The pool is never shrunk to fit the memory or the disk, so that results repeat on any machine.
        """
        diffusion = self._problem.diffusions[pool]
        held = self._pools[pool].sets if pool < len(self._pools) else 0
        room = self._room(pool, held)
        asked = self._samples.pool(diffusion, Purpose.TIM, math.ceil(sets))
        if sets > room:
            epsilon = self._epsilon_that_fits(pool, sets, room)
            remedy = f"{option('epsilon', epsilon)} would fit" if epsilon else "No epsilon below 1 would fit"
            raise InputError(
                f"At epsilon {self._options.epsilon:g} the paper's formula asks for {asked.sets:,} RR sets "
                f"({in_words(4 * asked.members)}), and {int(room):,} can be held. {remedy}; so would the default "
                "algorithm, which needs far fewer."
            )
        return self._samples.pool(diffusion, Purpose.TIM, max(asked.sets, min(_LEAST_GROWTH * held, self._most_sets)))

    @property
    def _most_sets(self) -> float:
        return min(self._options.max_sets or math.inf, 2**31)

    def _room(self, pool: int, held: int) -> float:
        """Return the most RR sets that a pool, now of `held` sets, can have within memory, disk and `max_sets`."""
        stored_bytes = 4 * self._samples.pool(self._problem.diffusions[pool], Purpose.TIM, 1).mean_size
        # Ranking by cost may read every member of a set. Ranking by gain reads those of the top users, about half.
        index_bytes = stored_bytes * (1 if self._priority.queues_by_cost else 0.5)
        window_bytes = 4 + index_bytes if self._priority.window else 0
        memory_bytes = 1.5 * index_bytes + len(self._problem.ads) / 4 + window_bytes
        spare_memory, spare_disk = self._samples.spare_bytes()
        fitting = held + min(spare_memory / memory_bytes, spare_disk / (stored_bytes + index_bytes))
        return min(fitting / _LEAST_GROWTH, self._most_sets)

    def _epsilon_that_fits(self, pool: int, sets: float, room: float) -> float | None:
        """Return the smallest larger epsilon, in steps of 0.01, that needs at most `room` RR sets, or None.

        The need is `sets` at the current epsilon. The forecast need after each ad's first seed must fit too.
        """
        sharing = [a for a in self._problem.sharing(pool) if a in self._spenders]
        for hundredths in range(math.floor(100 * self._options.epsilon) + 1, 100):
            epsilon = hundredths / 100
            needs = [self._sets_at_first_revision(a, epsilon) for a in sharing]
            needs.append(sets * (self._options.epsilon / epsilon) ** 2)
            if _LEAST_GROWTH * max(needs) <= room:
                return epsilon
        return None

    def _sets_at_first_revision(self, a: int, epsilon: float) -> float:
        """Forecast how many RR sets are needed after ad `a`'s first seed, which is when the sample grows most."""
        ad = self._problem.ads[a]
        pool = self._problem.pool_of[a]
        best_alone = self._limits[pool].upper(1, None)
        margin = tim.error_margin(ad.cpe, epsilon, best_alone)
        most_seeds = tim.most_seeds(ad.budget_free, self._problem.cheapest[a], margin)
        largest_payment = self._dearest[a] + ad.cpe * best_alone
        growth = tim.latent_growth(ad.budget_free - largest_payment - margin, largest_payment, 0.0, margin)
        return self._sets_for(pool, most_seeds, min(1 + max(growth, 1), self._problem.users), epsilon, None)
