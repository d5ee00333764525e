"""The schedule of TI-CSRM and TI-CARM: one pool both ranks and charges, and grows with the latent seed-set size."""

import math
from dataclasses import replace

import numpy as np

from revmax_spark.allocation.paper import tim
from revmax_spark.allocation.paper.optimum_limits import OptimumLimits
from revmax_spark.allocation.paper.pausing_search import PausingSearch
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.rounds import Draft, Round
from revmax_spark.allocation.search.rules import Order, Rule
from revmax_spark.allocation.search.shortlist import Shortlist
from revmax_spark.errors import InputError
from revmax_spark.kernels.selection.greedy import WAITING
from revmax_spark.model.problem import Problem
from revmax_spark.model.samples import Pool, Purpose, Samples
from revmax_spark.progress import in_words, log
from revmax_spark.settings.allocation import SelectionOptions

_LEAST_GROWTH = 1.25  # More sets only tighten the guarantee, and each growth costs a pass over the pool.


class PaperSchedule:
    def __init__(self, samples: Samples, problem: Problem, rule: Rule, options: SelectionOptions, arcs: int) -> None:
        self._samples, self._problem, self._rule, self._options = samples, problem, replace(rule, drop=False), options
        self._limits = [OptimumLimits(samples, diffusion, arcs, options.ell) for diffusion in problem.diffusions]
        self._shortlist, self._history = Shortlist(samples), list[Round]()
        self._spenders = [a for a in range(len(self._problem.ads)) if self._problem.can_spend(a)]
        self._dearest = {a: float(np.nanmax(self._problem.prices(a))) for a in self._spenders}
        self._pools: list[Pool] = []
        self._most_seeds: dict[int, int] = {}

    def run(self) -> Draft:
        problem, epsilon = self._problem, self._options.epsilon
        for pool, limits in enumerate(self._limits):
            sets = tim.sample_size(problem.users, 1, limits.lower(1), epsilon, self._options.ell)
            self._pools.append(self._pool_of_at_least(pool, sets))
        greedy = self._greedy = PausingSearch(self._next_round(0), problem, self._rule)
        for advertiser in self._spenders:
            self._most_seeds[advertiser] = self._first_most_seeds(advertiser)
            self._set_latent_size(advertiser, 1)
        while (paused := greedy.advance()) is not None:
            pool, latent = problem.pool_of[paused], self._next_latent_size(paused)
            sets = self._sets_for(pool, self._most_seeds[paused], latent, epsilon, self._pools[pool])
            if sets > self._pools[pool].sets:
                self._pools[pool] = self._pool_of_at_least(pool, sets)
                greedy.move_to(self._next_round(int(greedy.accounts["seeds"].sum())))
            self._set_latent_size(paused, latent)
        selection = greedy.selection()
        held_back = (greedy.accounts["status"] == WAITING) & self._options.refined_budget
        stopped_by = np.where(held_back, "refined_budget", selection.stopped_by).tolist()
        return Draft(greedy.sample, replace(selection, stopped_by=stopped_by), self._history)

    def _next_round(self, seeds: int) -> RankedSample:
        self._history.append(Round(len(self._history) + 1, sum(pool.sets for pool in self._pools), None, seeds))
        log.info(f"Round {len(self._history)}: {self._history[-1].sets:,} sets, {seeds:,} seeds so far")
        return RankedSample.of(self._shortlist, self._pools, self._pools)

    def _margin(self, advertiser: int, latent: int) -> float:
        pool = self._problem.pool_of[advertiser]
        eta = self._limits[pool].upper(latent, self._pools[pool])
        return tim.error_margin(self._problem.ads[advertiser].cpe, self._options.epsilon, eta)

    def _first_most_seeds(self, advertiser: int) -> int:
        account, counts = (
            self._greedy.accounts[advertiser],
            self._greedy.sample.counts[self._problem.pool_of[advertiser]],
        )
        least_payment = float(np.nanmin(self._problem.prices(advertiser) + counts * account["value"]))
        return tim.most_seeds(account["budget"], least_payment, self._margin(advertiser, 1))

    def _set_latent_size(self, advertiser: int, latent: int) -> None:
        account = self._greedy.accounts[advertiser]
        account["pause"] = latent
        if self._options.refined_budget:
            account["limit"] = account["budget"] - self._margin(advertiser, latent)

    def _next_latent_size(self, advertiser: int) -> int:
        largest_gain = self._greedy.largest_gain(advertiser)
        account = self._greedy.accounts[advertiser]
        latent, room = (
            int(account["pause"]),
            account["limit"] - account["covered"] * account["charge"] - account["incentives"],
        )
        margin = self._margin(advertiser, latent)
        growth = tim.latent_growth(room, self._dearest[advertiser], largest_gain * account["value"], margin)
        # As printed it may grow by 0, after which no later seed would ever revise it.
        return min(latent + max(growth, 1), self._problem.users)

    def _sets_for(self, pool: int, most_seeds: int, latent: int, epsilon: float, sample: Pool | None) -> float:
        """What the lemma needs for its guarantee, and no fewer than the listing draws."""
        users, limits = self._problem.users, self._limits[pool]
        drawn = tim.sample_size(users, latent, limits.lower_as_in_tim(latent), epsilon, self._options.ell)
        return max(self._sets_for_lemma(pool, most_seeds, latent, epsilon, sample), drawn)

    def _sets_for_lemma(self, pool: int, most_seeds: int, latent: int, epsilon: float, sample: Pool | None) -> float:
        users, limits = self._problem.users, self._limits[pool]
        most = min(max(most_seeds, latent), users)
        lower = limits.lower(latent)
        return tim.latent_sample_size(
            users, most, max(limits.upper(most, sample), lower), lower, epsilon, self._options.ell
        )

    def _pool_of_at_least(self, pool: int, sets: float) -> Pool:
        diffusion, held = self._problem.diffusions[pool], self._pools[pool].sets if pool < len(self._pools) else 0
        room = self._room(pool, held)
        asked = self._samples.pool(diffusion, Purpose.TIM, math.ceil(sets))
        if sets > room:
            epsilon = self._epsilon_that_fits(pool, sets, room)
            remedy = f"--epsilon {epsilon:g} would fit" if epsilon else "No epsilon below 1 would fit"
            raise InputError(
                f"At epsilon {self._options.epsilon:g} the paper's formula asks for {asked.sets:,} RR sets "
                f"({in_words(4 * asked.members)}), and {int(room):,} can be held. {remedy}; so would the default "
                "algorithm, which needs far fewer."
            )
        # The machine's room may refuse a pool, but has no say in its size.
        return self._samples.pool(diffusion, Purpose.TIM, max(asked.sets, min(_LEAST_GROWTH * held, self._most_sets)))

    @property
    def _most_sets(self) -> float:
        return min(self._options.max_sets or math.inf, 2**31)

    def _room(self, pool: int, held: int) -> float:
        """The most sets that the driver, the disk and --max-sets allow."""
        mean_size = self._samples.pool(self._problem.diffusions[pool], Purpose.TIM, 1).mean_size
        # Ranking by ratio may read every member; ranking by gain reads those of the top users, about half.
        indexed = 4 * mean_size * (1 if self._rule.queue_order == Order.RATIO else 0.5)
        in_memory = 1.5 * indexed + len(self._problem.ads) / 4 + (4 + indexed if self._rule.window else 0)
        memory, disk = self._samples.spare_bytes()
        fits = held + min(memory / in_memory, disk / (4 * mean_size + indexed))
        return min(fits / _LEAST_GROWTH, self._most_sets)

    def _epsilon_that_fits(self, pool: int, sets: float, room: float) -> float | None:
        """The sample grows most at the first revision, so that is forecast too, from the sets that KPT drew."""
        now, limits = self._options.epsilon, self._limits[pool]
        best_alone = limits.upper(1, None)
        for epsilon in (hundredths / 100 for hundredths in range(math.floor(100 * now) + 1, 100)):
            needs = [sets * (now / epsilon) ** 2]
            for advertiser in set(self._problem.sharing(pool)) & set(self._spenders):
                own = self._problem.ads[advertiser]
                margin = tim.error_margin(own.cpe, epsilon, best_alone)
                most = tim.most_seeds(own.budget_free, self._problem.cheapest[advertiser], margin)
                spent = self._dearest[advertiser] + own.cpe * best_alone
                growth = tim.latent_growth(own.budget_free - spent - margin, spent, 0.0, margin)
                needs.append(self._sets_for(pool, most, min(1 + max(growth, 1), self._problem.users), epsilon, None))
            if _LEAST_GROWTH * max(needs) <= room:
                return epsilon
        return None
