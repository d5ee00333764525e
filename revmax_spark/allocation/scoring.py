"""Plain Monte Carlo for any seeds. It uses no RR set, so it is a check on everything that does."""

import math
from collections.abc import Sequence

import numpy as np

from revmax_spark.allocation.billing import Billing, apart_trials, bill_of, bills, losses_to_rivals
from revmax_spark.allocation.certificates.confidence import student_errors
from revmax_spark.allocation.measurement import Basis, Measurement
from revmax_spark.allocation.outcomes import SimulatedCampaigns
from revmax_spark.allocation.simulations import Effort, Estimate, Simulations, Trial
from revmax_spark.model.problem import Seeds

_PILOT_RUNS = 32  # They only tell what one run costs.
_RUNS_FOR_AN_AD = Effort(1 << 26, 200, 10_000)  # 10,000 runs are the literature's custom.
_ENGAGEMENTS_IN_ALL = 1 << 31  # A few minutes of two cores.


def scored(
    simulations: Simulations, seeds: Sequence[Seeds], runs: int | None, risk: float, arcs: int
) -> tuple[list[Measurement], list[Billing]]:
    """Measure and bill each ad's seeds on `runs` simulated campaigns, or if that is None on as many as are affordable.

    Each confidence limit fails with chance `risk`. `arcs` is the number of arcs in the graph.
    """
    problem = simulations.problem
    pilots = [
        Trial(group, seeds, _PILOT_RUNS, sum(len(seeds[a]) for a in group), ("pilot",)) for group in problem.groups
    ]
    (rough,) = simulations.run(pilots)
    effort = _RUNS_FOR_AN_AD._replace(work=min(_RUNS_FOR_AN_AD.work, _ENGAGEMENTS_IN_ALL / len(seeds)))
    trials = []
    for group in problem.groups:
        size = sum(rough[a].size for a in group)
        affordable = effort.runs(group, 1 + size) // 100 * 100
        trials.append(Trial(group, seeds, runs or affordable, size, ("score",), kept_runs=np.inf))
    (estimates,) = simulations.run(trials)
    measured = [_plain_mean(estimates[a], risk) for a in range(len(seeds))]
    if any(ad.scenarios.in_doubt or ad.pending for ad in problem.ads):  # These runs leave the doubt out.
        return measured, bills(simulations, measured, arcs)
    losses = losses_to_rivals(measured, simulations.run(apart_trials(simulations, measured))[0])
    campaigns = [SimulatedCampaigns.of(measured[a], estimates[a]) for a in range(len(seeds))]
    return measured, [bill_of(campaigns[a], losses.get(a)) for a in range(len(seeds))]


def _plain_mean(runs: Estimate, risk: float) -> Measurement:
    """Return the mean engagements that the seeds add, with Student's limits that each fail with chance `risk`.

    The limits are approximate where a rare, huge cascade carries much of the mean.
    """
    sizes = runs.cascades.sizes
    added = sizes[:, -1] - (sizes[:, 0] if runs.lengths[0] == 0 else runs.ad.in_flight)
    mean = max(float(added.mean()), 0.0)
    margin = student_errors(risk, len(added)) * float(added.std(ddof=1)) / math.sqrt(len(added))
    low = max(mean - margin, float(min(len(runs.seeds), added.min())), 0.0)
    return Measurement(runs.ad, runs.seeds, np.zeros(0), mean, low, mean + margin, Basis.SIMULATION, len(added))
