"""One ad's simulated campaigns, run by run, and means over them from which the runs' luck is taken out.

A run's *luck* is how far its size lies from a mean that is known already. Using it as a control variate makes the mean
of anything that follows the size, such as the bill, far more precise.
"""

from dataclasses import dataclass

import numpy as np

from revmax_spark.allocation.measurement import Measurement
from revmax_spark.allocation.simulations import Estimate
from revmax_spark.model.arrays import Array


@dataclass(frozen=True)
class SimulatedCampaigns:
    """What may become of one ad from tonight on. Each array has an entry for each run."""

    measured: Measurement
    sizes: Array
    """The billed engagements, including those that were in flight."""
    sizes_without_seeds: Array
    """The billed engagements that would have come without tonight's seeds."""
    incentives: Array
    """The incentives of the offers that were accepted."""
    controls: Array
    """The simulator's control variate, which has mean zero and follows the run's size."""
    unbilled: float
    """The mean engagements that tonight's seeds add outside `pays_for`."""

    @classmethod
    def of(cls, measured: Measurement, runs: Estimate, unhired: Estimate | None = None) -> "SimulatedCampaigns":
        """Collect an ad's kept `runs`. For rivals with engagements in flight, `unhired` has runs with no new seeds."""
        sizes = runs.cascades.sizes[:, -1]
        without_seeds = np.zeros(len(sizes))
        unbilled = runs.unbilled[-1]
        if runs.lengths[0] == 0:
            without_seeds = runs.cascades.sizes[:, 0]
            unbilled -= runs.unbilled[0]
        elif unhired is not None:
            # A race cannot be replayed without its seeds, so each run is paired with the unhired one of its rank.
            ranked = np.sort(np.resize(unhired.cascades.sizes[:, 0], len(sizes)))
            without_seeds[np.argsort(sizes, kind="stable")] = ranked
            unbilled -= unhired.unbilled[0]
        incentives = np.maximum(runs.seeds.incentives.sum() - runs.cascades.unpaid[:, -1], 0)
        return cls(measured, sizes, without_seeds, incentives, runs.cascades.controls[:, -1], max(float(unbilled), 0.0))

    def __add__(self, more: "SimulatedCampaigns") -> "SimulatedCampaigns":
        return SimulatedCampaigns(
            self.measured,
            np.append(self.sizes, more.sizes),
            np.append(self.sizes_without_seeds, more.sizes_without_seeds),
            np.append(self.incentives, more.incentives),
            np.append(self.controls, more.controls),
            self.unbilled,
        )

    @property
    def added(self) -> Array:
        """The billed engagements that tonight's seeds add."""
        return np.maximum(self.sizes - self.sizes_without_seeds, 0)

    def steadied(self, values: Array) -> Array:
        """Return `values`, one for each run, less the part that the run's luck explains. Their expectation stays."""
        return self._less_luck(values, self.sizes - self.measured.engagements - self.measured.ad.in_flight)

    def mean(self, values: Array) -> float:
        """Estimate the mean of `values`, one for each run, with the noise that is due to the run's size taken out."""
        return float(np.clip(self.steadied(values).mean(), values.min(), values.max()))

    def mean_added(self, values: Array) -> float:
        """Estimate the mean of `values`, one for each run, less the noise that is due to what tonight's seeds added."""
        steadied = self._less_luck(values, self.sizes - self.sizes_without_seeds - self.measured.engagements)
        return float(np.clip(steadied.mean(), values.min(), values.max()))

    def _less_luck(self, values: Array, above_certified_mean: Array) -> Array:
        """Regress the values on each run's luck, which has mean zero, and return them less the part that it explains.

        Luck is `above_certified_mean`, which has mean zero only at the ad's estimated strength and acceptance. Where
        those are in doubt, the simulator's control variate takes its place.
        """
        luck = self.controls if self.measured.ad.scenarios.in_doubt else above_certified_mean
        if np.ptp(luck) <= 1e-9:
            return values
        centred = luck - luck.mean()
        return values - luck * (np.mean(centred * values) / np.mean(centred**2))
