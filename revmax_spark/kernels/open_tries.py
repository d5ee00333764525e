"""The chance that a follower who has not reacted to an engagement yet will still do so, after a delay."""

from revmax_spark.kernels.compiler import kernel
from revmax_spark.model.arrays import Array

_LEAST_SILENCE = 0.02
"""The least that is assumed for the chance that a follower has not reacted yet. Without this floor, a certain try
that is overdue would stay certain for ever.
"""


@kernel
def apply_open_tries(
    sources: Array, targets: Array, chances: Array, strength: float, shown: Array, coming: Array, missed: Array
) -> None:
    """For each arc, multiply `missed[target]` by the chance that its try, fruitless so far, will not succeed in time.

    That is 1 - p C / (1 - p F), where p is `strength` times the arc's chance. For each source, `shown` has F, the
    chance that a reaction would have come by now, and `coming` has C, the chance that it comes in the period ahead.
    """
    for arc in range(len(sources)):
        source = sources[arc]
        chance = min(strength * chances[arc], 1.0)
        missed[targets[arc]] *= max(1 - chance * coming[source] / max(1 - chance * shown[source], _LEAST_SILENCE), 0.0)
