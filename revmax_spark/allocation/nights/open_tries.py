"""Open tries: engaged users' chances to persuade followers who have not engaged yet, and still may after a delay."""

import numpy as np

from revmax_spark.allocation.nights.belief import Belief, Scenario
from revmax_spark.allocation.nights.observed import Observed
from revmax_spark.kernels.open_tries import apply_open_tries
from revmax_spark.model.diffusion import Pending

_NEGLIGIBLE = 1e-3  # The most that the dropped chances may be, of the sum of all.


class OpenTries:
    """The arcs from one ad's engaged users to followers who may still engage. It is large, so keep one at a time."""

    def __init__(self, observed: Observed, belief: Belief, ad: int) -> None:
        self._ad = ad
        self._ages = (belief.clock.ages[ad] + 0.5) * belief.clock.tick
        self._lag = belief.lags[ad] * belief.clock.tick
        free = np.ones(observed.users, np.bool_)
        for rival in [ad, *observed.rivals_of(ad)]:
            free[observed.ads[rival].users] = False
        sources, followers, chances = observed.ads[ad].out_arcs()
        kept = free[followers] & (chances > 0)
        tried = np.zeros(observed.users, np.bool_)
        tried[followers[kept]] = True
        self._users = np.flatnonzero(tried)
        self._sources = sources[kept].astype(np.int32)
        self._targets = np.cumsum(tried, dtype=np.int32)[followers[kept]] - 1
        self._chances = (chances[kept] * belief.pulls[ad][self._sources]).astype(np.float32)

    def pending(self, scenario: Scenario, within: float = np.inf) -> Pending:
        """Return the followers who may be persuaded in the next `within` seconds, each with that probability."""
        shown = scenario.delay.cdf(self._ages - self._lag)
        coming = scenario.delay.cdf(self._ages + within) - shown
        missed = np.ones(len(self._users))
        strength = float(scenario.strengths[self._ad])
        apply_open_tries(self._sources, self._targets, self._chances, strength, shown, coming, missed)
        chances = 1 - missed
        kept = chances > _NEGLIGIBLE * chances.sum() / max(len(chances), 1)
        return Pending(self._users[kept], chances[kept])
