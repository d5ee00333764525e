"""Sizing and running simulations of a problem's ads, and the expected engagements that they give."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from revmax_spark.allocation.certificates.confidence import student_errors
from revmax_spark.allocation.measurement import Basis, Measurement
from revmax_spark.model.arrays import Array
from revmax_spark.model.cascades import Cascades, Experiment, Launch, RoughSpreads, Simulator
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.problem import Ad, Group, Problem, Scenarios, Seeds

_SPREAD_ERROR = 0.25
"""How far off the spread of a user whom no run has reached is taken to be: about that of a ranking pool's count."""


class Effort(NamedTuple):
    """What a pass may cost for each ad, in simulated engagements, which is what its time follows."""

    engagements: float
    fewest_runs: int
    most_runs: int

    def runs(self, group: Group, size: float) -> float:
        return min(max(len(group) * self.engagements / max(size, 1), self.fewest_runs), self.most_runs)


@dataclass(frozen=True)
class Trial:
    """Runs of one group's ads, with what is pending for them."""

    group: Group
    seeds: Sequence[Seeds]
    """For every ad of the problem."""
    runs: float
    size: float
    """About how many users engage in one run."""
    stream: tuple[object, ...]
    lengths: Sequence[int] | Array = ()
    """Where else to measure the list of an ad that does not race."""
    kept_runs: float = 0
    scenarios: Mapping[int, Scenarios] = field(default_factory=dict)
    """For the ads that are not run at their estimates."""


@dataclass(frozen=True)
class Estimate:
    """One ad's seeds, measured at some lengths. Its means include what is in flight."""

    ad: Ad
    seeds: Seeds
    lengths: Array
    cascades: Cascades
    means: Array
    deviations: Array
    """Of one run, after the control variate."""

    @classmethod
    def of(cls, ad: Ad, seeds: Seeds, lengths: Array, cascades: Cascades) -> "Estimate":
        """The mean of x - slope * c, where c has mean zero and follows the cascade's size x.

        Steps too rare to have occurred are missing from the runs' variance, but not from the variance that c is known
        to have. That unseen part is counted as if each such step had brought its user's whole spread.

        A slope fits a few large cascades all too well. So where the variance of c comes from few runs, the variance
        that the slope leaves is taken to be at least a share of it.
        """
        x, c, xx, xc, cc, cccc, expected_cc, _ = (sums / cascades.runs for sums in cascades.moments)
        var_x, cov, var_c = np.maximum(xx - x * x, 0), xc - x * c, np.maximum(cc - c * c, 0)
        unseen = np.maximum(expected_cc - var_c, 0)
        slope = np.clip((cov + unseen) / (var_c + unseen + 1e-9), 0, 1) * (expected_cc > 0)
        telling_runs = cascades.runs * (cc * cc + 1e-30) / (cccc + 1e-30)
        seen = np.maximum(var_x - 2 * slope * cov + slope**2 * var_c, var_c / np.maximum(2 * telling_runs, 4))
        variance = seen + ((1 - slope) ** 2 + _SPREAD_ERROR**2) * unseen
        return cls(ad, seeds, lengths, cascades, np.maximum(x - slope * c, 0), np.sqrt(variance))

    @property
    def runs(self) -> int:
        return self.cascades.runs

    @property
    def unbilled(self) -> Array:
        """The mean engagements outside `pays_for`, at each length."""
        return (self.cascades.moments.reach - self.cascades.moments.x) / self.runs

    @property
    def size(self) -> float:
        return float(self.means[-1] + self.unbilled[-1])

    def at(self, column: int = -1, risk: float = 0.5) -> Measurement:
        """What is in flight comes off as these very runs found it, if they did, so that its noise cancels."""
        length, mean = int(self.lengths[column]), float(self.means[column])
        margin = student_errors(risk, self.runs) * float(self.deviations[column]) / self.runs**0.5
        in_flight = float(self.means[0]) if self.lengths[0] == 0 else self.ad.in_flight
        added, shift = max(mean - in_flight, 0.0), in_flight - self.ad.in_flight
        low, high = (limit - self.ad.in_flight if length else 0.0 for limit in (mean - margin, mean + margin))
        marginal = self.cascades.added[:length] * (added / (self.cascades.added[:length].sum() or 1))
        limits = min(max(low, 0.0), added), max(high, added)
        kept = self.cascades.at(column) if len(self.cascades.sizes) else None
        seeds = self.seeds[:length]
        return Measurement(self.ad, seeds, marginal, added, *limits, Basis.SIMULATION, self.runs, kept, shift)


@dataclass(frozen=True)
class Simulations:
    simulator: Simulator
    problem: Problem
    spreads: Mapping[Diffusion, RoughSpreads] = field(default_factory=dict)
    """Without them there is no control variate, and an estimate is the plain mean."""

    def size(self, group: Group, engagements: Sequence[float] | Mapping[int, float]) -> float:
        """About how many users engage in a run whose seeds add these billed engagements."""
        ads, users = self.problem.ads, self.problem.users
        billed = (max(int(np.count_nonzero(ads[a].diffusion.billed(users))), 1) / users for a in group)
        return min(sum((engagements[a] + ads[a].in_flight) / own for a, own in zip(group, billed, strict=True)), users)

    def run(self, *batches: Sequence[Trial]) -> list[dict[int, Estimate]]:
        """One pass over the executors. Each batch names an ad once at most, and gets an estimate for each."""
        asked = [[(trial, self._experiment(trial)) for trial in batch] for batch in batches]
        found = iter(self.simulator.run([experiment for batch in asked for _, experiment in batch]))
        return [
            {
                a: Estimate.of(self.problem.ads[a], launch.seeds, launch.columns, cascades)
                for trial, experiment in batch
                for a, launch, cascades in zip(trial.group, experiment.launches, next(found), strict=True)
            }
            for batch in asked
        ]

    def _experiment(self, trial: Trial) -> Experiment:
        race, launches = self.problem.races(trial.group), []
        for a in trial.group:
            ad, scenarios = self.problem.ads[a], trial.scenarios.get(a, Scenarios())
            lengths = () if race else [0, *trial.lengths] if ad.pending else trial.lengths
            spreads = self.spreads.get(ad.diffusion)
            launches.append(Launch(ad.diffusion, trial.seeds[a], lengths, ad.pending, scenarios, spreads))
        runs, kept = math.ceil(trial.runs), math.ceil(min(trial.kept_runs, trial.runs))
        return Experiment(launches, race, runs, trial.size, (*trial.stream, trial.group[0]), kept)
