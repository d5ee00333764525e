"""Forward simulations, and the narrow interface through which the algorithms ask for them.

A *run* here is one simulated cascade. In a *race* all seeds start together, and rival ads compete for the same users.
Otherwise seeds start in order of rank, so that a run also measures each *prefix*: the first so many seeds of the list.
The *control variate* is a quantity with mean zero that follows a run's size. Subtracting it makes a mean more precise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion, Pending
from revmax_spark.model.problem import Scenarios, Seeds


class RoughSpreads(NamedTuple):
    """Each user's spread in a byte, for the control variate. Errors in them cost precision, and bias nothing."""

    levels: Array
    scale: float = 1.0
    """The spread that the lowest level stands for."""


@dataclass(frozen=True)
class Launch:
    """One ad's part in an experiment: how it spreads, its seeds, and what is to be measured."""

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
        """The length of the prefix that each column of the results is for. The last is the whole list."""
        return np.append(self.lengths, len(self.seeds)).astype(np.int64)


@dataclass(frozen=True)
class Experiment:
    """Independent runs of one ad, or of rivals in a race for the same users."""

    launches: Sequence[Launch]
    race: bool
    """Whether all seeds start together. That is needed for rivals, and for a seed strength other than 1."""
    runs: int
    """The least number of runs. There may be a few more, since they come in whole batches."""
    size: float
    """About how many users engage in one run. It sets the size of a batch."""
    stream: tuple[object, ...]
    """Names the random numbers. Experiments with different names are independent."""
    kept_runs: int = 0
    """How many of the first runs have their results returned one by one, besides the sums."""


class Moments(NamedTuple):
    """Sums over the runs of the billed engagements x, the control variate c, and their products: `xc` sums x * c.

    Each array has an entry for each measured prefix, in the order of `Launch.columns`.
    """

    x: Array
    c: Array
    xx: Array
    xc: Array
    cc: Array
    cccc: Array
    expected_cc: Array
    """The expected value of `cc`, which also counts the tries too unlikely to have succeeded in these runs."""
    reach: Array
    """The sum of all engagements, billed or not."""


@dataclass(frozen=True)
class Cascades:
    """The results of one launch's runs: sums over all of them, and the kept runs one by one."""

    runs: int
    moments: Moments
    added: Array
    """For each seed, the mean engagements that it adds to the seeds before it. In a race, the mean that it led to."""
    sizes: Array
    """The billed engagements, with a row for each kept run and a column for each length."""
    controls: Array
    """The control variate, whose mean is zero, in the same rows and columns."""
    unpaid: Array
    """The incentives of the offers that were declined, in the same rows and columns."""


class Simulator(Protocol):
    """Runs cascades forwards from seeds."""

    def run(self, experiments: Sequence[Experiment]) -> list[list[Cascades]]:
        """Run all experiments in one job. Return a list for each experiment, with a result for each of its launches."""

    def out_arcs(self, users: Array, diffusion: Diffusion) -> tuple[Array, Array, Array]:
        """Return three arrays for the arcs out of `users`: the source's index in `users`, follower, and probability."""
