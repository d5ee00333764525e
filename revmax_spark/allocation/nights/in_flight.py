"""Each ad as the feed leaves it: who is gone, what is pending, how much that will bring, and what is not known."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from revmax_spark.allocation.nights.belief import Belief
from revmax_spark.allocation.nights.clock import DAY
from revmax_spark.allocation.nights.observed import Observed
from revmax_spark.allocation.nights.open_tries import OpenTries
from revmax_spark.allocation.simulations import Effort, Simulations, Trial
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion, Pending
from revmax_spark.model.problem import Ad, Scenarios, Seeds

_EFFORT = Effort(1 << 22, 128, 20_000)  # The certificate measures it again, so its error breaks no budget.
_USUAL_SPREAD = 10  # Of a pending user. It only sizes the runs.
_SEEDS_PER_NIGHT = 5  # Where this many share each time, the seeds' times are those of the nights.


def ads_tonight(ads: Sequence[Ad], observed: Observed, belief: Belief) -> list[Ad]:
    """`ads` are as modelled, on their whole audiences."""
    found, generations = list(ads), _night(observed) / belief.delay.median if belief.delay.median else np.inf
    for group in observed.groups:
        engaged = np.zeros(observed.users, np.bool_)
        engaged[np.concatenate([ads[a].delivery.users for a in group])] = True
        open_tries = {a: _open_tries(ads[a], a, observed, belief, engaged) for a in group}
        together = reduce(Pending.joined, (pending for pending, _ in open_tries.values()))
        for a, (pending, factors) in open_tries.items():
            whole, strength = ads[a].diffusion, belief.strengths[a].value
            gone, unbilled = engaged | whole.gone(observed.users), ~whole.billed(observed.users)
            diffusion = Diffusion.of(whole.mixture, strength, whole.seed_strength, gone, unbilled, together)
            scenarios = Scenarios(np.array([draw.strengths[a] / strength for draw in belief.draws]), factors)
            found[a] = replace(
                ads[a], diffusion=diffusion, pending=pending, scenarios=scenarios, delays_a_night=generations
            )
    return found


def _open_tries(ad: Ad, a: int, observed: Observed, belief: Belief, engaged: Array) -> tuple[Pending, Array]:
    """What is pending at the estimates, and how much is in each scenario, against that."""
    if belief.delay_basis == "none" or not len(observed.ads[a].users):
        return Pending(), np.ones(1)
    tries, ends = OpenTries(observed, belief, a), ad.advertiser.ends
    within = None if ends is None or observed.now is None else ends - observed.now
    found = tries.pending(belief.estimate, within)
    free = ~engaged[found.users]
    totals = np.array([tries.pending(draw, within).chances.sum() for draw in belief.draws])
    return Pending(found.users[free], found.chances[free]), totals / found.chances.sum() if free.any() else np.ones(1)


def _night(observed: Observed) -> float:
    """The seconds between two runs: a day, unless the paid seeds' times show otherwise."""
    times = np.concatenate([[], *(ad.times[ad.paid] for ad in observed.ads if ad.times is not None)])
    nights = np.unique(times)
    if observed.now is None or not 0 < _SEEDS_PER_NIGHT * len(nights) <= len(times) or observed.now <= nights[-1]:
        return DAY
    return float(observed.now - nights[0]) / len(nights)


def with_in_flight(simulations: Simulations) -> list[Ad]:
    """With what their pending engagements are expected to bring, if nobody more is hired."""
    problem, trials = simulations.problem, []
    for group in problem.groups:
        if problem.has_pending(group):
            expected = sum(float(problem.ads[a].pending.chances.sum()) for a in group)
            size = min(_USUAL_SPREAD * expected + sum(len(problem.ads[a].pending) for a in group) / 100, problem.users)
            trials.append(
                Trial(group, [Seeds()] * len(problem.ads), _EFFORT.runs(group, size), size, ("in flight",), (), np.inf)
            )
    ads = list(problem.ads)
    for a, runs in simulations.run(trials)[0].items():
        median = float(np.median(runs.cascades.sizes[:, -1]))
        ads[a] = replace(ads[a], in_flight=float(runs.means[-1]), in_flight_median=median)
    return ads
