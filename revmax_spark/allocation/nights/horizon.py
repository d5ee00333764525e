"""What time does to a cascade, as factors on its probabilities.

An ad fades, and nothing counts after its end, but neither the simulator nor the RR sets have a clock. So time is worked
out here for a branching process, in which each user persuades `offspring` others after a random delay. It becomes the
factors under which a cascade without a clock has the same expected size.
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
    """The factors that stand for the passing of time. Each is 1 for an ad that neither fades nor ends."""

    seeds: float
    """The factor on the tries of tonight's seeds."""
    onward: float
    """The factor on the tries of everybody who engages later."""
    organic: float
    """The factor on the number of users who find the ad by themselves. They come later, and may pass less on."""
    strangers: float
    """The factor on the chance that an engagement also reaches a random user."""


class Horizon(NamedTuple):
    """The time that an ad has left."""

    seconds: float
    """The time until the ad ends, which is infinite if it has no end."""
    organic_seconds: float
    """For how long users will go on finding it by themselves."""
    fading_per_second: float


def _generations(starts: Array, delay: Delay, horizon: Horizon, offspring: float) -> Array:
    """Return how many users each generation of one user's cascade is expected to hold, as the ad fades and ends.

    The user engages at any of the times `starts`. With no fading and no end, each would persuade `offspring` others.
    """
    delays = np.interp(_QUANTILES[:, 1:], delay.shown, delay.seconds)
    times = starts[:, None] + np.cumsum(delays, axis=1)
    faded = np.exp(-horizon.fading_per_second * np.cumsum(times - delays, axis=1))
    return np.asarray((faded * (times <= horizon.seconds)).mean(axis=0) * offspring ** np.arange(1, _GENERATIONS + 1))


def time_factors(delay: Delay, horizon: Horizon, offspring: float, passing_on: float) -> TimeFactors:
    """Return the factors under which a cascade without a clock is as large as one that fades and ends.

    `offspring` is how many users one user persuades. `passing_on` is the factor on the tries of the users who arrive
    from outside the graph.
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
