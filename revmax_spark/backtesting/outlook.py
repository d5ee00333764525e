"""What may follow an item's opening (its first K actions), ready for the simulator.

Direct arrivals are the users whom the opening's own tries reach, and those who come by themselves.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from revmax_spark.kernels.simulation.cascade import Cascade
from revmax_spark.kernels.simulation.forward_arcs import forward_tables
from revmax_spark.kernels.simulation.runs import audiences_of, starts_of
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion, Pending

DRAWS = 64
"""The draws of an item's strength. Runs come in sets of this many, one for each draw."""


class Adjustment(NamedTuple):
    """A correction to the model, in the simulator's own terms."""

    onward: float = 1.0
    """The factor on the tries of everybody who arrives later."""
    spread: float = 0.0
    """The deviation among items of the logarithm of a factor on the direct arrivals, whose mean is 1."""
    discount: float = 0.0
    """Later arrivals' tries are divided by the item's median strength to this power, if that strength is above 1."""


@dataclass(frozen=True)
class ItemOutlook:
    """One item after its opening: who may arrive directly, and how the item spreads from them."""

    arrays: Mapping[str, Array]
    diffusion: Diffusion
    tried: Pending
    """The users whom the opening's tries reach, at the mean strength."""
    alone: Pending
    """The users who come by themselves, at the mean popularity."""
    strengths: Array
    popularity_shape: float
    direct: float
    """The factor that the calendar puts on the direct arrivals."""
    onward: float
    """The factor that the calendar and the log's end put on those arrivals' own tries."""
    seed: int

    @property
    def direct_arrivals(self) -> float:
        return float(self.direct * self.tried.joined(self.alone).chances.sum())

    def later_actions(self, adjustments: Array) -> Array:
        """Simulate the number of later actions, with a row for each of the adjustments and a column for each draw."""
        onward, spread, discount = adjustments.T[:, :, None]
        rng = np.random.default_rng(self.seed)
        evenly = (rng.random((2, len(adjustments), DRAWS)).argsort() + rng.random((2, len(adjustments), 1))) / DRAWS
        popularities = special.gammaincinv(self.popularity_shape, evenly[0]) / self.popularity_shape
        tried = self.tried.chances.sum()
        alone = self.alone.chances.sum()
        arrivals = (tried * self.strengths / self.strengths.mean() + alone * popularities) / max(tried + alone, 1e-300)
        arrivals *= self.direct * np.exp(spread * special.ndtri(evenly[1]) - spread**2 / 2)
        pulls = onward * self.strengths * self.onward / max(np.median(self.strengths), 1) ** discount
        strongest = max(pulls.max(), 1e-9)
        scenarios = np.column_stack([pulls.ravel() / strongest, arrivals.ravel(), np.ones(pulls.size)])
        return np.asarray(self._cascade(strongest).run(scenarios[:, None], self.seed).sizes.reshape(pulls.shape))

    def _cascade(self, strongest: float) -> Cascade:
        """Return a simulator in which nobody is a seed, everybody counts, and no control variate is kept."""
        pending = self.tried.joined(self.alone)
        falling = np.argsort(-pending.chances, kind="stable")
        starts = starts_of([np.zeros((3, 0))], [np.array([pending.users[falling], pending.chances[falling]])])
        no_spreads = np.zeros(len(self.arrays["starts"]) - 1, np.uint8)
        tables = forward_tables(self.arrays, [self.diffusion], [strongest], [no_spreads])
        return Cascade(tables, audiences_of([self.diffusion], tables.levels), starts, np.zeros(1))
