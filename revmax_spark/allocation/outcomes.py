"""One ad's simulated campaigns, one by one, and means over them that their luck hardly moves."""

from dataclasses import dataclass

import numpy as np

from revmax_spark.allocation.measurement import Measurement
from revmax_spark.allocation.simulations import Estimate
from revmax_spark.model.arrays import Array


@dataclass(frozen=True)
class Outcomes:
    """From tonight on. Arrays have an entry for each run."""

    measured: Measurement
    sizes: Array
    """The billed engagements,"""
    before: Array
    """and those without tonight's seeds. A race cannot tell, so there they are another run's of the same rank."""
    incentives: Array
    controls: Array
    unbilled: float
    """The mean engagements that tonight's seeds add outside `pays_for`."""

    @classmethod
    def of(cls, measured: Measurement, found: Estimate, unhired: Estimate | None = None) -> "Outcomes":
        sizes, before, unbilled = found.cascades.sizes[:, -1], np.zeros(len(found.cascades.sizes)), found.unbilled[-1]
        if found.lengths[0] == 0:
            before, unbilled = found.cascades.sizes[:, 0], unbilled - found.unbilled[0]
        elif unhired is not None:
            before[np.argsort(sizes, kind="stable")] = np.sort(np.resize(unhired.cascades.sizes[:, 0], len(sizes)))
            unbilled -= unhired.unbilled[0]
        incentives = np.maximum(found.seeds.incentives.sum() - found.cascades.unpaid[:, -1], 0)
        return cls(measured, sizes, before, incentives, found.cascades.controls[:, -1], max(float(unbilled), 0.0))

    def __add__(self, more: "Outcomes") -> "Outcomes":
        names = "sizes", "before", "incentives", "controls"
        sizes, before, incentives, controls = (np.append(getattr(self, name), getattr(more, name)) for name in names)
        return Outcomes(self.measured, sizes, before, incentives, controls, self.unbilled)

    @property
    def added(self) -> Array:
        return np.maximum(self.sizes - self.before, 0)

    def steadied(self, values: Array) -> Array:
        return self._less_luck(values, self.sizes - self.measured.engagements - self.measured.ad.in_flight)

    def mean(self, values: Array) -> float:
        return float(np.clip(self.steadied(values).mean(), values.min(), values.max()))

    def mean_added(self, values: Array) -> float:
        """For values that follow what tonight's seeds add."""
        steadied = self._less_luck(values, self.sizes - self.before - self.measured.engagements)
        return float(np.clip(steadied.mean(), values.min(), values.max()))

    def _less_luck(self, values: Array, above_known_mean: Array) -> Array:
        """The mean is known only at the estimates. Where those are in doubt, the control variate shows the luck."""
        luck = self.controls if self.measured.ad.scenarios.in_doubt else above_known_mean
        centred = luck - luck.mean()
        return values - luck * (np.mean(centred * values) / np.mean(centred**2)) if np.ptp(luck) > 1e-9 else values
