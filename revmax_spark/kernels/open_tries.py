"""The chance that a try which has not shown yet is still to come."""

from revmax_spark.kernels.compiler import kernel
from revmax_spark.model.arrays import Array

_LEAST_SILENCE = 0.02
"""The floor under 1 - p F, the chance that a try has shown nothing yet. Without it, a sure try that is overdue would
stay sure for ever.
"""


@kernel
def apply_open_tries(
    sources: Array, targets: Array, chances: Array, strength: float, shown: Array, coming: Array, missed: Array
) -> None:
    """Multiply each target's entry of `missed` by the chance that each try at it, silent so far, does not reach it.

    That is 1 - p C / (1 - p F), where p is `strength` times the arc's chance. For each source, `shown` has F, the share
    of the delays that have passed, and `coming` has C, the share that will end in the period of interest.
    """
    for arc in range(len(sources)):
        source = sources[arc]
        chance = min(strength * chances[arc], 1.0)
        missed[targets[arc]] *= max(1 - chance * coming[source] / max(1 - chance * shown[source], _LEAST_SILENCE), 0.0)
