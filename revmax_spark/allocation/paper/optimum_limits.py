"""Limits on OPT_s, the largest spread of any s users, as the paper's sample sizes need them."""

import numpy as np

from revmax_spark.allocation.certificates.confidence import lower_limit
from revmax_spark.allocation.paper import tim
from revmax_spark.allocation.search.greedy import search
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.rules import Order, Rule, open_accounts
from revmax_spark.allocation.search.shortlist import Shortlist
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.incentives import SharedColumns
from revmax_spark.model.problem import Ad, Problem, Seeds
from revmax_spark.model.samples import Pool, Purpose, Samples

_FIRST_LENGTH = 512


class _MaximumCoverage:
    """The greedy maximum coverage of one pool, as long as has been asked for."""

    def __init__(self, samples: Samples, pool: Pool) -> None:
        self._samples, self.pool, self._asked = samples, pool, 0
        self.seeds, self._covered = Seeds(), np.zeros(0, np.int64)

    def extend(self, seeds: int) -> bool:
        if seeds <= self._asked:
            return False
        self._asked, users = max(8 * seeds, _FIRST_LENGTH), self._samples.users
        anyone = Ad(Advertiser("", budget=1e18, cpe=1.0, max_seeds=self._asked), self.pool.diffusion)
        problem = Problem(users, [anyone], SharedColumns([np.zeros(users)], [0]))
        sample = RankedSample.of(Shortlist(self._samples), [self.pool], [self.pool])
        self.seeds = search(sample, problem, Rule(Order.GAIN), open_accounts(problem)).seeds[0]
        index, slots = sample.shortlist.index([self.pool]), sample.shortlist.slots(0, self.seeds.users)
        covered, gains = np.zeros(self.pool.sets, np.bool_), np.zeros(len(slots), np.int64)
        for rank, slot in enumerate(slots):
            own = index.sets[index.starts[slot] : index.starts[slot + 1]]
            gains[rank], covered[own] = np.count_nonzero(~covered[own]), True
        self._covered = np.cumsum(gains)
        return True

    def covered(self, seeds: int) -> int:
        self.extend(seeds)
        return int(self._covered[min(seeds, len(self._covered)) - 1])


class OptimumLimits:
    def __init__(self, samples: Samples, diffusion: Diffusion, arcs: int, ell: float) -> None:
        self._samples, self._diffusion, self._arcs, self._ell = samples, diffusion, max(arcs, 1), ell
        self._widths = np.zeros(0, np.int64)
        self._widths_between(0, 1)
        self._kpts: dict[int, tuple[float, int]] = {}
        self._kpt(1)  # One seed takes the most sets.
        self._first = _MaximumCoverage(samples, samples.pool(diffusion, Purpose.KPT, len(self._widths)))
        self._latest = self._first
        self._check = samples.pool(diffusion, Purpose.KPT_CHECK, len(self._widths))
        self._checked = np.zeros(0, np.int64)
        self._lower: dict[int, float] = {}

    def lower(self, seeds: int) -> float:
        """At least KPT. Any s users' spread is a lower bound too, so the greedy's is measured on fresh sets."""
        if seeds not in self._lower:
            users = self._samples.users
            self._first.extend(seeds)
            if len(self._checked) != len(self._first.seeds):
                self._checked = np.cumsum(self._samples.tally(self._check, [self._first.seeds])[0])
            covered = int(self._checked[min(seeds, len(self._checked)) - 1])
            measured = users * lower_limit(covered, self._check.sets, min(users**-self._ell, 0.5))
            self._lower[seeds] = max(self._kpt(seeds)[0], measured, seeds)
        return self._lower[seeds]

    def lower_as_in_tim(self, seeds: int) -> float:
        """TIM refines KPT by a greedy on its last step's sets, which adds little once seeds outnumber them.

        From there on `lower` is several times TIM's bound, and would ask for far fewer sets than the paper draws.
        """
        kpt, last_step = self._kpt(seeds)
        return max(kpt, seeds) if seeds >= last_step else self.lower(seeds)

    def upper(self, seeds: int, pool: Pool | None) -> float:
        """eta on the pool; without one, on the sets that KPT drew."""
        if pool is not None and pool != self._latest.pool:
            self._latest = _MaximumCoverage(self._samples, pool)
        coverage, users = self._first if pool is None else self._latest, self._samples.users
        return min(tim.eta(users, coverage.pool.sets, coverage.covered(seeds), self._ell), users)

    def _kpt(self, seeds: int) -> tuple[float, int]:
        """KPT, and the number of sets in its last step."""
        if seeds not in self._kpts:
            steps = [0]

            def widths(start: int, stop: int) -> Array:
                steps.append(stop - start)
                return self._widths_between(start, stop)

            self._kpts[seeds] = tim.kpt(self._samples.users, self._arcs, seeds, self._ell, widths), steps[-1]
        return self._kpts[seeds]

    def _widths_between(self, start: int, stop: int) -> Array:
        if stop > len(self._widths):
            self._widths = self._samples.widths(self._samples.pool(self._diffusion, Purpose.KPT, stop))
        return self._widths[start:stop]
