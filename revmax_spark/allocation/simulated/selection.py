"""Choosing seeds when the accounts are kept by simulation."""

from dataclasses import replace

import numpy as np

from revmax_spark.allocation.greedy import Greedy, Selection, open_accounts
from revmax_spark.allocation.nights.pacing import cautions, tonights_part
from revmax_spark.allocation.queues import Rule
from revmax_spark.allocation.rounds import Schedule, select_in_rounds
from revmax_spark.allocation.simulated.sizes import SimulationSizes
from revmax_spark.allocation.simulated.steering import Steering, grains
from revmax_spark.allocation.surcharges import select_under_caps
from revmax_spark.model.arrays import Array
from revmax_spark.model.cascades import Simulator

_CHEAP_ARCS = 1 << 24
"""Up to this many arcs in all mixtures, one more pass of simulations costs little."""
_REPLANS = 2
_FEWEST_SEEDS_TO_SCALE = 8  # What became of fewer says little about the seeds that would replace them.


def select_by_simulation(
    greedy: Greedy, sizes: SimulationSizes, simulator: Simulator, rule: Rule, arcs: int
) -> tuple[Schedule, Steering]:
    """Plan all that is left of the budgets on RR sets, take tonight's part, and steer that to its budget."""
    problem, pools = sizes.problem, range(len(sizes.problem.mixtures))
    rule = replace(rule, cautions=cautions(problem, sizes.first_counts()))
    accounts, cheap = _accounts(sizes), arcs * len(pools) <= _CHEAP_ARCS
    greedy.expect_top_ups(grains(sizes))
    schedule = select_in_rounds(greedy, sizes, rule, accounts)
    seed_spreads: dict[int, Array] = {}
    for pool, mixture in enumerate(problem.mixtures):
        simulator.use_spreads(mixture, _spreads(greedy, sizes, pool))
    plan = schedule.selection
    for _ in range(_REPLANS if problem.groups and cheap else 0):
        plan = _replanned(greedy, sizes, simulator, rule, accounts, plan)
    for pool in pools:
        if early := [a for a in problem.sharing(pool) if (pace := problem.pace(a)) and pace.early]:
            spreads = _spreads(greedy, sizes, pool)
            seed_spreads |= {a: spreads[plan.seeds[a].users] for a in early}
    tonight, plan = tonights_part(problem, plan, seed_spreads)
    steering = Steering(replace(sizes, problem=tonight), simulator, greedy, plan)
    steering.steer(cheap)
    greedy.end_search()
    return Schedule(replace(plan, seeds=steering.seeds, stopped_by=steering.stopped_by), schedule.history), steering


def _spreads(greedy: Greedy, sizes: SimulationSizes, pool: int) -> Array:
    return np.maximum(greedy.counts[pool] * np.float32(sizes.problem.users / greedy.ranking[pool].sets), 1)


def _accounts(sizes: SimulationSizes) -> Array:
    """Lists that the ledger takes to about where the certificate will cut them."""
    accounts = open_accounts(sizes.problem)
    tolerances = np.array([sizes.tolerance(a) for a in range(len(accounts))])
    accounts["limit"] = accounts["budget"] * (1 - tolerances)
    accounts["full"] = accounts["limit"] - tolerances * accounts["budget"] / 2
    return accounts


def _replanned(
    greedy: Greedy, sizes: SimulationSizes, simulator: Simulator, rule: Rule, accounts: Array, plan: Selection
) -> Selection:
    """The ledger credits a shared user to the rival who chose first, and the race to the one who arrives first.

    So each rival's charges are scaled to what the race gave it, and the plan is made again.
    """
    race = Steering(sizes, simulator, greedy, plan)
    race.simulate(sizes.problem.groups)
    for a, known in race.known.items():
        if plan.engagements[a] > 0 and len(plan.seeds[a]) >= _FEWEST_SEEDS_TO_SCALE:
            greedy.charge_factors[a] *= np.clip(known.means[-1] / plan.engagements[a], 0.5, 2)
    return select_under_caps(greedy, rule, accounts)
