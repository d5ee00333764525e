"""Approximating an ad's fading and its end date by constant factors on its probabilities.

Neither the simulator nor the RR sets model time. So this module computes the expected size of a branching process with
random delays, fading and an end, and finds the factors that give a cascade without time the same expected size.
"""

from typing import NamedTuple

import numpy as np

from revmax_spark.estimation.curves import Delay
from revmax_spark.model.arrays import Array

_GENERATIONS = 24  # At the most offspring, later ones hold under a tenth of a cascade.
_CHAINS = 1024  # Each factor is then within about a percent.
_QUANTILES = (np.random.default_rng(0).random((_CHAINS, 1 + _GENERATIONS)).argsort(axis=0) + 0.5) / _CHAINS
"""A row for each chain of persuasions: the quantile of its start, and that of each of its delays."""
_MOST_OFFSPRING = 0.9  # Even a strong ad runs out of users, which a branching process does not.
_LEAST_ONWARD = 0.05  # Of the seeds' factor. The tables are built for the ratio of the two, which must stay finite.


class TimeFactors(NamedTuple):
    """Constant factors that approximate an ad's fading and end date. Each is 1 if the ad neither fades nor ends."""

    seeds: float
    """The factor on the tries of tonight's seeds."""
    onward: float
    """The factor on the tries of everybody who engages later."""
    organic: float
    """The factor on the number of users who find the ad by themselves. They come later, and may pass less on."""
    strangers: float
    """The factor on the chance that an engagement also reaches a random user."""


class Horizon(NamedTuple):
    """The time that an ad has left to run, and how fast its probabilities decay meanwhile."""

    seconds: float
    """The time until the ad ends, which is infinite if it has no end."""
    organic_seconds: float
    """For how long users will go on finding it by themselves."""
    fading_per_second: float


def _generations(starts: Array, delay: Delay, horizon: Horizon, offspring: float) -> Array:
    """Return the expected size of each generation of one user's cascade, allowing for the ad's fading and its end.

    `starts` are sampled times, in seconds from now, at which that user engages. `offspring` is the branching factor.
    """
    delays = np.interp(_QUANTILES[:, 1:], delay.shown, delay.seconds)
    times = starts[:, None] + np.cumsum(delays, axis=1)
    faded = np.exp(-horizon.fading_per_second * np.cumsum(times - delays, axis=1))
    return np.asarray((faded * (times <= horizon.seconds)).mean(axis=0) * offspring ** np.arange(1, _GENERATIONS + 1))


def time_factors(delay: Delay, horizon: Horizon, offspring: float, passing_on: float) -> TimeFactors:
    """Return the constant factors that give a simulated cascade the expected size of one that fades and has a deadline.

    `offspring` is the mean number whom one user persuades. `passing_on` is how persuasive unprompted users are, where 1
    is as much as others.
    """
    offspring = min(offspring, _MOST_OFFSPRING)
    seeds = max(float(delay.cdf(horizon.seconds)), 1e-9)
    sizes = _generations(np.zeros(_CHAINS), delay, horizon, offspring)
    onward = max(float(sizes[1:].sum() / max(offspring * sizes[:-1].sum(), 1e-30)), _LEAST_ONWARD * seeds)
    simulated = float(np.sum((offspring * onward) ** np.arange(_GENERATIONS + 1)))
    arrivals = _QUANTILES[:, 0] * min(horizon.organic_seconds, horizon.seconds)
    after_organic = float(_generations(arrivals, delay, horizon, offspring).sum())
    return TimeFactors(
        seeds=seeds,
        onward=round(onward, 12),
        organic=(1 + passing_on * after_organic) / simulated,
        strangers=(seeds + onward) / 2 * (1 + passing_on * (simulated - 1)) / simulated,
    )
