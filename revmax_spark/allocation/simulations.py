"""Running forward simulations of a problem's ads, and estimating expected engagements from them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from revmax_spark.allocation.certificates.confidence import student_errors
from revmax_spark.allocation.measurement import Basis, Campaigns, Measurement
from revmax_spark.model.arrays import Array
from revmax_spark.model.cascades import Cascades, Experiment, Launch, Moments, RoughSpreads, Simulator
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.problem import Ad, Group, Problem, Scenarios, Seeds

_SPREAD_ERROR = 0.25
"""The relative error assumed for the spread of a user whom no run reached. A ranking pool's is about this."""


class Effort(NamedTuple):
    """A computing budget that sets the size of a sample, between `fewest` and `most` runs or RR sets.

    `work` is counted in simulated engagements, or in members of RR sets.
    """

    work: float
    fewest: float
    most: float

    def draws(self, cost: float) -> float:
        """Return how many simulated runs or RR sets `work` buys at `cost` each, clipped to [`fewest`, `most`]."""
        return min(max(self.work / cost, self.fewest), self.most)

    def runs(self, group: Group, size: float) -> float:
        """Return how many runs of `size` engagements to simulate for a group of ads. Each ad contributes `work`."""
        return self.draws(max(size, 1) / len(group))


@dataclass(frozen=True)
class Trial:
    """A request to simulate one ad or group of rivals, from their seeds and the engagements still in flight."""

    group: Group
    seeds: Sequence[Seeds]
    """A list for every ad of the problem, of which only the group's are read."""
    runs: float
    size: float
    """About how many users engage in one run."""
    stream: tuple[object, ...]
    """The name from which the random numbers follow. Trials with different names are independent."""
    lengths: Sequence[int] | Array = ()
    """The lengths of the prefixes to measure besides the whole list. A race ignores them."""
    kept_runs: float = 0
    """How many runs have their individual results returned, besides the sums over all runs."""
    scenarios: Mapping[int, Scenarios] = field(default_factory=dict)
    """By ad position, draws of the uncertain parameters, which the runs cycle through. Other ads use estimates."""


@dataclass(frozen=True)
class Estimate:
    """Simulated engagements (mean and standard deviation) of one ad's first n seeds, for each n in `lengths`."""

    ad: Ad
    seeds: Seeds
    lengths: Array
    cascades: Cascades
    means: Array
    """The billed engagements, including those in flight."""
    deviations: Array
    """The standard deviation of one run, once the control variate is taken off."""

    @classmethod
    def of(cls, ad: Ad, seeds: Seeds, lengths: Array, cascades: Cascades) -> "Estimate":
        """Build the estimate from simulated `cascades`: the mean of x - slope * c, for run size x and control c.

        The control variate c has mean zero and a known variance. Any of that variance which the runs lack comes from
        arcs too unlikely to have fired, and is added back as if each had brought its follower's whole spread.

        The slope overfits when a few large cascades dominate, so the residual variance has a floor: a share of c's.
        """
        mean = Moments(*(sums / cascades.runs for sums in cascades.moments))
        variance_x = np.maximum(mean.xx - mean.x * mean.x, 0)
        variance_c = np.maximum(mean.cc - mean.c * mean.c, 0)
        covariance = mean.xc - mean.x * mean.c
        unseen = np.maximum(mean.expected_cc - variance_c, 0)
        slope = np.clip((covariance + unseen) / (variance_c + unseen + 1e-9), 0, 1) * (mean.expected_cc > 0)
        effective_runs = cascades.runs * (mean.cc * mean.cc + 1e-30) / (mean.cccc + 1e-30)
        residual = variance_x - 2 * slope * covariance + slope**2 * variance_c
        seen = np.maximum(residual, variance_c / np.maximum(2 * effective_runs, 4))
        variance = seen + ((1 - slope) ** 2 + _SPREAD_ERROR**2) * unseen
        return cls(ad, seeds, lengths, cascades, np.maximum(mean.x - slope * mean.c, 0), np.sqrt(variance))

    @property
    def runs(self) -> int:
        return self.cascades.runs

    @property
    def unbilled(self) -> Array:
        """For each prefix, the mean engagements by users outside `pays_for`, the audience that is billed."""
        return (self.cascades.moments.reach - self.cascades.moments.x) / self.runs

    def campaigns(self, column: int = -1) -> Campaigns:
        """Return the outcome of each individually stored run, for the first `lengths[column]` seeds."""
        cascades = self.cascades
        has_empty_prefix = self.lengths[0] == 0
        return Campaigns(
            sizes=cascades.sizes[:, column].copy(),
            sizes_without_seeds=has_empty_prefix * cascades.sizes[:, 0],
            incentives=np.maximum(self.seeds.incentives[: self.lengths[column]].sum() - cascades.unpaid[:, column], 0),
            controls=cascades.controls[:, column].copy(),
            unbilled=float(self.unbilled[column] - has_empty_prefix * self.unbilled[0]),
        )

    def at(self, column: int = -1, risk: float = 0.5) -> Measurement:
        """Return the measurement of the first `lengths[column]` seeds, with one-sided Student's t limits at `risk`.

        The upper limit is raised, if need be, to that of any shorter prefix.
        """
        length = int(self.lengths[column])
        margins = student_errors(risk, self.runs) * self.deviations / math.sqrt(self.runs)
        # If these runs also measured what is in flight, subtract their figure for it, so that its noise cancels.
        in_flight = float(self.means[0]) if self.lengths[0] == 0 else self.ad.in_flight
        added = max(float(self.means[column]) - in_flight, 0.0)
        low = high = 0.0
        if length:
            low = float(self.means[column] - margins[column]) - self.ad.in_flight
            high = float(np.maximum.accumulate(self.means + margins)[column]) - self.ad.in_flight
        by_seed = self.cascades.added[:length]
        return Measurement(
            self.ad,
            self.seeds[:length],
            marginal_engagements=by_seed * (added / (by_seed.sum() or 1)),
            engagements=added,
            engagements_low=min(max(low, 0.0), added),
            engagements_high=max(high, added),
            basis=Basis.SIMULATION,
            trials=self.runs,
            campaigns=self.campaigns(column),
            shift=in_flight - self.ad.in_flight,
            deviation=float(self.deviations[column]),
            run_size=float(self.means[column] + self.unbilled[column]),
        )


@dataclass(frozen=True)
class Simulations:
    """A simulator together with one problem, whose ads it simulates on request."""

    simulator: Simulator
    problem: Problem
    spreads: Mapping[Diffusion, RoughSpreads] = field(default_factory=dict)
    """For each diffusion, every user's rough spread, for a control variate. Without it, estimates are plain means."""

    def size(self, group: Group, engagements: Sequence[float] | Mapping[int, float]) -> float:
        """Estimate how many users engage in one simulated run of the ads in `group`, whether billed or not.

        `engagements` has, by ad position, the billed engagements that each ad's seeds add to those in flight.
        """
        users = self.problem.users
        size = 0.0
        for a in group:
            ad = self.problem.ads[a]
            billed_share = max(int(np.count_nonzero(ad.diffusion.billed(users))), 1) / users
            size += (engagements[a] + ad.in_flight) / billed_share
        return min(size, users)

    def run(self, *batches: Sequence[Trial]) -> list[dict[int, Estimate]]:
        """Run all trials in one job. Return, for each batch, a mapping from an ad's position to its estimate.

        No ad may be in two trials of one batch.
        """
        requests = [(number, trial) for number, batch in enumerate(batches) for trial in batch]
        experiments = [self._experiment(trial) for _, trial in requests]
        estimates: list[dict[int, Estimate]] = [{} for _ in batches]
        results = self.simulator.run(experiments)
        for (number, trial), experiment, result in zip(requests, experiments, results, strict=True):
            for a, launch, cascades in zip(trial.group, experiment.launches, result, strict=True):
                estimates[number][a] = Estimate.of(self.problem.ads[a], launch.seeds, launch.columns, cascades)
        return estimates

    def _experiment(self, trial: Trial) -> Experiment:
        is_race = self.problem.races(trial.group)
        launches = []
        for a in trial.group:
            ad = self.problem.ads[a]
            # The empty prefix measures what is in flight.
            lengths = [0, *trial.lengths] if ad.pending else trial.lengths
            scenarios = trial.scenarios.get(a, Scenarios())
            spreads = self.spreads.get(ad.diffusion)
            launches.append(
                Launch(ad.diffusion, trial.seeds[a], () if is_race else lengths, ad.pending, scenarios, spreads)
            )
        kept_runs = math.ceil(min(trial.kept_runs, trial.runs))
        stream = (*trial.stream, trial.group[0])
        return Experiment(launches, is_race, math.ceil(trial.runs), trial.size, stream, kept_runs)
