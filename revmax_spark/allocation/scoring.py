"""Estimating the engagements of given seeds by plain Monte Carlo, as an independent check on RR-set estimates."""

from collections.abc import Sequence

import numpy as np

from revmax_spark.allocation.certificates.confidence import student_interval
from revmax_spark.allocation.measurement import Basis, Measurement
from revmax_spark.allocation.simulations import Simulations, Trial
from revmax_spark.allocation.sizing import SCORING_RUNS
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.arrays import Array
from revmax_spark.model.cascades import Simulator
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.incentives import SharedColumns
from revmax_spark.model.problem import Ad, Problem, Seeds

_PILOT_RUNS = 32  # They only tell what one run costs.
_ENGAGEMENTS_IN_ALL = 1 << 31  # A few minutes of two cores.


def scored(simulations: Simulations, seeds: Sequence[Seeds], runs: int | None, risk: float) -> list[Measurement]:
    """Measure each ad's seeds on `runs` simulated campaigns, or if that is None on as many as are affordable.

    Each confidence limit fails with chance `risk`, and each measurement keeps its `campaigns`.
    """
    problem = simulations.problem
    pilots = [Trial(group, seeds, _PILOT_RUNS, len(seeds[group[0]]), ("pilot",)) for group in problem.groups]
    (rough,) = simulations.run(pilots)
    effort = SCORING_RUNS._replace(work=min(SCORING_RUNS.work, _ENGAGEMENTS_IN_ALL / len(seeds)))
    trials = []
    for group in problem.groups:
        size = sum(rough[a].at().run_size for a in group)
        affordable = effort.runs(group, size) // 100 * 100
        trials.append(Trial(group, seeds, runs or affordable, size, ("score",), kept_runs=np.inf))
    (estimates,) = simulations.run(trials)
    measured = []
    for a, ad in enumerate(problem.ads):
        campaigns = estimates[a].campaigns()
        added = campaigns.sizes - (campaigns.sizes_without_seeds if estimates[a].lengths[0] == 0 else ad.in_flight)
        mean, low, high = np.maximum(student_interval(added, risk), 0).tolist()
        low = max(low, float(min(len(seeds[a]), added.min())))
        measured.append(
            Measurement(ad, seeds[a], np.zeros(0), mean, low, high, Basis.SIMULATION, len(added), campaigns)
        )
    return measured


def spread_of(
    simulator: Simulator, graph_users: int, diffusion: Diffusion, users: Array, runs: int | None, risk: float
) -> Measurement:
    """Estimate the spread of the distinct seeds `users` from `runs` cascades, or if None as many as are affordable.

    Each confidence limit fails with probability `risk`.
    """
    problem = Problem(graph_users, [Ad(Advertiser("", 0, 1), diffusion)], SharedColumns([], []))
    return scored(Simulations(simulator, problem), [Seeds(users, np.zeros(len(users)))], runs, risk)[0]
