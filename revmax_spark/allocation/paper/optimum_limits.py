"""Limits on OPT_s, the largest spread of any s users, as the paper's sample sizes need them."""

import numpy as np

from revmax_spark.allocation.certificates.confidence import lower_limit
from revmax_spark.allocation.paper import tim
from revmax_spark.allocation.search.coverage import maximum_coverage
from revmax_spark.model.arrays import Array, no_users
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.problem import Seeds
from revmax_spark.model.samples import Pool, Purpose, Samples

# Each extension searches from the start again, so it goes well beyond what was asked for.
_FIRST_LENGTH, _GROWTH = 512, 8


class _GreedyCover:
    """A cache of the greedy's picks for maximum coverage of one pool. It is recomputed when more picks are needed."""

    def __init__(self, samples: Samples, pool: Pool) -> None:
        self.pool = pool
        self.users = no_users()
        self._samples = samples
        self._searched_for = 0
        self._covered = np.zeros(0, np.int64)

    def extend(self, seeds: int) -> None:
        if seeds > self._searched_for:
            self._searched_for = max(_GROWTH * seeds, _FIRST_LENGTH)
            self.users, newly_covered = maximum_coverage(self._samples, self.pool, self._searched_for)
            self._covered = np.cumsum(newly_covered)

    def covered(self, seeds: int) -> int:
        """Return how many RR sets the greedy's first `seeds` picks cover."""
        self.extend(seeds)
        return int(self._covered[:seeds][-1])


class OptimumLimits:
    """Lower and upper confidence bounds on OPT_s, the largest spread that any s seeds have under one diffusion."""

    def __init__(self, samples: Samples, diffusion: Diffusion, arcs: int, ell: float) -> None:
        self._samples = samples
        self._diffusion = diffusion
        self._arcs = max(arcs, 1)
        self._ell = ell
        self._widths = samples.widths(samples.pool(diffusion, Purpose.KPT, 1))
        self._kpts: dict[int, tuple[float, int]] = {}
        self._kpt(1)  # One seed takes the most sets, so this draws all that KPT will ever need.
        self._on_kpt_sets = _GreedyCover(samples, samples.pool(diffusion, Purpose.KPT, len(self._widths)))
        self._on_latest_pool = self._on_kpt_sets
        self._fresh_pool = samples.pool(diffusion, Purpose.KPT_CHECK, len(self._widths))
        self._freshly_covered = np.zeros(0, np.int64)

    def lower(self, seeds: int) -> float:
        """Return a lower bound on the best spread of `seeds` users: max(`seeds`, TIM's KPT, the greedy's spread).

        The greedy's spread is taken at its lower confidence limit on fresh RR sets.
        """
        self._on_kpt_sets.extend(seeds)
        chosen = self._on_kpt_sets.users
        if len(self._freshly_covered) != len(chosen):
            (tally,) = self._samples.tally(self._fresh_pool, [Seeds(chosen, np.zeros(len(chosen)))])
            self._freshly_covered = np.cumsum(tally)
        users = self._samples.users
        risk = min(users**-self._ell, 0.5)
        measured = users * lower_limit(int(self._freshly_covered[:seeds][-1]), self._fresh_pool.sets, risk)
        return max(self._kpt(seeds)[0], measured, seeds)

    def lower_as_in_tim(self, seeds: int) -> float:
        """Return the lower bound on the best spread of `seeds` users with which the TIM algorithm sizes its sample.

        TIM refines its bound KPT by a greedy on some RR sets. This is skipped once the seeds are as many as the sets.
        """
        kpt, last_step_sets = self._kpt(seeds)
        return max(kpt, seeds) if seeds >= last_step_sets else self.lower(seeds)

    def upper(self, seeds: int, pool: Pool | None) -> float:
        """Return the paper's eta, an upper bound on the best spread of `seeds` users.

        It is estimated on `pool`, or if that is None on the RR sets that were drawn for the lower bound.
        """
        if pool is not None and pool != self._on_latest_pool.pool:
            self._on_latest_pool = _GreedyCover(self._samples, pool)
        cover = self._on_kpt_sets if pool is None else self._on_latest_pool
        users = self._samples.users
        return min(tim.eta(users, cover.pool.sets, cover.covered(seeds), self._ell), users)

    def _kpt(self, seeds: int) -> tuple[float, int]:
        """Return KPT, TIM's lower bound on the best spread of `seeds` users, and the RR sets in its last iteration."""
        if seeds not in self._kpts:
            step_sets = [0]

            def widths(start: int, stop: int) -> Array:
                step_sets.append(stop - start)
                if stop > len(self._widths):
                    self._widths = self._samples.widths(self._samples.pool(self._diffusion, Purpose.KPT, stop))
                return self._widths[start:stop]

            kpt = tim.kpt(self._samples.users, self._arcs, seeds, self._ell, widths)
            self._kpts[seeds] = (kpt, step_sets[-1])
        return self._kpts[seeds]
