"""The probability of a late reaction: that a follower who has not yet responded to an engagement still will."""

from revmax_spark.kernels.compiler import kernel
from revmax_spark.model.arrays import Array

_LEAST_SILENCE = 0.02
"""A floor on the probability of no reaction so far. Without it, an overdue try with p = 1 would stay certain."""


@kernel
def apply_open_tries(
    sources: Array, targets: Array, chances: Array, strength: float, shown: Array, coming: Array, missed: Array
) -> None:
    """For each arc whose follower has not reacted yet, multiply `missed[target]` by P(no reaction in the period ahead).

    That factor is 1 - p C / (1 - p F), where p is `strength` times `chances[arc]`. F = `shown[source]` is the
    probability that a reaction's delay has passed by now, and C = `coming[source]` that it ends in the period ahead.
    """
    for arc in range(len(sources)):
        source = sources[arc]
        chance = min(strength * chances[arc], 1.0)
        missed[targets[arc]] *= max(1 - chance * coming[source] / max(1 - chance * shown[source], _LEAST_SILENCE), 0.0)
