"""Sharing the free creators on a night when they are too few for every booking to spend as planned.

Left alone, the planner gives each creator to the booking that earns most from them. A booking with a low cpe may then
end with its budget unspent, while others that have weeks to catch up stay on schedule.
"""

from dataclasses import replace

import numpy as np

from revmax_spark.allocation.nights.pacing import rationed
from revmax_spark.allocation.planner import Plan
from revmax_spark.commands.night import Night
from revmax_spark.model.problem import Problem

_WORTH_A_SECOND_PLAN = 0.02
"""A night is planned again only if a booking lost this share of its budget to others. Luck moves it by as much."""


def rationed_problem(night: Night, plan: Plan) -> Problem | None:
    """Return tonight's problem with each ad's allowance (its money for tonight) cut, to share out scarce creators.

    Return None if no second plan is needed, because in `plan` no ad fell notably short by losing creators to other ads.
    """
    ads = list(night.problem.ads)
    paced = [a for a, ad in enumerate(ads) if ad.allowance and ad.seeds_left != 0]
    if len(paced) < 2 or all(plan.stopped_by[a] != "no_candidates" for a in paced):
        return None
    # Bookings pay different rates for the same creators, so the shortage is reckoned in engagements.
    unused = np.zeros(night.problem.users)
    claims = np.zeros(len(paced))
    rates = np.ones(len(paced))
    for place, a in enumerate(paced):
        chances = np.where(night.free(a), night.problem.chances(a), 0.0)
        engagements = chances * plan.solo_engagements(a)
        money = ads[a].cpe * engagements.sum() + np.nansum(chances * night.incentives.of(a))
        claims[place] = min(ads[a].allowance or 0.0, money)
        rates[place] = money / engagements.sum() if engagements.any() else 1.0
        unused = np.maximum(unused, engagements)
    unused[np.concatenate([measured.seeds.users for measured in plan.measurements])] = 0
    payments = np.array([plan.measurements[a].payment for a in paced])
    budgets = np.array([ads[a].advertiser.budget for a in paced])
    if not (claims - payments > _WORTH_A_SECOND_PLAN * budgets).any():
        return None
    supply = sum(plan.measurements[a].engagements for a in paced) + unused.sum()
    for_later = np.array([ads[a].budget_free - (ads[a].allowance or 0.0) for a in paced]) / rates
    for a, allowance in zip(paced, rates * rationed(claims / rates, for_later, supply), strict=True):
        ads[a] = replace(ads[a], allowance=float(allowance), overshoot=0.0)
    return replace(night.problem, ads=ads)
