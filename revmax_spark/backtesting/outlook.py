"""What may follow an opening, ready for the simulator."""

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
"""Of an item's strength. Runs come in sets of this many, one for each draw."""


class Adjustment(NamedTuple):
    """A correction to the model, in the simulator's own terms."""

    level: float = 1.0
    """On the direct arrivals: by the opening's own tries, and alone."""
    onward: float = 1.0
    """On the tries of everybody who arrives later."""
    spread: float = 0.0
    """The deviation of ln(level) among items."""


@dataclass(frozen=True)
class Outlook:
    arrays: Mapping[str, Array]
    diffusion: Diffusion
    tried: Pending
    """At the mean strength,"""
    alone: Pending
    """and the mean popularity."""
    strengths: Array
    popularity_shape: float
    direct: float
    onward: float
    """What time does to the direct arrivals, and to their tries."""
    seed: int

    def later_actions(self, adjustments: Array) -> Array:
        """Their number in each run: a row for each row of Adjustments, and a column for each draw."""
        (level, onward, spread), random = adjustments.T[:, :, None], np.random.default_rng(self.seed)
        evenly = (random.random((2, len(adjustments), DRAWS)).argsort() + random.random((2, len(level), 1))) / DRAWS
        popularities = special.gammaincinv(self.popularity_shape, evenly[0]) / self.popularity_shape
        tried, alone = self.tried.chances.sum(), self.alone.chances.sum()
        arrivals = (tried * self.strengths / self.strengths.mean() + alone * popularities) / max(tried + alone, 1e-300)
        arrivals *= self.direct * level * np.exp(spread * special.ndtri(evenly[1]) - spread**2 / 2)
        pulls = onward * self.strengths * self.onward
        strongest = max(pulls.max(), 1e-9)
        scenarios = np.column_stack([pulls.ravel() / strongest, arrivals.ravel(), np.ones(pulls.size)])
        return np.asarray(self._cascade(strongest).run(scenarios[:, None], self.seed).sizes.reshape(pulls.shape))

    def _cascade(self, strongest: float) -> Cascade:
        """Nobody is a seed, everybody counts, and no control variate is wanted."""
        pending, users = self.tried.joined(self.alone), len(self.arrays["starts"]) - 1
        falling = np.argsort(-pending.chances, kind="stable")
        starts = starts_of([np.zeros((3, 0))], [np.array([pending.users[falling], pending.chances[falling]])])
        tables = forward_tables(self.arrays, [self.diffusion], [strongest], [np.zeros(users, np.uint8)])
        return Cascade(tables, audiences_of([self.diffusion], tables.levels), starts, np.zeros(1))
