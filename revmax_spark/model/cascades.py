"""The requests and results of Monte Carlo cascade simulations, and the `Simulator` interface that runs them.

A *run* here is one simulated cascade. In a *race* all seeds start together, and rival ads compete for the same users.
Otherwise seeds start one after another, so that a run also measures each *prefix*: the first k seeds of the list.
The *control variate* has mean zero and is correlated with a run's engagements. Subtracting it reduces the variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion, Pending
from revmax_spark.model.problem import Scenarios, Seeds


class RoughSpreads(NamedTuple):
    """Each user's spread, quantized to a byte, for the simulator's control variate. Errors add variance, not bias."""

    levels: Array
    scale: float = 1.0
    """The unit of spread: a user's spread is `scale * SPREAD_AT_LEVEL[level]`."""


@dataclass(frozen=True)
class Launch:
    """One ad's inputs to a simulation: its diffusion, its seeds, and which prefixes of the seed list to measure."""

    diffusion: Diffusion
    seeds: Seeds
    """The seeds are distinct users, in order of rank."""
    lengths: Sequence[int] | Array = ()
    """The ascending lengths of the prefixes that are measured besides the whole list. A race has none."""
    pending: Pending = field(default_factory=Pending)
    scenarios: Scenarios = field(default_factory=Scenarios)
    spreads: RoughSpreads | None = None

    @property
    def columns(self) -> Array:
        """For each column of the results, how many leading seeds it measures: `lengths`, then the whole list's size."""
        return np.append(self.lengths, len(self.seeds)).astype(np.int64)


@dataclass(frozen=True)
class Experiment:
    """A request to simulate many independent cascades, of one ad or of rival ads that compete for the same users."""

    launches: Sequence[Launch]
    race: bool
    """Whether all seeds start together. That is needed for rivals, and for a seed strength other than 1."""
    runs: int
    """The least number of runs. There may be a few more, since they come in whole batches."""
    size: float
    """About how many users engage in one run. It sets the size of a batch."""
    stream: tuple[object, ...]
    """The key of the random number stream. Experiments with different keys are independent."""
    kept_runs: int = 0
    """How many of the first runs have their results returned one by one, besides the sums."""


class Moments(NamedTuple):
    """Sums over simulated cascades of the billed engagements x, the control variate c, and products such as x * c.

    Each array has an entry for each measured prefix of the seed list, in the order of `Launch.columns`.
    """

    x: Array
    c: Array
    xx: Array
    xc: Array
    cc: Array
    cccc: Array
    expected_cc: Array
    """The expectation of `cc`, computed from the arcs' probabilities, so it includes rare events that no run saw."""
    reach: Array
    """The sum of all engagements, billed or not."""


@dataclass(frozen=True)
class Cascades:
    """One ad's simulation results: sums over all the cascades, and a row for each of the first `kept_runs` of them."""

    runs: int
    moments: Moments
    added: Array
    """Each seed's mean marginal engagements, given the seeds before it. In a race, those that trace back to it."""
    sizes: Array
    """The billed engagements, with a row for each kept run and a column for each of `Launch.columns`."""
    controls: Array
    """The control variate, whose mean is zero, in the same rows and columns."""
    unpaid: Array
    """The incentives of the offers that were declined, in the same rows and columns."""


class Simulator(Protocol):
    """The interface through which the algorithms have the executors simulate cascades from given seeds."""

    def run(self, experiments: Sequence[Experiment]) -> list[list[Cascades]]:
        """Run all experiments in one job. Return a list for each experiment, with a result for each of its launches."""

    def out_arcs(self, users: Array, diffusion: Diffusion) -> tuple[Array, Array, Array]:
        """Return three arrays for the arcs out of `users`: the source's index in `users`, follower, and probability."""
