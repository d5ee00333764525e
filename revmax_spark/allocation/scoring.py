"""Plain Monte Carlo for any seeds. It uses no RR set, so it is a check on everything that does."""

from collections.abc import Sequence

import numpy as np

from revmax_spark.allocation.billing import Billing, apart_trials, bill_of, bills, losses_to_rivals
from revmax_spark.allocation.certificates.confidence import student_errors
from revmax_spark.allocation.measurement import Basis, Measurement
from revmax_spark.allocation.outcomes import Outcomes
from revmax_spark.allocation.simulations import Effort, Estimate, Simulations, Trial
from revmax_spark.model.problem import Seeds

_PILOT_RUNS = 32
_EACH, _ENGAGEMENTS_IN_ALL = Effort(1 << 26, 200, 10_000), 1 << 31  # A few minutes of two cores at most.


def scored(
    simulations: Simulations, seeds: Sequence[Seeds], runs: int | None, risk: float, arcs: int
) -> tuple[list[Measurement], list[Billing]]:
    problem, trials = simulations.problem, []
    pilots = [
        Trial(group, seeds, _PILOT_RUNS, sum(len(seeds[a]) for a in group), ("pilot",)) for group in problem.groups
    ]
    (rough,) = simulations.run(pilots)
    effort = _EACH._replace(work=min(_EACH.work, _ENGAGEMENTS_IN_ALL / len(seeds)))
    for group in problem.groups:
        size = sum(rough[a].size for a in group)
        trials.append(
            Trial(group, seeds, runs or effort.runs(group, 1 + size) // 100 * 100, size, ("score",), (), np.inf)
        )
    (found,) = simulations.run(trials)
    measured = [_measured(found[a], risk) for a in range(len(seeds))]
    if any(ad.scenarios.in_doubt or ad.pending for ad in problem.ads):
        return measured, bills(simulations, measured, arcs)
    losses = losses_to_rivals(measured, simulations.run(apart_trials(simulations, measured))[0])
    return measured, [bill_of(Outcomes.of(own, found[a]), losses.get(a)) for a, own in enumerate(measured)]


def _measured(found: Estimate, risk: float) -> Measurement:
    """Student's interval for the mean. It is approximate where a rare, huge cascade carries much of the mean."""
    sizes = found.cascades.sizes
    added = sizes[:, -1] - (sizes[:, 0] if found.lengths[0] == 0 else found.ad.in_flight)
    mean = max(float(added.mean()), 0.0)
    margin = student_errors(risk, len(added)) * float(added.std(ddof=1)) / len(added) ** 0.5
    low = max(mean - margin, float(min(len(found.seeds), added.min())), 0.0)
    return Measurement(found.ad, found.seeds, np.zeros(0), mean, low, mean + margin, Basis.SIMULATION, len(added))
