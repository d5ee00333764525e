"""What an operator should hear about tonight's plan."""

from collections.abc import Iterator

import numpy as np

from revmax_spark.allocation.measurement import Basis, Measurement
from revmax_spark.allocation.planner import Plan
from revmax_spark.commands.job import Job
from revmax_spark.commands.night import named
from revmax_spark.model.alerts import Alert, Code

_WIDE_MARGIN = 1.5  # Tolerances. The sizing itself misses by less.
_SATURATED_SHARE, _SATURATED_YIELD = 0.5, 0.5
"""Of those whom the ad can bill, the share engaged; and what its last tenth of money buys, against its first half."""
_FEWEST_TO_SATURATE = 100  # In a smaller audience a few seeds reach most, and that says nothing about the budget.


def plan_alerts(job: Job, plan: Plan, tolerance: float) -> Iterator[Alert]:
    for own, bound, stopped_by in zip(plan.measurements, plan.bounds, plan.stopped_by, strict=True):
        name, budget = own.ad.name, own.ad.advertiser.budget
        margin = own.margin - own.ad.cpe * max(own.shift, 0)  # A shift of both limits says nothing of their width.
        if not own.certified and len(own.seeds):
            yield broken_budget(job, own)
        elif margin > _WIDE_MARGIN * tolerance * budget:
            remedy = "A higher --max-sets" if own.basis == Basis.EXACT else "A lower --tolerance"
            words = (
                f"The budget of {name!r} holds, but its margin is {margin / budget:.1%} of it, "
                f"not {tolerance:.1%}, since the sample reached its limit. {remedy} narrows it."
            )
            yield Alert(Code.WIDE_MARGIN, words, name)
        if is_saturated(own, stopped_by, job.graph.users):
            words = (
                f"{name!r} reaches most of those whom it can, so more budget buys little: of its {budget:,.2f}, "
                f"{own.incentives:,.2f} goes to incentives for {own.revenue:,.2f} of revenue. `revmax quote` shows "
                "what a lower budget would buy."
            )
            yield Alert(Code.SATURATION, words, name)
        if bound.revenue < (least := own.ad.cpe * own.engagements_low) * (1 - 1e-9):
            yield _low_bound(f"of {name!r}", bound.revenue, least, name)
    if plan.upper_bound < (least := sum(own.ad.cpe * own.engagements_low for own in plan.measurements)) * (1 - 1e-9):
        yield _low_bound("of all advertisers together", plan.upper_bound, least, None)


def is_saturated(own: Measurement, stopped_by: str, users: int) -> bool:
    within_reach = np.count_nonzero(own.ad.diffusion.roots(users))
    if within_reach < _FEWEST_TO_SATURATE or own.engagements + own.ad.in_flight < _SATURATED_SHARE * within_reach:
        return False
    revenues = np.append(0, np.cumsum(own.ad.cpe * own.marginal_engagements))
    payments = revenues + np.append(0, np.cumsum(own.seeds.expected_incentives))
    half, most, whole = np.interp(np.array([0.5, 0.9, 1]) * payments[-1], payments, revenues)
    unspent = stopped_by == "no_candidates" and own.payment < 0.9 * own.ad.budget_free
    return bool(unspent or (whole - most) / 0.1 < _SATURATED_YIELD * half / 0.5)


def _low_bound(whose: str, bound: float, revenue: float, name: str | None) -> Alert:
    words = (
        f"The upper bound {whose} came out at {bound:,.2f}, below a revenue of at least {revenue:,.2f}. The revenue "
        "is reported in its place, and says nothing about how much more could be earned."
    )
    return Alert(Code.BOUND_BELOW_REVENUE, words, name)


def broken_budget(job: Job, own: Measurement) -> Alert:
    ad, over = own.ad, own.payment > own.ad.budget_free
    words = (
        f"{'The' if ad.budget_free == ad.advertiser.budget else 'What is left of the'} budget of {ad.name!r}, "
        f"{ad.budget_free:,.2f}, is {'exceeded' if over else 'not certified'}: "
        f"the expected payment is {own.payment:,.2f}, and at most {own.payment_high:,.2f}."
    )
    if len(ad.committed):
        fitting = min(own.length_within(ad.budget_free - own.margin), len(own.seeds) - 1)
        beyond = ", ".join(map(repr, named(job, own.seeds.users[fitting:])))
        words += f" These commitments {'no longer fit' if over else 'may no longer fit'}, and were kept: {beyond}."
    return Alert(Code.BUDGET_EXCEEDED if over else Code.BUDGET_NOT_CERTIFIED, words, ad.name)
