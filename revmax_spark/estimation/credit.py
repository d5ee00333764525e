"""The E step: which cause gets the credit for each action, and for how long each cause had the chance to show.

A cause's *credit* for an action is the probability that it caused it, since nobody saw what did.
"""

import numpy as np

from revmax_spark.model.arrays import Array


def share_credit(actions: Array, pulls: Array, alone: Array) -> tuple[Array, Array]:
    """Share each action among its causes, in proportion to their rates at that moment.

    `pulls` has the rate of each earlier followee, `actions` the action that it may have caused, and `alone` each
    action's rate without persuasion. Return the chance that each followee was the cause, and for each action that none
    was.
    """
    total = np.maximum(alone + np.bincount(actions, pulls, len(alone)), 1e-300)
    return pulls / total[actions], alone / total


def first_hit(hazards: Array) -> Array:
    """Return the share of an interval that is expected to pass before its first event, given that it has one.

    `hazards` has the expected number of events. The share is a half for a small one, and nears 0 for a large one.
    Without this, times in whole steps could not show a probability above 0.86.
    """
    hazards = np.clip(hazards, 1e-4, 50)
    return np.asarray(1 / hazards - 1 / np.expm1(hazards))


class Waits:
    """Lengths of time, measured in a curve's bins. Each belongs to a group, such as an ad or a period of the log.

    A wait ends in one of `bins`, after the share `lasted` of it. `shape` has the numbers of groups and of bins.
    """

    def __init__(self, shape: tuple[int, ...], groups: Array, bins: Array, lasted: Array | float = 0.5) -> None:
        self._shape = shape
        self._cells = groups.astype(np.intp) * shape[1] + bins
        self._lasted = lasted

    def passed(self, curves: Array) -> Array:
        """Return, for each wait, the summed shares of the curve's bins that it lasts through.

        `curves` has one row of shares for all groups, or one for each.
        """
        curves = np.broadcast_to(curves, self._shape)
        before = np.cumsum(curves, axis=1) - curves
        return np.asarray(before.ravel()[self._cells] + self._lasted * curves.ravel()[self._cells])

    def exposure(self, weights: Array) -> Array:
        """Return, for each group and bin, the summed `weights` of the waits that last through the bin.

        A wait that ends inside the bin adds the matching part of its weight.
        """
        size = self._shape[0] * self._shape[1]
        endings = np.bincount(self._cells, weights, size).reshape(self._shape)
        missed = np.bincount(self._cells, weights * (1 - self._lasted), size).reshape(self._shape)
        return np.asarray(np.cumsum(endings[:, ::-1], axis=1)[:, ::-1] - missed)
