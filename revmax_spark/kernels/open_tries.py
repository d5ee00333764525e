"""The chance that a try which has not shown yet is still to come."""

from revmax_spark.kernels.compiler import kernel
from revmax_spark.model.arrays import Array

_LEAST_SILENCE = 0.02
"""A sure try that is overdue would stay sure for ever. Past this point, it is likelier that the arc was not sure."""


@kernel
def apply_open_tries(
    sources: Array, targets: Array, chances: Array, strength: float, shown: Array, coming: Array, missed: Array
) -> None:
    """Multiply each target's chance of being missed by 1 - p (1 - F) / (1 - p F), for each try at it.

    For each source, `shown` is F, and `coming` is 1 - F or the part of it that is wanted.
    """
    for arc in range(len(sources)):
        source = sources[arc]
        chance = min(strength * chances[arc], 1.0)
        missed[targets[arc]] *= max(1 - chance * coming[source] / max(1 - chance * shown[source], _LEAST_SILENCE), 0.0)
