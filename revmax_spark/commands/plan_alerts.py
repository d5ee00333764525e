"""Alerts about tonight's plan, such as a budget that is exceeded or an ad that has saturated its audience."""

from collections.abc import Iterator

import numpy as np

from revmax_spark.allocation.measurement import Basis, Measurement
from revmax_spark.allocation.planner import Plan
from revmax_spark.commands.job import Job
from revmax_spark.commands.seed_lists import named
from revmax_spark.errors import option
from revmax_spark.model.alerts import Alert, Code

_WIDE_MARGIN = 1.5
"""A margin for sampling error gets an alert above this multiple of the tolerance. Full-size samples need less."""
_SATURATED_SHARE = 0.5
"""An ad is saturated only if it engages at least this share of the users whom it can bill."""
_SATURATED_YIELD = 0.5
"""An ad is saturated if revenue per unit spent on its last tenth is under this share of that on its first half."""
_FEWEST_TO_SATURATE = 100  # In a smaller audience a few seeds reach most, and that says nothing about the budget.
_ROUNDING = 1e-9


def plan_alerts(job: Job, plan: Plan, tolerance: float) -> Iterator[Alert]:
    """Yield alerts for uncertified budgets, wide sampling margins, saturated ads, and upper bounds below revenue."""
    least_revenues = [measured.ad.cpe * measured.engagements_low for measured in plan.measurements]
    for a, measured in enumerate(plan.measurements):
        ad = measured.ad
        margin = measured.margin - ad.cpe * max(measured.shift, 0)  # `shift` moves both limits, so is no error.
        if len(measured.seeds) and not measured.certified:
            yield broken_budget(job, measured)
        elif len(measured.seeds) and margin > _WIDE_MARGIN * tolerance * ad.advertiser.budget:
            remedy = f"Raise {option('max_sets')}" if measured.basis == Basis.EXACT else f"Lower {option('tolerance')}"
            words = (
                f"The budget of {ad.name!r} is safe, but {margin / ad.advertiser.budget:.1%} of it, and not "
                f"{tolerance:.1%}, is left unspent to allow for sampling error. {remedy} to get a larger sample."
            )
            yield Alert(Code.WIDE_MARGIN, words, ad.name)
        if _is_saturated(measured, plan.stopped_by[a], job.graph.users):
            words = (
                f"{ad.name!r} reaches most of those whom it can, so more budget buys little: of its "
                f"{ad.advertiser.budget:,.2f}, {measured.incentives:,.2f} goes to incentives for "
                f"{measured.revenue:,.2f} of revenue. `revmax quote` shows what a lower budget would buy."
            )
            yield Alert(Code.SATURATION, words, ad.name)
        yield from _low_bound(plan.bounds[a].revenue, least_revenues[a], ad.name)
    yield from _low_bound(plan.upper_bound, sum(least_revenues), None)


def _is_saturated(measured: Measurement, stopped_by: str, users: int) -> bool:
    """Whether the ad engages most of the users whom it can bill, and more money would buy little."""
    ad = measured.ad
    within_reach = np.count_nonzero(ad.diffusion.roots(users))
    if within_reach < _FEWEST_TO_SATURATE or measured.engagements + ad.in_flight < _SATURATED_SHARE * within_reach:
        return False
    if stopped_by == "no_candidates" and measured.payment < 0.9 * ad.budget_free:
        return True
    revenues = np.append(0, np.cumsum(ad.cpe * measured.marginal_engagements))
    payments = revenues + np.append(0, np.cumsum(measured.seeds.expected_incentives))
    at_half, at_nine_tenths, at_whole = np.interp(np.array([0.5, 0.9, 1]) * payments[-1], payments, revenues)
    return bool((at_whole - at_nine_tenths) / 0.1 < _SATURATED_YIELD * at_half / 0.5)


def _low_bound(bound: float, least_revenue: float, name: str | None) -> Iterator[Alert]:
    if bound < least_revenue * (1 - _ROUNDING):
        words = (
            f"The most that {'all advertisers together' if name is None else repr(name)} can earn came out at "
            f"{bound:,.2f}, below tonight's revenue of at least {least_revenue:,.2f}. So ignore `upper_bound`; the "
            f"offers are not affected. If you gave {option('spreads')}, check that it matches the graph."
        )
        yield Alert(Code.BOUND_BELOW_REVENUE, words, name)


def broken_budget(job: Job, measured: Measurement) -> Alert:
    """Return the alert for a seed list that is over budget or uncertified. It names any commitments that don't fit."""
    ad = measured.ad
    is_exceeded = measured.payment > ad.budget_free
    words = (
        f"The budget of {ad.name!r} is {'exceeded' if is_exceeded else 'not certified'}: {ad.budget_free:,.2f} is "
        f"free, and its seeds should cost {measured.payment:,.2f}, or at most {measured.payment_high:,.2f}. "
        "What passes the budget is given away, so raise it or take seeds off."
    )
    if len(ad.committed):
        fitting = min(measured.length_within(ad.budget_free - measured.margin), len(measured.seeds) - 1)
        beyond = ", ".join(map(repr, named(job, measured.seeds.users[fitting:])))
        words += f" These commitments {'no' if is_exceeded else 'may no'} longer fit, and were kept: {beyond}."
    return Alert(Code.BUDGET_EXCEEDED if is_exceeded else Code.BUDGET_NOT_CERTIFIED, words, ad.name)
