"""The E step of EM: attributing each action to its possible causes, and measuring each cause's exposure time.

A cause's *credit* for an action is the posterior probability that it caused the action (EM's "responsibility").
"""

import numpy as np

from revmax_spark.model.arrays import Array


def share_credit(actions: Array, pulls: Array, alone: Array) -> tuple[Array, Array]:
    """Attribute each action to the followees who acted earlier, or to no one, in proportion to their hazard rates.

    Candidate i is a followee who may have caused action `actions[i]`, at rate `pulls[i]`. `alone` has each action's
    spontaneous rate. Return P(it was the cause) for each candidate, and P(it was spontaneous) for each action.
    """
    total = np.maximum(alone + np.bincount(actions, pulls, len(alone)), 1e-300)
    return pulls / total[actions], alone / total


def first_hit(hazards: Array) -> Array:
    """Return the mean time of a Poisson process's first event in a unit interval, given that there is at least one.

    `hazards` has the expected number of events in each interval. The result is 1/2 for a small hazard, and nears 0 for
    a large one. With a fixed 1/2, a log timed in whole steps could never yield an arc probability above 0.86.
    """
    hazards = np.clip(hazards, 1e-4, 50)
    return np.asarray(1 / hazards - 1 / np.expm1(hazards))


class Waits:
    """A set of durations, binned like a histogram of delays, for computing the histogram's CDF and each bin's exposure.

    Duration i belongs to group `groups[i]`, such as an ad or a period of the log. It ends in bin `bins[i]`, the
    fraction `lasted[i]` of the way through. `shape` is (number of groups, number of bins).
    """

    def __init__(self, shape: tuple[int, ...], groups: Array, bins: Array, lasted: Array | float = 0.5) -> None:
        self._shape = shape
        self._cells = groups.astype(np.intp) * shape[1] + bins
        self._lasted = lasted

    def passed(self, curves: Array) -> Array:
        """Return, for each duration, the mass of a histogram that lies before the duration's end: its CDF there.

        `curves` has each bin's mass, in one row for all groups or one row for each group.
        """
        curves = np.broadcast_to(curves, self._shape)
        before = np.cumsum(curves, axis=1) - curves
        return np.asarray(before.ravel()[self._cells] + self._lasted * curves.ravel()[self._cells])

    def exposure(self, weights: Array) -> Array:
        """Return the weighted time at risk in each bin, as a (groups, bins) array.

        A duration adds its weight to each bin that it outlasts, and the fraction `lasted` of it to the bin it ends in.
        """
        size = self._shape[0] * self._shape[1]
        endings = np.bincount(self._cells, weights, size).reshape(self._shape)
        missed = np.bincount(self._cells, weights * (1 - self._lasted), size).reshape(self._shape)
        return np.asarray(np.cumsum(endings[:, ::-1], axis=1)[:, ::-1] - missed)
