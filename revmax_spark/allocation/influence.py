"""Influence maximization without prices or budgets: the k seeds of largest spread."""

import math
from dataclasses import dataclass

import numpy as np

from revmax_spark.allocation.certificates.confidence import chernoff_upper, lower_limit, upper_limit
from revmax_spark.allocation.search.coverage import maximum_coverage
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.problem import Seeds
from revmax_spark.model.samples import Pool, Purpose, Samples

_MOST_MEMBERS = 1 << 29
"""The most members that a pool's RR sets may have in all. That is 2 GB, and about half a minute of one core."""
_POOL_SIZES = 40
"""The number of sizes that a pool can double to. The sample decides the size, so the bound's risk is split over all."""
_BLOCK_SETS_PER_COVERED = 32
"""A block of RR sets is sized to measure seeds who reach one user in this many, to within the tolerance."""


@dataclass(frozen=True)
class BestSeeds:
    """The result of influence maximization: k seeds, their estimated spread, and an upper bound on the best spread."""

    users: Array
    """The seeds in the order of picking, so that each prefix is the greedy's answer for a smaller k."""
    gains: Array
    """The spread that each seed adds to those before it, measured on RR sets that had no part in choosing them."""
    interval: tuple[float, float]
    """The confidence interval of the sum of `gains`."""
    upper_bound: float
    """No k eligible users have a larger spread, at the given confidence."""


def best_seeds(
    samples: Samples, diffusion: Diffusion, k: int, eligible: Array, tolerance: float, confidence: float
) -> BestSeeds:
    """Greedily choose the k `eligible` users of largest joint spread, and estimate that spread on fresh RR sets.

    Sampling noise costs the greedy a share of about k / (RR sets covered) of the spread. So the sample grows until the
    seeds cover about k / tolerance sets.
    """
    sets_to_measure = 1 / tolerance**2  # Covering this many sets gives a standard error of `tolerance`.
    sets_to_cover = max(k / tolerance, sets_to_measure)
    block_sets = _BLOCK_SETS_PER_COVERED * sets_to_measure

    def grown(pool: Pool, factor: float) -> Pool:
        factor = min(factor, _MOST_MEMBERS / pool.members / 2)
        doublings = math.ceil(math.log2(factor)) if factor > 1 else 0
        return samples.pool(diffusion, Purpose.TIM, pool.sets * 2**doublings, block_sets)

    pool = samples.pool(diffusion, Purpose.TIM, 1, block_sets)
    while True:
        counts = np.where(eligible, samples.counts([pool])[0], 0)
        covered_apart = int(np.partition(counts, -k)[-k:].sum())
        covered = min(covered_apart, pool.sets // 2)  # A guess, which saves a greedy on a pool that is too small.
        if (larger := grown(pool, sets_to_cover / max(covered, 1))) == pool:
            chosen, newly_covered = maximum_coverage(samples, pool, k, np.flatnonzero(~eligible))
            covered = int(newly_covered.sum())
            if (larger := grown(pool, sets_to_cover / max(covered, 1) / 2)) == pool:
                break
        pool = larger

    # The greedy stops once every set is covered. Any others will do for the places that are left.
    spare = np.setdiff1d(np.flatnonzero(eligible)[:k], chosen)
    users = np.concatenate([chosen, spare[: k - len(chosen)]]).astype(np.int64)

    fresh_sets = min(sets_to_measure * pool.sets / max(covered, 1), _MOST_MEMBERS / pool.mean_size)
    fresh = samples.pool(diffusion, Purpose.RETEST, fresh_sets, block_sets / 2)
    (firsts,) = samples.tally(fresh, [Seeds(users, np.zeros(len(users)))])
    gains = fresh.engagements(firsts)
    risk = 1 - confidence
    low, high = (fresh.roots * limit(int(firsts.sum()), fresh.sets, risk / 2) for limit in (lower_limit, upper_limit))

    most_covered = min(covered_apart, _most_covered(newly_covered, k))
    bound = pool.engagements(chernoff_upper(most_covered, math.log(_POOL_SIZES / risk)))
    return BestSeeds(users, gains, (low, high), max(min(bound, float(pool.roots)), float(gains.sum())))


def _most_covered(newly_covered: Array, k: int) -> int:
    """Return an upper bound on the RR sets that any k users cover. `newly_covered` has each greedy pick's gain.

    By submodularity, the optimum is at most any greedy prefix's coverage plus k times the next pick's gain.
    """
    covered_before = np.append(0, np.cumsum(newly_covered))
    next_gains = np.append(newly_covered, newly_covered[-1] if len(newly_covered) == k else 0)
    return int((covered_before + k * next_gains).min())
