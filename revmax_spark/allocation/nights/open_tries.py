"""What is in flight: the tries that have not shown, and may still."""

import numpy as np

from revmax_spark.allocation.nights.belief import Belief, Scenario
from revmax_spark.allocation.nights.observed import Observed
from revmax_spark.kernels.open_tries import apply_open_tries
from revmax_spark.model.arrays import no_users
from revmax_spark.model.diffusion import Pending

_NEGLIGIBLE = 1e-3  # The most that the dropped chances may be, of the sum of all.


class OpenTries:
    """One ad's. It holds that ad's arcs, so make one at a time, and ask it for every scenario."""

    def __init__(self, observed: Observed, belief: Belief, ad: int) -> None:
        own, self._ad, self._ages = observed.ads[ad], ad, belief.clock.seconds_open(ad)
        free = np.ones(observed.users, np.bool_)
        for rival in next(group for group in observed.groups if ad in group):
            free[observed.ads[rival].users] = False
        self._background = None if own.background is None else own.background * free
        sources, followers, chances = no_users(), no_users(), np.zeros(0)
        if belief.delay_basis != "none" and len(own.users):
            sources, followers, chances = own.tries(belief.seed_strength)
        kept, tried = free[followers], np.zeros(observed.users, np.bool_)
        tried[followers[kept]] = True
        if self._background is not None:
            tried |= self._background > 0
        self._users, places = np.flatnonzero(tried), np.cumsum(tried, dtype=np.int32) - 1
        self._arcs = sources[kept].astype(np.int32), places[followers[kept]], chances[kept].astype(np.float32)

    def pending(self, scenario: Scenario, within: float | None = None) -> Pending:
        """With `within`, only what shows in that many seconds from now, and the background's part too."""
        shown, missed = scenario.delay.cdf(self._ages), np.ones(len(self._users))
        coming = (1 if within is None else scenario.delay.cdf(self._ages + within)) - shown
        if within is not None and self._background is not None:
            missed = np.exp(-within * self._background[self._users].astype(np.float64))
        apply_open_tries(*self._arcs, float(scenario.strengths[self._ad]), shown, coming, missed)
        chances = 1 - missed
        kept = chances > _NEGLIGIBLE * chances.sum() / max(len(chances), 1)
        return Pending(self._users[kept], chances[kept])
