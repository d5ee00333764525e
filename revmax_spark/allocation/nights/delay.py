"""The distribution of the time from a user's engagement to that of a follower whom they persuade."""

from dataclasses import dataclass

import numpy as np

from revmax_spark.model.arrays import Array


@dataclass(frozen=True, eq=False)
class Delay:
    """A distribution of delays, linear between its points."""

    seconds: Array
    shown: Array
    """The share of the successes that has shown by each of `seconds`. It ends at 1."""

    def cdf(self, seconds: Array | float) -> Array:
        """Return the share of the delays that are at most `seconds` long, which is 0 for a negative time."""
        return np.asarray(np.interp(seconds, self.seconds, self.shown, left=0.0))

    def quantile(self, share: float) -> float:
        after = int(np.searchsorted(self.shown, share))
        around = slice(max(after - 1, 0), after + 1)
        return float(np.interp(share, self.shown[around], self.seconds[around]))

    @property
    def median(self) -> float:
        return self.quantile(0.5)

    @property
    def p90(self) -> float:
        return self.quantile(0.9)


NO_DELAY = Delay(np.zeros(1), np.ones(1))


def delay_of(shares: Array, edges: Array) -> Delay:
    """Return the delay that has these shares in the bins between these edges, which are in seconds."""
    return Delay(np.maximum(edges, 0), np.minimum(np.append(0, np.cumsum(shares)), 1))


def shares_of(delay: Delay, edges: Array) -> Array:
    """Return the share of the delays in each bin. The first and the last bin take what lies outside the edges."""
    return np.diff(delay.cdf(edges[1:-1]), prepend=0, append=1)
